import jax.numpy as jnp
import numpy as np
import pytest

import episim_jax as epi
from tests.analysis.equilibrium_models import births, saturated


def test_the_linear_function_of_seir_has_the_textbook_weights():
    found = epi.lyapunov(epi.load("seir").replace(beta=0.09))
    sigma, mu = 1 / 5.2, 1 / (70 * 365)
    assert found.function == f"{sigma / (sigma + mu):.6g} * E + 1 * I"
    assert found.holds and "evidence" in found.summary and "proo" not in found.summary


def test_the_linear_function_fails_just_above_the_threshold():
    found = epi.lyapunov(births().replace(beta=0.111), "linear")
    assert not found.holds and found.counterexample["S"] > 0.11 / 0.111


@pytest.mark.parametrize("source", [("seir",), ("protection",), ("two-dose", "endemic")])
def test_the_goh_volterra_function_holds_where_it_is_a_theorem(source):
    found = epi.lyapunov(epi.load(*source))
    assert found.holds and "log(S / S_star)" in found.function


def test_a_counterexample_is_a_state_from_which_infection_grows():
    model = saturated()
    found = epi.lyapunov(model)
    state = np.array([*found.counterexample.values()])
    assert state.sum() == pytest.approx(1) and 0.0135792 < state[1] < 0.7364208
    assert not epi.lyapunov(model, "goh-volterra").holds


def test_with_vaccination_the_linear_function_needs_a_smaller_region():
    model = epi.load("two-dose")
    whole = epi.lyapunov(model)
    assert not whole.holds and "held wherever no susceptible" in whole.summary
    within = {name: whole.equilibrium[name] for name in ("S", "Vp", "Vf")}
    assert epi.lyapunov(model, within=within).holds


def test_a_users_function_may_be_text_or_python():
    text = "S - S_star * log(S) + I - I_star * log(I)"
    assert epi.lyapunov(births(), text).holds
    lopsided = epi.lyapunov(
        births(), lambda x: x["S"] - 11 / 30 * jnp.log(x["S"]) + 2 * (x["I"] - 19 / 330) ** 2
    )
    assert not lopsided.holds


def test_a_function_that_is_not_lowest_at_the_equilibrium_fails():
    assert "lower than at the equilibrium" in epi.lyapunov(births(), "-I").summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": "goh-voltera"}, 'Did you mean "goh-volterra"'),
        ({"function": "S_str"}, 'Did you mean "S_star"'),
        ({"function": "beta"}, "constant"),
        ({"within": {"X": 1}}, "no compartment"),
        ({"samples": 0}, "whole number"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.lyapunov(births(), **options)
