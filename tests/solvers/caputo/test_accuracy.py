import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfcx, gamma, poch

import episim_jax as epi
from episim_jax.solvers.caputo.history import binomial_modes
from episim_jax.solvers.caputo.methods import METHODS
from episim_jax.solvers.options import SolveOptions
from episim_jax.solvers.simulate import with_step_chosen
from episim_jax.solvers.tolerances import default_rtol
from tests.builders import REFERENCE
from tests.solvers.caputo.cases import (
    DAYS,
    SOLVERS,
    full_history,
    linear,
    mittag_leffler,
    outbreak,
    outbreak_slope,
)


def test_a_step_alone_gives_the_papers_scheme():
    expected = REFERENCE["fractional"]["scenarios"]["baseline"]["gl_step_0.1"]
    run = epi.simulate(epi.load("fractional"), [0, *map(int, expected)], step=0.1)
    np.testing.assert_allclose(run.ys[1:], [list(y.values()) for y in expected.values()], rtol=1e-9)
    assert (run.steps, run.error) == (3000, None)


@pytest.mark.parametrize("order", [0.1, 0.3, 0.6, 0.85, 0.999999, 1.0])
def test_gl_equals_the_sum_over_the_full_history(order):
    expected = full_history(outbreak_slope, [990.0, 10.0, 0.0], order, 0.016, 4000)[::500]
    run = epi.simulate(outbreak(order), DAYS, solver="gl", step=0.016)
    np.testing.assert_allclose(run.ys, expected, rtol=1e-11)


def test_gl_weights_hold_over_a_million_steps():
    orders, lags = np.array([0.1, 0.5, 0.99]), np.unique(np.geomspace(1, 1e6, 80).round())
    decays, weights = map(np.asarray, jax.jit(lambda a: binomial_modes(a, 1e6, 56))(orders))
    expected = poch(lags + 1, orders[:, None] - 1) / gamma(orders[:, None])
    np.testing.assert_allclose(weights @ decays[:, None] ** lags, expected, rtol=1e-9)


def test_gl_is_linear_between_its_grid_points():
    grid = full_history(outbreak_slope, [990.0, 10.0, 0.0], 0.8, 0.7, 92)
    expected = np.array([np.interp(DAYS, 0.7 * np.arange(93), y) for y in grid.T]).T
    run = epi.simulate(outbreak(), DAYS, solver="gl", step=0.7)
    np.testing.assert_allclose(run.ys, expected, rtol=1e-11)


@pytest.mark.parametrize("order", [0.5, 0.85, 1.0])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_chosen_step_meets_rtol_on_mittag_leffler_decay(solver, order):
    times = [0.0, 0.01, 0.55, 1.0]
    run = epi.simulate(linear(order=order), times, solver=solver)
    error = np.abs(np.asarray(run.ys)[:, 0] / [mittag_leffler(order, t) for t in times] - 1).max()
    assert error <= run.error + 1e-11
    assert run.error <= default_rtol(solver)


def test_the_default_is_right_near_time_zero():
    run = epi.simulate(linear(), [0, 1e-8, 0.01, 1])
    np.testing.assert_allclose(run["y"][1:], [erfcx(1e-4), 0.8964570, 0.4275836], rtol=1e-7)


@pytest.mark.parametrize(("order", "rate"), [(0.1, 1.0), (0.5, 1e4), (0.5, 1e7)])
def test_implicit_serves_low_orders_and_stiff_rates(order, rate):
    times = np.array([0.0, 1.0, 10.0, 100.0])
    run = epi.simulate(linear(order=order, k=rate), times, atol=1e-15)
    expected = erfcx(rate * times**0.5) if rate > 1 else [mittag_leffler(order, t) for t in times]
    np.testing.assert_allclose(run["y"], expected, rtol=1e-7, atol=1e-15)


@pytest.mark.parametrize("order", [0.3, 0.5, 0.8, 1.0])
@pytest.mark.parametrize(("solver", "longest"), [("gl", 0.25), ("pece", 0.25), ("implicit", 4.0)])
def test_each_solver_converges_at_its_declared_order(solver, longest, order):
    def states(step):
        return np.asarray(epi.simulate(outbreak(order), DAYS, solver=solver, step=step).ys)

    steps = longest / 2.0 ** np.arange(6)
    changes = np.abs(np.diff([states(step) for step in steps], axis=0)).max(axis=(1, 2))
    measured = np.polyfit(np.log(steps[:-1]), np.log(changes), 1)[0]
    # At order 1 the error's leading term vanishes, and Radau IIA has its classical order.
    declared = 5 if (solver, order) == ("implicit", 1) else METHODS[solver].convergence(order)
    assert measured == pytest.approx(float(declared), abs=0.25)


@pytest.mark.parametrize(("solver", "step"), [("gl", 2**-15), ("pece", 2**-8), ("implicit", 0.25)])
def test_each_solver_agrees_with_pycaputo(solver, step, from_pycaputo):
    run = epi.simulate(outbreak(), DAYS, solver=solver, step=step)
    np.testing.assert_allclose(run.ys, from_pycaputo, rtol=2e-5)


@pytest.fixture(scope="module")
def from_pycaputo():
    from pycaputo.controller import make_fixed_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.fode.caputo import PECE
    from pycaputo.stepping import evolve

    method = PECE(
        ds=(CaputoDerivative(0.8),) * 3,
        control=make_fixed_controller(1 / 64, tstart=0.0, nsteps=4096),
        source=lambda t, y: outbreak_slope(y),
        y0=(np.array([990.0, 10.0, 0.0]),),
        corrector_iterations=2,
    )
    return np.array([event.y for event in evolve(method, dtinit=1 / 64)])[::512]


def test_order_one_is_the_ordinary_model():
    expected = solve_ivp(
        lambda t, y: outbreak_slope(y),
        (0, 64),
        [990, 10, 0],
        "DOP853",
        DAYS,
        rtol=1e-12,
        atol=1e-12,
    )
    np.testing.assert_allclose(epi.simulate(outbreak(1.0), DAYS).ys, expected.y.T, rtol=1e-7)


def test_a_step_chosen_once_repeats_the_run():
    settings = with_step_chosen(outbreak(), DAYS, SolveOptions())
    held = epi.simulate(outbreak(), DAYS, solver=settings.solver, step=settings.step)
    np.testing.assert_allclose(held.ys, epi.simulate(outbreak(), DAYS).ys, rtol=1e-12)


def test_a_run_may_start_late_repeat_times_or_have_no_length():
    late = epi.simulate(linear(on=2002.0, off=2003.0), [2000, 2001, 2001, 2004])
    np.testing.assert_allclose(late["y"], erfcx(np.sqrt([0, 1, 1, 4])), rtol=1e-7)
    for solver in SOLVERS:
        run = epi.simulate(linear(on=3.0, off=3.0), [3, 3, 3, 3], solver=solver)
        assert run.ys.tolist() == [[1.0]] * 4


def test_orders_by_compartment_with_strata_tables_and_counters():
    model = epi.Model(
        strata={"age": ["young", "old"]},
        compartments={"x": [1.0, 2.0], "y": 1.0, "z": 0.0},
        parameters={
            "k": [1.0, 3.0],
            "dose": {"times": [0, 1, 2], "values": [0, 4, 0], "interpolate": "step"},
        },
        flows={
            "loss": {"from": "x", "per_capita": "k"},
            "fade": {"from": "y", "per_capita": 1},
            "supply": {"to": "z", "rate": "dose"},
        },
        order={"x": 0.5, "z": 0.7},
    )
    t = np.array([0.0, 1.0, 1.5, 4.0])
    seen = epi.observe(model, t, ["x[old]", "y[young]", "z[old]", "cumulative(loss[old])"])
    supplied = 4 * (np.maximum(t - 1, 0) ** 0.7 - np.maximum(t - 2, 0) ** 0.7) / gamma(1.7)
    left = 2 * erfcx(3 * t**0.5)
    expected = [left, np.exp(-t), supplied, 2 - left]
    np.testing.assert_allclose(list(seen.values()), expected, rtol=1e-7, atol=1e-9)
