import datetime
import math
import tomllib
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import SECTIONS

FOLDER = Path(__file__).parent / "version1"
TIGHT = {"rtol": 1e-12, "atol": 1e-12}


def test_the_values_are_those_written():
    model = epi.load(FOLDER / "model.toml")
    assert model.compartments[:2] == ("S[young]", "S[old]")
    assert Dynamics(model, np).initial_state().tolist() == [998, 2999, 0, 0, 2, 1, 10, 30, -1, -1]
    assert (model.structure.start, model.structure.days) == (datetime.date(2020, 3, 1), 60)
    assert model.structure.note("β").bounds == (0, math.inf)
    assert Path(model.structure.settings("fit")["file"]).samefile(FOLDER / "mobility.csv")
    early = model.scenario("early")
    assert (early.parameters["T"], early.initial["I"].tolist()) == (10, [2, 5])


@pytest.mark.parametrize("t", [4.5, 15.0, 40.0])
def test_the_rates_are_those_written(t):
    S, E, I, R, _ = y = np.array([[900, 2500], [20, 30], [40, 10], [5, 50], [0, 0]], float)
    level = (1 + 0.2 * math.cos(2 * math.pi * t / 365)) * max(1 - 0.02 * t, 0.4)
    force = 0.05 * level * (0.5 if t >= 20 else 1) * ([[10, 3], [1, 5]] @ (I / (S + E + I + R)))
    doses, recovery = 4 * (t >= 10), [0.25, 0.125] * I
    expected = [
        -force * S - doses - 1e-4 * S,
        force * S + 3 * (4 <= t < 5) - E / 5,
        E / 5 - recovery,
        recovery + doses - 1e-4 * R,
        [-(10 + 50**2)] * 2,
    ]
    found = Dynamics(epi.load(FOLDER / "model.toml"), np).derivative(t, y.ravel())
    np.testing.assert_allclose(found, np.ravel(expected), rtol=1e-13)


def test_equations_and_orders_are_those_written():
    dynamics = Dynamics(epi.load(FOLDER / "equations.toml"), np)
    y = dynamics.initial_state()
    assert dynamics.orders().tolist() == [0.9, 0.8]
    assert dynamics.derivative(0.0, y) == pytest.approx([-0.035, 0.035])
    assert dynamics.new_infections(0.0, y) == pytest.approx([0, 0.045])


def test_events_lists_and_stages_run_as_scipy_runs_their_equations():
    people, contacts = np.array([[1000, 500], [3000, 1500]]), np.array([[10, 3], [1, 5]])
    travel, rise = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[-1], [1]])

    def slope(_, y, q):
        (S, E1, E2, I, _), W = y[:20].reshape(5, 2, 2), y[20:]
        new = q * S * (contacts @ (I / people) @ travel.T) + 1e-5 * S * W
        recovery = np.array([[0.25], [0.2]]) * I
        changes = rise * S[0] / 500 - new, new - E1, E1 - E2, E2 - recovery, recovery
        return np.r_[np.ravel(changes), 0.02 * I.sum(axis=0) - W / 2]

    def level(_, y, q):
        return y[12:16].sum() - 150

    level.terminal, fired = True, []
    y, t, q = np.r_[people.ravel() - [2, 0, 0, 1], np.zeros(8), 2, 0, 0, 1, np.zeros(6)], 0, 0.06
    y[4] = 3
    for end in (10, 24, 38, 60):
        while t < end:
            events = None if fired else level
            run = solve_ivp(slope, (t, end), y, "DOP853", events=events, args=(q,), **TIGHT)
            t, y = run.t[-1], run.y[:, -1].copy()
            if run.status:
                fired, q = [t], q / 2
        if end < 60:
            y[18:20], y[2:4] = y[18:20] + 0.2 * y[2:4], 0.8 * y[2:4]

    found = epi.simulate(epi.load(FOLDER / "policy.toml"), [0, 60])
    assert found.events["campaign"].tolist() == [10, 24, 38]
    assert found.events["seeding"].tolist() == [0]
    assert found.events["lockdown"].tolist() == pytest.approx(fired, rel=1e-7) != []
    np.testing.assert_allclose(found.ys[-1], y, rtol=1e-6)


def test_the_files_use_every_key():
    texts = (path.read_text(encoding="utf-8") for path in FOLDER.glob("*.toml"))
    assert {key for text in texts for key in tomllib.loads(text)} == {"format", *SECTIONS}


@pytest.mark.parametrize("name", ["model.toml", "equations.toml", "policy.toml"])
def test_they_read_back_equal_from_another_folder(name, tmp_path):
    model = epi.load(FOLDER / name)
    epi.save(model, tmp_path / "copy.toml")
    assert eqx.tree_equal(epi.load(tmp_path / "copy.toml"), model)
