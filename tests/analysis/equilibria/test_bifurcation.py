import numpy as np
import pytest

import episim_jax as epi
from tests.analysis.equilibrium_models import ages, births, predators, saturated, two_strains


def points(found):
    return [(point.kind, point.value, point.direction) for point in found.points]


def near(value):
    return pytest.approx(value, rel=1e-10)


def test_a_backward_branch_is_followed_through_its_fold():
    found = epi.bifurcation(saturated(), "b")
    fold = np.roots([441, -124, 4]).max()
    assert fold == pytest.approx(0.2440068, abs=5e-8)
    assert points(found) == [("fold", near(fold), None), ("transcritical", near(0.6), "backward")]
    assert found.direction == "backward"
    _, branch = found.branches
    b, i = branch.values, branch.states[:, 1]
    np.testing.assert_allclose(b * (1 - i), 0.1 + 0.5 / (1 + 20 * i), rtol=1e-10)
    clear = np.abs(i - found.points[0].state["i"]) > 1e-6
    np.testing.assert_array_equal(branch.stable[clear], (i > found.points[0].state["i"])[clear])
    assert (b.max(), i.min()) == (pytest.approx(1.2), 0)


@pytest.mark.parametrize(
    ("parameter", "span", "value"), [("beta", (1e-3, 1e3), 0.11), ("mu", (0, 1), 0.2)]
)
def test_sir_is_forward_whichever_way_r0_runs(parameter, span, value):
    found = epi.bifurcation(births(), parameter, span)
    assert points(found) == [("transcritical", near(value), "forward")]
    assert [branch.kind for branch in found.branches] == ["disease-free", "endemic"]
    assert list(found.to_pandas()) == ["branch", "kind", parameter, "S", "I", "R", "stable"]


@pytest.mark.slow
def test_a_conserved_total_that_is_the_parameter_moves_the_branch():
    _, branch = epi.bifurcation(epi.load("seir"), "N0", (1e3, 1e4)).branches
    np.testing.assert_allclose(branch.states.sum(1), branch.values, rtol=1e-11)


@pytest.mark.slow
def test_births_of_mu_n_reach_the_threshold():
    assert epi.bifurcation(epi.load("seir"), "beta").direction == "forward"


@pytest.mark.slow
def test_coexistence_runs_between_the_invasions_of_two_strains():
    found = epi.bifurcation(two_strains(), "s", (0, 1))
    assert [point.value for point in found.points] == [near(1 / 12), near(0.5)]
    (both,) = (branch for branch in found.branches if branch.states.all(1).any())
    np.testing.assert_allclose(both.states[:, 0], both.values / (both.values + 0.25), rtol=1e-9)


@pytest.mark.slow
def test_of_the_modes_of_mixing_strata_only_the_first_has_a_branch():
    model = ages(6)
    modes = np.linalg.eigvalsh(np.asarray(model.parameters["C"]))
    found = epi.bifurcation(model, "q", (0.02, 0.045))
    assert 0.1 / modes[-2] < 0.045
    assert points(found) == [("transcritical", near(0.1 / modes[-1]), "forward")]


def test_a_hopf_point_has_its_period():
    found = epi.bifurcation(predators(), "K", (0.2, 6))
    assert points(found) == [("transcritical", near(1), "forward"), ("hopf", near(3), None)]
    assert found.points[1].period == near(2 * np.pi * np.sqrt(6))


def test_the_order_is_a_parameter_like_any_other():
    found = epi.bifurcation(predators(order="a").replace(K=4), "order", (0.5, 1))
    critical = 2 / np.pi * np.arccos(1 / 16 / np.sqrt(3 / 16))
    assert points(found) == [("hopf", near(critical), None)]
    assert found.points[0].period is None


@pytest.mark.parametrize(
    ("parameter", "span", "message"),
    [
        ("bta", None, 'Did you mean "beta"'),
        ("S", None, "is a compartment"),
        ("beta", (1, 0), "the lower first"),
        ("beta", (0, np.inf), "two finite numbers"),
    ],
)
def test_a_bad_request_is_refused(parameter, span, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.bifurcation(births(), parameter, span)
