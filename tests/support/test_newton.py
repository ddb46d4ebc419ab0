import jax
import jax.numpy as jnp
import numpy as np
import pytest

from episim_jax.support.newton import newton, scalar_newton


@pytest.mark.parametrize("xp", [np, jnp])
def test_each_row_stops_at_its_own_flag(xp):
    def step(_, iterate):
        x, square = iterate
        return ((x + square / x) / 2, square), square == 9

    start = xp.ones(2), xp.asarray([2.0, 9.0])
    np.testing.assert_allclose(newton(step, start, 8, 2, xp)[0], [np.sqrt(2), 5], rtol=1e-15)


def test_two_steps_from_a_root_give_it_derivatives():
    def root(a):
        return scalar_newton(lambda x: (x * x - a, 2 * x, True), jnp.asarray(2.0))

    assert jax.jit(jax.hessian(root))(4.0) == pytest.approx(-1 / 32, rel=1e-14)
