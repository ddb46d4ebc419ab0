import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import episim_jax as epi
from episim_jax.analysis.populations import populations, tallies
from tests.analysis.kinds import host_vector, logistic, mixing, moves, seir_equations, vaccinated
from tests.builders import sir


def state(model):
    return dict(zip(model.compartments, np.asarray(epi.disease_free_state(model)), strict=True))


def test_a_closed_population_is_wholly_susceptible():
    assert state(sir().replace(R=500)) == {"S": 1500, "I": 0, "R": 0}


def test_hosts_and_vectors_settle_apart():
    model = host_vector()
    assert populations(model.structure) == (("Sh", "Ih", "Rh"), ("Sv", "Iv"))
    assert_allclose(epi.disease_free_state(model), [1000, 0, 0, 5000, 0], rtol=1e-14)


def test_each_stratum_keeps_its_total():
    assert_allclose(epi.disease_free_state(mixing()), [1000, 3000, 0, 0, 0, 0], rtol=1e-14)


def test_several_susceptible_compartments_keep_their_proportions():
    model = sir(
        compartments={"S": 600, "P": 200, "I": 200},
        flows={"breakthrough": moves("P", "I", "0.1 * beta * I / N")},
    )
    assert state(model) == pytest.approx({"S": 750, "P": 250, "I": 0, "R": 0}, rel=1e-14)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ({}, {"S": 2000 * 11 / 31, "V": 2000 * 20 / 31}),
        ({"v": 0}, {"S": 2000}),
        ({"birth": 0, "mu": 0}, {"S": 1000 / 3, "V": 2000 / 3}),
        ({"birth": 0, "mu": 0, "v": 0, "w": 0}, {"S": 1000}),
        ({"birth": 0, "mu": 0, "w": 0, "x": 0.06}, {"V": 250, "X": 750}),
        ({"birth": 0, "mu": 0, "v": 1, "w": 1, "x": 1e-7}, {"X": 1000}),
        ({"birth": 0}, {"D": 1000}),
        (
            {"birth": 1e-4, "mu": 1e-7, "v": 1, "w": 1},
            {"S": 1000 * (1 + 1e-7) / (2 + 1e-7), "V": 1000 / (2 + 1e-7)},
        ),
    ],
)
def test_one_model_is_open_closed_or_absorbing_by_its_values(values, expected):
    found = state(vaccinated().replace(values))
    assert found == pytest.approx(dict.fromkeys(found, 0) | expected, rel=1e-14, abs=0)


def test_a_tally_is_what_nothing_leaves_and_no_rate_reads():
    assert tallies(vaccinated().structure) == ("D",)
    assert tallies(seir_equations().structure) == ("C", "D")
    assert tallies(sir().structure) == ()


def test_equations_keep_the_total_and_leave_a_counter_out_of_it():
    assert_allclose(epi.disease_free_state(seir_equations()), [5, 1000, 0, 0, 0, 0], rtol=1e-14)


def test_births_that_replace_deaths_have_the_derivatives_of_a_closed_population():
    model = sir(
        parameters={"mu": 1e-7, "v": 0.5, "w": 1.0},
        flows={
            "birth": {"to": "S", "rate": "mu * N"},
            "death": moves(["S", "I", "R"], None, "mu"),
            "vaccination": moves("S", "R", "v"),
            "waning": moves("R", "S", "w"),
        },
    )

    def found(x):
        return epi.disease_free_state(model.replace(mu=x[0], v=x[1], w=x[2], S=x[3]))[0]

    def exact(x):
        return (x[3] + 1) * (x[0] + x[2]) / (x[0] + x[1] + x[2])

    def orders(function):
        both = jax.jit(lambda x: (jax.value_and_grad(function)(x), jax.hessian(function)(x)))
        return jax.tree.leaves(both(np.array([1e-7, 0.5, 1.0, 999.0])))

    for ours, theirs in zip(orders(found), orders(exact), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)


def test_given_values_are_held_and_the_rest_keeps_the_total():
    model = sir(parameters={"p": 0.4}, disease_free={"R": "1000 * p"})
    assert state(model) == pytest.approx({"S": 600, "I": 0, "R": 400})
    with pytest.raises(epi.ModelError, match="infected, so it must be 0"):
        epi.disease_free_state(sir(disease_free={"I": 1}))


@pytest.mark.parametrize("values", [{}, {"S": 1e-3, "I": 0}, {"S": 1e7}, {"r": 2e-7, "mu": 1e-7}])
def test_logistic_growth_ends_at_its_capacity(values):
    model = logistic().replace(values)
    r, mu = float(model.parameters["r"]), float(model.parameters["mu"])
    assert_allclose(epi.disease_free_state(model), [5000 * (1 - mu / r), 0, 0], rtol=1e-12)


@pytest.mark.slow
def test_nonlinear_rates_that_compete_share_a_closed_population_and_its_derivative():
    model = sir(
        compartments={"X": 0},
        parameters={"a": 0.1, "b": 1e-3},
        flows={"slow": moves("S", "R", "a"), "crowded": moves("S", "X", "b * S")},
    )
    # dR/dS = -a / (a + b S), from S = 1000 to 0.
    share, slope = 100 * np.log(11), 1000 * np.log(11) - 1e4 / 11
    found, change = jax.jvp(lambda a: epi.disease_free_state(model.replace(a=a)), (0.1,), (1.0,))
    assert_allclose(found, [0, 0, share, 1000 - share], rtol=1e-9)
    assert_allclose(change[2:], [slope, -slope], rtol=1e-7)


def test_migration_keeps_the_total_over_all_strata():
    model = sir(
        strata={"patch": ["a", "b"]},
        compartments={"S": [100, 898]},
        parameters={"M": [[-1e-7, 3e-7], [1e-7, -3e-7]]},
        flows={
            "travel": {"to": "S", "rate": "M @ S"},
            "hiding": moves("S", "R", 1.0),
            "return": moves("R", "S", 1.0),
        },
    )
    assert_allclose(epi.disease_free_state(model), [375, 125, 0, 0, 375, 125], rtol=1e-10)


def test_a_population_that_grows_for_ever_has_none():
    with pytest.raises(epi.ModelError, match=r"no disease-free state.*never settle"):
        epi.disease_free_state(vaccinated().replace(mu=0))
    with pytest.raises(epi.ModelError, match=r"no disease-free state.*S.*never settle"):
        epi.disease_free_state(logistic().replace(K=-5000))


def test_imported_infections_leave_none_until_they_are_set_to_zero():
    model = sir(parameters={"m": 1.0}, flows={"travel": {"to": "I", "rate": "m"}})
    with pytest.raises(epi.ModelError, match=r'I would change.*"travel"'):
        epi.disease_free_state(model)
    states = jax.vmap(lambda m: epi.disease_free_state(model.replace(m=m)))(np.array([0.0, 1.0]))
    assert_allclose(states, [[1000, 0, 0], [np.nan] * 3])
