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


RATE, RATES = 1.0, np.ones(2000)


def helper():
    return RATE


class Holder:
    rate = 1.0

    def __call__(self, t):
        return self.rate


def reads_a_global(t):
    return RATE


def calls_a_helper(t):
    return helper()


def reads_an_array(t):
    return jnp.asarray(RATES)[1000 + (t > 99)]


HOLDER = Holder()


def change_all(monkeypatch):
    monkeypatch.setitem(globals(), "RATE", 2.0)
    monkeypatch.setattr(HOLDER, "rate", 2.0)
    monkeypatch.setitem(globals(), "RATES", np.where(np.arange(2000) == 1000, 2.0, 1.0))


def decaying(rate):
    return epi.Model(compartments={"x": 1}, flows={"loss": {"from": "x", "per_capita": rate}})


@pytest.mark.parametrize("rate", [reads_a_global, calls_a_helper, reads_an_array, HOLDER])
def test_a_model_has_the_values_that_its_rate_read_when_it_was_built(rate, monkeypatch):
    slope = jax.jit(lambda model, t: model.derivative(t, [1.0])[0])
    old = decaying(rate)
    assert slope(old, 0.0) == -1 and jax.tree.structure(decaying(rate)) == jax.tree.structure(old)
    change_all(monkeypatch)
    assert (slope(decaying(rate), 0.0), slope(old, 0.0), old.derivative(0.0, [1.0])) == (-2, -1, -1)
    with pytest.warns(epi.EpisimWarning, match="has changed since its model was built"):
        assert jax.jit(lambda t: old.derivative(t, [1.0]))(0.0) == -1


def test_a_closure_over_an_array_that_is_changed_in_place_is_seen():
    rates = np.ones(3)

    def rate(t):
        return jnp.interp(t, np.arange(3.0), rates)

    old = decaying(rate)
    rates[:] = 2
    assert jax.tree.structure(decaying(rate)) != jax.tree.structure(old)
    assert (decaying(rate).derivative(0.0, [1.0]), old.derivative(0.0, [1.0])) == (-2, -1)


def test_a_store_is_not_taken_for_that_of_a_rate_with_other_globals(monkeypatch, tmp_path):
    def final(name):
        model, out = decaying(reads_an_array), tmp_path / name
        return epi.sweep(model, {"x": [1.0]}, [0, 1], "final(x)", out=out)["final(x)"].item()

    assert final("old.zarr") == pytest.approx(np.exp(-1))
    change_all(monkeypatch)
    with pytest.raises(epi.DataError, match="differs in its model"):
        final("old.zarr")
    assert final("new.zarr") == pytest.approx(np.exp(-2))
