"""Loops and indexing in the forms that XLA compiles without copies."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jaxtyping import Array, ArrayLike

Tree = TypeVar("Tree")


def when(
    condition: Array, change: Callable[[Tree], Tree], state: Tree, always: bool = False
) -> Tree:
    """`change(state)` if the condition holds in any lane. It must leave the other lanes alone.

    This is a loop of at most one turn, because `lax.cond` would copy the state that it skips.
    """
    if always:
        return change(state)
    start: tuple[ArrayLike, Tree] = condition.any(), state
    return jax.lax.while_loop(lambda x: x[0], lambda x: (False, change(x[1])), start)[1]


def row_of(stack: Tree, row: ArrayLike) -> Tree:
    """One row of each array. A row past the end gives the last."""

    def take(x: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(x, row, 0, False, allow_negative_indices=False)

    return jax.tree.map(take, stack)


def with_row(stack: Tree, row: ArrayLike, values: Tree) -> Tree:
    """The arrays with one row of each written over."""

    def put(rows: Array, x: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, x, row, 0, allow_negative_indices=False)

    return jax.tree.map(put, stack, values)
