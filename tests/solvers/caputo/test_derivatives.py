import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erfcx

import episim_jax as epi
from tests.solvers.caputo.cases import DAYS, SOLVERS, linear, mittag_leffler, outbreak

TIMES = np.array([0.0, 0.01, 0.55, 1.0])
NAMES = ("order", "k", "y", "height", "on", "off")


def final(x, solver, step):
    model = linear(**dict(zip(NAMES, x, strict=True)))
    return epi.simulate(model, TIMES, solver=solver, step=step).ys[-1, 0]


value_and_gradient = jax.jit(jax.value_and_grad(final), static_argnums=1)
SHORT_STEPS = [("gl", 2**-17, 1e-4), ("pece", 2**-11, 1e-4), ("implicit", None, 1e-6)]


@pytest.mark.parametrize(("solver", "step", "rtol"), SHORT_STEPS)
@pytest.mark.parametrize(("on", "off"), [(0.25, 0.5), (0.3, 0.3 + 1e-6)])
def test_a_pulse_and_the_gradient_in_its_times(solver, step, rtol, on, off):
    height, ages = 0.1 / (off - on), 1 - np.array([on, off])
    response = 1 - erfcx(ages**0.5)
    slope = 1 / np.sqrt(np.pi * ages) - erfcx(ages**0.5)
    value, gradient = value_and_gradient(np.array([0.5, 1, 1, height, on, off]), solver, step)
    assert value == pytest.approx(erfcx(1) + height * (response[0] - response[1]), rel=rtol)
    expected = [erfcx(1), response[0] - response[1], -height * slope[0], height * slope[1]]
    np.testing.assert_allclose(np.asarray(gradient)[2:], expected, rtol=10 * rtol)


@pytest.mark.parametrize(("solver", "step", "rtol"), SHORT_STEPS)
@pytest.mark.parametrize("order", [0.6, 1.0])
def test_gradient_in_the_order_and_a_rate(solver, step, rtol, order):
    from scipy.special import digamma, gamma

    n = np.arange(60)
    terms = (-1.0) ** n / gamma(order * n + 1)
    expected = [-(terms * n * digamma(order * n + 1)).sum(), (terms * n).sum()]
    value, gradient = value_and_gradient(np.array([order, 1, 1, 0, 0.5, 0.6]), solver, step)
    assert value == pytest.approx(mittag_leffler(order, 1.0), rel=rtol)
    np.testing.assert_allclose(np.asarray(gradient)[:2], expected, rtol=10 * rtol)


def test_a_failed_run_has_no_gradient():
    value, gradient = value_and_gradient(np.array([1.2, 1, 1, 0, 0.5, 0.6]), "gl", 0.1)
    assert np.isnan([value, *gradient]).all()


def test_an_output_on_the_day_of_a_switch_comes_before_its_effect():
    run = epi.simulate(linear(order=0.2, height=50.0, on=0.55), TIMES)
    assert run["y"][2] == pytest.approx(mittag_leffler(0.2, 0.55), rel=1e-7)


@pytest.mark.slow
def test_hessian_at_rest_matches_the_ordinary_expansion():
    def infected(seed):
        model = outbreak(1.0).replace(S=1000 - seed, I=seed)
        return epi.simulate(model, [0.0, 10.0], solver="implicit", step=0.25).ys[-1, 1]

    # With I = seed * u + seed^2 * v and S = 1000 - seed * w, to second order in the seed.
    def expansion(t, y):
        u, v, w = y
        return [0.2 * u, 0.2 * v - 0.3 * u * w / 1000, 0.3 * u]

    v = solve_ivp(expansion, (0, 10), [1, 0, 1], "DOP853", rtol=1e-12, atol=1e-14).y[1, -1]
    assert jax.hessian(infected)(0.0) == pytest.approx(2 * v, rel=1e-7)


def test_vmap_with_traced_times_and_no_step_keeps_failures_apart():
    def run(order, end):
        result = epi.simulate(linear(order=order), jnp.stack([0 * end, end]), solver="pece")
        return result.ys[-1, 0], result.ok

    ys, ok = jax.jit(jax.vmap(run))(np.array([0.5, 0.0, 0.9]), np.array([4.0, 1.0, 2.0]))
    np.testing.assert_allclose(ys, [erfcx(2), np.nan, mittag_leffler(0.9, 2.0)], rtol=1e-6)
    assert ok.tolist() == [True, False, True]


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_kernel_lowers_for_cuda(solver):
    run = jax.jit(lambda model: epi.simulate(model, DAYS, solver=solver, rtol=1e-6).ys)
    text = run.trace(outbreak()).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
