"""Roots that are no equilibria are left out, and results that disagree say so."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import episim_jax as epi
from tests.analysis.equilibrium_models import bacteria, equations, thinned
from tests.analysis.kinds import moves
from tests.builders import sir

THINNED = [0.850135, 0.629667, 52.6241]


def test_huge_terms_that_cancel_make_no_equilibrium():
    _, endemic = epi.equilibria(thinned())
    np.testing.assert_allclose([*endemic.state.values()], THINNED, rtol=1e-6)
    np.testing.assert_allclose(epi.endemic_state(thinned()), THINNED, rtol=1e-6)
    assert [x.kind for x in epi.equilibria(thinned().replace(a=0.002))] == ["disease-free"]


@pytest.mark.slow
def test_nor_do_they_under_jit_or_along_a_branch():
    at = jax.jit(jax.vmap(lambda a: epi.endemic_state(thinned().replace(a=a))))
    np.testing.assert_allclose(at(np.array([0.1, 0.002])), [THINNED, [0, 0, 500]], rtol=1e-6)
    _, branch = epi.bifurcation(thinned(), "a").branches
    assert branch.states[:, :2].max() < 1


def deadly(beta):
    """SIS in shares, with the root i = (beta - 0.35) / (beta - 0.3)."""
    return equations([0.01], ["i"], {"b": beta}, i="b * i * (1 - i) - 0.35 * i + 0.3 * i^2")


@pytest.mark.parametrize(("beta", "levels"), [(0.1, [0]), (0.29, [0]), (0.4, [0, 0.5])])
def test_a_share_above_one_is_no_equilibrium(beta, levels):
    assert [x.state["i"] for x in epi.equilibria(deadly(beta))] == pytest.approx(levels)


@pytest.mark.slow
def test_a_share_above_one_is_no_endemic_state_under_jit():
    assert jax.jit(epi.endemic_state)(deadly(0.1))[0] == 0


def test_shares_that_start_at_a_sum_of_one_keep_it():
    model = equations(
        [0.99, 0.01],
        ["i"],
        s="0.02 - 0.02 * s - 0.4 * s * i + 0.05 * i",
        i="0.5 * s * i - 0.17 * i + 0.1 * i^2",
    )
    # The root s = 0.3, i = 0.2 has another total.
    assert [x.state["i"] for x in epi.equilibria(model)] == pytest.approx([0, 0.825])


def test_bacteria_that_multiply_have_equilibria_and_a_branch_but_no_r0():
    def infected(B):
        force = 0.01 * B / (1000 + B)
        return force / (0.001 + force) / 0.2

    level = brentq(lambda B: 0.3 * B * (1 - B / 100) + 50 * infected(B), 100, 1e4)
    with pytest.raises(epi.ModelError):
        epi.r0(bacteria())
    free, endemic = epi.equilibria(bacteria())
    assert not free.stable and not epi.stability(bacteria()).stable
    assert endemic.stable and endemic.state["B"] == pytest.approx(level)
    _, branch = epi.bifurcation(bacteria(), "b", (0.005, 0.01)).branches
    assert branch.states[:, 2].max() == pytest.approx(level)


def test_a_disease_free_point_that_no_run_reaches_is_listed_too():
    found = epi.equilibria(bacteria(infected=["I"]))
    assert [(x.kind, x.stable) for x in found] == [("disease-free", False), ("endemic", True)]


def test_an_r0_that_the_eigenvalues_contradict_is_called_out():
    model = sir(
        compartments={"W": 0},
        parameters={"beta": 0.05},
        flows={
            "drinking": moves("S", "I", "0.001 * W"),
            "shedding": {"to": "W", "rate": "I"},
            "decay": moves("W", None, 1),
        },
    )
    with pytest.warns(epi.EpisimWarning, match="R0 = 0.5 is not the threshold.*W"):
        assert not epi.equilibria(model)[0].stable
