import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.solvers.ode.tableaus import TABLEAUS, from_diffrax

MODEL = epi.Model(
    compartments={"x": 1.0, "y": 0.3},
    signed=["x", "y"],
    equations={"x": "sin(t) * y - x * x", "y": "sin(t) * x - y * y"},
)


def slope(t, y, xp=np):
    return xp.sin(t) * y[::-1] - y * y


def test_our_tsit5_is_that_of_diffrax():
    ours, theirs = TABLEAUS["tsit5"](), from_diffrax(diffrax.Tsit5())
    for name in ("a", "b", "c", "errors", "order"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=0, atol=1e-15)
    shares = np.linspace(0, 1, 7)
    np.testing.assert_allclose(ours.dense(shares), theirs.dense(shares), rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    "method",
    [diffrax.Tsit5, diffrax.Dopri5, diffrax.Dopri8, diffrax.Heun, diffrax.LeapfrogMidpoint],
)
def test_steps_and_what_lies_between_equal_those_of_diffrax(method):
    ts = np.array([0.0, 0.125, 0.5, 0.625, 1.5])
    term, saved = diffrax.ODETerm(lambda t, y, _: slope(t, y, jnp)), diffrax.SaveAt(ts=ts)
    theirs = diffrax.diffeqsolve(term, method(), 0, 1.5, 0.5, MODEL.initial_state, saveat=saved)
    ours = epi.simulate(MODEL, ts, solver=method(), step=0.5)
    np.testing.assert_allclose(ours.ys, theirs.ys, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("solver", "order"), [("rk4", 4), ("rkf45", 5), ("rodas5p", 5)])
def test_each_method_of_our_own_has_its_order_also_between_steps(solver, order):
    ts = np.linspace(0, 2, 102)
    exact = solve_ivp(slope, (0, 2), [1, 0.3], "DOP853", ts, rtol=3e-14, atol=1e-16).y.T
    runs = [epi.simulate(MODEL, ts, solver=solver, step=step).ys for step in (1 / 32, 1 / 64)]
    coarse, fine = (np.abs(ys - exact).max() for ys in runs)
    assert order - 0.25 < np.log2(coarse / fine) < order + 0.6


def test_fehlberg_midpoint_meets_the_order_conditions():
    tableau = TABLEAUS["rkf45"]()
    a, b, c = tableau.a, np.array(tableau.dense(0.5)), tableau.c
    trees = [c**0, c, c**2, a @ c, c**3, c * (a @ c), a @ c**2, a @ a @ c]
    exact = [1 / 2, 1 / 8, 1 / 24, 1 / 48, 1 / 64, 1 / 128, 1 / 192, 1 / 384]
    np.testing.assert_allclose([b @ tree for tree in trees], exact, rtol=1e-12)
