"""The analysis of models with events."""

import numpy as np
import pytest

import episim_jax as epi
from episim_jax.analysis.reproduction.period import period_of
from tests.builders import sir

CAMPAIGN = {"at": 30, "every": 365, "set": {"S": "(1 - p) * S", "R": "R + p * S"}}
LOCKDOWN = {"when": "I > 100", "set": {"beta": 0.05}}


def pulsed(**events):
    vital = {
        "birth": {"to": "S", "rate": "mu * N"},
        "death": {"from": ["S", "I", "R"], "per_capita": "mu"},
    }
    return sir(parameters={"mu": 0.0002, "p": 0.3}, flows=vital, events=events)


def pulse_r0(p):
    """R0 times the mean susceptible share (Shulgin, Stone and Agur, 1998)."""
    rise = np.expm1(0.0002 * 365)
    return 0.3 / 0.1002 * (1 - p * rise / (0.0002 * 365 * (p + rise)))


def test_yearly_pulses_count_in_the_periodic_r0_and_its_threshold():
    model = pulsed(campaign=CAMPAIGN)
    assert period_of(model) == 365
    assert pulse_r0(0.3) == pytest.approx(0.5140417, abs=1e-7)
    assert epi.r0(model, period=365) == pytest.approx(pulse_r0(0.3), rel=1e-7)
    assert pulse_r0(epi.threshold(model, "p", (0, 1), period=365)) == pytest.approx(1, rel=1e-7)
    with pytest.warns(epi.EpisimWarning, match="does not divide 400"):
        epi.r0(model, period=400)


def test_under_pulses_nothing_is_at_rest():
    model = pulsed(campaign=CAMPAIGN)
    with pytest.warns(epi.EpisimWarning, match='"campaign" will come again.*period=365'):
        assert epi.r0(model) == pytest.approx(0.3 / 0.1002)
    with pytest.warns(epi.EpisimWarning, match="never rests"):
        assert epi.equilibria(model) == []
    for function in (epi.stability, epi.endemic_state):
        with pytest.raises(epi.ModelError, match="campaign"):
            function(model)


@pytest.mark.slow
def test_pulses_that_remove_cases_and_that_set_a_rate():
    model = pulsed(
        screening={"at": 0, "every": 10, "set": {"I": "(1 - p) * I", "R": "R + p * I"}},
        closing={"at": 16, "every": 20, "set": {"beta": 0.1}},
        opening={"at": 21, "every": 20, "set": {"beta": 0.4}},
    )
    assert period_of(model) == 20
    expected = (5 * 0.1 + 15 * 0.4) / (20 * 0.1002 - 2 * np.log(0.7))
    assert epi.r0(model, period=20) == pytest.approx(expected, rel=1e-7)


def test_pulses_that_the_periodic_r0_cannot_take_are_refused():
    with pytest.raises(epi.ModelError, match="not those that infect"):
        epi.r0(pulsed(fair={"at": 0, "every": 7, "set": {"I": "I + p * S * I / N"}}), period=7)
    with pytest.raises(epi.ModelError, match="how often"):
        epi.threshold(pulsed(campaign=CAMPAIGN | {"every": "1 / p"}), "p", period=10)


def test_the_effective_r_follows_a_lockdown_and_the_equilibria_say_that_they_do_not():
    model = sir(events={"lockdown": LOCKDOWN})
    run = epi.simulate(model, np.arange(0, 60, 10))
    beta = np.where(run.ts < 24.3, 0.3, 0.05)
    np.testing.assert_allclose(epi.effective_r(run), beta / 0.1 * run["S"] / 1000, rtol=1e-9)
    with pytest.warns(epi.EpisimWarning, match='between events.*"lockdown"'):
        epi.equilibria(model)
    assert "between events" in epi.stability(model).summary


@pytest.mark.parametrize(
    ("changes", "is_positive", "bound"),
    [
        ({"S": "S / 2", "R": "R + S / 2"}, True, 1000),
        ({"beta": "beta / 2"}, True, 1000),
        ({"S": "S - 100", "R": "R + 100"}, False, 1000),
        ({"gamma": "gamma - 0.04"}, False, 1000),
        ({"I": "I + 5"}, True, None),
        ({"S": "max(S, 500)"}, True, None),
    ],
)
def test_signs_and_bounds_take_events_into_account(changes, is_positive, bound):
    model = sir(events={"change": {"at": 5, "every": 5, "set": changes}})
    found = epi.positivity(model)
    assert (found.holds, found.proven) == (is_positive, is_positive)
    assert epi.population_bound(model).bound == bound


def test_no_bound_rests_on_a_death_rate_that_an_event_sets():
    flows = {"birth": {"to": "S", "rate": 1}, "death": {"from": [*"SIR"], "per_capita": "mu"}}
    model = sir(parameters={"mu": 0.01}, flows=flows, events={"cure": {"at": 9, "set": {"mu": 0}}})
    assert (found := epi.population_bound(model)).bound is None
    assert '"cure"' in found.summary
