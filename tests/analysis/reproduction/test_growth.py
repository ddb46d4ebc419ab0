import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import episim_jax as epi
from episim_jax.analysis.reproduction.numbers import growth_rate
from episim_jax.model.changes import rebuilt
from tests.analysis.kinds import growing, moves
from tests.builders import sir


@pytest.mark.parametrize("births", [0.003, 0.002, 0.001, 0.0])
def test_a_population_of_any_growth_has_the_r0_of_its_shares(births):
    model = growing().replace(b=births)
    assert_allclose(epi.r0(model), 0.3 / 0.102, rtol=1e-13)
    assert growth_rate(model) == pytest.approx(births - 0.002, abs=1e-15)


def test_births_dilute_the_vaccinated():
    model = growing(vaccination=moves("S", "R", "v"))
    assert_allclose(epi.disease_free_state(model), [750, 0, 250], rtol=1e-13)
    # R0 = beta / (gamma + d) * b / (b + v)
    slope = jax.jit(jax.vmap(jax.grad(lambda b: epi.r0(model.replace(b=b)))))
    births = np.array([0.001, 0.002, 0.003])
    assert_allclose(slope(births), 0.3 / 0.102 * 0.001 / (births + 0.001) ** 2, rtol=1e-12)


@pytest.mark.parametrize(("births", "share"), [(0.003, 3 / 4), (0.002, 2 / 3), (0.001, 2 / 3)])
def test_immigrants_fill_a_population_or_are_outgrown_by_it(births, share):
    # Whichever is faster, births or deaths, sets the rate at which the vaccinated are replaced.
    model = growing(vaccination=moves("S", "R", "v"), arrival={"to": "S", "rate": 5})
    assert_allclose(epi.r0(model.replace(b=births)), 0.3 / 0.102 * share, rtol=1e-12)


def test_recruits_with_no_deaths_settle_in_the_shares_that_they_arrive_in():
    recruits = {"open": {"to": "S", "rate": "5 * (1 - p)"}, "immune": {"to": "R", "rate": "5 * p"}}
    model = sir(parameters={"p": 0.2}, flows=recruits)
    assert_allclose(epi.disease_free_state(model), [800, 0, 200], rtol=1e-12)
    assert epi.sensitivity(model)["p"] == pytest.approx(-0.25, rel=1e-10)


def test_equations_can_grow_too():
    model = epi.Model(
        infected=["I"],
        compartments={"S": 999, "I": 1, "R": 0},
        derived={"N": "S + I + R"},
        equations={
            "S": "0.003 * N - 0.3 * S * I / N - 0.002 * S",
            "I": "0.3 * S * I / N - 0.1 * I - 0.002 * I",
            "R": "0.1 * I - 0.002 * R",
        },
    )
    assert_allclose(epi.r0(model), 0.3 / 0.102, rtol=1e-13)


def test_ages_settle_at_the_dominant_eigenvector():
    leslie = np.array([[-0.011, 0.02], [0.01, -0.004]])
    model = sir(
        strata={"age": ["young", "old"]},
        parameters={"A": leslie, "risk": [1.0, 0.2]},
        flows={
            "ageing": {"to": "S", "rate": "A @ S"},
            "infection": moves("S", "I", "beta * risk * sum(I) / sum(N)"),
        },
    )
    rates, vectors = np.linalg.eig(leslie)
    shares = vectors[:, rates.argmax()] / vectors[:, rates.argmax()].sum()
    assert_allclose(epi.r0(model), 3 * shares @ [1.0, 0.2], rtol=1e-10)
    assert growth_rate(model) == pytest.approx(rates.max(), rel=1e-10)


def test_mass_action_in_a_growing_population_has_no_r0():
    with pytest.raises(epi.ModelError, match="never settle"):
        epi.r0(growing(infection=moves("S", "I", "beta * I / 1000")))


def test_vectors_must_keep_pace_with_their_hosts():
    model = growing(
        infection=moves("S", "I", "beta * Y / N"),
        bite=moves("X", "Y", "beta * I / N"),
        hatching={"to": "X", "rate": "v * (X + Y)"},
        ending=moves(["X", "Y"], None, 0.1),
        compartments={"X": 4000, "Y": 0},
    )
    model = rebuilt(model, infected=["I", "Y"])
    assert_allclose(epi.r0(model.replace(v=0.101)), (0.09 * 4 / 0.0102) ** 0.5, rtol=1e-12)
    with pytest.raises(epi.ModelError, match="S outgrows that of X"):
        epi.r0(model.replace(v=0.1))
