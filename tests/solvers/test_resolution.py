"""In float32 a run gives all of a pulse, or is refused."""

import jax
import numpy as np
import pytest

import episim_jax as epi


def pulse(condition, **more):
    return epi.Model(compartments={"X": 0}, equations={"X": f"1 if {condition} else 0"}, **more)


@pytest.mark.parametrize(
    ("condition", "times"),
    [
        ("1000 <= t < 1001", [0, 3650]),
        ("t % 365 < 1", [0, 3650]),
        ("2020.5 <= t < 2020.5 + 1/365", [2020, 2021]),
    ],
)
def test_a_pulse_that_float32_would_shorten_is_refused(condition, times):
    with jax.enable_x64(False), pytest.raises(epi.SolveError, match="float32 is too coarse"):
        epi.simulate(pulse(condition), np.array(times))


@pytest.mark.parametrize(
    ("condition", "length"),
    [("30 <= t < 90", 60), ("t % 100 < 50", 150), ("t < 30 or t >= 30", 300)],
)
def test_long_periods_run_in_float32(condition, length):
    with jax.enable_x64(False):
        run = epi.simulate(pulse(condition), np.array([0, 300]))
    assert run.ys.dtype == np.float32
    assert float(np.asarray(run.ys)[-1, 0]) == pytest.approx(length, rel=1e-4)


@pytest.mark.parametrize(
    ("start", "length", "times"), [(1000, 1, [0, 3650]), (2020.5, 1 / 365, [2020, 2021])]
)
def test_a_float32_sweep_gives_all_of_a_pulse(start, length, times):
    model = pulse("T <= t < T + length", parameters={"T": start, "length": length})
    result = epi.sweep(model, {"T": [start]}, times, ["X", "final(X) / length"], dtype="float32")
    assert result["X"].dtype == np.float32
    assert result["X"].values[0, -1] == pytest.approx(length, rel=1e-6)
    assert result["final(X) / length"].values == pytest.approx([1], rel=1e-6)
