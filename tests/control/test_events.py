"""Schedules in models with events and several lists of strata, against closed forms."""

import numpy as np
import pytest

import episim_jax as epi

PROBLEM = {"cost": "total(u^2)", "bounds": (0, 5), "interpolate": "step", "solver": "tsit5"}


def tank(**emptying):
    """X rises at `fill - u` in each stratum until an event empties it."""
    return epi.Model(
        strata={"age": ["young", "old"], "region": ["north", "south"]},
        compartments={"X": {"value": 0, "over": ["region"]}},
        parameters={"u": 0, "T": 4.005, "fill": {"value": [10, 8], "over": ["region"]}},
        equations={"X": "fill - u"},
        events={"emptying": {"set": {"X": 0, "fill": "fill / 2 + 1"}, **emptying}},
    )


def test_a_ceiling_holds_in_each_stratum_up_to_the_moment_of_an_event():
    plan = epi.optimal_control(tank(at="T"), "u", [0, 8], ceiling={"X": 30}, **PROBLEM)
    assert plan.converged and plan.feasible
    assert (10 - plan.schedule["u"][0]) * 4.005 == pytest.approx(30 * (1 - 1e-4), rel=5e-5)


def test_a_peak_between_the_checks_is_reported():
    with pytest.warns(epi.EpisimWarning, match=r'keeps "X\[north\]" under 30: it reaches 30.03'):
        plan = epi.optimal_control(tank(when="t > T"), "u", [0, 8], ceiling={"X": 30}, **PROBLEM)
    assert not plan.feasible


def test_an_event_may_read_the_schedule():
    model = epi.Model(
        compartments={"X": 0},
        parameters={"u": 0},
        events={"dose": {"at": 0.5, "every": 1, "set": {"X": "X + t * u"}}},
    )
    problem = PROBLEM | {"cost": "total(u^2) - final(X)"}
    plan = epi.optimal_control(model, "u", [0, 1, 2, 3], tolerance=1e-7, **problem)
    np.testing.assert_allclose(plan.schedule["u"][:3], [0.25, 0.75, 1.25], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "event", "message"),
    [
        ("u", {"at": 1, "set": {"u": 2}}, '"emptying" sets "u", so a schedule cannot'),
        ("T", {"at": "T"}, 'gives the time of event "emptying"'),
    ],
)
def test_what_an_event_sets_or_is_timed_by_has_no_schedule(name, event, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.optimal_control(tank(**event), name, [0, 8], **PROBLEM)
