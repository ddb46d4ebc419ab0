"""Finds where a step crosses a surface.

Such a step is not kept. It gives the time of the crossing, with that time's derivative, and the
next step ends there. So a crossing becomes a stop like any jump, and outputs, summaries and
derivatives need to know nothing of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from episim_jax.compiling.primitives import materialize
from episim_jax.outputs.quartic import NODES, crossing, may_reach, summit
from episim_jax.solvers.loops import when
from episim_jax.solvers.ode.equations import Equations
from episim_jax.solvers.ode.events import Agenda, Cause, first_row, picked
from episim_jax.solvers.ode.steps import Stepper
from episim_jax.solvers.ode.surfaces import Surfaces, is_sliding, sliding

# An interpolant's slope is exact only at the ends of its step. A crossing further from both than
# this share is found again, by a step that ends just past it.
_NEAR_END = 0.004
# An element that turns back within this share of a step is being held on its surface.
_AT_ONCE = 1e-6
# It lets go once its mixture is this far outside [0, 1], when rounding cannot send it back.
_RELEASE = 1e-5


class Trial(NamedTuple):
    """A step that was tried, from the state `y`."""

    t: Array
    next_t: Array
    y: Array
    stages: PyTree


class Crossing(NamedTuple):
    """Which lanes' steps cross a surface, and in which of those the `time` is exact enough.

    Those stop there, with this `agenda`. The others try again, with a step of this `length`.
    """

    crosses: Array
    is_exact: Array
    time: Array
    length: Array
    agenda: Agenda


class Crossings:
    """Watches the steps of a block."""

    def __init__(self, equations: Equations, surfaces: Surfaces, stepper: Stepper) -> None:
        self.equations, self.surfaces, self.stepper = equations, surfaces, stepper

    def first(self, trial: Trial, agenda: Agenda, keep: Array) -> Crossing:
        """The first crossing in each step that the loop would `keep`, and that is not on its way
        to one already."""
        excesses = materialize(self._excesses(trial))
        is_free = (agenda.cause == Cause.JUMP) | (agenda.cause == Cause.TIMER)
        looks = keep & is_free & (may_reach(jax.lax.stop_gradient(excesses)) >= 0).any(axis=0)
        never, zero = jnp.zeros_like(looks), jnp.zeros_like(trial.t)
        return when(
            looks,
            lambda _: self._located(trial, excesses, agenda, looks),
            Crossing(never, never, zero, zero, agenda),
            always=self.equations.block.accelerator,
        )

    def _located(
        self, trial: Trial, excesses: list[Array], agenda: Agenda, looks: Array
    ) -> Crossing:
        every = _first_rises(excesses)
        still = jax.lax.stop_gradient(every)
        target = first_row(still <= still.min(axis=0) + 1e-12).astype(still.dtype)
        share = jnp.where(looks, picked(every, target), jnp.inf)
        crosses, share = share <= 1, jnp.minimum(share, 1.0)
        time = trial.t + share * (trial.next_t - trial.t)
        trial, share = jax.lax.stop_gradient((trial, share))
        length, margin = trial.next_t - trial.t, self.equations.margin
        is_near = (abs(share - 0.5) > 0.5 - _NEAR_END) | (share * length < 1e3 * margin)
        was = picked(self.equations.by_lane(trial.y)[self.surfaces.rows], target)
        side = 1 - was
        if self.surfaces.switching:
            is_soon = trial.t - agenda.since + share * length <= _AT_ONCE * length + 8 * margin
            is_held = is_soon & (target == agenda.turned) & picked(self.surfaces.may_slide, target)
            released = picked(self._mixture(trial, share), target) > 0.5
            side = jnp.where(is_sliding(was), released, jnp.where(is_held, sliding(was), side))
        cause = jnp.full_like(target, Cause.CROSSING)
        return Crossing(
            crosses,
            crosses & (is_near | self.equations.fixed),
            time,
            share * length * (1 + _NEAR_END / 2),
            agenda._replace(cause=cause, target=target, side=side),
        )

    def time_of(self, trial: Trial, target: Array) -> Array:
        """When the element `target` crosses within a step, with its derivatives."""
        shares = _first_rises([picked(x, target) for x in self._excesses(trial)])
        return trial.t + jnp.minimum(shares, 1.0) * (trial.next_t - trial.t)

    def _excesses(self, trial: Trial) -> list[Array]:
        """At each node of a step, how far each element is past the point at which it must turn."""
        surfaces, equations, (t, next_t, y, stages) = self.surfaces, self.equations, trial

        def state(share: float | Array) -> Array:
            return equations.by_lane(self.stepper.within(y, stages, share))

        first = jax.lax.stop_gradient(equations.by_lane(y))
        sides, states = first[surfaces.rows], [equations.by_lane(y), *map(state, NODES[1:])]
        times = [t + share * (next_t - t) for share in NODES[:-1]] + [next_t]
        scopes = [
            equations.scope(x, equations.dynamics.split(z))
            for x, z in zip(times, states, strict=True)
        ]
        gaps = [jnp.where(sides > 0.5, -1.0, 1.0) * surfaces.gaps(scope) for scope in scopes]
        # An element that has just turned may lie a rounding error on the wrong side.
        floats = jnp.finfo(y.dtype)
        size = surfaces.sizes(scopes[0]) + 8 * sum(map(abs, gaps))
        noise = 64 * floats.eps * size + floats.tiny / floats.eps
        allowed = jax.lax.stop_gradient(jnp.maximum(gaps[0], 0.0) + noise)
        values = [gap - allowed for gap in gaps]
        if not surfaces.switching:
            return values
        slides = is_sliding(sides)
        shares = (self._mixture(trial, share) for share in NODES)
        return [
            jnp.where(slides, x * (x - 1) - _RELEASE, v)
            for x, v in zip(shares, values, strict=True)
        ]

    def _mixture(self, trial: Trial, share: float | Array) -> Array:
        """The share of side 1 in each sliding element's slope."""
        length, rows = trial.next_t - trial.t, self.surfaces.mixture_rows

        def integrals(share: Array) -> Array:
            return self.equations.by_lane(self.stepper.within(trial.y, trial.stages, share))[rows]

        point = jnp.asarray(share, length.dtype)
        rise = jax.jvp(integrals, (point,), (jnp.ones_like(point),))[1]
        return rise / jnp.where(length > 0, length, jnp.inf)


def _first_rises(values: list[Array]) -> Array:
    """The share of a step at which each quartic first reaches 0, or infinity. Time runs backwards
    here, since `crossing` finds the last fall."""
    backwards = values[::-1]
    top, highest_at = summit(jax.lax.stop_gradient(backwards), rough=False)
    return jnp.where(top >= 0, 1 - crossing(backwards, highest_at, 0.0), jnp.inf)
