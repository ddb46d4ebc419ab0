"""R0, equilibria, bounds and gradients of generated models, against long SciPy runs.

`EPISIM_SEEDS=100 pytest tests/test_families.py -m "slow or not slow"` tries more values.
"""

import os
import warnings

import jax
import numpy as np
import pytest

import episim_jax as epi
from episim_jax.analysis.populations import species
from tests.families import FAMILIES, example

SEEDS = range(int(os.environ.get("EPISIM_SEEDS", 4)))
# Some families cover what the others do, and add little but a compile.
QUICK = ("proportions", "vectors", "closed patches")
each_family = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in FAMILIES]
)
LONG = np.append(np.arange(2000.0), 60_000)


def named(model, state):
    return np.array([state.get(label, 0.0) for label in model.compartments])


def listed_equilibria(case):
    """Only growth and seasons withhold anything, and nothing else is warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = epi.equilibria(case.model)
    assert [str(warning.message) for warning in caught] == list(found.withheld)
    assert not found.withheld or case.model.name in ("growing", "seasons")
    return found


@each_family
def test_the_hosts_come_first(name):
    assert species(example(name).model.structure)[0].compartments == FAMILIES[name].hosts


@each_family
def test_r0_is_the_closed_form_and_decides_the_disease_free_point(name):
    for seed in SEEDS:
        case = example(name, seed)
        options = {"period": case.family.period} if case.family.period else {}
        assert epi.r0(case.model, **options) == pytest.approx(
            case.r0, rel=1e-6 if options else 1e-9
        )
        free = [x for x in listed_equilibria(case) if x.kind == "disease-free"]
        assert len(free) == (name != "growing")
        for point in free:
            assert point.stable == (case.r0 < 1) == (point.eigenvalues.real.max() <= 0), seed


@each_family
def test_a_long_run_ends_at_a_stable_equilibrium_and_keeps_within_the_bounds(name):
    for seed in SEEDS:
        case = example(name, seed)
        model, found = case.model, listed_equilibria(case)
        ys = case.run(LONG[:-1] if name == "seasons" else LONG, rtol=1e-8)
        states = np.array([named(model, x.state) for x in found]).reshape(-1, ys.shape[1])
        for part in epi.population_bound(model).populations:
            members = model.structure.indices(part.compartments)
            assert (part.bound is None) == (name == "growing"), seed
            if part.bound is not None:
                assert np.vstack([ys, states])[:, members].sum(1).max() <= part.bound * (1 + 1e-6)
        endemic = [x for x in found if x.kind == "endemic"]
        assert bool(endemic) == (
            case.r0 > 1 and name not in ("growing", "seasons", "closed patches")
        )
        if name not in ("growing", "seasons", "closed patches"):
            (stable,) = (x for x in found if x.stable)
            end = dict(zip(model.compartments, ys[-1], strict=True))
            expected = pytest.approx({k: end[k] for k in stable.state}, rel=1e-4, abs=1e-8)
            assert stable.state == expected, seed


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_equal_finite_differences(name):
    infected = example(name).model.structure.indices(example(name).model.infected)[0]
    of_run = jax.jit(jax.grad(lambda m: epi.simulate(m, [0, 40.0], rtol=1e-10).ys[-1, infected]))
    for seed in SEEDS:
        case = example(name, seed)
        slopes = of_run(case.model).parameters
        for key in case.values.keys() - {"size", "m"}:
            value = case.values[key]
            runs = (case.run([0, 40.0], 1e-12, **{key: value * (1 + h)}) for h in (-1e-4, 1e-4))
            low, high = (ys[-1, infected] for ys in runs)
            expected = pytest.approx((high - low) / 2e-4, rel=1e-4, abs=1e-5 * high)
            assert value * slopes[key] == expected, (seed, key)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["proportions", "ross", "reservoir", "patches", "strains"])
def test_the_endemic_state_under_jit_has_the_value_and_slope_of_long_runs(name):
    model = example(name).model
    infected = model.structure.indices(model.infected)[-1]
    level = jax.jit(jax.value_and_grad(lambda m: epi.endemic_state(m)[infected]))
    for seed in SEEDS:
        case = example(name, seed)
        (value, slopes), beta = level(case.model), case.values["beta"]
        ends = (case.run([0, 60_000], beta=beta * (1 + h))[-1, infected] for h in (-1e-4, 1e-4))
        low, high = ends
        assert value == pytest.approx((low + high) / 2, rel=1e-5, abs=1e-9), seed
        expected = pytest.approx((high - low) / 2e-4, rel=1e-3, abs=1e-4 * high + 1e-9)
        assert beta * slopes.parameters["beta"] == expected, seed
