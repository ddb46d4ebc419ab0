"""Collocation at the three Radau points, on a graded mesh: implicit, and of order 3 + a.

At order 1 it is Radau IIA, the usual method for stiff equations.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.solvers import matrices
from episim_jax.solvers.caputo.history import Memory, first_modes
from episim_jax.solvers.caputo.mesh import Mesh
from episim_jax.solvers.caputo.system import CaputoSystem, MeshStep, Scheme
from episim_jax.support.newton import newton

GRADING = 4
_MODES = 112
_NODES = ((4 - math.sqrt(6)) / 10, (4 + math.sqrt(6)) / 10, 1.0)
_JACOBIANS = 6
_ITERATIONS = 8


class _Iterate(NamedTuple):
    """States and slopes at the nodes, and their last change as a share of what is allowed."""

    ys: Array
    slopes: Array
    change: Array


def radau_collocation(system: CaputoSystem, length: Array) -> Scheme:
    """Stable at any step for a compartment that decays, however fast."""
    y0, mesh = system.y0, Mesh(system, length, GRADING)
    memory = Memory(system.orders, _NODES, _NODES[0] * mesh.shortest, mesh.span, _MODES)
    weights = jnp.stack([memory.within(node) for node in _NODES])

    def advance(last: MeshStep) -> MeshStep:
        modes, position = last.carried
        t, y = last.next_t, last.points[-1]
        next_t, position = mesh.after(t, position)
        past = jnp.stack([memory.recall(modes, node * (next_t - t)) for node in _NODES])
        times = mesh.inside(t, next_t, jnp.asarray(_NODES))
        scaled = weights * ((next_t - t) ** system.orders)[None, None]
        solved = _stages(system.derivative, times, past, scaled, y)
        modes = memory.absorb(modes, next_t - t, solved.slopes)
        strain = jnp.where(solved.change <= 1, 0.0, jnp.inf).astype(y.dtype)
        return MeshStep(t, next_t, jnp.concatenate([y[None], solved.ys]), strain, (modes, position))

    carried = first_modes(y0, _MODES), mesh.restart(system.start)
    return Scheme((0.0, *_NODES), carried, advance)


def _stages(
    derivative: Callable[[Array, Array], Array], times: Array, past: Array, weights: Array, y: Array
) -> _Iterate:
    """Solve slopes = derivative(times, past + weights @ slopes), starting from the state `y`.

    The unknowns are the slopes, since a stiff rate would magnify any error left in the states.
    Derivatives converge along with the values, so the Jacobian itself is not differentiated.
    """
    stages, size, *lanes = past.shape
    spread = (1,) * len(lanes)
    slopes_at = jax.vmap(derivative)
    jacobians_at = jax.vmap(lambda t, y: matrices.jacobian(lambda y: derivative(t, y), y))
    tolerance = max(1e-10, 100 * float(jnp.finfo(y.dtype).eps))

    def with_new_jacobian(renewals: Array, outer: _Iterate) -> tuple[_Iterate, Array]:
        jacobians = jax.lax.stop_gradient(jacobians_at(times, outer.ys))
        coupling = jacobians[:, :, None] * jax.lax.stop_gradient(weights)[:, None]
        identity = jnp.eye(stages * size).reshape(stages * size, -1, *spread)
        inverse = matrices.inverse(identity - coupling.reshape(stages * size, -1, *lanes))

        def improve(passes: Array, now: _Iterate) -> tuple[_Iterate, Array]:
            # Only the first guess has states that do not follow from its slopes.
            gap = jnp.where((renewals == 0) & (passes == 0), past - now.ys, 0.0)
            residual = slopes_at(times, now.ys) - now.slopes + jnp.sum(jacobians * gap[:, None], 2)
            update = jnp.sum(inverse * residual.reshape(1, -1, *lanes), axis=1)
            slopes = now.slopes + update.reshape(past.shape)
            ys = past + jnp.sum(weights * slopes[None], axis=1)
            scale = jnp.abs(ys) + jnp.abs(past)
            scale = scale + 1e-4 * jnp.max(scale, axis=1, keepdims=True) + jnp.finfo(y.dtype).tiny
            change = jnp.max(jnp.abs(ys - now.ys) / scale, axis=(0, 1)) / tolerance
            # Second derivatives need a second pass even where the values are at rest.
            change = jnp.where(passes == 0, jnp.inf, jax.lax.stop_gradient(change))
            return _Iterate(ys, slopes, change), ~jnp.any(change > 1)

        inner = newton(improve, outer, _ITERATIONS)
        return inner, ~jnp.any(inner.change > 1)

    ys = jnp.broadcast_to(y, past.shape)
    guess = _Iterate(ys, jnp.zeros_like(ys), jnp.full(lanes, jnp.inf, y.dtype))
    return newton(with_new_jacobian, guess, _JACOBIANS)
