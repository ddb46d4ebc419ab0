"""What a block keeps of each run: the saved compartments, and summaries gathered step by step.

Everything here is written for one parameter set, and runs under `vmap` over the axis `LANES`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.model.dynamics import Dynamics, Known
from episim_jax.model.expression import Element, Expression, Name
from episim_jax.model.outputs import SUMMARIES, Outputs, Quantity, is_rough

LANES = "lanes"

Parts = Sequence[Array]
# The compartments at a share from 0 to 1 of the way through a step.
Within = Callable[[ArrayLike], Parts]

# Five Gauss-Lobatto points, and the matrix that takes values there to a quartic's coefficients.
_NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
_QUARTIC = np.linalg.inv(np.vander(_NODES, increasing=True))


class Block(NamedTuple):
    """The results of a block, each with the parameter sets on its last axis.

    `saved` holds packed compartments over the solved times, `series` the outputs that are more
    than a compartment, and `quantities` the summaries. A set whose `status` is not 0 has no result.
    """

    saved: dict[str, Array]
    series: dict[str, Array]
    quantities: dict[str, Array]
    status: Array


class Room(NamedTuple):
    """The `saved` compartments of a stack of blocks, and which of them is being solved."""

    saved: dict[str, Array]
    block: Array


def is_plain(plan: Outputs, node: Expression) -> bool:
    """Whether an output is a compartment as it stands, which `Block.saved` already holds."""
    return isinstance(node, Name | Element) and node.name in plan.structure.compartments


def series_in(block: Block, plan: Outputs, rows: Any) -> list[Any]:
    """The series of a block or a stack of them, in order, at `rows` of its times.

    Each array is [..., time, series, lane]. Strata that follow each other share one.
    """
    found: list[Any] = []
    spans: list[tuple[str, int, int]] = []
    for label, node in plan.series:
        if not (isinstance(node, Name | Element) and is_plain(plan, node)):
            spans.append((label, 0, 0))
            continue
        first = stratum = node.positions[0] if isinstance(node, Element) else 0
        if stratum and spans and spans[-1][::2] == (node.name, stratum):
            first = spans.pop()[1]
        spans.append((node.name, first, stratum + 1))
    for name, first, end in spans:
        if end:
            whole = block.saved[name]
            whole = whole.reshape(*whole.shape[:-1], -1, block.status.shape[-1])
            found.append(whole[..., first:end, :][..., rows, :, :])
        else:
            found.append(block.series[name][..., None, :])
    return found


class Recorder:
    """Gathers the outputs of `plan` from a run of its counting model.

    A solver fills a `Room` of `buffers` through `save`, folds `follow` over its steps from
    `start`, and hands its block of both to `finish`. It may skip `follow` if `followed` is empty.
    """

    def __init__(
        self, plan: Outputs, dynamics: Dynamics, known: Callable[[Array], Known] = lambda t: None
    ) -> None:
        self.plan, self.dynamics, self.known = plan, dynamics, known
        structure = plan.structure
        summaries = [quantity for quantity in plan.quantities if quantity.kind in SUMMARIES]
        self.discrete = [q for q in summaries if plan.reads_increments(q.of)]
        self.finals = [q for q in summaries if q.kind == "final" and q not in self.discrete]
        self.followed = [q for q in summaries if q not in self.discrete + self.finals]
        over_time = [*(node for _, node in plan.series), *(q.of for q in self.discrete)]
        needed = structure.needed(over_time) | {i.counter for i in plan.increments}
        self.kept = {name: k for k, name in enumerate(structure.compartments) if name in needed}

    def buffers(self, times: int) -> dict[str, Array]:
        """Room for the kept compartments, packed, at this many times of one block."""
        size = math.prod(self.plan.structure.compartment_shape) * jax.lax.axis_size(LANES)
        return {name: jnp.zeros((1, times, size)) for name in self.kept}

    def save(self, room: Room, row: Array, y: Parts) -> Room:
        """Write one time, from the packed compartments."""
        at = room.block, row, jnp.zeros_like(row)
        saved = {
            name: jax.lax.dynamic_update_slice(room.saved[name], y[k][None, None], at)
            for name, k in self.kept.items()
        }
        return room._replace(saved=saved)

    def _values(self, nodes: Sequence[Expression], t: Array, y: Parts) -> list[Array]:
        scope = self.dynamics.scope(t, list(y), self.known(t))
        return [jnp.asarray(scope(node), dtype=float) for node in nodes]

    def start(self, t: Array, y: Parts) -> list[Any]:
        """The running summaries at the start of a run."""
        values = self._values([quantity.of for quantity in self.followed], t, y)
        zero = jnp.zeros_like(t)
        return [
            _Crossing(t, zero, zero, [zero] * 5) if q.kind == "time_below" else _Peak(x, t)
            for q, x in zip(self.followed, values, strict=True)
        ]

    def follow(
        self, running: list[Any], t: Array, length: Array, within: Within, keep: ArrayLike = True
    ) -> list[Any]:
        """The running summaries after a step from `t`, which counts only if `keep`."""
        nodes = list(dict.fromkeys(quantity.of for quantity in self.followed))
        if not nodes:
            return running
        rows = [self._values(nodes, t + float(s) * length, within(float(s))) for s in _NODES]
        curves = {
            node: _curve([row[k] for row in rows], is_rough(self.plan.structure, node))
            for k, node in enumerate(nodes)
        }
        updated = []
        for quantity, before in zip(self.followed, running, strict=True):
            curve = curves[quantity.of]
            after: Any
            if quantity.kind == "time_below":
                level = self.dynamics.constants(quantity.level)
                last = curve.summit
                for node, value in zip(_NODES, curve.values, strict=True):
                    last = jnp.where(value >= level, jnp.maximum(last, float(node)), last)
                news, after = curve.top >= level, _Crossing(t, length, last, curve.terms)
            else:
                news = (curve.top > before.value) | jnp.isnan(curve.top)
                after = _Peak(curve.top, t + curve.summit * length)
            updated.append(jax.tree.map(_chooser(keep & news), after, before))
        return updated

    def finish(
        self,
        buffers: dict[str, Array],
        running: list[Any],
        y: Parts,
        ts: Array,
        rows: Array,
        status: Array,
    ) -> Block:
        """The block's results, from the compartments `y` at the last of the solved times `ts`."""
        ended = self.finals + self.followed
        last = dict(zip(ended, self._values([q.of for q in ended], ts[-1], y), strict=True))
        found = {quantity.name: last[quantity] for quantity in self.finals}
        for quantity, state in zip(self.followed, running, strict=True):
            if quantity.kind == "time_below":
                level = self.dynamics.constants(quantity.level)
                found[quantity.name] = jnp.where(last[quantity] < level, state.time(level), jnp.nan)
            else:
                at = jnp.where(jnp.isnan(state.value), jnp.nan, state.t)
                found[quantity.name] = state.value if quantity.kind == "peak" else at
        computed = {label: n for label, n in self.plan.series if not is_plain(self.plan, n)}
        nodes = [*computed.values(), *(quantity.of for quantity in self.discrete)]
        values = self._over_time(nodes, buffers, ts, rows) if nodes else []
        for quantity, series in zip(self.discrete, values[len(computed) :], strict=True):
            found[quantity.name] = self._of_counts(quantity, ts[rows[0]], series)
        return Block(buffers, dict(zip(computed, values, strict=False)), found, status)

    def _over_time(
        self, nodes: Sequence[Expression], buffers: dict[str, Array], ts: Array, rows: Array
    ) -> list[Array]:
        structure, lane = self.plan.structure, jax.lax.axis_index(LANES)
        shape = (len(ts), *structure.compartment_shape, -1)
        own = {name: buffer.reshape(shape)[..., lane][rows] for name, buffer in buffers.items()}
        absent = jnp.zeros(structure.compartment_shape)

        def at(t: Array, saved: dict[str, Array]) -> list[Array]:
            parts = [saved[name][0] if name in saved else absent for name in structure.compartments]
            scope = self.dynamics.scope(t, parts)
            for k, increment in enumerate(self.plan.increments, start=1):
                counted = saved[increment.counter]
                scope.values[increment.name] = counted[0] - counted[k]
            return [jnp.asarray(scope(node), dtype=float) for node in nodes]

        return jax.vmap(at, in_axes=(0, 1))(ts[rows[0]], own)

    def _of_counts(self, quantity: Quantity, ts: Array, x: Array) -> Array:
        """A summary of counts per interval, which exist only at the output times."""
        if quantity.kind == "time_below":
            above = x >= self.dynamics.constants(quantity.level)
            following = jnp.append(ts[1:], jnp.nan)
            return jnp.where(above.any(), following[len(ts) - 1 - above[::-1].argmax()], ts[0])
        summaries = {"peak": x.max(), "peak_time": ts[x.argmax()], "final": x[-1], "total": x.sum()}
        return summaries[quantity.kind]


def _chooser(condition: Array) -> Callable[[Array, Array], Array]:
    return lambda yes, no: jnp.where(condition, yes, no)


def _horner(terms: Sequence[Array], share: Array) -> Array:
    value = terms[-1]
    for term in terms[-2::-1]:
        value = value * share + term
    return value


class _Peak(NamedTuple):
    value: Array
    t: Array


class _Crossing(NamedTuple):
    """The latest step that reached the level, and the last share of it known to be above."""

    t: Array
    length: Array
    above: Array
    terms: list[Array]

    def time(self, level: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            still = _horner(self.terms, middle) >= level
            return jnp.where(still, middle, ends[0]), jnp.where(still, ends[1], middle)

        _, share = jax.lax.fori_loop(0, 50, halve, (self.above, jnp.ones_like(self.above)))
        return self.t + share * self.length


class _Curve(NamedTuple):
    """An output across one step: its values at the nodes, their quartic, and its highest point."""

    values: list[Array]
    terms: list[Array]
    top: Array
    summit: Array


def _curve(values: list[Array], rough: bool) -> _Curve:
    rises = [value - values[0] for value in values[1:]]
    terms: list[Any] = [values[0]]
    terms += [
        sum(float(w) * r for w, r in zip(row[1:], rises, strict=True)) for row in _QUARTIC[1:]
    ]
    highest, node = values[0], jnp.zeros_like(values[0])
    for share, value in zip(_NODES[1:], values[1:], strict=True):
        node, highest = jnp.where(value > highest, float(share), node), jnp.maximum(value, highest)
    slope = [k * term for k, term in enumerate(terms)][1:]
    bend = [k * term for k, term in enumerate(slope)][1:]
    summit = node
    for _ in range(3):
        curvature = _horner(bend, summit)
        newton = jnp.clip(summit - _horner(slope, summit) / curvature, 0.0, 1.0)
        summit = jnp.where(curvature < 0, newton, summit)
    top = _horner(terms, summit)
    better = top > highest
    if rough:
        # Across a jump the quartic overshoots, and its high terms give that away.
        better &= jnp.abs(terms[3]) + jnp.abs(terms[4]) < jnp.abs(terms[2]) / 2
    return _Curve(values, terms, jnp.where(better, top, highest), jnp.where(better, summit, node))
