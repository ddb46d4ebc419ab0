"""Several blocks in one compiled call, since a call costs as much as a small block."""

import functools
from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.populations import species
from episim_jax.compiling.compiled import compiled
from episim_jax.expressions.tree import Element, Expression, Name
from episim_jax.model.changes import with_parts
from episim_jax.model.model import Model
from episim_jax.model.running.extension import running_structure
from episim_jax.outputs.plan import Outputs
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.outputs.unfinished import is_watched, stage_of_run
from episim_jax.outputs.values import over_time, summary_values
from episim_jax.solvers.backend import (
    Block,
    Problem,
    SaveBuffer,
    Status,
    Trough,
    Values,
    backend_of,
)
from episim_jax.solvers.blocks import one_lane, varied_leaves
from episim_jax.solvers.lanes import per_lane
from episim_jax.solvers.options import SolveOptions

Blocks = Float[np.ndarray, "block label lane"]

# The name of the row among the summaries that holds each run's `Stage`.
STAGE = "#stage"
_FEW_BLOCKS = 4
_CPU_BATCH_SAMPLES, _CPU_BATCH_VALUES = 512, 2**21


class Batch(NamedTuple):
    """The results of some blocks. A sample whose `status` is not 0 has none.

    `states` has the recorded compartments, with a row for each block and solved time. `series` has
    the outputs that are more than a compartment.
    """

    states: Float[Array, "row kept_by_lane"]
    series: Float[Array, "block series time lane"]
    summaries: Float[Array, "block summary lane"]
    status: Array


def blocks_per_batch(width: int, values_saved: int, device: jax.Device) -> int:
    """How many blocks one call solves: a power of two, with results of 16 MB at most."""
    samples = min(_CPU_BATCH_SAMPLES, _CPU_BATCH_VALUES // max(values_saved, 1))
    return 1 << (max(samples // width, 1).bit_length() - 1) if device.platform == "cpu" else 1


def in_blocks(rows: np.ndarray, width: int, count: int) -> Blocks:
    """`count` blocks of `width` samples, the last sample repeated to fill them."""
    filled = rows[np.minimum(np.arange(width * count), len(rows) - 1)]
    return np.ascontiguousarray(filled.reshape(count, width, rows.shape[1]).mT)


def out_of_blocks(blocks: np.ndarray, into: np.ndarray, samples: slice | np.ndarray) -> None:
    """Copy [block, ..., lane] into these samples of [..., sample]."""
    if not isinstance(samples, slice):
        into[..., samples] = np.concatenate(blocks, axis=-1)[..., : len(samples)]
        return
    into, width = into[..., samples], blocks.shape[-1]
    whole, rest = divmod(into.shape[-1], width)
    # Viewing a block's lanes as one wide element lets NumPy copy in two thirds of the time.
    lanes = np.dtype((np.void, width * into.itemsize))
    source = np.asarray(blocks[:whole], into.dtype)
    source = (source if source.strides[-1] == source.itemsize else source.copy()).view(lanes)
    # NumPy's innermost loop would run over the blocks. With few, one at a time is faster.
    step = whole if whole > _FEW_BLOCKS else 1
    for first in range(0, whole, step):
        part = into[..., first * width : (first + step) * width]
        part.view(lanes)[...] = source[first : first + step].swapaxes(0, -1)[0]
    if rest:
        into[..., -rest:] = blocks[whole, ..., :rest]


def _coordinate(plan: Outputs, node: Expression) -> int | None:
    """Where an output stands among the recorded states, if it is a plain compartment."""
    if not (isinstance(node, Name | Element) and node.name in plan.record.kept):
        return None
    first = len(plan.structure.indices(plan.record.kept[: plan.record.kept.index(node.name)]))
    return first + (node.positions[0] if isinstance(node, Element) else 0)


def _computed(plan: Outputs) -> list[Expression]:
    return [node for _, node in plan.series if _coordinate(plan, node) is None]


def summary_names(plan: Outputs) -> list[str]:
    """The quantity in each row of a batch's summaries."""
    names = [quantity.name for quantity in plan.quantities if quantity.kind in SUMMARIES]
    return [*names, STAGE] if is_watched(plan) else names


def series_in(batch: Batch, plan: Outputs, rows: slice | np.ndarray) -> list[np.ndarray]:
    """The series of a batch in their order, at `rows` of the solved times.

    Each array is [block, time, series, lane]. Series that follow each other in the batch share one.
    """
    count, width = batch.status.shape
    states = np.asarray(batch.states).reshape(count, len(batch.states) // count, -1, width)
    spans: list[list[int]] = []
    computed = 0
    for _, node in plan.series:
        is_plain = (place := _coordinate(plan, node)) is not None
        first, computed = (computed, computed + 1) if place is None else (place, computed)
        if spans and spans[-1][::2] == [is_plain, first]:
            spans[-1][2] += 1
        else:
            spans.append([is_plain, first, first + 1])
    series = np.asarray(batch.series).swapaxes(1, 2)
    return [states[:, rows, a:b] if is_plain else series[:, :, a:b] for is_plain, a, b in spans]


def empty_batch(plan: Outputs, solved: int, times: int, blocks: Blocks) -> Batch:
    """Memory for the results of `solve_batch`."""
    (count, _, width), kept = blocks.shape, len(plan.structure.indices(plan.record.kept))
    shapes = (
        (count * solved, kept * width),
        (count, len(_computed(plan)), times, width),
        (count, len(summary_names(plan)), width),
    )
    arrays = (*(np.empty(shape, blocks.dtype) for shape in shapes), np.empty((count, width), "i4"))
    return Batch(*jax.device_put(arrays, may_alias=False))


@functools.partial(compiled, donates=True, short_loops=True)
def solve_batch(
    donated: Batch,
    count: int,
    model: Model,
    values: Blocks,
    ts: Array,
    rows: Array,
    options: SolveOptions,
    *,
    labels: tuple[str, ...],
    outputs: tuple[str, ...],
    block: Block,
) -> Batch:
    """The first `count` blocks, with `labels` set to `values`. `ts` and `rows` are `window_times`.

    It takes over the memory of an earlier batch, since fresh memory can cost as much as the solve.
    """
    structure, plan = model.structure, read_outputs(model.structure, outputs)
    shared = Problem(plan.counting(model), ts, options, plan.record)
    moving, vary = varied_leaves(shared, labels)

    def outputs_of(model: Model, found: Values) -> tuple[Array, Array]:
        series = over_time(plan, _computed(plan), model, ts, rows, found.states)
        summaries = summary_values(plan, model, ts, rows, found)
        if is_watched(plan):
            running = running_structure(structure)
            initial = OrderedDict(x for x in model.initial.items() if x[0] in running.over_of)
            plain = with_parts(model, structure=running, initial=initial)
            hosts = species(structure)[0].compartments
            summaries[STAGE] = stage_of_run(plan, plain, hosts, ts, found, summaries)
        ordered = [summaries[name] for name in summary_names(plan)]
        return jnp.array(series).reshape(len(series), rows.shape[1]), jnp.array(ordered)

    def add(k: Array, batch: Batch) -> Batch:
        problem = one_lane(shared).with_leaves(moving, vary(values[k]))
        into = SaveBuffer(batch.states, k * len(ts))
        found, ending = backend_of(problem).solve(problem, block, into)
        states = jax.lax.dynamic_slice_in_dim(found.states, into.start, len(ts))
        lanes = found._replace(states=states.reshape(len(ts), -1, block.width))
        is_unresolved = ending.ok & (ending.trough == Trough.RISEN).any(axis=0)
        status = jnp.where(is_unresolved, Status.UNRESOLVED, ending.status)
        parts = zip(batch[1:], (*per_lane(outputs_of)(problem.model, lanes), status), strict=True)
        return Batch(found.states, *(whole.at[k].set(x.astype(whole.dtype)) for whole, x in parts))

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), add, donated)
