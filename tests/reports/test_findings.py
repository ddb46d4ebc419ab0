"""The words that a report leads with, on models whose answers are known."""

import pytest

import episim_jax as epi
from tests.builders import sir
from tests.families import example
from tests.reports.models import vaccination, words


def test_below_the_threshold_it_tells_what_would_start_an_epidemic():
    reproduction, long_run, run, _, margin = words(vaccination().replace(beta=0.125))
    assert reproduction.startswith("R₀ is 0.8, so a few cases die out.")
    assert "expected to die out" in long_run
    assert "highest at the start" in run
    assert "brings R₀ above 1: beta from 0.125 to above 0.157; gamma from 0.1 to below" in margin


def test_an_r0_near_one_is_not_rounded_to_one():
    assert words(vaccination().replace(beta=0.15626))[0].startswith("R₀ is 1.0001, so")


def test_at_the_threshold_no_lever_is_given_a_value():
    found = words(vaccination().replace(beta=0.15625))
    assert found[0].startswith("R₀ is 1. ")
    assert "from" not in found[4]


def test_a_measure_that_is_not_yet_in_use_is_named_though_its_index_is_0():
    assert "v from 0 to above 0.75;" in words(vaccination().replace(v=0))[4]


def test_a_wave_that_comes_with_r0_below_1_is_explained():
    found = words(vaccination().replace(v=0.8, S=999, R=0))
    assert found[0].startswith("R₀ is 0.8,")
    assert "at a reproduction number of 4, so a first wave can come" in found[2]


def test_a_run_from_the_endemic_state_stays_level():
    found = words(vaccination().replace(S=250, I=110, R=640))
    assert found[2] == "In this run infection stays level. It is 110 people until day 200."


def test_a_run_without_cases_has_no_peak():
    assert words(vaccination().replace(I=0))[2].startswith("Nobody is ever infected")


@pytest.mark.parametrize(("b", "start"), [(0.5, "Infection either dies"), (0.7, "In the long")])
def test_with_a_backward_bifurcation_the_epidemic_ends_at_the_fold(b, start):
    """R0 = b / 0.6, and the endemic states meet at b = 0.2440068."""
    recovery = "g*i + r*i / (1 + 20*i)"
    model = epi.Model(
        compartments={"s": 0.9, "i": 0.1},
        parameters={"b": b, "g": 0.1, "r": 0.5},
        equations={"s": f"{recovery} - b*s*i", "i": f"b*s*i - ({recovery})"},
        new_infections={"i": "b*s*i"},
        infected=["i"],
    )
    found = words(model)
    assert found[1].startswith(start)
    assert f"b from {b} to below 0.244;" in found[4]
    assert ("not always enough" in found[4]) == (b > 0.6)


def test_with_a_switch_no_claim_is_made_from_the_equilibria_of_time_0():
    rate = "(beta if t < 20 else 0.05) * S * I / N"
    model = sir(flows={"infection": {"from": "S", "to": "I", "rate": rate}}, start="2020-03-01")
    found = words(model)
    assert found[0].startswith("R₀ is 3 with the rates of time 0")
    assert "depends on how the rates change" in found[1]
    assert "peaks around 21 March 2020" in found[2]
    assert "brings R₀ at time 0 below 1: beta from 0.3 to below 0.1;" in found[4]


def test_a_head_start_above_the_threshold_says_nothing_of_r0_below_1():
    run = words(vaccination().replace(v=0.4, S=999, R=0))[2]
    assert "reproduction number of 4, so a first wave can be larger than R₀ suggests" in run
    assert "below 1" not in run


def test_immunity_at_the_start_gives_the_initial_number_beside_r0():
    found = words(sir().replace(S=499, R=500))[0]
    assert found.startswith("R₀ is 3,")
    assert found.endswith("the effective number is 1.497.")
    assert words(sir().replace(S=299, R=700))[0].endswith("is 0.897, which is not above 1.")
    assert "effective" not in words(sir())[0]


def test_a_run_that_has_not_ended_says_so():
    assert "still rising" in words(sir().replace(beta=0.11, S=999_990, I=10), 300)[2]
    assert "rising" not in words(sir())[2]


def test_a_strain_without_cases_keeps_the_run_from_its_equilibrium():
    model = example("strains").model
    assert "no cases in I2" in words(model.replace(I2=0))[1]
    assert "no cases" not in words(model)[1]


def test_with_seasons_r0_is_that_of_the_period_and_time_0_is_set_aside():
    model = example("seasons").model.replace(beta=0.13, swing=0.4, gamma=0.1)
    spread, long_run, _, strongest, remedies = words(model, 730)
    assert spread.startswith("R₀ is 1.3 over the period of 365 days")
    assert "time 0 alone would give 0.78" in spread
    assert "expected to stay" in long_run
    assert "swing" not in strongest
    assert (
        "brings R₀ below 1: beta from 0.13 to below 0.1; gamma from 0.1 to above 0.13" in remedies
    )


def water(infected, **flows):
    """SIR, with water that the ill foul and that adds 1/3 to R0."""
    flows |= {"drinking": {"from": "S", "to": "I", "rate": "1e-6 * S * W"}}
    flows |= {"shedding": {"to": "W", "rate": "10 * I"}, "decay": {"from": "W", "per_capita": 0.3}}
    return sir(compartments={"W": 10}, flows=flows, infected=infected, unit="people")


def test_an_r0_that_leaves_out_the_water_does_not_tell_what_ends_the_epidemic():
    assert words(water(["I"]))[4].startswith("None of the leading levers was found to end")


def test_without_an_r0_the_run_and_the_long_run_are_still_told():
    growth = {"to": "W", "rate": "0.5 * W * (1 - W / 1e5)"}
    waning = {"from": "R", "to": "S", "per_capita": 0.01}
    spread, long_run, run = words(water(["I", "W"], growth=growth, waning=waning))
    assert spread.startswith("There is no R₀.")
    # By hand: R = 10 I, (0.3 I / 1000 + W / 1e6) S = 0.1 I, and 10 I = W (W / 2e5 - 0.2).
    assert "80.1 people infected in I, and W at 43,671" in long_run
    assert "Counted apart, W peaks" in run


def test_cases_can_multiply_while_their_share_of_a_growing_population_falls():
    """R0 = 0.1025 / 0.102, but the share needs beta above gamma plus the birth rate, 0.103."""
    model = example("growing").model.replace(beta=0.1025, gamma=0.1, mu=0.002, growth=0.001)
    spread, long_run, *_ = words(model)
    assert spread.startswith("R₀ is 1.005, so a few cases grow")
    assert "population itself grows by 0.1% a day" in spread
    assert "share falls to 0" in long_run
