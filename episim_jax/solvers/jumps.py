"""The times at which a model's rates jump or bend, so that no solver steps over one.

A switch is a comparison, rounding, remainder, `abs`, `min` or `max` of time and parameters.
Where it is linear in `t` its time has a closed form. Any other is found by bisection with
interval arithmetic, which cannot miss a pulse however short. Both times carry their gradient.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.expressions import operations
from episim_jax.expressions.intervals import Interval, IntervalAlgebra
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    COMPARISONS,
    KINKS,
    ROUNDINGS,
    Apply,
    Expression,
    Number,
    PythonCall,
    apply,
)
from episim_jax.model.structure import Structure, Test, Varies
from episim_jax.solvers.lanes import IN_LANES, Lanes

_SEARCH_LIMIT = 2_000
_INTERVALS = IntervalAlgebra(jnp, IN_LANES, lane_axes=1)


class Switch(NamedTuple):
    """`node` changes branch where `gap` changes sign or, if `rounds`, passes a whole number."""

    node: Apply
    gap: Expression
    rounds: bool = False

    @property
    def branch(self) -> Expression:
        """An expression that is constant exactly while `node` stays on one branch."""
        if self.rounds:
            return apply("ceil" if self.node.op == "ceil" else "floor", self.gap)
        if self.node.op in COMPARISONS:
            return self.node
        return apply("<", self.gap, Number(0.0))


@functools.lru_cache(maxsize=64)
def switches(structure: Structure) -> tuple[tuple[Switch, ...], tuple[Switch, ...]]:
    """The switches that are linear in time, and the others. Inner ones come first."""

    def keeps_linear(node: Apply | PythonCall, linear: Test) -> bool:
        fixed = [not structure.varies(arg) for arg in node.args]
        if not isinstance(node, Apply) or not all(
            f or linear(x) for f, x in zip(fixed, node.args, strict=True)
        ):
            return False
        return node.op in ("+", "neg") or {"*": any(fixed), "/": fixed[-1]}.get(node.op, False)

    linear = structure.test_of(keeps_linear)
    found: list[Switch] = []
    for node in dict.fromkeys(structure.parts(structure.rates)):
        if isinstance(node, Apply) and structure.varies(node) is Varies.WITH_TIME:
            found += _switches_of(node)
    is_linear = [not s.rounds and (linear(s.gap) or not structure.varies(s.gap)) for s in found]
    return (
        tuple(s for s, straight in zip(found, is_linear, strict=True) if straight),
        tuple(s for s, straight in zip(found, is_linear, strict=True) if not straight),
    )


def _switches_of(node: Apply) -> list[Switch]:
    if node.op in ROUNDINGS:
        return [Switch(node, node.args[0], rounds=True)]
    if node.op == "%":
        return [Switch(node, apply("/", *node.args), rounds=True)]
    if node.op == "abs":
        return [Switch(node, node.args[0])]
    if node.op in COMPARISONS | KINKS:
        pairs = ((a, b) for k, a in enumerate(node.args) for b in node.args[k + 1 :])
        return [Switch(node, apply("+", a, apply("neg", b))) for a, b in pairs]
    return []


def has_jumps(structure: Structure) -> bool:
    """Whether the solver has any time to stop at."""
    return bool(structure.tables) or any(switches(structure))


def timing_names(structure: Structure) -> set[str]:
    """The names whose values decide when a rate jumps or bends."""
    return set(structure.needed(switch.gap for kind in switches(structure) for switch in kind))


def rounding_margin(t0: ArrayLike, t1: ArrayLike) -> Array:
    """A time too short to matter in a run from `t0` to `t1`, yet longer than rounding error."""
    reach = jax.lax.stop_gradient(jnp.maximum(jnp.abs(t0), jnp.abs(t1)))
    return 8 * jnp.finfo(reach.dtype).eps * jnp.where(reach > 0, reach, 1.0)


class Jumps:
    """A model's switches in a block of runs that end at `end`. Steps keep `margin` clear of each.

    Each switch acts a few margins early, by its own amount. Two that fall on the same day are
    thereby met one after the other, and each gets its own share of the gradient. So many are
    `staggered`; `exact` has the times without that. `lanes` is 1 if every run of the block jumps at
    the same times.
    """

    def __init__(self, dynamics: Lanes, end: Array, margin: Array) -> None:
        self.dynamics, self.end, self.margin = dynamics, end, margin
        linear, self.searched = switches(dynamics.structure)
        self.sides: dict[Expression, tuple[Array, Array, Array]] = {}
        times = [jnp.asarray(table.times)[:, None] for _, table in dynamics.structure.tables]
        exact = list(times)
        rank, zero = 1 + len(self.searched), jnp.zeros_like(margin)
        for switch in linear:
            gap, slope = self._gap(switch, zero)
            count = gap.size // gap.shape[-1]
            lead = 4 * margin * (rank + np.arange(count).reshape(*gap.shape[:-1], 1))
            moves, rank = slope != 0, rank + count
            time = jnp.where(moves, -gap / jnp.where(moves, slope, 1.0) - lead, jnp.inf)
            times.append(time)
            exact.append(time + lead)
            if switch.node.op in COMPARISONS:
                test = operations.JAX[switch.node.op]
                before = test(jnp.where(moves, -slope, gap), 0.0)
                self.sides[switch.node] = time, before, test(slope, 0.0)
        self.times, self.exact = (_stacked([*x, zero + jnp.inf]) for x in (times, exact))
        self.staggered = rank - 1
        gaps = (dynamics.clock(zero)(switch.gap) for switch in self.searched)
        self.lanes = max(x.shape[-1] for x in (self.times, *gaps))

    def _gap(self, switch: Switch, t: Array) -> tuple[Array, Array]:
        def gap(t: Array) -> Array:
            return jnp.asarray(self.dynamics.clock(t)(switch.gap), dtype=float)

        return jax.jvp(gap, (t,), (jnp.ones_like(t),))

    def _lead(self, rank: int) -> Array:
        return 4 * self.margin * (1 + rank)

    def known(self, t: ArrayLike) -> dict[Expression, Array]:
        """The value of each switch at `t`, to hand to `Dynamics`."""
        known = {
            n: jnp.where(t >= at, after, before) for n, (at, before, after) in self.sides.items()
        }
        for rank, switch in enumerate(self.searched):
            if switch.node.op not in KINKS:
                known[switch.node] = self.dynamics.clock(t + self._lead(rank), known)(switch.node)
        return known

    def after(self, t: Array) -> Array:
        """Each lane's first jump later than `t`, or infinity. It has no derivative in `t`."""
        t = jnp.broadcast_to(jax.lax.stop_gradient(t), max(t.size, self.lanes))
        first = jnp.min(jnp.where(self.times > t, self.times, jnp.inf), axis=0)
        return self._search(t, first) if self.searched else first

    def _search(self, t: Array, limit: Array) -> Array:
        frozen, dynamics = jax.lax.stop_gradient, self.dynamics
        still = Jumps(Lanes(frozen(dynamics.model), dynamics.width), frozen(self.end), self.margin)
        stop = frozen(jnp.minimum(limit - self.margin, self.end + self.margin))

        def unfinished(low: Array, found: Array) -> Array:
            return (found < 0) & (low < stop)

        def advance(state: tuple[Array, ...]) -> PyTree:
            low, width, found, count = state
            high = jnp.minimum(low + width, stop)
            changes = still._changing(low, high)
            clear, narrow = ~changes.any(axis=0), high - low <= self.margin / 2
            after = (
                jnp.where(clear, high, low),
                jnp.where(clear, 2.0, 0.5) * (high - low),
                jnp.where(~clear & narrow, jnp.argmax(changes, axis=0), -1).astype(found.dtype),
            )
            going = unfinished(low, found)
            return *(jnp.where(going, *pair) for pair in zip(after, state, strict=False)), count + 1

        low, width, found, _ = jax.lax.while_loop(
            lambda state: unfinished(state[0], state[2]).any() & (state[3] < _SEARCH_LIMIT),
            advance,
            (t, stop - t, jnp.full(t.shape, -1, jnp.int32), jnp.int32(0)),
        )
        # A search that runs out of turns stops the solver where it got to, and goes on from there.
        time = low + jnp.where(found >= 0, width, 0.0)
        gaps = [self._gap(s, time + self._lead(rank)) for rank, s in enumerate(self.searched)]
        gap, slope = (_stacked(part) for part in zip(*gaps, strict=True))
        crosses = (np.arange(len(gap))[:, None] == found) & (slope != 0) & jnp.isfinite(gap)
        shift = jnp.where(crosses, gap - frozen(gap), 0.0) / frozen(jnp.where(crosses, slope, 1.0))
        return jnp.where((found >= 0) | (low < stop), time - shift.sum(axis=0), limit)

    def _changing(self, low: Array, high: Array) -> Array:
        """For each element of each searched switch, whether it may change from `low` to `high`."""
        known: dict[Expression, PyTree] = {
            node: jnp.where(low >= at, after, before)
            for node, (at, before, after) in self.sides.items()
        }
        changing = []
        for rank, switch in enumerate(self.searched):
            scope = self._bounds(low + self._lead(rank), high + self._lead(rank), known)
            branch = _INTERVALS.interval(scope(switch.branch))
            changing.append(jnp.less(*branch))
            if switch.node.op not in KINKS:
                known[switch.node] = scope(switch.node)
        return _stacked(changing)

    def _bounds(self, low: Array, high: Array, known: dict[Expression, PyTree]) -> Scope:
        dynamics, structure = self.dynamics, self.dynamics.structure
        hull, interval = _INTERVALS.hull, _INTERVALS.interval

        def by_ends(function: Callable[..., Array]) -> Callable[..., Interval]:
            # A Python rate is opaque, so it is taken to be monotonic between the two times.
            return lambda *xs: hull(*(function(*(interval(x)[k] for x in xs)) for k in (0, 1)))

        functions = {key: by_ends(rate) for key, rate in dynamics.constants.functions.items()}
        values = dict(dynamics.constants.values)
        scope = Scope(values, Interval(low, high), functions, known, _INTERVALS.operations)
        for name in structure.table_of:
            values[name] = hull(dynamics.table_at(name, low), dynamics.table_at(name, high))
        for name, node in structure.derived:
            if structure.variation[name] is Varies.WITH_TIME:
                values[name] = scope(node)
        return scope


def _stacked(arrays: Sequence[Array]) -> Array:
    """Every element of these arrays as a row of lanes."""
    lanes = max(array.shape[-1] for array in arrays)
    rows = (array.reshape(-1, array.shape[-1]) for array in arrays)
    return jnp.concatenate([jnp.broadcast_to(row, (len(row), lanes)) for row in rows])


@functools.lru_cache(maxsize=64)
def drifts(structure: Structure) -> bool:
    """Whether a rate changes smoothly with time, so that a long step could miss a bump in it."""

    def is_smooth(node: Apply | PythonCall, test: Test) -> bool:
        flat = isinstance(node, Apply) and node.op in COMPARISONS | ROUNDINGS
        return not flat and any(map(test, node.args))

    return any(map(structure.test_of(is_smooth), structure.rates))


def longest_step(structure: Structure, ts: Array) -> Array:
    """A rate that follows the clock can have a bump which a quiet state gives no warning of."""
    span = jax.lax.stop_gradient(ts[-1] - ts[0])
    if not drifts(structure):
        return jnp.full_like(span, jnp.inf)
    return jnp.where(span > 0, span / min(max(len(ts) - 1, 200), 100_000), jnp.inf)
