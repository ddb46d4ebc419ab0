import itertools
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.stats import poisson

import episim_jax as epi
from episim_jax.outputs.plan import Record
from episim_jax.solvers.backend import Block, Problem, Status
from episim_jax.solvers.blocks import block_of, one_lane, widest_block
from episim_jax.solvers.ode import backend
from episim_jax.solvers.options import checked_options
from episim_jax.sweeps.execution import engine as sweeps
from episim_jax.sweeps.execution.engine import Engine
from tests.builders import REFERENCE, sir

DAYS = np.arange(0.0, 201, 10)
OUTPUTS = (
    "I",
    "I / N",
    "incidence(infection, 7)",
    "peak(I)",
    "peak_time(I)",
    "final(R)",
    "total(I)",
    "time_below(I, 5)",
    "peak(incidence(infection))",
    "peak(I) / final(R)",
)


def exact(beta):
    def slope(t, y):
        new = beta * y[0] * y[1] / 1000
        return [-new, new - 0.1 * y[1], 0.1 * y[1]]

    return solve_ivp(
        slope, (0, 200), [999, 1, 0], "DOP853", rtol=1e-12, atol=1e-14, dense_output=True
    ).sol


@pytest.fixture(scope="module")
def engine():
    return Engine(sir(), ("beta",), DAYS, OUTPUTS)


@pytest.mark.parametrize("beta", [0.25, 0.4, 1.5])
def test_outputs_come_from_the_continuous_solution(engine, beta):
    found = engine.run(np.array([[0.3], [beta], [0.8]]))
    curve, scalars = exact(beta), {label: values[1] for label, values in found.scalars.items()}
    S, I, R = curve(DAYS)
    np.testing.assert_allclose(found.series["I"][1], I, rtol=1e-6)
    np.testing.assert_allclose(found.series["I / N"][1], I / 1000, rtol=1e-6)
    weekly = curve(np.maximum(DAYS - 7, 0))[0] - S
    np.testing.assert_allclose(found.series["incidence(infection, 7)"][1], weekly, atol=1e-5)
    threshold = 100 / beta
    peak = 1000 - threshold - threshold * np.log(999 / threshold)
    peak_time = brentq(lambda t: curve(t)[0] - threshold, 0, 200)
    assert scalars == pytest.approx(
        {
            "peak(I)": peak,
            "peak_time(I)": peak_time,
            "final(R)": R[-1],
            "total(I)": R[-1] / 0.1,
            "time_below(I, 5)": brentq(lambda t: curve(t)[1] - 5, peak_time, 200),
            "peak(incidence(infection))": -np.diff(S).min(),
            "peak(I) / final(R)": peak / R[-1],
        },
        rel=1e-6,
    )


def test_time_below_is_the_start_if_never_above_and_nan_if_still_above(engine):
    found = engine.run(np.array([[0.05], [0.13]]))
    np.testing.assert_array_equal(found.scalars["time_below(I, 5)"], [0, np.nan])
    assert not found.status.any()


def test_a_failed_sample_is_flagged_and_spoils_no_other(engine):
    found = engine.run(np.array([[0.3], [np.nan], [np.inf], [0.5]]))
    assert found.status.tolist() == [0, Status.BAD_INPUT, Status.BAD_INPUT, 0]
    assert np.isnan(found.series["I"][1:3]).all() and np.isnan(found.scalars["peak(I)"][1:3]).all()
    np.testing.assert_allclose(found.series["I"][3], exact(0.5)(DAYS)[1], rtol=1e-6)


def test_results_do_not_depend_on_threads_or_aligned_splits(engine, monkeypatch):
    values = np.linspace(0.1, 1, 1500)[:, None]
    whole = engine.run(values).series["I"]
    monkeypatch.setenv("EPISIM_THREADS", "1")
    parts = [engine.run(part).series["I"] for part in (values[:1024], values[1024:])]
    np.testing.assert_array_equal(whole, np.concatenate(parts))


def test_one_stiff_sample_is_solved_apart():
    flows = {
        "infection": {"from": "S", "to": "E", "rate": "beta * S * I / 1000"},
        "onset": {"from": "E", "to": "I", "per_capita": "sigma"},
    }
    model = sir(compartments={"E": 0}, parameters={"sigma": 1}, flows=flows, infected=["E", "I"])
    found = Engine(model, ("sigma",), DAYS, ("S",)).run(np.array([[0.2], [1e7], [0.5]]))
    assert not found.status.any()
    assert found.series["S"][1, -1] == pytest.approx(59.44801, abs=1e-5)
    for row, sigma in ((0, 0.2), (2, 0.5)):

        def slope(t, y, sigma=sigma):
            new = 0.3 * y[0] * y[2] / 1000
            return [-new, new - sigma * y[1], sigma * y[1] - 0.1 * y[2]]

        alone = solve_ivp(slope, (0, 200), [999, 0, 1], "DOP853", DAYS, rtol=1e-11, atol=1e-12)
        np.testing.assert_allclose(found.series["S"][row], alone.y[0], rtol=1e-7)


def test_blow_up_and_negative_compartments_each_end_only_their_own_sample():
    model = epi.Model(
        compartments={"X": 1}, parameters={"a": 0, "b": 0}, equations={"X": "a * X^2 - b"}
    )
    values = np.array([[0.001, 0], [1, 0], [0, 1], [0, 0.001]])
    found = Engine(model, ("a", "b"), DAYS, ("final(X)",), solver="dopri5").run(values)
    assert found.status.tolist() == [0, Status.STALLED, Status.NEGATIVE, 0]
    np.testing.assert_allclose(found.scalars["final(X)"], [1.25, np.nan, np.nan, 0.8], rtol=1e-7)


def test_switch_times_are_swept_and_rough_outputs_stay_exact():
    flows = {"fill": {"to": "X", "rate": "2 if T <= t < T + 0.01 else 0"}}
    model = epi.Model(compartments={"X": 0}, parameters={"T": 1}, flows=flows)
    outputs = ("final(X)", "total(X > 0.01)", "peak(t * (t < T))")
    times = np.array([20.0, 33.3, 150.5])
    found = Engine(model, ("T",), DAYS, outputs).run(times[:, None]).scalars
    np.testing.assert_allclose(found["final(X)"], 0.02, rtol=1e-8)
    np.testing.assert_allclose(found["total(X > 0.01)"], 200 - times - 0.005, rtol=1e-8)
    np.testing.assert_allclose(found["peak(t * (t < T))"], times, rtol=1e-8)


def test_a_trough_below_a_given_tolerance_is_solved_again():
    # X = exp(-t + t^2 / 200) sinks to exp(-50) and returns to 1.
    model = epi.Model(compartments={"X": 1}, equations={"X": "(t / 100 - 1) * X"}, infected=["X"])
    found = Engine(model, ("X",), DAYS, ("final(X)",), atol=1e-6).run(np.array([[1.0], [2.0]]))
    np.testing.assert_allclose(found.scalars["final(X)"], [1, 2], rtol=1e-6)


def test_strata_are_swept_by_element_and_reported_by_label():
    model = sir(strata={"age": ["young", "old"]}, parameters={"beta": [0.3, 0.3]})
    found = Engine(model, ("beta[old]",), DAYS, ("I", "peak(I)")).run(np.array([[0.5], [0.7]]))
    np.testing.assert_allclose(found.series["I[young]"][1], exact(0.3)(DAYS)[1], rtol=1e-6)
    np.testing.assert_allclose(found.series["I[old]"][1], exact(0.7)(DAYS)[1], rtol=1e-6)
    assert found.scalars["peak(I)[old]"][0] == pytest.approx(800 - 200 * np.log(999 / 200))


def test_booster_with_every_parameter_varied_follows_the_reference():
    model = epi.load("booster")
    rows = [list(model.scenario(name).parameters.values()) for name in ("baseline", "endemic")]
    found = Engine(model, model.parameters, [0, 50], (*model.compartments, "r0")).run(
        np.array(rows)
    )
    for row, scenario in enumerate(REFERENCE["booster"]["scenarios"].values()):
        states = {name: series[row, 1] for name, series in found.series.items()}
        assert states == pytest.approx(scenario["day"]["50"], rel=1e-6)
        assert found.scalars["r0"][row] == pytest.approx(scenario["r0"], rel=1e-9)


def test_float32_and_several_devices_give_the_same_sweep():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
from episim_jax.sweeps.execution import engine
from tests.builders import sir
used, solve = set(), engine.solve_batch
def watched(*args, **options):
    block = solve(*args, **options)
    used.update(block.status.devices())
    return block
engine.solve_batch = watched
single = engine.Engine(sir(), ["beta"], [0, 200], ["final(R)"], dtype="float32")
found = single.run(np.full((4096, 1), 0.3))
values = found.scalars["final(R)"]
print(len(used), values.dtype, values.min(), values.max())
"""
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert done.returncode == 0, done.stderr
    count, dtype, low, high = done.stdout.split()
    assert (count, dtype) == ("3", "float32")
    assert float(low) == float(high) == pytest.approx(exact(0.3)(200)[2], rel=1e-4)


def test_blocks_and_gradients_lower_for_cuda():
    def outputs(beta):
        return epi.observe(sir().replace(beta=beta), DAYS, OUTPUTS)

    def peak(model):
        return epi.observe(model, DAYS, ["peak(I)"], solver="tsit5")["peak(I)"]

    models = jax.tree.map(lambda x: np.full(2**16, x), sir())
    for program, values in ((outputs, np.ones(1024)), (jax.grad(peak), models)):
        lowered = jax.jit(jax.vmap(program)).trace(values).lower(lowering_platforms=("cuda",))
        assert "stablehlo.while" in lowered.as_text()


@pytest.mark.parametrize("solver", ["tsit5", "kvaerno5"])
def test_a_matrix_product_keeps_its_sides_in_a_block(solver):
    matrix = np.array([[0.0, 0.3, 0.1], [0.05, 0.0, 0.0], [0.2, 0.4, 0.0]])
    model = epi.Model(
        strata={"place": ["a", "b", "c"]},
        compartments={"x": [1, 2, 3], "y": [1, 2, 3]},
        parameters={"M": matrix},
        equations={"x": "M @ x", "y": "y @ M"},
    )
    engine = Engine(model, ["M[a,b]"], [0, 2], ["x", "y"], solver)
    found = engine.run(np.linspace(0.1, 0.3, 300)[:, None]).series
    ends = np.array([values[-1, -1] for values in found.values()])
    grown = expm(2 * matrix)
    np.testing.assert_allclose(ends, [*grown @ [1, 2, 3], *[1, 2, 3] @ grown], rtol=1e-6)


@pytest.mark.parametrize("order", [None, 1.0])
@pytest.mark.parametrize("count", [1, 70])
def test_strata_land_under_their_own_labels_in_any_order(order, count):
    model = epi.Model(
        strata={"place": ["a", "b", "c", "d"]},
        compartments={"x": [1, 2, 3, 4], "y": [5, 6, 7, 8]},
        parameters={"k": 0.1},
        equations={"x": "-k * x", "y": "-k * y"},
        order=order,
    )
    starts = {"y[b]": 6, "y[c]": 7, "x[d]": 4, "2 * x[b]": 4, "x[c]": 3, "x[a]": 1, "y[a]": 5}
    rates, days = np.linspace(0.1, 0.3, count), np.array([0.0, 1.5, 4.0])
    found = Engine(model, ["k"], days, list(starts), rtol=1e-8).run(rates[:, None]).series
    for label, start in starts.items():
        np.testing.assert_allclose(found[label], start * np.exp(-rates[:, None] * days), rtol=1e-6)


def test_a_chain_of_many_stages_follows_the_poisson_law():
    # A model this large takes its stages in a loop. The rate varies with time, and jumps.
    stages = [f"X{k}" for k in range(24)]
    model = epi.Model(
        strata={"pace": ["slow", "fast"]},
        compartments=dict.fromkeys(stages, 0) | {"X0": 1},
        parameters={"a": 1, "pace": [1, 2]},
        derived={"rate": "a * pace * (t if t < 2 else 1)"},
        flows={
            f"leave_{stage}": {"from": stage, "to": to, "per_capita": "rate"}
            for stage, to in itertools.pairwise(stages)
        },
    )
    times, a = np.linspace(0, 10, 14), np.array([[0.8], [1.0], [1.7]])
    found = Engine(model, ("a",), times, (*stages, "peak(X7[fast])")).run(a)
    assert not found.status.any()
    passed = a * np.where(times < 2, times**2 / 2, times)
    for k, stage in enumerate(stages[:-1]):
        for pace, name in ((1, "slow"), (2, "fast")):
            expected = poisson.pmf(k, pace * passed)
            np.testing.assert_allclose(found.series[f"{stage}[{name}]"], expected, atol=1e-8)
    np.testing.assert_allclose(found.scalars["peak(X7[fast])"], poisson.pmf(7, 7), rtol=1e-6)


@pytest.mark.parametrize(("stiffness", "status"), [(0, Status.OK), (1e6, Status.STEP_LIMIT)])
def test_a_slow_start_is_not_taken_for_stiffness(stiffness, status):
    # The first thousand steps of X = 2 + sin(k log(1 + t / 1e-6)) cover a tiny part of the run.
    model = epi.Model(
        compartments={"X": 2, "Y": 0},
        parameters={"k": 60, "s": 0},
        equations={"X": "k * cos(k * log(1 + t / 1e-6)) / (t + 1e-6)", "Y": "s * (X - Y)"},
    )
    problem = Problem(
        model.replace(s=stiffness), DAYS, checked_options(model.structure, rtol=1e-10), Record(())
    )
    values, ending = jax.jit(lambda x: backend.solve(one_lane(x), Block(2)))(problem)
    assert ending.status.tolist() == [status, status]
    if status == Status.OK:
        np.testing.assert_allclose(values.final[0], 2 + np.sin(60 * np.log1p(2e8)), rtol=1e-6)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-6), ("float32", 1e-3)])
def test_the_wide_blocks_of_an_accelerator_give_each_lockdown_its_own_steps(
    monkeypatch, dtype, rtol
):
    flow = {"from": "S", "to": "I", "rate": "(beta if t < T else 0.05) * S * I / N"}
    model, days = sir(parameters={"T": 20}, flows={"infection": flow}), np.linspace(10, 35, 8192)
    blocks, gpu = [], SimpleNamespace(platform="gpu", memory_stats=lambda: None)
    monkeypatch.setenv("EPISIM_THREADS", "1")
    monkeypatch.setattr(sweeps, "widest_block", lambda *x: widest_block(*x[:-1], gpu))
    monkeypatch.setattr(
        sweeps, "block_of", lambda n, _: blocks.append(block_of(n, gpu)) or blocks[-1]
    )
    found = Engine(model, ("T",), DAYS, ("peak(I)", "S"), dtype=dtype).run(days[:, None])
    assert blocks == [Block(8192, own_steps=True, accelerator=True)] and not found.status.any()
    curve = exact(0.3)
    np.testing.assert_allclose(found.scalars["peak(I)"], curve(days)[1], rtol=rtol)
    np.testing.assert_allclose(found.series["S"][days > 30, 3], curve(30)[0], rtol=rtol)
