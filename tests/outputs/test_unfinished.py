"""The stage of an outbreak, judged at the ends of SciPy's runs."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.analysis.populations import species
from episim_jax.model.dynamics import Dynamics
from episim_jax.outputs.unfinished import Stage, stage_at_end
from episim_jax.sweeps.study import default_outputs
from tests.builders import sir


def flow(source, target, rate, kind="per_capita"):
    return {key: v for key, v in {"from": source, "to": target, kind: rate}.items() if v}


def with_births(births, deaths, **sections):
    flows = {f"death_{name}": flow(name, None, deaths) for name in "SIR"}
    return sir(flows=flows | {"birth": flow(None, "S", f"{births} * N", "rate")}, **sections)


SLOW = {"compartments": {"S": 1e6, "I": 10}, "parameters": {"beta": 0.11}}
WANING = {"waning": flow("R", "S", 0.01)}
SEASONS = flow("S", "I", "beta * (1 + 0.3 * cos(2 * pi * t / 365)) * S * I / N", "rate")
LIFTED = flow("S", "I", "(0.05 if 20 < t < 100 else beta) * S * I / N", "rate")
SHARES = epi.Model(
    compartments={"y": 1e-4, "x": 1e-4},
    equations={"x": "0.2 * y * (1 - x) - 0.1 * x", "y": "0.2 * x * (1 - y) - 0.1 * y"},
    new_infections={"x": "0.2 * y * (1 - x)", "y": "0.2 * x * (1 - y)"},
    infected=["x", "y"],
)
VECTORS = sir(
    compartments={"Sv": 50_000, "Iv": 0},
    infected=["I", "Iv"],
    flows={
        "infection": flow("S", "I", "0.02 * Iv / N"),
        "biting": flow("Sv", "Iv", "0.05 * I / N"),
        "hatching": flow(None, "Sv", 5000, "rate"),
        "dying": flow("Sv", None, 0.1),
        "dying_infected": flow("Iv", None, 0.1),
    },
)


def stages(model, ends, knows_peak):
    dynamics, times = Dynamics(model, np), np.arange(max(ends) + 1.0)
    span, start = (0, max(ends)), dynamics.initial_state()
    ys = solve_ivp(dynamics.derivative, span, start, "LSODA", times, rtol=1e-8, atol=1e-14).y.T
    hosts, curve = species(model.structure)[0].compartments, ys[:, 1]
    peaks = [curve[: end + 1].max() if knows_peak else None for end in ends]
    return [
        Stage(stage_at_end(model, hosts, np.array([0.0, end]), ys[end], peak, np)).name[0]
        for end, peak in zip(ends, peaks, strict=True)
    ]


@pytest.mark.parametrize("knows_peak", [False, True])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (sir(), {5: "G", 37: "G", 45: "D", 60: "D", 160: "E", 1000: "E"}),
        (sir(**SLOW), {30: "G", 300: "G", 800: "D", 3000: "E"}),
        (sir(parameters={"beta": 0.05}), {10: "D", 200: "E"}),
        (sir(flows={"infection": LIFTED}), {110: "G", 400: "E"}),
        (with_births(4e-5, 4e-5, **SLOW), {300: "G"}),
        (sir(flows={"recovery": flow("I", "S", 0.1)}), {15: "G", 80: "E", 300: "E"}),
        (SHARES, {30: "G", 1000: "E"}),
        (VECTORS, {60: "G", 80: "D", 600: "E"}),
    ],
    ids=["SIR", "slow", "dying out", "second wave", "births", "SIS", "shares", "vectors"],
)
def test_an_outbreak_is_growing_declining_or_ended(model, expected, knows_peak):
    assert stages(model, list(expected), knows_peak) == list(expected.values())


@pytest.mark.parametrize("knows_peak", [False, True])
@pytest.mark.parametrize(
    ("model", "ends"),
    [
        (with_births(0.001, 0.001), range(150, 1000, 10)),
        (sir(flows=WANING), range(250, 1000, 10)),
        (sir(flows=WANING | {"infection": SEASONS}), range(1500, 2200, 10)),
        (with_births(0.003, 0.002), range(1000, 3000, 50)),
        (with_births(0.001, 0.001), range(3000, 6000, 50)),
        (sir(parameters={"beta": 0.05}, flows={"visit": flow(None, "I", 0.1, "rate")}), [300]),
    ],
    ids=["later waves", "waning", "seasons", "growing population", "births", "imports"],
)
def test_an_endemic_run_raises_no_alarm(model, ends, knows_peak):
    assert set(stages(model, ends, knows_peak)) == {"E"}


def test_a_caputo_run_grows_at_first_and_then_has_ended(caplog):
    for end, is_growing in ((40, True), (2000, False)):
        caplog.clear()
        epi.sweep(sir(order=0.8), {"beta": [0.3]}, [0, end], "final(R)", step=end / 1000)
        assert ("still growing" in caplog.text) == is_growing and "not over" not in caplog.text


def test_a_sweeps_default_outputs_keep_hosts_and_vectors_apart():
    assert default_outputs(VECTORS)[1:] == (
        *("peak(I)", "peak_time(I)", "total(I)", "final(I)"),
        "peak(Iv)",
    )
