import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from episim_jax.solvers.methods import METHODS
from episim_jax.solvers.stages import Stages

TERM = diffrax.ODETerm(lambda t, y, args: jnp.sin(t) * y[::-1] - y * y)


@pytest.mark.parametrize("name", ["tsit5", "dopri5", "dopri8", "rk4", "rkf45"])
def test_steps_equal_those_of_diffrax_also_after_a_jump(name):
    def three_steps(solver):
        def step(carry, given):
            (y, state), (t, jumped) = carry, given
            y = jnp.where(jumped, 2 * y, y)
            y, error, dense, state, _ = solver.step(TERM, t, t + 0.4, y, None, state, jumped)
            middle = solver.interpolation_cls(t0=t, t1=t + 0.4, **dense).evaluate(t + 0.1)
            return (y, state), (y, error, middle)

        y0 = jnp.array([1.0, 0.3])
        given = jnp.array([0.0, 0.4, 0.8]), jnp.array([False, False, True])
        return jax.lax.scan(step, (y0, solver.init(TERM, 0.0, 0.4, y0, None)), given)[1]

    method = METHODS[name]()
    np.testing.assert_allclose(three_steps(Stages(method)), three_steps(method), rtol=0, atol=1e-13)
