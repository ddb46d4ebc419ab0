"""The explicit Grünwald-Letnikov scheme: y[n] = y[0] + h^a sum(w[k] F(y[n-1-k]))."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.compiling.primitives import materialize
from episim_jax.solvers.caputo.history import binomial_modes, first_modes, per_mode, summed
from episim_jax.solvers.caputo.stability import first_probe, probed
from episim_jax.solvers.caputo.system import CaputoSystem, MeshStep, Scheme

_MODES = 56


def grunwald_letnikov(system: CaputoSystem, length: Array) -> Scheme:
    """Equal steps of `length` from the start. Stable while rate * length^a is below 2^a."""
    y0, orders, next_jump = system.y0, system.orders, system.next_jump

    def unlaned(x: Array) -> Array:
        """Drop a lane axis of length 1, or LLVM would not vectorise the loop over the modes."""
        return x[..., 0] if y0.shape[-1] == 1 else x

    count = jax.lax.stop_gradient(system.span / length)
    decays, weights = binomial_modes(orders, count, _MODES)
    decays, weights = per_mode(decays, y0), weights * length ** orders[:, None]
    decays, weights = unlaned(decays), unlaned(weights)
    reach = (length / 2) ** orders

    def advance(last: MeshStep) -> MeshStep:
        modes, probe, index, jump = last.carried
        t, y, next_t = last.next_t, last.points[-1], system.start + (index + 1) * length
        slope, probe, strain = probed(lambda y: system.derivative(t, y), y, probe, reach)
        if next_jump is not None:
            slope, jump = _across_jumps(system, next_jump, y, slope, jump, next_t, length)
        modes = decays * modes + weights * materialize(unlaned(slope))[:, None]
        points = jnp.stack([y, summed(modes).reshape(y.shape)])
        return MeshStep(t, next_t, points, strain, (modes, probe, index + 1, jump))

    jump = None if next_jump is None else next_jump(system.start)
    carried = unlaned(first_modes(y0, _MODES)), first_probe(y0), jnp.int32(0), jump
    return Scheme((0.0, 1.0), carried, advance, overshoots=True)


def _across_jumps(
    system: CaputoSystem,
    next_jump: Callable[[Array], Array],
    y: Array,
    slope: Array,
    jump: Array,
    next_t: Array,
    length: Array,
) -> tuple[Array, Array]:
    """The mean slope of a step, each side of a switch weighted by its share, and the next switch.

    So no pulse is missed, and the result has a derivative in the time of a switch.
    """

    def cross(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean, before, jump = state
        after = system.derivative(jump + system.margin, y)
        mean = mean + (after - before) * ((next_t - jump) / length)
        return mean, after, next_jump(jump + system.margin)

    mean, _, jump = jax.lax.while_loop(lambda s: s[2] <= next_t, cross, (slope, slope, jump))
    return mean, jump
