import pytest

import episim_jax as epi
from episim_jax.solvers.switch_check import warn_of_idle_switches
from tests.builders import sir


def importing(rate, **parameters):
    return sir(parameters=parameters, flows={"in": {"to": "I", "rate": rate}})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (importing("t > T", T=400), 'the switch "t > T" falls at time 400'),
        (importing("2 * t + 10 < 0"), "falls at time -5"),
        (importing("200 <= t < 201"), "time 200, .* time 201"),
        (importing("x", x={"times": [2020, 2021], "values": [1, 2]}), "covers times 2020 to 2021"),
    ],
)
def test_a_switch_outside_the_run_is_named(model, message):
    with pytest.warns(epi.EpisimWarning, match=f"{message}, outside the run from 0 to 100"):
        warn_of_idle_switches(model, 0, 100)


@pytest.mark.parametrize("rate", ["t >= 0", "t < 100", "50 <= t < 1000", "0 * t < 1", "t % 7 < 5"])
def test_a_switch_that_the_run_meets_passes(rate, recwarn):
    warn_of_idle_switches(importing(rate), 0, 100)
    assert not recwarn
