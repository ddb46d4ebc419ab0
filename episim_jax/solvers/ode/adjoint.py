"""The discrete adjoint of a block: its steps are taped, and then walked backwards.

The steps are chosen for the solution and for one tangent in a generic direction, since a state at
rest allows steps that are far too long for its derivatives. The tape has a fixed length. A longer
run leaves checkpoints at doubling distances and halves the stretches between them on its way
back, so n steps take time n log n and no more memory.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.compiling.primitives import materialize, perturbed, without_tangent
from episim_jax.outputs.summaries import Candidate, Follower
from episim_jax.solvers.backend import Block, Problem, Values
from episim_jax.solvers.loops import Tree, row_of, when, with_row
from episim_jax.solvers.ode.crossings import Trial
from episim_jax.solvers.ode.equations import Equations, share_of
from episim_jax.solvers.ode.events import Agenda, Cause
from episim_jax.solvers.ode.loop import Loop, State, Taken
from episim_jax.solvers.ode.steps import Explicit, Pulled, Stages, added
from episim_jax.solvers.ode.tableaus import weighted
from episim_jax.solvers.tangents import generic_direction

TAPE_VALUES = 2**19
_SHORTEST_TAPE, _LONGEST_TAPE = 64, 4096
# Enough for 2^31 steps on the shortest tape: one for each doubling, and one for each halving.
_CHECKPOINTS = 52
# A pass over the cotangents of the increments takes in so many outputs.
_OUTPUTS_TOGETHER = 4
_UNKNOWN = np.iinfo(np.int32).max


class _Checkpoint(NamedTuple):
    """A state without its stages, and the tangents of its `t`, `stop` and `y`."""

    state: State
    tangents: tuple[Array, ...]


class _Closure(NamedTuple):
    """A function, and the values that it closes over. Those that are `moving` get a gradient."""

    function: Callable[..., PyTree]
    values: list[Array]
    moving: list[bool]

    def given(self, moving: Sequence[Array]) -> Callable[..., PyTree]:
        """The function with other arrays for the moving values."""
        new = iter(moving)
        values = [next(new) if moves else x for x, moves in zip(*self[1:], strict=True)]
        return lambda *args: self.function(*args, *values)

    @property
    def constants(self) -> list[Array]:
        """The moving values."""
        return [x for x, moves in zip(*self[1:], strict=True) if moves]


class _Adjoint(NamedTuple):
    """The cotangents so far: of the state and its time, of the times, and of each closure."""

    y: Array
    t: Array
    ts: Array
    constants: list[list[Array]]
    scratch: Stages
    # Of the time of a crossing, until the step that found it is reached.
    crossing: Array


def pull(
    problem: Problem, block: Block, moving: Sequence[int], cotangent: Values
) -> tuple[list[Array], Array]:
    """The gradient in the leaves at `moving`, which must have lanes, and each lane's status."""
    point = [jax.tree.leaves(problem)[k] for k in moving]
    block = block._replace(derivatives=True, accelerator=False)

    def loop_at(point: Sequence[Array]) -> Loop:
        return Loop(Equations(problem.with_leaves(moving, point), block))

    backward = _Backward(loop_at, point, cotangent)
    adjoint, status = _reversed(_Forward(loop_at, point), backward)
    return backward.gradient(adjoint), status


class _Forward:
    """Runs stretches of the solve under a tangent, and tapes them."""

    def __init__(self, loop_at: Callable[[Sequence[Array]], Loop], point: list[Array]) -> None:
        self.loop_at, self.point, self.direction = loop_at, point, generic_direction(point)
        self.start = self._under_tangent(lambda loop: (loop.start(), None))[0]
        state = self.start.state
        self.length = int(np.clip(TAPE_VALUES // state.y.size, _SHORTEST_TAPE, _LONGEST_TAPE))
        blank = Taken(
            state.t, state.t, state.y, state.moved, state.moved, state.row, state.row, state.agenda
        )
        if loop_at(point).equations.surfaces:
            blank = blank._replace(found=state.moved, target=state.t)
        self.blank_tape = _stack_of(blank, self.length)

    def _under_tangent(
        self, work: Callable[..., tuple[State, PyTree]], *given: tuple[Array, Array]
    ) -> tuple[_Checkpoint, PyTree]:
        def run(point: list[Array], *moving: Array) -> tuple[tuple[Array, ...], PyTree]:
            state, more = work(self.loop_at(point), *moving)
            return (state.t, state.stop, state.y), (state._replace(stages=None), more)

        primals, tangents = zip((self.point, self.direction), *given, strict=True)
        _, tangents, (state, more) = jax.jvp(run, primals, tangents, has_aux=True)
        return _Checkpoint(state, tangents), more

    def run(self, start: _Checkpoint, until: Array, tape: Taken) -> tuple[_Checkpoint, PyTree]:
        """Go on until this turn or the end. Also gives the tape, and whether that is the end."""

        def stretch(loop: Loop, t: Array, stop: Array, y: Array) -> tuple[State, PyTree]:
            def advance(carry: tuple[State, Taken]) -> tuple[State, Taken]:
                state, taken = loop.advance(carry[0])
                followed, log = jax.lax.stop_gradient((state.followed, state.log))
                state = state._replace(followed=followed, log=log)
                line = jax.lax.rem(carry[0].turn, np.int32(self.length))
                return state, with_row(carry[1], line, without_tangent(taken))

            first = start.state._replace(t=t, stop=stop, y=y, stages=loop.stepper.start(t, y))
            state, taped = jax.lax.while_loop(
                lambda carry: loop.is_going(carry[0]) & (carry[0].turn < until),
                advance,
                (first, tape),
            )
            return state, (taped, ~loop.is_going(state))

        primals = start.state.t, start.state.stop, start.state.y
        return self._under_tangent(stretch, *zip(primals, start.tangents, strict=True))


class _Backward:
    """Takes cotangents back through one taped turn at a time."""

    def __init__(
        self, loop_at: Callable[[Sequence[Array]], Loop], point: list[Array], cotangent: Values
    ) -> None:
        self.loop, self.cotangent = loop_at(point), cotangent
        self.equations = self.loop.equations
        assert isinstance(self.loop.stepper, Explicit)
        self.stepper = self.loop.stepper
        found: list[_Closure] = []

        def setup(point: list[Array]) -> tuple[PyTree, list[list[Array]]]:
            """All that the loop reads. Its pull ends the way back, once for the whole run."""
            loop = loop_at(point)
            found.extend(_closures(loop))
            y0, ts = loop.equations.y0, loop.equations.ts
            self.moves_ts, self.moves_stop = perturbed([ts, loop.equations.next_stop(ts[0])])
            return (y0, ts, [c.constants for c in found]), [c.values for c in found]

        _, self.pull_setup, values = jax.vjp(setup, point, has_aux=True)
        self.closures = [c._replace(values=v) for c, v in zip(found, values, strict=True)]
        self.timed = self.moves_ts or self.moves_stop or self.equations.has_events

    def start(self) -> _Adjoint:
        """The cotangents at the end of the run, before any output has added to them."""
        y0, t = self.equations.y0, self.equations.on_clocks(self.equations.start)
        y_bar, t_bar, ts_bar = map(jnp.zeros_like, (y0, t, self.equations.ts))
        constants = jax.tree.map(jnp.zeros_like, [c.constants for c in self.closures])
        return _Adjoint(
            y_bar, t_bar, ts_bar, constants, self.stepper.start(t, y0, every_point=True), t_bar
        )

    def gradient(self, adjoint: _Adjoint) -> list[Array]:
        """The gradient, from the cotangents at the start of the run."""
        ts = adjoint.ts.at[0].add(adjoint.t) if self.moves_ts else adjoint.ts
        return self.pull_setup((adjoint.y, ts, adjoint.constants))[0]

    def step(self, after: _Adjoint, taken: Taken, wins: Array) -> _Adjoint:
        """The cotangents before a turn. `wins` marks the summaries that were read off its step."""
        t, next_t, y = taken[:3]
        next_y, _, stages = self.stepper.step(t, next_t, y, after.scratch, taken.moved)
        field, stops, *summaries = self.closures[: 2 + len(self.equations.followers)]
        if self.loop.events:
            after = self._arrival(after, taken, next_y)
        passed = materialize(jnp.where(taken.moved, after.y, 0.0))
        increments = _plus_product(jnp.zeros_like(stages.k), self.stepper.tableau.b, passed[None])
        times = (jnp.zeros_like(t),) * 2 if self.timed else ()
        carry = increments, after.y, times, after.ts if self.moves_ts else None
        increments, y_bar, times, ts = self._outputs(taken, stages, carry)
        field_bar, stops_bar, *others_bar = after.constants
        for k, summary in enumerate(summaries):
            inputs = t, next_t, y, stages.k, summary.constants
            sums = *(times or (0 * t, 0 * t)), y_bar, increments, others_bar[k]
            bar = self.cotangent.summaries[k]
            *both, y_bar, increments, others_bar[k] = self._pulled(
                summary, inputs, bar, sums, wins[k]
            )
            times = tuple(both) if self.timed else ()
        crossing_bar = after.crossing
        if taken.found is not None:
            inputs = t, next_t, y, stages.k, self.closures[-2].constants
            sums = *times, y_bar, increments, others_bar[-2]
            *both, y_bar, increments, others_bar[-2] = self._pulled(
                self.closures[-2], inputs, crossing_bar, sums, taken.found, taken.target
            )
            times, crossing_bar = tuple(both), jnp.where(taken.found, 0.0, crossing_bar)
        total, step = Pulled(y_bar, times, field_bar), (t, next_t, y, stages)
        total = self.stepper.pull(field.given, field.constants, step, increments, total)
        t_bar = after.t
        if self.timed:
            stop_bar = total.times[1] + jnp.where(taken.moved, after.t, 0.0)
            t_bar = total.times[0] + jnp.where(taken.moved, 0.0, after.t)
            planned = taken.arrives
            if taken.agenda is not None:
                lands = taken.arrives & (taken.agenda.cause == Cause.CROSSING)
                planned, crossing_bar = (
                    planned & ~lands,
                    crossing_bar + jnp.where(lands, stop_bar, 0.0),
                )

            def pull_stop(so_far: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
                _, pull = jax.vjp(
                    lambda t, given: stops.given(given)(t, taken.agenda), t, stops.constants
                )
                return added(so_far, pull(jnp.where(planned, stop_bar, 0.0)))

            t_bar, stops_bar = when(planned, pull_stop, (t_bar, stops_bar))
        constants, ts = [total.constants, stops_bar, *others_bar], ts if self.moves_ts else after.ts
        return _Adjoint(total.y, t_bar, ts, constants, stages, crossing_bar)

    def _arrival(self, after: _Adjoint, taken: Taken, y: Array) -> _Adjoint:
        """The cotangents before whatever happened at the end of a step, at the state `y`."""
        closure, arrived = self.closures[-1], taken.moved & taken.arrives
        log_bar = self.cotangent.summaries[len(self.equations.followers) :]
        sums = after.t, jnp.where(arrived, 0.0, after.y), after.constants[-1]
        t_bar, y_bar, constants = self._pulled(
            closure,
            (taken.next_t, y, closure.constants),
            (after.y, log_bar),
            sums,
            arrived,
            taken.agenda,
            arrived,
        )
        return after._replace(t=t_bar, y=y_bar, constants=[*after.constants[:-1], constants])

    def _outputs(self, taken: Taken, stages: Stages, carry: PyTree) -> PyTree:
        """Add the cotangents of the outputs within a step, and of the final state."""
        loop, equations, dense = self.loop, self.equations, self.stepper.tableau.dense
        states, final, _ = self.cotangent
        final = jnp.pad(final, ((0, len(equations.structure.labels) - equations.size), (0, 0)))
        states = states.reshape(len(states), -1, *equations.shape[1:])

        def add(
            carry: PyTree, rows: Array, counts: Array, bars: Array, parts: list[slice]
        ) -> PyTree:
            """`bars` has the cotangents of these parts of the state, at those rows that count."""
            increments, y_bar, times, ts = carry
            spans = jnp.stack([row_of(equations.ts, row) for row in rows])
            shares, pull = jax.vjp(share_of, spans, taken.t, taken.next_t)
            shares = jnp.where(counts[:, None], shares, 0.0)
            weights = jnp.stack([jnp.broadcast_to(w, shares.size) for w in dense(shares.ravel())])
            weights = weights.reshape(-1, *shares.shape) * counts[:, None]
            share_bars, offset = jnp.zeros((len(rows), equations.block.width), shares.dtype), 0
            for part in parts:
                bar = bars[:, offset : offset + part.stop - part.start]
                offset += bar.shape[1]
                increments = _plus_product(increments, weights, bar, part.start)
                y_bar = _plus_product(y_bar[None], counts[None], bar, part.start)[0]
                if self.timed:
                    share_bars += jax.vmap(functools.partial(pull_share, part))(shares, bar)
            if self.timed:
                spans_bar, *more = pull(jnp.where(counts[:, None], share_bars, 0.0))
                times = added(times, tuple(more))
                for row, bar in zip(rows, spans_bar, strict=True) if self.moves_ts else ():
                    ts = with_row(ts, row, row_of(ts, row) + bar)
            return increments, y_bar, times, ts

        def pull_share(part: slice, share: Array, bar: Array) -> Array:
            def change(share: Array) -> Array:
                return weighted(dense(share), stages.k[:, part])

            slope = jax.jvp(change, (share,), (jnp.ones_like(share),))[1]
            return equations.by_lane(slope * bar).sum(axis=0)

        def add_some(turn: Array, carry: PyTree) -> PyTree:
            first = taken.row + turn * together
            start = jnp.minimum(first, len(states) - together)
            rows = start + np.arange(together, dtype=np.int32)
            bars = jax.lax.dynamic_slice_in_dim(states, start, together)
            return add(carry, rows, (rows >= first) & (rows < taken.next_row), bars, loop.kept)

        if loop.kept:
            together = min(_OUTPUTS_TOGETHER, len(states))
            turns = (taken.next_row - taken.row + together - 1) // together
            carry = jax.lax.fori_loop(jnp.int32(0), turns, add_some, carry)
        last = jnp.full(1, len(equations.ts) - 1), jnp.full(1, True)
        whole = final.reshape(1, *equations.shape), [slice(0, equations.shape[0])]
        return when(taken.next_row == len(loop.ts), lambda x: add(x, *last, *whole), carry)

    def _pulled(
        self,
        closure: _Closure,
        inputs: PyTree,
        bar: PyTree,
        sums: PyTree,
        wins: Array,
        *fixed: PyTree,
    ) -> PyTree:
        """`sums`, plus what the cotangent `bar` of a closure owes its inputs in the lanes `wins`.

        The last input is the closure's constants, and `fixed` are its further arguments.
        """
        equations = self.equations

        def only_winners(x: Array) -> Array:
            if x.size % wins.size:
                return x
            return jnp.where(wins, equations.by_lane(x), 0.0).reshape(x.shape)

        def add(sums: PyTree) -> PyTree:
            _, pull = jax.vjp(lambda *x: closure.given(x[-1])(*x[:-1], *fixed), *inputs)
            return added(sums, jax.tree.map(only_winners, pull(bar)))

        return when(wins, add, sums)


def _closures(loop: Loop) -> list[_Closure]:
    """The functions of a step apart from what they close over: the field, the next stop, each
    summary and, with events, the time of a crossing and what happens at a stop."""
    equations = loop.equations
    t, y = equations.on_clocks(equations.start), equations.y0

    def summary(follower: Follower) -> Callable[..., Array]:
        def of_step(t: Array, next_t: Array, y: Array, k: Array) -> Array:
            lanes, step = jnp.zeros(equations.block.width, y.dtype), (t, next_t, y, Stages(k, y))
            values = follower.sample(lambda share: loop.scope_within(*step, share), lanes)
            shift = follower.shift(next_t - t, values, loop.slopes_within(*step, follower))
            return follower.answer(Candidate(t, next_t - t, values, lanes, shift, lanes))

        return of_step

    events, k = loop.events, loop.stepper.start(t, y).k
    agenda, log = events.start(t, y) if events else (None, t)
    calls: list[tuple[PyTree, ...]] = [
        (lambda *args: equations.field(*args), t, equations.dynamics.split(y)),
        (lambda t, agenda: events.stop(t, agenda) if events else equations.next_stop(t), t, agenda),
        *((summary(f), t, t, y, k) for f in equations.followers),
    ]
    if events:

        def crossing(t: Array, next_t: Array, y: Array, k: Array, target: Array) -> Array:
            assert loop.crossings
            return loop.crossings.time_of(Trial(t, next_t, y, Stages(k, y)), target)

        def arrive(t: Array, y: Array, agenda: Agenda, arrived: Array) -> tuple[Array, Array]:
            y, times, _ = events.arrive(t, y, log, agenda, arrived)
            return y, times.reshape(-1, equations.block.width)

        calls += [(crossing, t, t, y, k, t)] * bool(events.surfaces) + [
            (arrive, t, y, agenda, t > 0)
        ]
    converted = (jax.closure_convert(*call) for call in calls)
    return [_Closure(function, list(values), perturbed(values)) for function, values in converted]


def _reversed(forward: _Forward, backward: _Backward) -> tuple[_Adjoint, Array]:
    """The cotangents at the start of the run, and the status with which it ended."""
    length = forward.length

    def stretch(carry: PyTree) -> PyTree:
        stack, top, end, ended, tape, adjoint = carry
        start = row_of(stack, top)
        first, is_known = start.state.turn, end != _UNKNOWN
        half = -((first - end) // (2 * length)) * length
        until = jnp.where(
            is_known, jnp.minimum(first + half, end), first + jnp.maximum(first, length)
        )
        reached, (tape, at_end) = forward.run(start, until, tape)
        found = at_end & ~is_known
        end = jnp.where(found, reached.state.turn, end)
        ended = jax.tree.map(lambda *x: jnp.where(found, *x), outcome(reached.state), ended)
        # The tape is a ring, and holds the turns since the last multiple of its length.
        is_taped = reached.state.turn == end
        low = jnp.where(is_taped, jnp.maximum((end - 1) // length * length, first), end)

        def back(count: Array, adjoint: _Adjoint) -> _Adjoint:
            turn = end - 1 - count
            taken = row_of(tape, jax.lax.rem(turn, np.int32(length)))
            return backward.step(adjoint, taken, ended[1] == turn)

        adjoint = jax.lax.fori_loop(jnp.int32(0), end - low, back, adjoint)
        next_top = jnp.where(is_taped, top - (low == first), top + 1)
        return with_row(stack, top + 1, reached), next_top, low, ended, tape, adjoint

    def outcome(state: State) -> tuple[Array, Array]:
        return state.status, jnp.array([kept.turn for kept in state.followed], state.y.dtype)

    stack = with_row(_stack_of(forward.start, _CHECKPOINTS), jnp.int32(0), forward.start)
    ended, unknown = outcome(forward.start.state), jnp.int32(_UNKNOWN)
    start = stack, jnp.int32(0), unknown, ended, forward.blank_tape, backward.start()
    *_, ended, _, adjoint = jax.lax.while_loop(lambda carry: carry[2] > 0, stretch, start)
    return adjoint, ended[0].astype(jnp.int32)


def _plus_product(rows: Array, weights: ArrayLike, terms: Array, start: int = 0) -> Array:
    """`rows` plus `weights @ terms`, from the column `start`. A weight may be one for each clock.

    It takes a row at a time, since LLVM would write out a loop over two axes number by number.
    """
    weights = jnp.asarray(weights, rows.dtype).reshape(len(rows), len(terms), -1)

    def add(i: Array, rows: Array) -> Array:
        at = (jnp.int32(i), np.int32(start), np.int32(0))[: rows.ndim]
        old = jax.lax.dynamic_slice(rows, at, (1, *terms.shape[1:]), allow_negative_indices=False)
        new = weighted(list(row_of(weights, i)), terms, old[0])
        return jax.lax.dynamic_update_slice(rows, new[None], at, allow_negative_indices=False)

    return jax.lax.fori_loop(0, len(rows), add, rows)


def _stack_of(tree: Tree, length: int) -> Tree:
    return jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), tree)
