"""What a fractional scheme is given, and what it gives back for each step.

A state has the axes (state, lane).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.expressions.scope import Scope
from episim_jax.solvers.backend import Problem, is_sound
from episim_jax.solvers.jumps import Jumps, has_jumps, rounding_margin
from episim_jax.solvers.lanes import Lanes
from episim_jax.solvers.precision import is_resolved
from episim_jax.solvers.tolerances import default_rtol, tolerances


class CaputoSystem(NamedTuple):
    """A Caputo equation from `start` to `end`.

    `orders` has one row if the compartments share their order. `next_jump` is None for a model
    without switches. A step serves output times up to `slack` past its end, so that an output on
    the day of a switch is taken before the steep response to it. `deepest` is how far below zero
    a coordinate may stray, and `sound` whether the model's values allow a run at all.
    """

    y0: Array
    orders: Array
    derivative: Callable[[Array, Array], Array]
    next_jump: Callable[[Array], Array] | None
    start: Array
    end: Array
    margin: Array
    slack: Array
    deepest: Array
    sound: Array

    @property
    def span(self) -> Array:
        """The length of the run, never zero."""
        return jnp.maximum(self.end - self.start, self.margin)


class MeshStep(NamedTuple):
    """The step from `t` to `next_t`, with the state at each of its scheme's `shares` of it.

    `strain` is the step's length as a share of the longest that is stable, and infinite where an
    implicit step found no solution. `carried` is the scheme's own.
    """

    t: Array
    next_t: Array
    points: Array
    strain: Array
    carried: PyTree


class Scheme(NamedTuple):
    """A method set up for one system and one step length. Its last step may pass the end."""

    shares: tuple[float, ...]
    carried: PyTree
    advance: Callable[[MeshStep], MeshStep]
    overshoots: bool = False

    def state_at(self, step: MeshStep, t: ArrayLike) -> Array:
        """The polynomial through the points of a step."""
        x, last = (t - step.t) / (step.next_t - step.t), step.points[-1]
        y = last
        for share, point in zip(self.shares[:-1], step.points[:-1], strict=True):
            change = point - last
            for other in self.shares:
                if other != share:
                    change = change * ((x - other) / (share - other))
            y = y + change
        return y


def system_of(
    problem: Problem, dynamics: Lanes
) -> tuple[CaputoSystem, Callable[[Array, Array], Scope]]:
    """The equations of a block, and the function from a time and a state to every name there."""
    structure, y0, orders = dynamics.structure, dynamics.initial_state(), dynamics.orders()
    given = [node for _, node in structure.orders]
    is_shared = given == given[:1] * len(structure.compartments)
    if is_shared and jnp.ndim(dynamics.constants(given[0])) <= 1:
        orders = orders[:1]
    rtol = max(default_rtol("run"), float(jnp.finfo(y0.dtype).eps))
    deepest = tolerances(structure, y0, rtol, problem.options.atol).deepest
    sound = is_sound(problem, y0, deepest) & jnp.all((orders > 0) & (orders <= 1), axis=0)
    start, end = (jnp.where(sound.any(), problem.ts[k, 0], 0.0) for k in (0, -1))
    margin = rounding_margin(start, end)
    jumps = Jumps(dynamics, end[None], margin[None]) if has_jumps(structure) else None
    sound &= is_resolved(start[None], end[None], jumps)

    def scope(t: Array, y: Array) -> Scope:
        t = jnp.reshape(t, 1)
        return dynamics.scope(t, y, jumps.known(t) if jumps else None)

    def derivative(t: Array, y: Array) -> Array:
        return dynamics.join(dynamics.changes(scope(t, y)))

    plain = CaputoSystem(y0, orders, derivative, None, start, end, margin, margin, deepest, sound)
    if jumps is None:
        return plain, scope

    def next_jump(t: Array) -> Array:
        """The mesh stops at the switches of every lane."""
        jump = jumps.after(t[None])
        return jump[0] if jump.size == 1 else jnp.min(jnp.where(sound & (jump > t), jump, jnp.inf))

    slack = 4 * margin * (2 + len(jumps.times) + len(jumps.searched))
    return plain._replace(next_jump=next_jump, slack=slack), scope
