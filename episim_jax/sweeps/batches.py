"""Several blocks in one compiled call, since a call costs as much as a small block."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.model.model import Model
from episim_jax.solvers.blocks import solve_block
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.recording import Block, Room

Blocks = Float[np.ndarray, "block label lane"]
Options = tuple[tuple[str, Any], ...]


def in_blocks(rows: np.ndarray, width: int, depth: int) -> Blocks:
    """`depth` blocks of `width` samples, the last sample repeated to fill them."""
    filled = rows[np.minimum(np.arange(width * depth), len(rows) - 1)]
    return np.ascontiguousarray(filled.reshape(depth, width, rows.shape[1]).mT)


def out_of_blocks(blocks: np.ndarray, into: np.ndarray) -> None:
    """Copy [block, ..., lane] into [..., sample], as far as that reaches."""
    width = blocks.shape[-1]
    whole, rest = divmod(into.shape[-1], width)
    # With all its lanes as one element, NumPy copies a block in two thirds of the time.
    lanes = np.dtype((np.void, width * into.itemsize))
    source = np.asarray(blocks[:whole], into.dtype)
    source = (source if source.strides[-1] == source.itemsize else source.copy()).view(lanes)
    if whole:
        into[..., : whole * width].view(lanes)[...] = source.swapaxes(0, -1)[0]
    if rest:
        into[..., -rest:] = blocks[whole, ..., :rest]


def _solver(model: Model) -> Callable[..., Block]:
    if not model.structure.orders:
        return solve_block
    from episim_jax.solvers.fractional.blocks import solve_fractional_block

    return solve_fractional_block


@compiled
def empty_batch(
    model: Model, values: Blocks, arrays: tuple[Any, ...], *, options: Options
) -> Block:
    """Room for the results of `solve_batch`."""
    shapes = jax.eval_shape(lambda: _solver(model)(model, values[0], *arrays, **dict(options)))
    return jax.tree.map(lambda x: jnp.zeros((len(values), *x.shape), x.dtype), shapes)


@functools.partial(compiled, spends=True, short_loops=True)
def solve_batch(
    spent: Block,
    count: Any,
    model: Model,
    values: Blocks,
    arrays: tuple[Any, ...],
    *,
    options: Options,
) -> Block:
    """The first `count` blocks, stacked on a first axis.

    It takes over the memory of an earlier batch, since fresh memory can cost as much as the solve.
    `arrays` and `options` are the other arguments of `solve_block`.
    """
    solve, static = _solver(model), dict(options)

    def add(k: Array, batch: Block) -> Block:
        def put(whole: Array, part: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(whole, part, k, 0)

        if model.structure.orders:
            return jax.tree.map(put, batch, solve(model, values[k], *arrays, **static))
        block = solve(model, values[k], *arrays, Room(batch.saved, jnp.int32(k)), **static)
        return Block(block.saved, *jax.tree.map(put, batch[1:], block[1:]))

    return jax.lax.fori_loop(0, count, add, spent)
