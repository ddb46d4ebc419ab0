"""Properties of generated models.

Each structure costs a compile and new values cost none. So Hypothesis draws many structures where
NumPy can judge them, and many values for a few structures where a solver must.
"""

import functools
import random

import jax
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.formats.models.model_file import from_toml, to_toml
from episim_jax.model.dynamics import Dynamics

DAYS = np.linspace(0, 60, 7)
SEEDS = (3, 11)
quick = settings(
    max_examples=20, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)


def layout(seed):
    """Compartments, the infected among them, transfers (from, to) and infections (from, by)."""
    draw = random.Random(seed)
    well = [f"U{k}" for k in range(draw.randint(2, 3))]
    ill = [f"I{k}" for k in range(draw.randint(1, 3))]
    moves = list(zip(ill, [*ill[1:], well[-1]], strict=True))
    moves += list(zip(well, [*well[1:], well[0]], strict=True))
    moves += [(draw.choice(ill), draw.choice(well)), (ill[-1], draw.choice(ill + well))]
    moves = [(a, b) for a, b in moves if a != b]
    infections = [(well[0], ill[-1]), (draw.choice(well), draw.choice(ill))]
    return well + ill, ill, moves, infections


@functools.cache
def generated(seed, disguised=False):
    """A closed model. In disguise its compartments have other names and the reverse order."""
    names, ill, moves, infections = layout(seed)
    called = {name: f"λ{name}" if disguised else name for name in names}
    flows = {
        f"move{k}": {"from": called[a], "to": called[b], "per_capita": f"m{k}"}
        for k, (a, b) in enumerate(moves)
    }
    for k, (a, by) in enumerate(infections):
        rate = f"b{k} * {called[a]} * {called[by]} / N"
        flows[f"catch{k}"] = {"from": called[a], "to": called[ill[0]], "rate": rate}
    return epi.Model(
        compartments={called[name]: 1 for name in names[:: -1 if disguised else 1]},
        parameters={f"m{k}": 0.1 for k in range(len(moves))} | {"b0": 0.5, "b1": 0.5},
        derived={"N": " + ".join(called.values())},
        flows=flows,
        infected=[called[name] for name in ill],
    )


def by_hand(seed, rates):
    """The same model's derivative, written without the package."""
    names, ill, moves, infections = layout(seed)

    def slope(t, y):
        x, change = dict(zip(names, y, strict=True)), dict.fromkeys(names, 0.0)
        flows = [(a, b, rates[f"m{k}"] * x[a]) for k, (a, b) in enumerate(moves)]
        for k, (a, by) in enumerate(infections):
            flows.append((a, ill[0], rates[f"b{k}"] * x[a] * x[by] / sum(y)))
        for a, b, rate in flows:
            change[a], change[b] = change[a] - rate, change[b] + rate
        return np.array(list(change.values()))

    return slope


def drawn(choices, seed):
    """Values for a generated model: its rates, and its initial values in people."""
    model = generated(seed)
    rates = {name: 10 ** choices.draw(st.floats(-2, 0.3)) for name in model.parameters}
    people = {name: 10 ** choices.draw(st.floats(0, 7)) for name in model.compartments}
    return rates, people


def scipy_run(seed, rates, people):
    start, slope = list(people.values()), by_hand(seed, rates)
    return solve_ivp(slope, DAYS[[0, -1]], start, "DOP853", DAYS, rtol=1e-12, atol=1e-30).y.T


@settings(quick, max_examples=60)
@given(st.integers(0, 10**6), st.data())
def test_any_model_has_the_derivative_of_its_flows_and_reads_back_equal(seed, choices):
    rates, people = drawn(choices, seed)
    model = generated(seed).replace(rates | people)
    y = np.array(list(people.values()))
    slope = Dynamics(model, np).derivative(0.0, y)
    np.testing.assert_allclose(slope, by_hand(seed, rates)(0, y), rtol=0, atol=1e-14 * y.sum())
    again = from_toml(to_toml(model))
    assert jax.tree.structure(again) == jax.tree.structure(model)
    np.testing.assert_array_equal(jax.tree.leaves(again), jax.tree.leaves(model))


@pytest.mark.parametrize("seed", SEEDS)
@quick
@given(st.data())
def test_a_run_keeps_its_total_stays_non_negative_and_agrees_with_scipy(seed, choices):
    rates, people = drawn(choices, seed)
    ys = np.asarray(epi.simulate(generated(seed).replace(rates | people), DAYS).ys)
    np.testing.assert_allclose(ys.sum(axis=1), sum(people.values()), rtol=1e-12)
    assert ys.min() >= 0
    np.testing.assert_allclose(ys, scipy_run(seed, rates, people), rtol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@quick
@given(st.data())
def test_r0_is_below_one_exactly_when_infection_cannot_invade(seed, choices):
    rates, people = drawn(choices, seed)
    model, slope = generated(seed).replace(rates | people), by_hand(seed, rates)
    state, r0 = np.asarray(epi.disease_free_state(model)), float(epi.r0(model))
    assert state.sum() == pytest.approx(sum(people.values()), rel=1e-10)
    np.testing.assert_allclose(slope(0, state), 0, atol=1e-11 * state.sum())
    assume(abs(r0 - 1) > 1e-6)
    ill = model.structure.indices(model.infected)
    columns = [slope(0, state + 1e-20j * np.eye(len(state))[k]).imag[ill] / 1e-20 for k in ill]
    assert (r0 < 1) == (np.linalg.eigvals(columns).real.max() < 0)


@quick
@given(st.data())
def test_renaming_reordering_and_rescaling_change_nothing(choices):
    rates, people = drawn(choices, SEEDS[0])
    total = sum(people.values())
    model = generated(SEEDS[0]).replace(rates | people)
    shares = {f"λ{name}": value / total for name, value in people.items()}
    other = generated(SEEDS[0], disguised=True).replace(rates | shares)
    ys, disguised = (np.asarray(epi.simulate(m, DAYS).ys) for m in (model, other))
    np.testing.assert_allclose(total * disguised[:, ::-1], ys, rtol=1e-8)
    assert epi.r0(other) == pytest.approx(float(epi.r0(model)), rel=1e-11)


@settings(quick, max_examples=8)
@given(st.data())
def test_a_sweep_equals_single_runs(choices):
    model = generated(SEEDS[1])
    rows = [rates | people for rates, people in (drawn(choices, SEEDS[1]) for _ in range(3))]
    result = epi.sweep(model, {name: [row[name] for row in rows] for name in rows[0]}, DAYS)
    for sample, row in enumerate(rows):
        swept = np.stack([result[name][sample] for name in model.compartments], axis=1)
        # Below 1e-30 of the population the default tolerance is absolute.
        single = epi.simulate(model.replace(row), DAYS).ys
        np.testing.assert_allclose(swept, single, rtol=1e-6, atol=1e-30 * swept[0].sum())


@jax.jit
@jax.grad
def gradient(model):
    run = epi.simulate(model, DAYS, rtol=1e-10)
    return jax.numpy.log(run["I0"][2])


@settings(quick, max_examples=8)
@given(st.data())
def test_gradients_equal_finite_differences(choices):
    seed = SEEDS[0]
    rates, people = drawn(choices, seed)
    model = generated(seed).replace(rates | people)
    name, column = choices.draw(st.sampled_from(list(rates))), model.compartments.index("I0")
    low, high = (
        np.log(scipy_run(seed, rates | {name: rates[name] * (1 + h)}, people)[2, column])
        for h in (-1e-4, 1e-4)
    )
    elasticity = gradient(model).parameters[name] * rates[name]
    assert elasticity == pytest.approx((high - low) / 2e-4, rel=1e-5, abs=1e-6)
