"""Steps that start short and lengthen, at the start of a run and again after each switch.

A Caputo solution leaves each of those times like t^a, which equal steps cannot follow: on them
every scheme falls to order 1 + a at best.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.solvers.caputo.system import CaputoSystem

# Steps reach their full length after this share of the run.
RAMP = 1 / 8
# A step is stretched to a stop rather than leave less than this share of itself.
_SLIVER = 1e-3


class Position(NamedTuple):
    """`taken` steps past `origin`, on the way to `stop`."""

    origin: Array
    taken: Array
    stop: Array


class Mesh:
    """Times that grow as index^`grading` over the ramp, and are multiples of `length` after it."""

    def __init__(self, system: CaputoSystem, length: Array, grading: int) -> None:
        self.system, self.grading = system, grading
        self.span = jax.lax.stop_gradient(system.span)
        self.length = jnp.minimum(length, self.span)
        self.ramp = jnp.ceil(RAMP * self.span / self.length)

    def _offset(self, index: Array) -> Array:
        ramp, grading = self.ramp, self.grading
        graded = ramp * (index / (grading * ramp)) ** grading
        steps = jnp.where(index < grading * ramp, graded, index - (grading - 1) * ramp)
        return jnp.maximum(steps * self.length, 4 * self.system.margin * index)

    @property
    def shortest(self) -> Array:
        """A length that no step is under."""
        if self.system.next_jump is not None:
            return self.system.margin
        return jnp.minimum(self._offset(jnp.ones(())), _SLIVER * self.length / 2)

    def restart(self, t: Array) -> Position:
        """The position at the start or at a switch."""
        system = self.system
        stop = jax.lax.stop_gradient(system.end)
        if system.next_jump is not None:
            jump = system.next_jump(t + system.margin)
            stop = jnp.where(jump < stop, jump, stop)
        return Position(t, jnp.zeros_like(t), stop)

    def after(self, t: Array, position: Position) -> tuple[Array, Position]:
        """The end of the step that starts at `t`, and the position there."""
        moved = position._replace(taken=position.taken + 1)
        next_t = moved.origin + self._offset(moved.taken)
        arrives = next_t + _SLIVER * (next_t - t) + self.system.margin >= moved.stop
        next_t = jnp.where(arrives, moved.stop, next_t)
        if self.system.next_jump is None:
            return next_t, moved
        return next_t, jax.lax.cond(arrives, lambda: self.restart(next_t), lambda: moved)

    def inside(self, t: Array, next_t: Array, share: Array | float) -> Array:
        """The time at a share of a step, on the step's own side of a switch at either end."""
        clear = 0.0 if self.system.next_jump is None else self.system.margin
        return t + clear + share * (next_t - t - 2 * clear)
