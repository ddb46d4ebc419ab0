"""The one stepping loop for ordinary models. A single run is a block of one.

Lanes that share a clock share their steps, and the worst error decides. Lanes with their own
clocks meet only at the output times: one whose step covers the next output takes that same step
again until all the others cover it too. So an output is always saved as one whole row. A lane
that fails drops out, and holds up no other.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.compiling.primitives import materialize
from episim_jax.expressions.scope import Scope
from episim_jax.model.structure import Structure
from episim_jax.outputs.summaries import Candidate, Follower, Slopes
from episim_jax.solvers.backend import SaveBuffer, Solution, Status, Trough, Values, ending_of
from episim_jax.solvers.loops import Tree, row_of, when
from episim_jax.solvers.ode.control import StepController
from episim_jax.solvers.ode.crossings import Crossings, Trial
from episim_jax.solvers.ode.equations import Equations, share_of
from episim_jax.solvers.ode.events import Agenda, Cause, Events
from episim_jax.solvers.ode.methods import stepper_of
from episim_jax.solvers.ode.steps import Explicit
from episim_jax.support import limits

# Every so many steps, a run that may switch is asked whether stability is what keeps them short.
_REVIEW = 128
# A stiff run switches if it has more steps than this to go, or 30 for each entry of its Jacobian.
_PATIENCE = 20_000
# An accelerator asks the host whether to go on only after so many steps.
_STEPS_A_TURN = 8

# The row of the next output, and the array that outputs are saved in.
_Saved = tuple[Array, Array | None]


class State(NamedTuple):
    """The loop's carry. A clock is one time and step, of one lane or of all.

    At the end, `t`, `next_t`, `y` and `stages` are of the last step.
    """

    # One for the block: the steps tried, the next output, and whether any lane is still running.
    turn: Array
    row: Array
    alive: Array
    # One for each clock.
    t: Array
    next_t: Array
    length: Array
    stop: Array
    moved: Array
    steps: Array
    # One for each lane. `effort` counts the steps whose length that lane decided.
    status: Array
    effort: Array
    y: Array
    stages: PyTree
    trough: Array
    followed: list[Candidate]
    saved: Array | None
    # For a block with events.
    agenda: Agenda | None = None
    log: Array | None = None


class Taken(NamedTuple):
    """What an adjoint needs of one turn. A step that was not kept has no length,
    unless it `found` the time at which the element `target` crosses its surface.
    """

    t: Array
    next_t: Array
    y: Array
    moved: Array
    arrives: Array
    row: Array
    next_row: Array
    agenda: Agenda | None = None
    found: Array | None = None
    target: Array | None = None


def watched(structure: Structure) -> list[int]:
    """The coordinates whose troughs matter: the infected, or else all that cannot be negative."""
    names = structure.infected or (() if structure.switches_on_state else structure.compartments)
    return structure.indices(name for name in names if name not in structure.signed)


class Loop:
    """Steps a block from its start to its end."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.block = equations, equations.block
        self.stepper = stepper_of(equations)
        self.control = StepController(equations, self.stepper.order)
        self.events = Events(equations) if equations.has_events else None
        self.crossings = equations.surfaces and Crossings(
            equations, equations.surfaces, self.stepper
        )
        # The times that the lanes meet at.
        self.ts = equations.ts if equations.record.kept else equations.ts[-1:]
        self.kept = [self._part(*span) for span in _spans(equations)]
        indices = watched(equations.structure)
        self.watched = self._part(min(indices, default=0), max(indices, default=0) + 1)
        self.first_row: ArrayLike = np.int32(0)

    def _part(self, first: int, end: int) -> slice:
        unit = self.block.width if self.equations.is_flat else 1
        return slice(first * unit, end * unit)

    def solve(self, into: SaveBuffer | None) -> Solution:
        """The solution of the block."""
        equations, width = self.equations, self.block.width
        kept = len(equations.structure.indices(equations.record.kept))
        if into is None:
            saved = jnp.zeros((len(equations.ts), kept * width), equations.y0.dtype)
        else:
            saved, self.first_row = into
        rows = saved if equations.is_flat else saved.reshape(len(saved), kept, width)
        start = self.start()._replace(saved=rows)

        def turn(state: State) -> State:
            if not self.block.accelerator:
                return self.advance(state)[0]
            return jax.lax.fori_loop(0, _STEPS_A_TURN, lambda _, s: self.advance(s)[0], state)

        last = jax.lax.while_loop(self.is_going, turn, start)
        assert last.saved is not None
        final = self.stepper.within(
            last.y, last.stages, share_of(equations.end, last.t, last.next_t)
        )
        pairs = zip(equations.followers, last.followed, strict=True)
        summaries = jnp.array([follower.answer(kept) for follower, kept in pairs], final.dtype)
        states = last.saved.reshape(saved.shape if into else (len(saved), kept, width))
        summaries = summaries.reshape(-1, width)
        if last.log is not None:
            summaries = jnp.concatenate([summaries, last.log.reshape(-1, width)])
        values = Values(states, equations.by_lane(final)[: equations.size], summaries)
        trough = self.control.next_trough(last.trough, final, self.watched)
        trough = equations.by_lane(jnp.zeros_like(final).at[self.watched].set(trough))
        is_watched = np.isin(np.arange(len(trough)), watched(equations.structure))[:, None]
        ends = last.y, self.stepper.within(last.y, last.stages, 1.0)
        step = last.t, last.next_t, *(equations.by_lane(y)[: equations.size] for y in ends)
        return Solution(
            values,
            ending_of(
                last.status, last.steps, step, trough=(trough * is_watched)[: equations.size]
            ),
        )

    def start(self) -> State:
        """The state before any step. It saves nothing until it is given an array for that."""
        equations, y = self.equations, self.equations.y0
        t, lanes = equations.on_clocks(equations.start), jnp.zeros(self.block.width, y.dtype)
        resolved = jnp.abs(y[self.watched]) > self.control.floor[self.watched]
        sound, stop, agenda, log = equations.sound, equations.next_stop(t), None, None
        if self.events:
            sound, stop, (agenda, log) = sound & self.events.sound, t, self.events.start(t, y)
        return State(
            turn=jnp.int32(0),
            row=jnp.int32(0),
            alive=sound.any(),
            t=t,
            next_t=t,
            length=self.control.first_length(),
            stop=stop,
            moved=equations.on_clocks(False),
            steps=jnp.zeros_like(t),
            status=jnp.where(sound, lanes, float(Status.BAD_INPUT)),
            effort=lanes,
            y=y,
            stages=self.stepper.start(t, y),
            trough=resolved.astype(y.dtype),
            followed=[follower.start(lanes) for follower in equations.followers],
            saved=None,
            agenda=agenda,
            log=log,
        )

    def is_going(self, state: State) -> Array:
        """Whether some lane has yet to reach the end."""
        return state.alive & (state.row < len(self.ts))

    def advance(self, s: State) -> tuple[State, Taken]:
        """Try one step in every lane."""
        equations, control, shares = self.equations, self.control, self.equations.clocks == 1
        next_t, arrives = equations.end_of_step(s.t, s.length, s.stop)
        step = self.stepper.step(s.t, next_t, s.y, s.stages, s.moved)
        running = s.status == 0
        error = materialize(jnp.where(running, control.error_share(s.y, step.y, step.errors), -1.0))
        worst = _largest(error) if shares else error
        keep, length, stalled = control.next_length(s.t, next_t, s.length, arrives, worst)
        keep &= worst >= 0
        crossing = None
        if self.crossings and s.agenda is not None:
            crossing = self.crossings.first(Trial(s.t, next_t, s.y, step.stages), s.agenda, keep)
            keep &= ~crossing.crosses
            length = jnp.where(crossing.crosses, crossing.length, length)
            length = jnp.where(crossing.is_exact, s.length, length)
        status = _ended(s.status, keep & control.is_negative(step.y), Status.NEGATIVE)
        status = _ended(status, stalled & (error >= worst), Status.STALLED)
        if not equations.fixed:
            # A lane that stalled has cut the shared step to nothing, so the others get a new one.
            length = jnp.where(stalled, 1e-6 * control.span + equations.margin, length)

        resumed = equations.resume(next_t, arrives)
        reach = jax.lax.stop_gradient(jnp.where(keep, resumed, -jnp.inf))
        if s.agenda is not None:
            is_jump = s.agenda.cause == Cause.JUMP
            resumed = jnp.where(is_jump, resumed, next_t)
            # An output at the time of a stop waits for all that happens there.
            is_last = is_jump & (s.stop >= equations.end)
            reach = jnp.where(
                keep & arrives & ~is_last, jax.lax.stop_gradient(next_t) - equations.margin, reach
            )
        if not shares:
            reach = jnp.where(running, reach, jnp.inf)
        row, saved = self._save(s, next_t, step.stages, reach)
        waits = (row < len(self.ts)) & (row_of(self.ts, row) <= reach)
        counts = keep & ~waits
        tried = ~waits & self.is_going(s)
        effort = s.effort + jnp.where(tried & (error >= worst / 30), 1.0, 0.0)
        budget = 2.0 * limits.FIXED_STEPS if equations.fixed else equations.options.budget
        status = _ended(status, (effort >= budget) & (row < len(self.ts)), Status.STEP_LIMIT)
        if equations.options.may_switch:
            status = self._review(s, step.stages, status)
        if self.events and s.agenda is not None:
            status = _ended(status, self.events.is_endless(s.agenda), Status.ENDLESS)
        status = materialize(status)
        alive = jnp.any(status == 0)
        # The last step stays where it is, so that the final state or a failure can be read off it.
        goes_on = (row < len(self.ts)) & (alive if shares else status == 0)
        moved = counts & goes_on
        followed = self._follow(s, next_t, step.stages, counts)
        # Always true. It makes the new state depend on the followers, which read the old one:
        # without that order XLA would copy the state in every step.
        is_read = sum(jnp.abs(kept.turn[0]) for kept in followed) >= 0
        t, y = jnp.where(moved, resumed, s.t), jnp.where(moved & is_read, step.y, s.y)
        stop = s.stop
        if equations.jumps is not None and not self.events:
            passed = moved & arrives
            stop = self._when(passed, lambda x: jnp.where(passed, equations.next_stop(t), x), stop)
        state = State(
            turn=s.turn + 1,
            row=row,
            alive=alive,
            t=t,
            next_t=next_t,
            length=jnp.where(goes_on & ~waits, length, s.length),
            stop=stop,
            moved=moved,
            steps=s.steps + jnp.where(tried & (worst >= 0), 1.0, 0.0),
            status=status,
            effort=effort,
            y=y,
            stages=step.stages,
            trough=control.next_trough(s.trough, y, self.watched),
            followed=followed,
            saved=saved,
            agenda=s.agenda,
            log=s.log,
        )
        taken = Taken(
            s.t, jnp.where(keep, next_t, s.t), s.y, moved, arrives & keep, s.row, row, s.agenda
        )
        if crossing is not None:
            found = crossing.is_exact & goes_on
            planned = jax.tree.map(
                functools.partial(jnp.where, found),
                (crossing.time, crossing.agenda),
                (stop, s.agenda),
            )
            state = state._replace(stop=planned[0], agenda=planned[1])
            next_t = jnp.where(found, next_t, taken.next_t)
            taken = taken._replace(next_t=next_t, found=found, target=planned[1].target)
        return self._arrive(state, moved & arrives) if self.events else state, taken

    def _arrive(self, s: State, arrived: Array) -> State:
        """The state after whatever happens at a stop, in the lanes that have `arrived`."""
        events = self.events
        assert events

        def happen(carry: PyTree) -> PyTree:
            before, log, agenda, stop, trough = carry
            y, log, agenda = events.arrive(s.t, before, log, agenda, arrived)
            # A compartment that an event sets is known exactly again.
            trough = jnp.where((y != before)[self.watched], float(Trough.NEVER_ABOVE), trough)
            return y, log, agenda, jnp.where(arrived, events.stop(s.t, agenda), stop), trough

        y, log, agenda, stop, trough = self._when(
            arrived, happen, (s.y, s.log, s.agenda, s.stop, s.trough)
        )
        return s._replace(y=y, log=log, agenda=agenda, stop=stop, trough=trough)

    def _when(self, condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
        return when(condition, change, state, always=self.block.accelerator)

    def _save(self, s: State, next_t: Array, stages: PyTree, reach: Array) -> _Saved:
        """Save each output that the steps of all lanes cover, and give the row of the next."""
        reach = reach if self.ts.shape[-1] > 1 else jnp.min(reach, keepdims=True)

        # A lane whose times are NaN has ended, and must not make the others wait.
        def is_due(carry: _Saved) -> Array:
            return (carry[0] < len(self.ts)) & ~jnp.any(row_of(self.ts, carry[0]) > reach)

        def save(carry: _Saved) -> _Saved:
            row, saved = carry
            if saved is not None:
                y = self.stepper.within(s.y, stages, share_of(row_of(self.ts, row), s.t, next_t))
                line, offset = jnp.minimum(row, len(self.ts) - 1) + self.first_row, 0
                for part in self.kept:
                    at = (line, np.int32(offset), np.int32(0))[: saved.ndim]
                    new = y[part][None]
                    if self.block.accelerator:
                        new = jnp.where(
                            is_due(carry), new, jax.lax.dynamic_slice(saved, at, new.shape)
                        )
                    saved = jax.lax.dynamic_update_slice(
                        saved, new, at, allow_negative_indices=False
                    )
                    offset += part.stop - part.start
            return row + 1, saved

        carry = s.row, s.saved
        if self.block.accelerator or not self.kept:
            # At most one output a turn, so that no loop waits for the host.
            return s.row + is_due(carry), save(carry)[1] if self.kept else s.saved
        return jax.lax.while_loop(is_due, save, carry)

    def scope_within(
        self, t: Array, next_t: Array, y: Array, stages: PyTree, share: float
    ) -> Scope:
        """Every name at a share of a step."""
        state = self.stepper.within(y, stages, share) if share else y
        time = next_t if share == 1 else t + share * (next_t - t)
        return self.equations.scope(time, self.equations.dynamics.split(state))

    def slopes_within(
        self, t: Array, next_t: Array, y: Array, stages: PyTree, follower: Follower
    ) -> Slopes:
        """How a summary's expression changes along the run, at a share of a step."""
        equations, split = self.equations, self.equations.dynamics.split

        def along_run(function: Callable[..., Array], t: Array, y: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (t, y), (jnp.ones_like(t), equations.derivative(t, y)))

        def value(t: Array, y: Array) -> Array:
            return 0 * t + equations.scope(t, split(y))(follower.of)

        def slope(t: Array, y: Array) -> Array:
            return along_run(value, t, y)[1]

        return lambda x: along_run(slope, t + x * (next_t - t), self.stepper.within(y, stages, x))

    def _follow(self, s: State, next_t: Array, stages: PyTree, counts: Array) -> list[Candidate]:
        samples, followed = {}, []
        for follower, kept in zip(self.equations.followers, s.followed, strict=True):
            if follower.of not in samples:
                values = follower.sample(
                    lambda share: self.scope_within(s.t, next_t, s.y, stages, share),
                    jnp.zeros_like(s.status),
                )
                samples[follower.of] = materialize(values)
            values = samples[follower.of]

            def follow(
                kept: Candidate, follower: Follower = follower, values: list[Array] = values
            ) -> Candidate:
                slopes = None
                if self.block.derivatives:
                    slopes = self.slopes_within(s.t, next_t, s.y, stages, follower)
                return follower.follow(kept, s.t, next_t - s.t, values, counts, s.turn, slopes)

            may_win = counts & (s.status == 0) & follower.may_win(kept, values)
            followed.append(self._when(may_win, follow, kept))
        return followed

    def _review(self, s: State, stages: PyTree, status: Array) -> Array:
        """End the lanes that are stiff and far from their end, to be solved again apart."""
        equations, control, stepper = self.equations, self.control, self.stepper
        assert isinstance(stepper, Explicit)
        due = s.turn % _REVIEW == _REVIEW - 1
        longest = max(_PATIENCE, 30 * len(equations.structure.labels) ** 2)
        patience = jnp.minimum(longest, equations.options.budget - s.effort)

        def review(status: Array) -> Array:
            y, t, end = jax.lax.stop_gradient((s.y, s.t, equations.end))
            is_stiff = stepper.stiffness(stages, control.floor + control.rtol * jnp.abs(y)) > 1
            is_far = (end - t > patience * s.length) & (10 * s.length < equations.longest)
            return _ended(status, due & is_stiff & is_far, Status.STEP_LIMIT)

        return self._when(due, review, status)


def _spans(equations: Equations) -> list[tuple[int, int]]:
    """The kept coordinates, as runs of neighbours."""
    indices = equations.structure.indices(equations.record.kept)
    runs = (list(run) for _, run in itertools.groupby(enumerate(indices), lambda x: x[1] - x[0]))
    return [(run[0][1], run[-1][1] + 1) for run in runs]


def _largest(x: Array) -> Array:
    """The largest over the lanes, if it is not negative. Integers compare faster than floats."""
    bits = jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jnp.max(bits, keepdims=True), x.dtype)


def _ended(status: Array, happened: Array, cause: Status) -> Array:
    """The status with this cause, unless the lane had already ended."""
    return jnp.where((status == 0) & happened, float(cause), status)
