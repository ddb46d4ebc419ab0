"""Forward derivatives of a block. Many directions of one run take a lane each."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from episim_jax.solvers.backend import Block, Problem

# From a problem to the arrays to differentiate, and anything else. All have lanes.
Function = Callable[[Problem, Block], tuple[PyTree, PyTree]]


def _sizes(leaf: Array) -> Array:
    size = jnp.abs(jax.lax.stop_gradient(leaf))
    return jnp.where(size > 1e-30, size, 1.0)


def generic_direction(point: Sequence[Array]) -> list[Array]:
    """A relative change of about 1 in every number, with weights that no model cancels."""
    direction, first = [], 0
    for leaf in point:
        count = leaf.size // leaf.shape[-1]
        weights = 1 + 0.5 * np.cos(2.4 * np.arange(first, first := first + count))
        direction.append(_sizes(leaf) * weights.reshape(*leaf.shape[:-1], 1).astype(leaf.dtype))
    return direction


def along(
    function: Function,
    problem: Problem,
    block: Block,
    moving: Sequence[int],
    direction: Sequence[Array],
) -> tuple[PyTree, PyTree, PyTree]:
    """`jax.jvp` of a block in the leaves at `moving`, with its tangent under error control."""
    leaves = jax.tree.leaves(problem)
    pairs = (jnp.broadcast_arrays(leaves[k], x) for k, x in zip(moving, direction, strict=True))
    point, direction = (list(side) for side in zip(*pairs, strict=True))
    size = jnp.zeros(1)
    for leaf, change in zip(point, jax.lax.stop_gradient(direction), strict=True):
        relative = (jnp.abs(change) / _sizes(leaf)).reshape(-1, leaf.shape[-1])
        size = jnp.maximum(size, relative.max(axis=0, initial=0.0))
    size = jnp.where(size > 0, size, 1.0)

    def moved(*point: Array) -> tuple[PyTree, PyTree]:
        return function(problem.with_leaves(moving, point), block._replace(derivatives=True))

    # `size` differs between lanes, so a leaf that they share must now be repeated in each.
    direction = [(change / size).astype(change.dtype) for change in direction]
    point = [jnp.broadcast_to(x, v.shape) for x, v in zip(point, direction, strict=True)]
    values, changes, more = jax.jvp(moved, point, direction, has_aux=True)
    return values, jax.tree.map(lambda change: change * size, changes), more


def repeated(tree: PyTree, times: int) -> PyTree:
    """Each lane this many times in a row. What the lanes share stays shared."""
    return jax.tree.map(lambda x: x if x.shape[-1] == 1 else jnp.repeat(x, times, axis=-1), tree)
