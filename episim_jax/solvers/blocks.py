"""Takes any number of runs through a back end, block by block, within one program."""

import math
from collections.abc import Callable, Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.model.changes import locate
from episim_jax.solvers.backend import Block, Problem, backend_of
from episim_jax.solvers.loops import row_of, when, with_row

_CPU_BLOCK_BYTES = 2**28
_WIDEST_ACCELERATOR_BLOCK = 2**16
# In a wider block, some lane is nearly always in a hard stretch that would slow all the others.
_WIDEST_SHARING = 256
# A block with more numbers than this is transposed one output time after another, to stay in cache.
_TRANSPOSED_WHOLE = 2**15


def widest_block(
    problem: Problem, varied: Collection[int], derivatives: bool, device: jax.Device
) -> int:
    """The most runs to solve together on this device, by their size and its memory.

    `problem` is that of one run, and the runs differ in the leaves at the positions `varied`.
    """
    backend, kept = backend_of(problem), problem.model.structure.indices(problem.record.kept)
    lane_bytes = 8 * (backend.working_values(problem) + problem.ts.shape[-1] * len(kept))
    leaves, tree = jax.tree.flatten(problem)
    differs = jax.tree.unflatten(tree, [k in varied for k in range(len(leaves))])
    widest = backend.widest(problem, differs, derivatives)
    if device.platform == "cpu":
        widest = min(widest, _CPU_BLOCK_BYTES // lane_bytes)
    elif widest > 1:
        memory = (device.memory_stats() or {}).get("bytes_limit", 2**31)
        share = memory // (32 if derivatives else 4)
        widest = min(_WIDEST_ACCELERATOR_BLOCK, share // lane_bytes)
    return 1 << (max(widest, 1).bit_length() - 1)


def block_of(width: int, device: jax.Device) -> Block:
    """How a block of this width is solved on this device."""
    return Block(width, own_steps=width > _WIDEST_SHARING, accelerator=device.platform != "cpu")


def one_lane(tree: PyTree) -> PyTree:
    """The arrays of one run, as those that every lane of a block shares."""
    return jax.tree.map(lambda x: jnp.asarray(x)[..., None], tree)


def varied_leaves(
    problem: Problem, labels: tuple[str, ...]
) -> tuple[list[int], Callable[[Array], list[Array]]]:
    """The positions of the leaves that `labels` set, and the function that gives those leaves.

    It takes values of [label, lane]. Each label must belong to a leaf of the model already.
    """
    model, names = problem.model, {locate(problem.model, label)[0] for label in labels}
    moving = [k for k, name in enumerate([*model.parameters, *model.initial]) if name in names]

    def leaves(values: Array) -> list[Array]:
        changed = jax.tree.leaves(model.replace(dict(zip(labels, values, strict=True))))
        return [changed[k] for k in moving]

    return moving, jax.vmap(leaves, in_axes=1, out_axes=-1)


def over_blocks(
    solve: Callable[[PyTree], PyTree],
    operands: PyTree,
    batched: PyTree,
    results: PyTree,
    width: int,
    *,
    count: int | None = None,
    wanted: Array | None = None,
) -> PyTree:
    """`results`, with what `solve` gives for every run, the first `count`, or those `wanted`.

    The results have the runs on their first axis, and so do the operands that are `batched`.
    `solve` takes and gives arrays with `width` lanes.
    """
    size = len(jax.tree.leaves(results)[0])

    def solved(take: Callable[[Array], Array]) -> PyTree:
        return solve(
            jax.tree.map(lambda x, many: take(x) if many else x[..., None], operands, batched)
        )

    def add_next(k: ArrayLike, results: PyTree) -> PyTree:
        # The last block overlaps the one before it, so that nothing needs padding.
        start = jnp.minimum(k * width, size - width)
        found = solved(lambda x: _into_lanes(x, start, width))
        return jax.tree.map(lambda old, new: _out_of_lanes(old, start, new), results, found)

    if wanted is None and size == width:
        return add_next(0, results)
    if wanted is None:
        return jax.lax.fori_loop(
            0, -(-(size if count is None else count) // width), add_next, results
        )
    if size == 1:
        return when(wanted, lambda results: add_next(0, results), results)
    total, order = wanted.sum(), jnp.argsort(~wanted, stable=True)

    def add_wanted(k: Array, results: PyTree) -> PyTree:
        runs = order[jnp.minimum(k * width + jnp.arange(width), total - 1)]
        found = solved(lambda x: jnp.moveaxis(x[runs], 0, -1))
        return jax.tree.map(
            lambda old, new: old.at[runs].set(jnp.moveaxis(new, -1, 0)), results, found
        )

    return jax.lax.fori_loop(0, -(-total // width), add_wanted, results)


def _is_transposed_whole(shape: tuple[int, ...], width: int) -> bool:
    return (
        len(shape) < 3
        or not 1 < width <= _WIDEST_SHARING
        or width * math.prod(shape[1:]) <= _TRANSPOSED_WHOLE
    )


def _into_lanes(runs: Array, start: Array, width: int) -> Array:
    """So many runs from `start`, on the last axis."""
    if _is_transposed_whole(runs.shape, width):
        return jnp.moveaxis(jax.lax.dynamic_slice_in_dim(runs, start, width), 0, -1)

    def add(row: Array, lanes: Array) -> Array:
        at: list[ArrayLike] = [start, row, *[0] * (runs.ndim - 2)]
        part = jax.lax.dynamic_slice(runs, at, (width, 1, *runs.shape[2:]))
        return with_row(lanes, row, jnp.moveaxis(part[:, 0], 0, -1))

    return jax.lax.fori_loop(0, runs.shape[1], add, jnp.zeros((*runs.shape[1:], width), runs.dtype))


def _out_of_lanes(runs: Array, start: Array, lanes: Array) -> Array:
    """The runs, with these lanes written over those from `start`."""
    if _is_transposed_whole(runs.shape, lanes.shape[-1]):
        return jax.lax.dynamic_update_slice_in_dim(runs, jnp.moveaxis(lanes, -1, 0), start, 0)

    def add(row: Array, runs: Array) -> Array:
        part = jnp.moveaxis(row_of(lanes, row), -1, 0)[:, None]
        return jax.lax.dynamic_update_slice(runs, part, [start, row, *[0] * (runs.ndim - 2)])

    return jax.lax.fori_loop(0, len(lanes), add, runs)
