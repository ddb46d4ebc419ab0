"""Where the steps of a block must stop for an event or a surface, and what happens there.

Every lane has its own time. One thing happens at each stop, and whatever that sets off follows
after a step of no length.
"""

import functools
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.expressions.tree import Name, apply
from episim_jax.solvers.ode.equations import Equations
from episim_jax.solvers.ode.surfaces import is_sliding
from episim_jax.solvers.precision import are_apart

# Stops that follow each other within this share of the run count towards endless firing.
_CROWDED = 1e-8


class Cause(IntEnum):
    """Why a lane's next stop is where it is."""

    JUMP = 0  # Or the end of the run.
    TIMER = 1
    CROSSING = 2
    QUEUE = 3


class Agenda(NamedTuple):
    """What each lane has done and is about to do. None of it has a derivative."""

    cause: Array
    # The timer or the element that the stop is for, and the side that the element will take.
    target: Array
    side: Array
    # The element that turned last, the time of the last stop, and how many came close together.
    turned: Array
    since: Array
    crowd: Array
    # For each timer, how often it has come. Each listed time of an event is a timer.
    ticks: Array
    # For each event: whether its condition holds, whether it waits to fire, and how often it has.
    holds: Array
    queued: Array
    counts: Array
    # For each element, how far from its surface the stop at its last crossing lay.
    misses: Array


class Events:
    """The events and surfaces of a block."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.surfaces = equations, equations.surfaces
        self.events, self.capacity = equations.structure.events, equations.record.event_times
        self.lanes = jnp.zeros(equations.block.width, equations.y0.dtype)
        self.elements = len(self.surfaces.rows) if self.surfaces else 0
        timers = [(k, at, event) for k, event in enumerate(self.events) for at in event.at]
        self.owners = np.array(
            [[k == rank for k, _, _ in timers] for rank in range(len(self.events))]
        )
        constants = equations.dynamics.constants
        self.firsts = self._rows([constants(at) for _, at, _ in timers])
        self.periods = self._rows([constants(e.every) if e.every else 1.0 for *_, e in timers])
        self.lasts = self._rows([constants(e.until) if e.until else np.inf for *_, e in timers])
        self.repeats = np.array([event.every is not None for *_, event in timers], bool)[:, None]
        self.sound = jnp.all(self.periods > 0, axis=0) & jnp.isfinite(self.firsts).all(axis=0)
        periods = jnp.where(self.repeats, self.periods, jnp.inf)
        self.sound &= are_apart(equations.start, equations.end, self.firsts, periods)

    def _rows(self, values: list[Array | float]) -> Array:
        rows = [self.lanes + value for value in values]
        return jnp.array(rows, self.lanes.dtype).reshape(len(rows), len(self.lanes))

    def _flags(self, name: str) -> np.ndarray:
        return np.array([getattr(event, name) for event in self.events], bool)[:, None]

    def _conditions(self, t: Array, y: Array, early: bool = True) -> Array:
        """Whether each condition holds. A switch in time acts a little `early`, at its stop."""
        equations, y = self.equations, self.equations.by_lane(y)
        if self.surfaces:
            y = y.at[self.surfaces.rows].set(jnp.round(y[self.surfaces.rows]))
        scope = (equations if early else equations.dynamics).scope(t, equations.dynamics.split(y))
        return self._rows([scope(e.when) if e.when else 0.0 for e in self.events]) != 0

    def start(self, t: Array, y: Array) -> tuple[Agenda, Array]:
        """The agenda at the start of a run, and an empty log of [event, firing, lane]."""
        late = jax.lax.stop_gradient((t - self.equations.margin - self.firsts) / self.periods)
        holds = self._conditions(t, y, early=False) & ~self._flags("at_start")
        lanes, never = self.lanes, self.lanes - jnp.inf
        counts, ticks = jnp.zeros(holds.shape, y.dtype), jnp.maximum(jnp.ceil(late), 0.0)
        first = lanes + float(Cause.QUEUE), lanes, lanes, lanes - 1, never, lanes
        misses = jnp.zeros((self.elements, len(lanes)), y.dtype)
        log = jnp.full((len(self.events), self.capacity, len(lanes)), jnp.nan, y.dtype)
        return Agenda(*first, ticks, holds, jnp.zeros_like(holds), counts, misses), log

    def _timers(self, agenda: Agenda) -> Array:
        """The next time of each timer, or infinity."""
        times = self.firsts + agenda.ticks * self.periods
        is_left = (self.repeats | (agenda.ticks == 0)) & (
            times <= self.lasts + self.equations.margin
        )
        return jnp.where(is_left, times, jnp.inf)

    def stop(self, t: Array, agenda: Agenda) -> Array:
        """The stop that is planned from `t`. That of a crossing is found by a step."""
        stop = jnp.where(agenda.cause == Cause.QUEUE, t, self.equations.next_stop(t))
        if not len(self.firsts):
            return stop
        return jnp.where(
            agenda.cause == Cause.TIMER, picked(self._timers(agenda), agenda.target), stop
        )

    def _imminent(self, t: Array, y: Array, agenda: Agenda) -> Array:
        """The events that the clock will set off at this instant, whose stops are staggered."""
        equations, soon = self.equations, jnp.zeros_like(agenda.holds)
        ahead = t + equations.margin
        if equations.jumps and len(self.events) > 1:
            ahead += 4 * equations.margin * equations.jumps.staggered
            soon = self._conditions(ahead, y) & ~agenda.holds
        if len(self.firsts):
            due = self._timers(agenda) <= jnp.minimum(ahead, equations.end + equations.margin)
            soon |= (self.owners[..., None] & due).any(axis=1)
        return soon

    def planned(self, t: Array, y: Array, agenda: Agenda) -> Agenda:
        """The agenda with the cause of the next stop. Events of one instant keep their order."""
        equations, cause, target = self.equations, self.lanes + float(Cause.JUMP), self.lanes
        if len(self.firsts):
            times, stop = jax.lax.stop_gradient((self._timers(agenda), equations.next_stop(t)))
            soonest = times.min(axis=0)
            target = first_row(times <= soonest + equations.margin).astype(t.dtype)
            comes = soonest <= stop + jnp.where(stop < equations.end, 0.0, equations.margin)
            cause = jnp.where(comes, float(Cause.TIMER), cause)
        ready = agenda.queued & (jnp.cumsum(self._imminent(t, y, agenda) & ~agenda.queued, 0) == 0)
        cause = jnp.where(ready.any(axis=0), float(Cause.QUEUE), cause)
        return agenda._replace(cause=cause, target=target)

    def arrive(
        self, t: Array, y: Array, log: Array, agenda: Agenda, arrived: Array
    ) -> tuple[Array, Array, Agenda]:
        """The state, the log and the agenda after a stop at `t`, in the lanes that `arrived`."""
        equations, before = self.equations, agenda
        ticks = arrived & (agenda.cause == Cause.TIMER) & _is(agenda.target, len(self.firsts))
        fires = arrived & (agenda.cause == Cause.QUEUE) & agenda.queued
        fires &= jnp.cumsum(fires, axis=0) == 1
        queued = agenda.queued & ~fires
        if len(self.firsts):
            fires |= (self.owners[..., None] & ticks).any(axis=1)
        fires &= ~self._flags("once") | (agenda.counts == 0)
        unset = equations.by_lane(y)
        y = self._assigned(t, unset, fires)
        slots = agenda.counts[:, None] == np.arange(self.capacity)[:, None]
        log = jnp.where(fires[:, None] & slots, t, log)

        t, still, unset = jax.lax.stop_gradient((t, y, unset))
        crossed = agenda.cause == Cause.CROSSING
        if self.surfaces:
            sides, agenda = self._sides(t, unset, still, agenda, arrived)
            y, still = (x.at[self.surfaces.rows].set(sides) for x in (y, still))
        holds = self._conditions(t, still)
        is_crowded = t - agenda.since <= _CROWDED * jax.lax.stop_gradient(
            equations.end - equations.start
        )
        agenda = agenda._replace(
            turned=jnp.where(crossed, agenda.target, jnp.where(is_crowded, agenda.turned, -1.0)),
            since=t,
            crowd=jnp.where(is_crowded, agenda.crowd + (agenda.cause != Cause.JUMP), 0.0),
            ticks=agenda.ticks + ticks,
            holds=holds,
            queued=queued | (holds & ~agenda.holds),
            counts=agenda.counts + fires,
        )
        agenda = jax.tree.map(
            functools.partial(jnp.where, arrived), self.planned(t, still, agenda), before
        )
        return y.reshape(equations.shape), log, agenda

    def is_endless(self, agenda: Agenda) -> Array:
        """Whether a lane has stopped more often in one instant than its events could need."""
        return agenda.crowd > 20 + 4 * (len(self.firsts) + len(self.events) + self.elements)

    def _assigned(self, t: Array, y: Array, fires: Array) -> Array:
        """The state after the one event that fires in each lane, if any does."""
        structure, dynamics = self.equations.structure, self.equations.dynamics
        parts = dynamics.split(y)
        scope = self.equations.scope(t, parts)
        for event, fired in zip(self.events, fires, strict=True):
            # As the branch of an `if`, a value passes on no derivative where it is not used.
            scope.values["#fires"] = fired
            for name, value in event.assignments:
                scope.values["#before"] = parts[rank := structure.rank[name]]
                parts[rank] = scope(apply("if", Name("#fires"), value, Name("#before")))
        return dynamics.join(parts)

    def _sides(
        self, t: Array, unset: Array, y: Array, agenda: Agenda, arrived: Array
    ) -> tuple[Array, Agenda]:
        """Each side after a stop, at which an event took the state from `unset` to `y`.

        An element that the event moved, or that a jump carried clear of its surface, is retested.
        """
        assert self.surfaces
        surfaces, equations = self.surfaces, self.equations
        crosses = (agenda.cause == Cause.CROSSING) & _is(agenda.target, len(surfaces.rows))
        before = y[surfaces.rows]
        sides = jnp.where(crosses, agenda.side, before)
        leads = crosses & ~is_sliding(sides) & ~is_sliding(before)
        for row, twin, agree in surfaces.twins:
            side = agenda.side if agree else 1 - agenda.side
            sides = sides.at[row].set(jnp.where(leads[twin], side, sides[row]))
            crosses = crosses.at[row].set(crosses[row] | leads[twin])
        unmoved = surfaces.gaps(equations.scope(t, equations.dynamics.split(unset)))
        is_fired = jnp.any(y != unset, axis=0)
        for _ in range(surfaces.depth):
            scope = equations.scope(t, equations.dynamics.split(y.at[surfaces.rows].set(sides)))
            gaps, sizes = surfaces.gaps(scope), surfaces.sizes(scope)
            is_clear = ~crosses & (
                abs(gaps) > 10 * equations.allowed.rtol * sizes + 2 * agenda.misses
            )
            is_moved = is_fired & (abs(gaps - unmoved) > 8 * jnp.finfo(y.dtype).eps * sizes)
            holds = jnp.where(surfaces.is_strict, gaps > 0, gaps >= 0)
            sides = jnp.where(is_clear | is_moved, holds, sides)
        agenda = agenda._replace(misses=jnp.where(crosses, abs(gaps), agenda.misses))
        return jax.lax.stop_gradient((jnp.where(arrived, sides, before), agenda))


def _is(target: Array, count: int) -> Array:
    """[row, lane], true in each lane's own row."""
    return np.arange(count)[:, None] == target


def picked(rows: Array | np.ndarray, target: Array) -> Array:
    """Each lane's own row."""
    chosen = jnp.where(_is(target, len(rows)), rows, jnp.zeros((), rows.dtype))
    return chosen.sum(axis=0).astype(rows.dtype)


def first_row(flags: Array) -> Array:
    """The first row that is true in each lane."""
    return jnp.where(flags, np.arange(len(flags))[:, None], len(flags)).min(axis=0)
