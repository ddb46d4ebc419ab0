"""Derivatives stay finite, and right, where a rate has a root of zero or a guarded division."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from tests.builders import sir

ENDS = np.array([0.0, 200.0])


def infection(rate):
    return {"infection": {"from": "S", "to": "I", "rate": rate}}


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_power_below_one_of_an_empty_compartment_has_its_gradient(mode):
    model = sir(
        parameters={"K": 200, "n": 0.7}, flows=infection("beta / (1 + (R/K)^n) * S * I / N")
    )
    assert epi.simulate(model, ENDS)["S"][-1] == pytest.approx(441.10676, rel=1e-7)
    found = mode(lambda model: epi.simulate(model, ENDS)["S"][-1])(model)
    slopes = [found.parameters[name] for name in ("beta", "K", "n")]
    assert slopes == pytest.approx([-2122.223, -1.044618, 40.25826], rel=2e-6)
    assert all(np.isfinite(leaf) for leaf in jax.tree.leaves(found))


def test_a_root_at_the_end_of_a_chain_runs_and_has_its_gradient():
    """D leaves 0 like t⁴, so some trial stages of any step put it below 0."""
    chain = {"onset": ("E", "I"), "admission": ("I", "H"), "death": ("H", "D")}
    model = epi.Model(
        compartments={"S": 999, "A": 1, "E": 0, "I": 0, "H": 0, "D": 0},
        parameters={"beta": 0.5},
        flows={
            "infection": {"from": "S", "to": "A", "rate": "beta * S * I / 1000 / (1 + sqrt(D))"},
            "latency": {"from": "A", "to": "E", "per_capita": 0.1},
            **{name: {"from": a, "to": b, "per_capita": 0.1} for name, (a, b) in chain.items()},
        },
        infected=["A", "E", "I"],
    )

    def reference(beta):
        def slope(t, y):
            new = beta * y[0] * y[3] / 1000 / (1 + np.sqrt(max(y[5], 0)))
            moved = 0.1 * y[1:5]
            return [-new, new - moved[0], *(moved[:-1] - moved[1:]), moved[-1]]

        run = solve_ivp(slope, ENDS, [999, 1, 0, 0, 0, 0], "DOP853", rtol=1e-12, atol=1e-14)
        return np.sqrt(run.y[5, -1])

    def roots(model):
        return epi.observe(model, ENDS, "sqrt(D)")["sqrt(D)"].sum()

    value, found = jax.value_and_grad(roots)(model)
    assert value == pytest.approx(reference(0.5), rel=1e-7)
    wanted = (reference(0.5001) - reference(0.4999)) / 2e-4
    assert found.parameters["beta"] == pytest.approx(wanted, rel=1e-5)


def test_an_empty_stratum_changes_no_gradient_and_raises_no_warning():
    model = sir(
        strata={"place": ["town", "desert"]},
        compartments={"S": [999, 0], "I": [1, 0]},
        derived={"share": "I / N if N > 0 else 0"},
        flows=infection("beta * S * share"),
    )
    days = np.arange(0.0, 60.0, 10.0)
    both = jax.grad(lambda model: jnp.sum(epi.simulate(model, days)["share"]))(model)
    town = jax.grad(lambda model: jnp.sum(epi.simulate(model, days)["I / N"]))(sir())
    for name in ("beta", "gamma"):
        assert both.parameters[name] == pytest.approx(float(town.parameters[name]), rel=1e-6)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(both))


@pytest.mark.parametrize(
    ("rate", "is_switch"),
    [
        ("0.01 * S * I / N if N > 0 else 0", False),
        ("0 if N == 0 else 0.01 * S * I / N", False),
        ("0.01 * S * I / N if N > 1e-12 else 0", False),
        ("0.01 * S * I / N if N > 100 else 0", True),
        ("0.01 * S / N if I > 0 else 0", True),
        # A fixed number of doses a day uses up those who can have one.
        ("5 * S / (S + I) if S + I > 0 else 0", True),
    ],
)
def test_only_a_guard_that_cannot_turn_is_no_switch(rate, is_switch):
    model = sir(flows={"doses": {"from": "S", "to": "R", "rate": rate}})
    assert bool(model.structure.state_switches) is is_switch
