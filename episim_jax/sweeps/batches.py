"""Several blocks in one compiled call, since a call costs as much as a small block."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.model.model import Model
from episim_jax.solvers.blocks import solve_block
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.recording import Block


def in_blocks(rows: np.ndarray, width: int, depth: int) -> Float[np.ndarray, "block label lane"]:
    """`depth` blocks of `width` samples, the last sample repeated to fill them."""
    filled = rows[np.minimum(np.arange(width * depth), len(rows) - 1)]
    return np.ascontiguousarray(filled.reshape(depth, width, rows.shape[1]).mT)


@compiled
def solve_batch(
    model: Model,
    values: Float[np.ndarray, "block label lane"],
    count: Any,
    arrays: tuple[Any, ...],
    *,
    options: tuple[tuple[str, Any], ...],
) -> Block:
    """The first `count` blocks as one, with its axes turned round: samples first and time last.

    `arrays` and `options` are the other arguments of `solve_block`.
    """
    solve: Callable[..., Block] = solve_block
    if model.structure.orders:
        from episim_jax.solvers.fractional.blocks import solve_fractional_block as solve

    def block(k: Any) -> Block:
        return jax.tree.map(jnp.transpose, solve(model, values[k], *arrays, **dict(options)))

    def add(k: Array, batch: Block) -> Block:
        return jax.tree.map(lambda whole, part: whole.at[k].set(part), batch, block(k))

    if len(values) == 1:
        return block(0)
    shapes = jax.eval_shape(block, 0)
    empty = jax.tree.map(lambda part: jnp.zeros((len(values), *part.shape), part.dtype), shapes)
    batch = jax.lax.fori_loop(0, count, add, empty)
    return jax.tree.map(lambda whole: whole.reshape(-1, *whole.shape[2:]), batch)
