import re

import numpy as np
import pytest

import episim_jax as epi
from tests.builders import sir
from tests.solvers.caputo.cases import DAYS, SOLVERS, linear, outbreak


@pytest.mark.parametrize("order", [0, -0.5, 1.01, float("nan")])
def test_an_order_outside_its_range_is_refused(order):
    with pytest.raises(epi.ModelError, match="order"):
        sir().replace(order=order)


def test_a_solver_of_the_wrong_kind_is_refused():
    with pytest.raises(epi.ModelError, match="is for Caputo models"):
        epi.simulate(sir(), DAYS, solver="pece")
    with pytest.raises(epi.ModelError, match="has a Caputo order"):
        epi.simulate(outbreak(), DAYS, solver="tsit5")
    with pytest.raises(epi.ModelError, match="adjoint is for ordinary models"):
        epi.simulate(outbreak(), DAYS, adjoint="checkpoints")


@pytest.mark.parametrize("solver", ["gl", "pece"])
def test_an_unstable_step_names_one_that_works(solver):
    model = outbreak().replace(gamma=30.0)
    with pytest.raises(
        epi.SolveError, match=r'stable at day .* I turns over .*"implicit"'
    ) as error:
        epi.simulate(model, DAYS, solver=solver, step=0.5)
    advised = float(re.search(r"below ([\d.e-]+),", str(error.value))[1])
    run = epi.simulate(model, DAYS, solver=solver, step=advised)
    np.testing.assert_allclose(run.ys, epi.simulate(model, DAYS).ys, rtol=1e-2)


def test_an_instability_that_stays_positive_and_bounded_is_caught():
    # Euler's method makes this the logistic map, which cycles between positive values.
    with pytest.raises(epi.SolveError, match=r"too long .* to be stable"):
        epi.simulate(linear(order=1.0, k=-2.3, c=-2.3, y=0.99), [0, 10, 20, 30], step=1.0)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_drained_compartment_is_named_with_its_day(solver):
    # y = 1 - 0.2 sqrt(t) / Γ(3/2) reaches zero at 25 π / 4.
    with pytest.raises(epi.SolveError, match=r"y falls below 0 at day 19\.6"):
        epi.simulate(linear(k=0.0, drain=0.2), [0, 10, 20, 30], solver=solver)


def test_what_follows_the_last_time_cannot_fail_a_run():
    run = epi.simulate(linear(order=1.0, k=0.0, drain=0.2), [0, 1, 2, 4.9], step=3.0)
    assert run["y"][-1] == pytest.approx(0.02)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_blow_up_is_named_with_its_day(solver):
    with pytest.raises(epi.SolveError, match=r"day (1|0\.99\d*|1\.00\d*)\b"):
        epi.simulate(linear(order=1.0, k=0.0, c=1.0), [0, 0.5, 1.5, 2], solver=solver)


def test_an_rtol_out_of_reach_is_said_so():
    with pytest.raises(epi.SolveError, match=r'"gl" cannot meet rtol = 1e-12.*"implicit"'):
        epi.simulate(linear(), [0, 1, 2, 3], solver="gl", rtol=1e-12, atol=None)
