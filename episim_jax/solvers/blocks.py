"""Many parameter sets of an ordinary model in one solve.

The sets share their steps, with the worst error deciding, so every operation is a vector
instruction across them. A set that fails, or that would hold the others up, drops out.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from episim_jax.model import limits
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.jumps import Jumps, has_jumps, rounding_margin
from episim_jax.solvers.lanes import gathered, over_lanes, own, packed, product, unpacked
from episim_jax.solvers.recording import LANES, Block, Parts, Recorder, Room
from episim_jax.solvers.stepping import Status, growth, longest_step, shortest_step
from episim_jax.solvers.tolerances import tolerances
from episim_jax.solvers.xla import held

# Every so many steps, a block that at its present pace needs more steps than its patience allows
# drops the sets that set the pace, unless it is still gathering speed, as a long chain is at first.
_REVIEW = 1024
_PATIENCE = 100_000


@compiled
def solve_block(
    model: Model,
    values: Float[Array, "label lane"],
    ts: Float[Array, " solved"],
    rows: Array,
    step: ArrayLike | None,
    rtol: ArrayLike,
    atol: ArrayLike | None,
    room: Room | None = None,
    *,
    labels: tuple[str, ...],
    outputs: tuple[str, ...],
    solver: Any,
    patient: bool = False,
) -> Block:
    """The outputs of `model` with `labels` set to each column of `values`.

    `ts` and `rows` come from `window_times`. Unless `patient`, a set that needs very many steps
    ends as `STEP_LIMIT` early, to be solved again apart. Given `room`, the compartments are written
    straight into it, and the result's `saved` is its whole stack.
    """

    def solve(model: Model, plan: Outputs) -> Block:
        return _Run(model, plan, ts, step, rtol, atol, solver, patient).to_the_end(rows, room)

    return over_lanes(solve, model, values, labels, outputs)


class _State(NamedTuple):
    # Shared by the block.
    t: Array
    length: Array
    stop: Array
    row: Array
    tries: Array
    reviewed_at: Array
    alive: Array
    room: Room
    # One for each set, packed or gathered but for `running`.
    y: Parts
    carried: Any
    status: Array
    depth: Parts
    running: list[Any]


class _Run:
    """The solve of one lane."""

    def __init__(
        self,
        model: Model,
        plan: Outputs,
        ts: Array,
        step: ArrayLike | None,
        rtol: ArrayLike,
        atol: ArrayLike | None,
        solver: Any,
        patient: bool,
    ) -> None:
        from episim_jax.solvers.block_steps import steps_of
        from episim_jax.solvers.methods import method_of

        structure, self.ts, self.fixed = model.structure, ts, step is not None
        self.patient, self.shape = patient or self.fixed, structure.compartment_shape
        self.dynamics = dynamics = Dynamics(model).hoisted()
        dynamics.constants.operations = {**dynamics.constants.operations, "@": product}
        self.y0 = dynamics.initial_state()
        self.allowed = tolerances(structure, self.y0, rtol, atol)
        self.floors = packed(dynamics.split(self.allowed.floor))
        self.deepest = packed(dynamics.split(self.allowed.deepest))
        self.margin = rounding_margin(ts[0], ts[-1])
        self.longest = longest_step(structure, ts) if step is None else jnp.asarray(step, ts.dtype)
        self.jumps = Jumps(dynamics, ts[-1], self.margin) if has_jumps(structure) else None
        names = structure.compartments
        watched = structure.infected or (() if structure.switches_on_state else names)
        self.watched = [names.index(name) for name in watched if not name.startswith("#")]
        known = self.jumps.known if self.jumps else lambda t: None

        def field(t: Array, y: Parts) -> Parts:
            return dynamics.changes(dynamics.scope(t, list(y), known(t)))

        self.steps = steps_of(method_of(solver, self.fixed), field, dynamics, self.allowed)
        self.recorder = Recorder(plan, dynamics, known)

    def own(self, y: Parts) -> Parts:
        return unpacked(y, self.shape)

    def to_the_end(self, rows: Array, room: Room | None) -> Block:
        most = 2 * limits.FIXED_STEPS if self.fixed else limits.ADAPTIVE_STEPS
        last = jax.lax.while_loop(
            lambda s: s.alive & (s.row < len(self.ts)) & (s.tries < most),
            self.advance,
            self.start(room or Room(self.recorder.buffers(len(self.ts)), jnp.int32(0))),
        )
        status = _first(last.status, last.row < len(self.ts), Status.STEP_LIMIT)
        for depth in last.depth:
            status = _first(status, _highest(depth) == 3, Status.UNRESOLVED)
        saved = {name: stack[last.room.block] for name, stack in last.room.saved.items()}
        y, status = self.own(last.y), own(status)
        block = self.recorder.finish(saved, last.running, y, self.ts, rows, status)
        return block._replace(saved=last.room.saved) if room else block

    def start(self, room: Room) -> _State:
        t, y = self.ts[0], packed(self.dynamics.split(self.y0))
        sound = gathered(jnp.all(jnp.isfinite(self.y0) & (self.y0 >= -self.allowed.deepest)))
        first = self.longest if self.fixed else jnp.minimum(1e-4 * (self.ts[-1] - t), self.longest)
        return _State(
            t=t,
            length=jnp.maximum(first, self.margin),
            stop=self.next_stop(t),
            row=jnp.int32(0),
            tries=jnp.int32(0),
            reviewed_at=t,
            alive=jnp.bool_(True),
            room=room,
            y=y,
            carried=self.steps.start(t, y),
            status=jnp.where(sound, float(Status.OK), float(Status.BAD_INPUT)).astype(t.dtype),
            depth=[(jnp.abs(y[k]) > self.floors[k]).astype(t.dtype) for k in self.watched],
            running=self.recorder.start(t, self.own(y)),
        )

    def next_stop(self, t: Array) -> Array:
        if self.jumps is None:
            return self.ts[-1]
        jump = self.jumps.after(t)
        jump = jax.lax.pmin(jnp.where(jump > t, jump, jnp.inf), LANES)
        return jnp.clip(jump - self.margin, t, self.ts[-1])

    def advance(self, s: _State) -> _State:
        next_t = jnp.minimum(s.t + s.length, s.stop)
        taken, arrives = next_t - s.t, next_t >= s.stop
        step = self.steps.step(s.t, next_t, s.y, s.carried)
        share = jnp.where(s.status == 0, self.error_share(s.y, step.y, step.error), -1.0)
        worst = _from_bits(jnp.max(_bits(share)))
        tries, reviewed_at = s.tries + 1, s.reviewed_at

        if self.fixed:
            keep, length = jnp.bool_(True), s.length
            status = _first(s.status, share == jnp.inf, Status.STALLED)
        else:
            keep = worst <= 1
            length = taken * growth(jnp.maximum(worst, 0.0), self.steps.order)
            length = jnp.where(keep & arrives, s.length, jnp.minimum(length, self.longest))
            stalled = length < shortest_step(s.t, self.margin)
            status = _first(s.status, stalled & (share >= worst), Status.STALLED)
            length = jnp.where(stalled, 1e-6 * (self.ts[-1] - self.ts[0]) + self.margin, length)
        if not self.patient:
            due, covered = tries % _REVIEW == 0, s.t - reviewed_at
            steady = covered <= 2 * (reviewed_at - self.ts[0])
            slow = due & steady & ((self.ts[-1] - s.t) * _REVIEW > _PATIENCE * covered)
            status = _first(
                status, slow & (share > jnp.maximum(worst / 30, 1e-4)), Status.STEP_LIMIT
            )
            reviewed_at = jnp.where(due, s.t, reviewed_at)
        status = _first(status, keep & self.is_negative(step.y), Status.NEGATIVE)

        def save(carry: tuple[Array, Room]) -> tuple[Array, Room]:
            row, room = carry
            part = jnp.where(taken > 0, (self.ts[row] - s.t) / taken, 0.0)
            return row + 1, self.recorder.save(room, row, step.within(part))

        def due_to_save(carry: tuple[Array, Room]) -> Array:
            return keep & (carry[0] < len(self.ts)) & (self.ts[carry[0]] <= next_t)

        if self.recorder.kept:
            row, room = jax.lax.while_loop(due_to_save, save, (s.row, s.room))
        else:
            row, room = jnp.where(keep & (next_t >= self.ts[-1]), len(self.ts), s.row), s.room

        t, stop = jnp.where(keep, next_t, s.t), s.stop
        # XLA copies the state unless it sees that the saving, which reads it, comes first.
        moves = keep & (row >= 0)
        y, carried = jax.tree.map(
            lambda new, old: jnp.where(moves, new, old),
            (list(step.y), step.carried),
            (s.y, s.carried),
        )
        if self.jumps is not None:
            past = jnp.minimum(t + 2 * self.margin, self.ts[-1])
            t, stop, carried = jax.lax.cond(
                keep & arrives,
                lambda: (past, self.next_stop(past), self.steps.start(past, y)),
                lambda: (t, stop, carried),
            )
        return _State(
            t=t,
            length=length,
            stop=stop,
            row=row,
            tries=tries,
            reviewed_at=reviewed_at,
            alive=worst >= 0,
            room=room,
            y=y,
            carried=carried,
            status=status,
            depth=[
                _deeper(depth, jnp.abs(y[k]), self.floors[k])
                for depth, k in zip(s.depth, self.watched, strict=True)
            ],
            running=self.recorder.follow(
                s.running, s.t, taken, lambda x: self.own(step.within(x)), keep
            ),
        )

    def error_share(self, y: Parts, next_y: Parts, error: Parts) -> Array:
        """The largest error as a share of its tolerance; infinite if anything is not finite."""
        shares = []
        for a, b, e, floor in zip(y, next_y, error, self.floors, strict=True):
            size = _from_bits(jnp.maximum(_bits(jnp.abs(a)), _bits(jnp.abs(b))))
            # The product by zero turns an infinite value into NaN, whose bits are the largest.
            shares.append(_bits(jnp.abs((e + 0 * b) / (floor + self.allowed.rtol * size))))
        share = _from_bits(_highest(functools.reduce(jnp.maximum, shares)))
        return jnp.where(jnp.isnan(share), jnp.inf, share)

    def is_negative(self, y: Parts) -> Array:
        """Whether some compartment of a set lies too far below zero."""
        excesses = (_bits(-deep - part) for part, deep in zip(y, self.deepest, strict=True))
        return _highest(functools.reduce(jnp.maximum, excesses)) > 0


def _bits(x: Array) -> Array:
    """Integers with the sign of `x`, in its order where that is positive.

    Unlike a maximum or a test of floats, those of integers always run on vector instructions.
    """
    return jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")


def _from_bits(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, f"float{8 * bits.dtype.itemsize}")


def _highest(x: Array) -> Array:
    """The largest over the strata of each set."""
    if len(x) == (lanes := jax.lax.axis_size(LANES)):
        return x
    # With two readers, `x` is computed in a loop of its own, on vector instructions.
    x, half = held(x), (len(x) // lanes + 1) // 2 * lanes
    return jnp.maximum(x[:half], x[-half:]).reshape(-1, lanes).max(axis=0)


def _first(status: Array, happened: Array, cause: Status) -> Array:
    """The status with this cause, unless the set had already ended."""
    return jnp.where((status == 0) & happened, float(cause), status)


def _deeper(depth: Array, size: Array, floor: Array) -> Array:
    """1 once resolved, 2 once sunk below the tolerance since, and 3 once back from there."""
    sunk = jnp.where(depth == 1, 2.0, depth)
    risen = jnp.where(depth < 2, 1.0, 3.0)
    return jnp.where(size < floor, sunk, jnp.where(size > 1e3 * floor, risen, depth))
