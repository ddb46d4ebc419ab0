"""The peak of an expression within one step, and its crossing of a level.

Both are read off the quartic through five of its values. Every array is [lane].
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.support.newton import scalar_newton

# Five Gauss-Lobatto points, and the matrix that takes values there to a quartic's coefficients.
NODES = ((1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2).tolist()
_QUARTIC = np.linalg.inv(np.vander(NODES, increasing=True)).tolist()


def _terms(values: Sequence[Array]) -> list[Array]:
    rises = [value - values[0] for value in values[1:]]
    sums = ([w * rise for w, rise in zip(row[1:], rises, strict=True)] for row in _QUARTIC[1:])
    return [values[0], *(sum(terms[1:], terms[0]) for terms in sums)]


def _slope(terms: Sequence[Array]) -> list[Array]:
    return [k * term for k, term in enumerate(terms) if k]


def _horner(terms: Sequence[Array], share: Array) -> Array:
    return functools.reduce(lambda value, term: value * share + term, terms[::-1])


def may_reach(values: Sequence[Array]) -> Array:
    """A cheap upper bound: a quartic passes its highest node by under a third of their range."""
    high, low = (functools.reduce(pick, values) for pick in (jnp.maximum, jnp.minimum))
    return high + (high - low) / 2


def summit(values: Sequence[Array], rough: bool) -> tuple[Array, Array]:
    """The highest value within a step, and the share of the step at which it lies."""
    terms, highest, node = _terms(values), values[0], jnp.zeros_like(values[0])
    for share, value in zip(NODES[1:], values[1:], strict=True):
        higher = (value > highest) | jnp.isnan(value)
        node, highest = jnp.where(higher, share, node), jnp.where(higher, value, highest)
    slope = _slope(terms)
    bend = _slope(slope)

    def stationary(share: Array) -> tuple[Array, Array, Array]:
        curvature = _horner(bend, share)
        return _horner(slope, share), curvature, curvature < 0

    turning = scalar_newton(stationary, node, steps=4, within=(0.0, 1.0))
    top = _horner(terms, turning)
    better = top > highest
    if rough:
        # Across a jump the quartic overshoots, and its high terms give that away.
        better &= jnp.abs(terms[3]) + jnp.abs(terms[4]) < jnp.abs(terms[2]) / 2
    return jnp.where(better, top, highest), jnp.where(better, turning, node)


def crossing(values: Sequence[Array], highest_at: Array, level: ArrayLike) -> Array:
    """The share of a step at which it last falls below the level, or 1 if it ends above."""
    terms = _terms([value - level for value in values])
    still, above = jax.lax.stop_gradient((terms, highest_at))
    for node, value in zip(NODES, values, strict=True):
        above = jnp.where(value >= level, jnp.maximum(above, node), above)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_above = _horner(still, middle) >= 0
        return jnp.where(is_above, middle, ends[0]), jnp.where(is_above, ends[1], middle)

    root = jax.lax.fori_loop(0, 50, halve, (above, jnp.ones_like(above)))[1]
    # Bisection has no derivative. Newton steps that start at the root supply it, and stay there.
    residual = _horner(still, root)
    falls = (values[-1] < level) & (_horner(_slope(still), root) < 0)
    return scalar_newton(
        lambda x: (_horner(terms, x) - residual, _horner(_slope(terms), x), falls), root
    )
