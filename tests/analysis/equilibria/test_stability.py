import numpy as np
import pytest

import episim_jax as epi
from episim_jax.analysis.equilibria.hurwitz import criteria
from episim_jax.analysis.equilibria.spectrum import growing_modes
from tests.analysis.equilibrium_models import births, predators
from tests.builders import sir


def block_of(found, names):
    (block,) = (block for block in found.blocks if block.compartments == tuple(names.split()))
    return block


def test_hurwitz_determinants_at_the_endemic_point_of_protection():
    model = epi.load("protection")
    block = block_of(epi.stability(model, epi.equilibria(model)[1]), "S E I A P V")
    np.testing.assert_allclose(block.hurwitz[[2, 4]], [2.387874e-3, 1.281384e-13], rtol=5e-7)
    assert block.routh_hurwitz and block.lienard_chipart


def test_hurwitz_determinant_at_the_disease_free_point_of_booster():
    found = epi.stability(epi.load("booster"))
    np.testing.assert_allclose(block_of(found, "Sa Su Vp Vf Vb R").hurwitz[4], 1.01599e-13, 5e-6)
    product = np.poly1d(1)
    for block in found.blocks:
        product *= np.poly1d(block.coefficients)
    np.testing.assert_allclose(product.coeffs, np.poly(found.jacobian), rtol=1e-10)


def test_the_polynomial_of_sir_is_the_textbook_one():
    found = epi.stability(births(), {"S": 11 / 30, "I": 19 / 330, "R": 19 / 33})
    expected = [1, 0.01 * 0.3 / 0.11, 0.01 * (0.3 - 0.11)]
    np.testing.assert_allclose(block_of(found, "S I").coefficients, expected, rtol=1e-13)
    np.testing.assert_allclose(block_of(found, "R").coefficients, [1, 0.01])


@pytest.mark.parametrize("size", [1, 2, 3, 6, 7, 40])
@pytest.mark.parametrize("lead", [-1e-9, 1e-9])
def test_both_criteria_follow_the_eigenvalues_to_the_boundary(size, lead):
    matrix = np.random.default_rng(size).normal(size=(size, size))
    matrix += (lead - np.linalg.eigvals(matrix).real.max()) * np.eye(size)
    found = criteria(1e-3 * matrix, 0)
    assert found.routh_hurwitz == found.lienard_chipart == (lead < 0)


def test_determinants_go_on_past_one_that_is_zero():
    companion = np.array([[0.0, -2, -3], [1, 0, 0], [0, 1, 0]])
    np.testing.assert_array_equal(criteria(companion, 0).hurwitz, [0, -3, -9])


def test_zeros_of_a_closed_population_do_not_count_against_it():
    found = epi.stability(sir().replace(beta=0.05))
    assert found.stable and found.neutral == 2
    assert all(block.routh_hurwitz and block.lienard_chipart for block in found.blocks)


def test_the_threshold_itself_is_undecided():
    assert epi.stability(births().replace(beta=0.11)).summary.startswith("Undecided")


def test_a_spiral_that_grows_is_stable_below_its_critical_order():
    model, state = predators(order="a").replace(K=4), {"x": 1, "y": 1.5}
    trace, determinant = 1 / 8, 3 / 16
    critical = 2 / np.pi * np.arccos(trace / 2 / np.sqrt(determinant))
    below, above = (epi.stability(model.replace(a=critical + d), state) for d in (-1e-6, 1e-6))
    assert below.critical_order == pytest.approx(critical, rel=1e-13)
    assert below.stable and not above.stable
    assert not below.blocks[0].routh_hurwitz


@pytest.mark.parametrize("seed", range(20))
def test_growing_modes_of_mixed_orders_match_the_polynomial_in_a_root_of_s(seed):
    (a, b), (c, d) = matrix = np.random.default_rng(seed).normal(size=(2, 2))
    # With s = z ** 10, the orders 0.9 and 0.6 give a polynomial in z.
    roots = np.roots(np.polysub(np.polymul([1, *[0] * 8, -a], [1, *[0] * 5, -d]), [b * c]))
    expected = (np.abs(np.angle(roots)) < np.pi / 20).sum()
    assert growing_modes(matrix, np.array([0.9, 0.6]), np.linalg.eigvals(matrix)) == expected


def test_an_order_per_compartment_has_a_verdict_but_no_critical_order():
    model, state = predators(order={"x": "a", "y": "b"}).replace(K=4), {"x": 1, "y": 1.5}
    found = [epi.stability(model.replace(a=1, b=b), state) for b in (0.5, 0.99)]
    assert [(each.stable, each.critical_order) for each in found] == [(True, None), (False, None)]


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ({"S": 0.5, "I": 0.1, "R": 0.4}, "no equilibrium of this model"),
        ({"S": 1, "I": 0}, "needs a value for R"),
        ({"S": 1, "i": 0, "R": 0}, 'Did you mean "I"'),
        ([1, 0, 0], "one item of equilibria"),
    ],
)
def test_a_wrong_equilibrium_is_refused(state, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.stability(births(), state)
