import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import episim_jax as epi
from tests.builders import sir

TIMES = np.array([0.0, 2.0, 5.0])


class Hazard(eqx.Module):
    """A layer of tanh units over time, with three weights to each."""

    weights: jax.Array
    activation: object = jnp.tanh

    def __call__(self, t):
        inner, bias, outer = self.weights
        return outer @ self.activation(inner * t + bias)


def decay(units):
    weights = np.random.default_rng(0).uniform(0, 1, (3, units)) / [[1], [1], [units]]
    flows = {"loss": {"from": "x", "per_capita": Hazard(jnp.asarray(weights))}}
    return epi.Model(compartments={"x": 2}, flows=flows), weights


@pytest.mark.parametrize(
    "units",
    [2, pytest.param(43, marks=pytest.mark.slow)],
    ids=["forwards", "in reverse, past 128 weights"],
)
def test_the_gradient_in_a_networks_weights_has_its_closed_form(units):
    model, weights = decay(units)

    def over_run(f):
        return np.array([quad(f, 0, 5, args=tuple(unit))[0] for unit in weights.T])

    left = 2 * np.exp(-over_run(lambda t, a, b, c: c * np.tanh(a * t + b)).sum())
    slopes = [
        over_run(lambda t, a, b, c: c * t / np.cosh(a * t + b) ** 2),
        over_run(lambda t, a, b, c: c / np.cosh(a * t + b) ** 2),
        over_run(lambda t, a, b, c: np.tanh(a * t + b)),
    ]
    final = jax.jit(jax.value_and_grad(lambda m: epi.simulate(m, TIMES).ys[-1, 0]))
    value, gradient = final(model)
    assert value == pytest.approx(left, rel=1e-7)
    assert gradient.initial["x"] == pytest.approx(left / 2, rel=1e-7)
    (found,) = jax.tree.leaves(gradient.functions)
    np.testing.assert_allclose(found, -left * np.array(slopes), rtol=1e-6)


def infection(beta, S, I, N):
    return beta * S * I / N


@pytest.fixture(scope="module")
def model():
    return sir(flows={"infection": {"from": "S", "to": "I", "rate": infection}})


def peak(beta):
    """The height of the SIR peak from (999, 1, 0)."""
    turn = 1000 * 0.1 / beta
    return 1000 - turn * (1 + np.log(999 / turn))


def test_a_function_reads_the_names_of_its_arguments(model):
    S, I, _ = np.asarray(epi.simulate(model, np.arange(100.0)).ys).T
    np.testing.assert_allclose(S + I - 1000 / 3 * np.log(S / 999), 1000, rtol=1e-7)
    assert I.max() == pytest.approx(peak(0.3), rel=1e-3)


def test_r0_sees_through_a_function(model):
    assert epi.r0(model) == pytest.approx(3, rel=1e-12)


def test_a_sweep_reaches_the_arguments_of_a_function(model):
    betas = np.array([0.2, 0.3, 0.5])
    result = epi.sweep(model, {"beta": betas}, [0, 200], ["peak(I)"])
    np.testing.assert_allclose(result["peak(I)"], peak(betas), rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda bta, S: bta * S, 'Did you mean "beta"'),
        (lambda *args: args[0], "named after what it reads"),
        (lambda S: float(S), "cannot trace"),
        (lambda S: jnp.stack([S, S]), "returns the shape"),
    ],
)
def test_a_function_that_cannot_be_a_rate_is_refused(rate, message):
    with pytest.raises(epi.ModelError, match=message):
        sir(flows={"infection": {"from": "S", "to": "I", "rate": rate}})
