"""Summaries that are gathered step by step, so that they see all of a run between its outputs.

Across one step an expression is stood in for by the quartic through five of its values. Each kind
of summary keeps the step that matters most to it so far, and reads its answer off that at the end.
Every array is [lane].
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Expression
from episim_jax.model.structure import Structure
from episim_jax.outputs.plan import Quantity, is_rough

# Five Gauss-Lobatto points, and the matrix that takes values there to a quartic's coefficients.
_NODES = ((1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2).tolist()
_QUARTIC = np.linalg.inv(np.vander(_NODES, increasing=True)).tolist()

# From a share of a step to the first and second derivatives of an expression in time.
Slopes = Callable[[Array], tuple[Array, Array]]


class Candidate(NamedTuple):
    """A step as a summary sees it: the values at the nodes, and the highest between them.

    `shift` corrects the time of that peak. `turn` is the solver's own number for the step, which
    lets an adjoint find it again.
    """

    t: Array
    length: Array
    values: Sequence[Array]
    top: Array
    shift: Array
    turn: Array


class Follower:
    """Follows one summary through a block of runs."""

    def __init__(self, quantity: Quantity, structure: Structure, constants: Scope) -> None:
        self.of: Expression = quantity.of
        self.kind, self.level = quantity.kind, constants(quantity.level)
        self.rough = is_rough(structure, quantity.of)

    def start(self, lanes: Array) -> Candidate:
        """What is kept before any step. `lanes` is an array of zeros."""
        return Candidate(lanes, lanes, [lanes] * len(_NODES), lanes - jnp.inf, lanes, lanes - 1)

    def sample(self, scope_at: Callable[[float], Scope], lanes: Array) -> list[Array]:
        """The values at the nodes of a step, given the names at each share of it."""
        return [lanes + scope_at(node)(self.of) for node in _NODES]

    def may_win(self, kept: Candidate, values: Sequence[Array]) -> Array:
        """A cheap test that holds wherever this step could replace the one kept."""
        high, low = (functools.reduce(pick, values) for pick in (jnp.maximum, jnp.minimum))
        # A quartic passes its highest node by under a third of their range.
        return ~(high + (high - low) / 2 < (self.level if self.kind == "time_below" else kept.top))

    def follow(
        self,
        kept: Candidate,
        t: Array,
        length: Array,
        values: Sequence[Array],
        counts: ArrayLike = True,
        turn: ArrayLike = 0,
        slopes: Slopes | None = None,
    ) -> Candidate:
        """What is kept after one more step, in the lanes where that step `counts`."""
        top, _ = _summit(jax.lax.stop_gradient(values), self.rough)
        wins = top >= self.level if self.kind == "time_below" else (top > kept.top) | jnp.isnan(top)
        shift = self.shift(length, values, slopes)
        new = Candidate(t, length, list(values), top, shift, jnp.asarray(turn, top.dtype))
        return jax.tree.map(lambda new, old: jnp.where(counts & wins, new, old), new, kept)

    def shift(self, length: Array, values: Sequence[Array], slopes: Slopes | None) -> Array:
        """A Newton step for the time of a smooth peak, on the slopes that the model itself gives.

        The quartic places the peak well. But the derivative of that place rests on the quartic's
        curvature, which is right to only four digits or so.
        """
        if slopes is None or self.kind != "peak_time":
            return jnp.zeros_like(values[0])
        slope, curvature = slopes(_summit(values, self.rough)[1])
        is_smooth = jnp.abs(slope) < -0.01 * length * curvature
        return jnp.where(is_smooth, -slope, 0.0) / jnp.where(is_smooth, curvature, 1.0)

    def answer(self, kept: Candidate) -> Array:
        """The summary. `time_below` is minus infinity where the level was never reached."""
        top, summit = _summit(kept.values, self.rough)
        if self.kind == "time_below":
            share = _crossing(kept.values, summit, self.level)
            return jnp.where(kept.turn < 0, -jnp.inf, kept.t + share * kept.length)
        if self.kind == "peak":
            return jnp.where(kept.turn < 0, -jnp.inf, top)
        return jnp.where(jnp.isnan(top), jnp.nan, kept.t + summit * kept.length + kept.shift)


def _terms(values: Sequence[Array]) -> list[Array]:
    rises = [value - values[0] for value in values[1:]]
    sums = ([w * rise for w, rise in zip(row[1:], rises, strict=True)] for row in _QUARTIC[1:])
    return [values[0], *(sum(terms[1:], terms[0]) for terms in sums)]


def _slope(terms: Sequence[Array]) -> list[Array]:
    return [k * term for k, term in enumerate(terms) if k]


def _horner(terms: Sequence[Array], share: Array) -> Array:
    return functools.reduce(lambda value, term: value * share + term, terms[::-1])


def _summit(values: Sequence[Array], rough: bool) -> tuple[Array, Array]:
    """The highest value within a step, and the share of the step at which it lies."""
    terms, highest, node = _terms(values), values[0], jnp.zeros_like(values[0])
    for share, value in zip(_NODES[1:], values[1:], strict=True):
        higher = (value > highest) | jnp.isnan(value)
        node, highest = jnp.where(higher, share, node), jnp.where(higher, value, highest)
    slope = _slope(terms)
    bend = _slope(slope)

    def newton(_: Array, share: Array) -> Array:
        curvature = _horner(bend, share)
        moved = share - _horner(slope, share) / jnp.where(curvature < 0, curvature, -1.0)
        moved = jnp.where(moved < 0, 0.0, jnp.where(moved > 1, 1.0, moved))
        return jnp.where(curvature < 0, moved, share)

    summit = jax.lax.fori_loop(0, 4, newton, node)
    top = _horner(terms, summit)
    better = top > highest
    if rough:
        # Across a jump the quartic overshoots, and its high terms give that away.
        better &= jnp.abs(terms[3]) + jnp.abs(terms[4]) < jnp.abs(terms[2]) / 2
    return jnp.where(better, top, highest), jnp.where(better, summit, node)


def _crossing(values: Sequence[Array], summit: Array, level: ArrayLike) -> Array:
    """The share of a step at which it last falls below the level, or 1 if it ends above."""
    terms = _terms([value - level for value in values])
    still, above = jax.lax.stop_gradient((terms, summit))
    for node, value in zip(_NODES, values, strict=True):
        above = jnp.where(value >= level, jnp.maximum(above, node), above)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_above = _horner(still, middle) >= 0
        return jnp.where(is_above, middle, ends[0]), jnp.where(is_above, ends[1], middle)

    share = root = jax.lax.fori_loop(0, 50, halve, (above, jnp.ones_like(above)))[1]
    # Bisection has no derivative. Newton steps that start at the root supply it, and stay there.
    residual = _horner(still, root)
    falls = (values[-1] < level) & (_horner(_slope(still), root) < 0)
    for _ in range(2):
        slope = jnp.where(falls, _horner(_slope(terms), share), 1.0)
        share = share - jnp.where(falls, _horner(terms, share) - residual, 0.0) / slope
    return share
