"""The analysis of models with several lists of strata, flows between strata, and stages."""

import itertools

import numpy as np
import pytest

import episim_jax as epi
from episim_jax.model.changes import value_of
from tests.builders import sir

AGES, REGIONS = ("young", "old"), ("north", "south")
PEOPLE = np.array([[1000.0, 500], [3000, 1500]])
CONTACTS, TRAVEL = np.array([[10.0, 3], [1, 5]]), np.array([[0.9, 0.1], [0.2, 0.8]])


def ages_by_regions(flows=None, compartments=None, **sections):
    return epi.Model(
        strata={"age": AGES, "region": REGIONS},
        compartments={"S": "P - I", "I": [[1, 0], [0, 0]], "R": 0, **(compartments or {})},
        parameters={
            "P": PEOPLE,
            "C": {"value": CONTACTS, "over": ["age", "age"]},
            "T": {"value": TRAVEL, "over": ["region", "region"]},
            "q": 0.05,
            "b": 0.01,
        },
        derived={"N": "S + I + R"},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "q * S * (T @ (C @ (I / N)))"},
            "recovery": {"from": "I", "to": "R", "per_capita": 0.25},
            **(flows or {}),
        },
        **{"infected": ["I"], **sections},
    )


def with_water(deaths="b"):
    """People age, are born and die, and catch infection from the water of their region too."""
    ageing = {
        f"ageing_{x}": {"from": f"{x}[young]", "to": f"{x}[old]", "per_capita": 0.02} for x in "SIR"
    }
    flows = {
        "birth": {"to": "S[young]", "rate": "b * sum(N, age)"},
        "death": {"from": ["S", "I", "R"], "per_capita": deaths},
        "shedding": {"to": "W", "rate": "0.02 * sum(I, age)"},
        "decay": {"from": "W", "per_capita": 0.1},
        "drinking": {"from": "S", "to": "I", "rate": "0.3 * S * W / sum(N, age)"},
    }
    water = {"W": {"value": 0, "over": ["region"]}}
    return ages_by_regions(ageing | flows, water, infected=["I", "W"])


def with_water_multiplied_out():
    cells, flows, start = list(itertools.product(range(2), repeat=2)), {}, {}
    for x, (a, r) in itertools.product("SIR", cells):
        start[f"{x}{a}{r}"] = {"S": PEOPLE[a, r] - (a == r == 0), "I": int(a == r == 0), "R": 0}[x]
        flows[f"death{x}{a}{r}"] = {"from": f"{x}{a}{r}", "per_capita": 0.01}
        flows[f"ageing{x}{r}"] = {"from": f"{x}0{r}", "to": f"{x}1{r}", "per_capita": 0.02}
    for a, r in cells:
        force = [f"{0.05 * CONTACTS[a, b] * TRAVEL[r, s]} * I{b}{s} / N{b}{s}" for b, s in cells]
        force = " + ".join([*force, f"0.3 * W{r} / (N0{r} + N1{r})"])
        flows[f"infection{a}{r}"] = {"from": f"S{a}{r}", "to": f"I{a}{r}", "per_capita": force}
        flows[f"recovery{a}{r}"] = {"from": f"I{a}{r}", "to": f"R{a}{r}", "per_capita": 0.25}
        flows[f"birth{r}"] = {"to": f"S0{r}", "rate": f"0.01 * (N0{r} + N1{r})"}
        flows[f"shedding{r}"] = {"to": f"W{r}", "rate": f"0.02 * (I0{r} + I1{r})"}
        flows[f"decay{r}"] = {"from": f"W{r}", "per_capita": 0.1}
    return epi.Model(
        infected=[*(f"I{a}{r}" for a, r in cells), "W0", "W1"],
        compartments=start | {"W0": 0, "W1": 0},
        derived={f"N{a}{r}": f"S{a}{r} + I{a}{r} + R{a}{r}" for a, r in cells},
        flows=flows,
    )


def test_r0_of_ages_by_regions():
    model = ages_by_regions()
    assert epi.r0(model) == pytest.approx(2.108276, abs=1e-6)
    assert epi.threshold(model, "q") == pytest.approx(0.05 / 2.108276, rel=1e-6)
    entry = epi.closed_forms(model).F[0, 3]
    values = {x: value_of(model, x.name) for x in entry.free_symbols if "_df" not in x.name}
    assert float(entry.subs(values)) == pytest.approx(0.05 * 3 * 0.1 * 1000 / 1500)


def test_ageing_and_a_smaller_compartment_agree_with_the_model_multiplied_out():
    model, plain = with_water(), with_water_multiplied_out()
    found, expected = epi.next_generation(model), epi.next_generation(plain)
    np.testing.assert_allclose(found.F, expected.F, rtol=1e-8)
    np.testing.assert_allclose(found.V, expected.V, atol=1e-12)
    assert found.r0 == pytest.approx(expected.r0, rel=1e-9)
    for ours, theirs in zip(epi.equilibria(model), epi.equilibria(plain), strict=True):
        assert ours.stable == theirs.stable
        np.testing.assert_allclose([*ours.state.values()], [*theirs.state.values()], rtol=1e-7)
    assert epi.positivity(model).proven
    people, water = epi.population_bound(model).populations
    assert (people.bound, water.limit) == pytest.approx((6000, 0.02 * 6000 / 0.1))
    assert "into(" in epi.closed_forms(model, seconds=0.01).text()


def test_regions_that_grow_keep_their_own_totals_and_reach_the_stable_ages():
    young = 0.01 / (0.01 + 0.02)
    expected = np.outer([young, 1 - young], PEOPLE.sum(axis=0)).ravel()
    np.testing.assert_allclose(epi.disease_free_state(with_water(0.004))[:4], expected, rtol=1e-8)


def test_infection_into_another_stratum_and_recovery_into_one_compartment():
    model = epi.Model(
        strata={"risk": ["low", "high"]},
        infected=["I"],
        compartments={"S": [600, 300], "I": [0, 0], "R": {"value": 100, "over": []}},
        derived={"force": "0.3 * sum(I) / (sum(S + I) + R)"},
        flows={
            "infection": {"from": "S[low]", "to": "I[high]", "per_capita": "force"},
            "recovery": {"from": "I", "to": "R", "per_capita": 0.1},
        },
    )
    assert epi.r0(model) == pytest.approx(3 * 2 / 3)
    assert epi.effective_r(epi.simulate(model, [0, 1]))[0] == pytest.approx(3 * 0.6)


def test_stages_give_the_erlang_chance_of_surviving_the_wait():
    model = sir(
        infected=["E", "I"],
        compartments={"E": 0},
        parameters={"sigma": 0.2, "mu": 0.01},
        derived={"N": "S + E + I + R"},
        flows={
            "infection": {"from": "S", "to": "E", "rate": "beta * S * I / N"},
            "onset": {"from": "E", "to": "I", "per_capita": "sigma", "stages": 3},
            "birth": {"to": "S", "rate": "mu * N"},
            "death": {"from": ["S", "E", "I", "R"], "per_capita": "mu"},
        },
    )
    expected = 0.3 / 0.11 * (0.6 / 0.61) ** 3
    assert epi.r0(model) == pytest.approx(expected)
    values = {name: float(value) for name, value in model.parameters.items()}
    formula = epi.closed_forms(model).r0
    assert formula.subs({x: values[x.name] for x in formula.free_symbols}) == pytest.approx(
        expected
    )
