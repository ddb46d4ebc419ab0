import datetime
import math
import tomllib
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import episim_jax as epi
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import SECTIONS

FOLDER = Path(__file__).parent / "version1"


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


def test_the_two_files_use_every_key():
    texts = (path.read_text(encoding="utf-8") for path in FOLDER.glob("*.toml"))
    assert {key for text in texts for key in tomllib.loads(text)} == {"format", *SECTIONS} - {
        "events"
    }


@pytest.mark.parametrize("name", ["model.toml", "equations.toml"])
def test_they_read_back_equal_from_another_folder(name, tmp_path):
    model = epi.load(FOLDER / name)
    epi.save(model, tmp_path / "copy.toml")
    assert eqx.tree_equal(epi.load(tmp_path / "copy.toml"), model)
