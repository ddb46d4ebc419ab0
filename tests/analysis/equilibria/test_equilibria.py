import re

import jax
import numpy as np
import pytest

import episim_jax as epi
from tests.analysis.equilibrium_models import ages, births, saturated, two_strains
from tests.analysis.kinds import treatment
from tests.builders import REFERENCE, SCENARIOS, sir


def endemic_infected(beta, gamma=0.1, mu=0.01):
    return mu / (gamma + mu) - mu / beta


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_the_published_models_meet_the_reference(name, scenario):
    expected = REFERENCE[name]["scenarios"][scenario]
    found = epi.equilibria(epi.load(name, scenario))
    kinds = ["disease_free", "endemic"][: 1 + bool(expected.get("endemic"))]
    assert [point.kind.replace("-", "_") for point in found] == kinds
    for point, kind in zip(found, kinds, strict=True):
        assert point.state == pytest.approx(expected[kind], rel=1e-9, abs=0)
        values = np.array(expected[f"{kind}_eigenvalues"]) @ [1, 1j]
        np.testing.assert_allclose(np.sort(point.eigenvalues), np.sort(values), rtol=1e-7)
        assert point.stable == (values.real < 0).all()


@pytest.mark.parametrize("r0", [1 + 1e-8, 1.0001, 2, 5000, 1e6])
def test_the_endemic_point_is_found_from_just_above_the_threshold_to_far_beyond(r0):
    free, endemic = epi.equilibria(births().replace(beta=0.11 * r0))
    assert not free.stable and endemic.stable
    assert endemic.state["S"] == pytest.approx(1 / r0, rel=1e-13)
    assert endemic.state["I"] == pytest.approx((r0 - 1) / r0 / 11, rel=1e-14 * r0 / (r0 - 1))


@pytest.mark.parametrize(("r0", "stable"), [(0, True), (0.5, True), (1 - 1e-8, True), (1, False)])
def test_there_is_no_endemic_point_up_to_the_threshold(r0, stable):
    (free,) = epi.equilibria(births().replace(beta=0.11 * r0))
    assert (free.kind, free.stable) == ("disease-free", stable)


def test_coordinates_twelve_orders_apart_all_keep_their_digits():
    endemic = epi.equilibria(epi.load("waning", "appendix").replace(q=1e-12))[1].state
    assert endemic["Q"] == pytest.approx(1e-12 * endemic["Ys"] / 0.182, rel=1e-13, abs=0)


@pytest.mark.parametrize("b", [0.5, 0.2440069, 0.5999])
def test_both_endemic_points_of_a_backward_bifurcation_are_found(b):
    found = epi.equilibria(saturated().replace(b=b))
    roots = np.sort(np.roots([-20 * b, 19 * b - 2, b - 0.6]))
    assert [point.state["i"] for point in found] == pytest.approx([0, *roots], rel=1e-10)
    assert [point.stable for point in found] == [True, False, True]


@pytest.mark.parametrize("gap", [1e-5, 1e-6, 1e-7, 1e-8])
def test_a_lone_equation_has_its_small_point_beside_the_threshold(gap):
    b = 0.6 - gap
    found = epi.equilibria(treatment().replace(b=b))
    roots = np.sort(np.roots([-20 * b, 19 * b - 2, b - 0.6]))
    assert [x.state["i"] for x in found] == pytest.approx([0, *roots], rel=1e-15 / gap, abs=0)


@pytest.mark.parametrize(("beta", "stable"), [(0.3, False), (0.05, True)])
def test_a_closed_sir_has_only_its_disease_free_point(beta, stable):
    (free,) = epi.equilibria(sir().replace(beta=beta))
    assert free.state == {"S": 1000, "I": 0, "R": 0}
    assert sorted(free.eigenvalues.real) == pytest.approx(sorted([0, 0, beta - 0.1]))
    assert free.stable == stable


def test_births_of_mu_n_keep_the_initial_total_and_a_harmless_zero():
    _, endemic = epi.equilibria(epi.load("seir"))
    mu, sigma = 1 / (70 * 365), 1 / 5.2
    assert endemic.state["S"] == pytest.approx(1e6 * (sigma + mu) * (0.1 + mu) / (0.4 * sigma))
    assert sum(endemic.state.values()) == pytest.approx(1e6, rel=1e-12)
    assert endemic.stable and endemic.eigenvalues[0] == 0


def test_births_of_mu_n_do_not_hide_a_point_just_above_the_threshold():
    mu, sigma = 1 / (70 * 365), 1 / 5.2
    model = epi.load("seir").replace(beta=(1 + 1e-7) * (sigma + mu) * (0.1 + mu) / sigma)
    expected = 1e6 * mu * 1e-7 / float(model.parameters["beta"])
    assert epi.equilibria(model)[1].state["I"] == pytest.approx(expected, rel=1e-7)


def test_each_strain_alone_and_both_together_are_found():
    found = epi.equilibria(two_strains())
    levels = [(point.state["I"], point.state["J"]) for point in found]
    expected = [(0, 0), (0, 1 / 3), (0.75, 0), (0.1, 0.4)]
    np.testing.assert_allclose(sorted(levels), sorted(expected), rtol=1e-12)
    assert [point.stable for point in found] == [bool(i and j) for i, j in levels]


def test_separate_strata_are_endemic_in_every_combination():
    model = epi.Model(
        strata={"town": ["a", "b"]},
        compartments={"S": [99, 1e9 - 1], "I": [1, 1]},
        parameters={"beta": [0.2, 0.4]},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I / (S + I)"},
            "recovery": {"from": "I", "to": "S", "per_capita": 0.1},
        },
        infected=["I"],
    )
    found = epi.equilibria(model)
    levels = [(point.state["I[a]"], point.state["I[b]"]) for point in found]
    np.testing.assert_allclose(levels, [(0, 0), (50, 0), (0, 7.5e8), (50, 7.5e8)], rtol=1e-12)
    assert [point.stable for point in found] == [False, False, False, True]


@pytest.mark.parametrize("q", [0.04, 0.1, 100])
def test_groups_of_very_different_sizes_reach_the_fixed_point_of_their_prevalence(q):
    model, share = ages(6).replace(q=q), np.ones(6)
    for _ in range(500):
        force = q * np.asarray(model.parameters["C"]) @ share
        share = force / (force + 0.1)
    _, endemic = epi.equilibria(model)
    healthy, ill = np.reshape([*endemic.state.values()], (2, 6))
    np.testing.assert_allclose(ill / (healthy + ill), share, rtol=1e-11)


def test_the_list_shows_as_one_table():
    cells = re.sub("<[^>]*>", " ", epi.equilibria(saturated())._repr_html_()).split()
    assert cells[-4:] == ["i", "0", "0.0135792", "0.736421"]


def test_a_model_without_infected_has_unclassified_equilibria():
    model = epi.Model(
        compartments={"x": 1, "y": 1},
        equations={"x": "x * (1 - x / 10) - 0.5 * x * y", "y": "0.2 * x * y - 0.4 * y"},
    )
    found = epi.equilibria(model)
    states = [list(point.state.values()) for point in found]
    np.testing.assert_allclose(states, [(0, 0), (2, 1.6), (10, 0)], rtol=1e-13)
    assert {point.kind for point in found} == {"unclassified"}
    assert [point.stable for point in found] == [False, True, False]


def test_imported_cases_leave_only_an_endemic_point():
    model = epi.Model(compartments={"I": 1}, equations={"I": "2 - 0.1 * I"}, infected=["I"])
    with pytest.warns(epi.EpisimWarning, match="no disease-free state"):
        (point,) = epi.equilibria(model)
    assert (point.kind, point.state) == ("endemic", {"I": pytest.approx(20)})


def test_an_equilibrium_has_first_and_second_derivatives():
    def infected(beta):
        return epi.equilibria(births().replace(beta=beta))[1].state["I"]

    assert jax.grad(infected)(0.3) == pytest.approx(0.01 / 0.3**2, rel=1e-12)
    assert jax.hessian(infected)(0.3) == pytest.approx(-0.02 / 0.3**3, rel=1e-12)


def test_eigenvalues_have_the_derivatives_of_finite_differences():
    def frequency(beta):
        return epi.equilibria(births().replace(beta=beta))[1].eigenvalues.imag.max()

    expected = (frequency(0.3 + 1e-6) - frequency(0.3 - 1e-6)) / 2e-6
    assert jax.grad(frequency)(0.3) == pytest.approx(expected, rel=1e-7)


def test_the_list_cannot_be_made_under_jit():
    with pytest.raises(epi.ModelError, match="endemic_state"):
        jax.jit(epi.equilibria)(births())


def test_endemic_state_works_under_jit_vmap_and_grad():
    model, betas = births(), np.array([0.05, 0.1100001, 0.3, 500.0, np.nan])
    level = jax.value_and_grad(lambda beta: epi.endemic_state(model.replace(beta=beta))[1])
    values, slopes = jax.jit(jax.vmap(level))(betas)
    np.testing.assert_allclose(values, np.maximum(endemic_infected(betas), 0), rtol=1e-9)
    np.testing.assert_allclose(slopes, 0.01 / betas**2 * (betas > 0.11), rtol=1e-9)


@pytest.mark.slow
def test_endemic_state_prefers_the_stable_point_to_the_one_with_most_infection():
    model = two_strains()
    np.testing.assert_allclose(epi.endemic_state(model)[1:], [0.1, 0.4])
    states = jax.jit(jax.vmap(lambda s: epi.endemic_state(model.replace(s=s))))(np.array([0.25, 0]))
    np.testing.assert_allclose(states[:, 1:], [[0.1, 0.4], [0.75, 0]])


def test_endemic_state_has_nan_for_a_tally():
    model = epi.load("protection")
    expected = REFERENCE["protection"]["scenarios"]["baseline"]["endemic"]
    wanted = [expected.get(name, np.nan) for name in model.compartments]
    np.testing.assert_allclose(epi.endemic_state(model), wanted, rtol=1e-9)
