"""A block of ordinary problems, made ready for a loop."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from episim_jax.expressions.scope import Scope
from episim_jax.model.running.extension import extended
from episim_jax.solvers.backend import Block, Problem, is_sound
from episim_jax.solvers.jumps import Jumps, has_jumps, longest_step, rounding_margin
from episim_jax.solvers.lanes import Lanes
from episim_jax.solvers.ode.surfaces import Surfaces, with_sides
from episim_jax.solvers.precision import is_resolved
from episim_jax.solvers.tolerances import tolerances

# From a time and the compartments to the slope of each.
Field = Callable[[Array, Sequence[Array]], list[Array]]


class Equations:
    """The right-hand side of a block, with its start, its tolerances and its stops.

    The lanes share one time and one step unless something sets them apart: `clocks` is 1 or the
    width, and is the length of every array of times. LLVM makes its best vector loops of one long
    axis, so a state `is_flat` unless a value for each lane has to be spread over its rows.
    """

    def __init__(self, problem: Problem, block: Block) -> None:
        structure, surfaces = with_sides(problem.model.structure)
        # A solution has the first `size` coordinates. The others are the sides of the surfaces.
        self.structure, self.size = structure, len(problem.model.structure.labels)
        self.surfaces = Surfaces(structure, surfaces, block.width) if surfaces else None
        self.has_events = bool(surfaces or structure.events)
        self.block, self.options, self.record = block, problem.options, problem.record
        self.dynamics = dynamics = Lanes(
            extended(problem.model, structure, (1,)), block.width
        ).hoisted()
        step, rtol, atol = self.options.step, self.options.rtol, self.options.atol
        y0 = dynamics.initial_state()
        self.allowed = tolerances(structure, y0, rtol, atol)
        self.sound = is_sound(problem, y0, self.allowed.deepest)
        self.ts = problem.ts
        self.start, self.end = self.ts[0], self.ts[-1]
        self.margin = rounding_margin(self.start, self.end)
        self.fixed = step is not None
        self.longest = (
            jax.lax.stop_gradient(step) if self.fixed else longest_step(structure, self.ts)
        )
        self.jumps = Jumps(dynamics, self.end, self.margin) if has_jumps(structure) else None
        self.sound &= is_resolved(self.start, self.end, self.jumps)
        apart = block.own_steps or self.has_events or structure.switches_on_state
        sizes = self.start.size, self.longest.size, self.jumps.lanes if self.jumps else 1
        self.clocks = block.width if apart else max(sizes)
        self.is_flat = block.width == 1 or (self.clocks == 1 and not structure.strata)
        self.shape = (y0.size,) if self.is_flat else y0.shape
        self.y0 = y0.reshape(self.shape)
        self.followers = self.record.followers(structure, dynamics.constants)

    def scope(self, t: Array, parts: Sequence[Array]) -> Scope:
        """Every name at time `t`, with each switch acting exactly at the time announced."""
        return self.dynamics.scope(t, list(parts), self.jumps.known(t) if self.jumps else None)

    def field(self, t: Array, parts: Sequence[Array]) -> list[Array]:
        """The slope of each compartment."""
        if self.surfaces and self.surfaces.switching:
            return self.surfaces.field(self.scope, self.dynamics.changes, t, parts)
        return self.dynamics.changes(self.scope(t, parts))

    def derivative(self, t: Array, y: Array) -> Array:
        """The slope of a whole state, in the shape that it came in."""
        return self.dynamics.join(self.field(t, self.dynamics.split(y))).reshape(y.shape)

    def as_state(self, values: Array) -> Array:
        """An array that broadcasts to [coordinate, lane], in the shape of a state."""
        rows = len(self.structure.labels)
        return jnp.broadcast_to(values, (rows, self.block.width)).reshape(self.shape)

    def by_lane(self, y: Array) -> Array:
        """A state, or a part of one, as [coordinate, lane]."""
        return y.reshape(-1, self.block.width)

    def on_clocks(self, value: ArrayLike) -> Array:
        """A time or a length, once for each clock."""
        return jnp.broadcast_to(value, (self.clocks,))

    def next_stop(self, t: Array) -> Array:
        """Where steps from `t` must stop: just short of the next jump, or at the end."""
        if self.jumps is None:
            return self.on_clocks(self.end)
        stop = self.jumps.after(t) - self.margin
        return self.on_clocks(jnp.where(stop < self.end, stop, self.end))

    def end_of_step(self, t: Array, length: Array, stop: Array) -> tuple[Array, Array]:
        """The time at which a step ends, and whether that is the stop.

        A stop carries the derivative of a jump's time or of the end. No other time has one.
        """
        free = jax.lax.stop_gradient(t + length)
        arrives = ~(free < stop)
        stop = stop + jax.lax.stop_gradient(jnp.maximum(t - stop, 0.0))
        return jnp.where(arrives, stop, free), arrives

    def resume(self, next_t: Array, arrives: Array) -> Array:
        """The time at which the next step starts: just past the jump, if this one ended at one."""
        return next_t + jnp.where(arrives, 2 * self.margin, 0.0)


def share_of(time: Array, t: Array, next_t: Array) -> Array:
    """How far through a step a time lies."""
    length = next_t - t
    return (time - t) / jnp.where(length > 0, length, jnp.inf)
