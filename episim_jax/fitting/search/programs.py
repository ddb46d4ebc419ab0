"""The compiled program of a fit: the observed series and their Jacobians, for several trials.

Each derivative of each trial takes a lane, so that even a single trial fills vector instructions.
"""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from episim_jax.compiling.compiled import Hints, compiled
from episim_jax.model.model import Model
from episim_jax.outputs.plan import Outputs
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.values import over_time
from episim_jax.solvers.backend import Block, Problem, Status, backend_of
from episim_jax.solvers.blocks import block_of, one_lane, over_blocks, varied_leaves, widest_block
from episim_jax.solvers.lanes import per_lane
from episim_jax.solvers.options import SolveOptions
from episim_jax.solvers.tangents import along

# So few lanes take little longer than one run, so one program serves a single trial too.
_CPU_LANES = 16


class OutputGrid(NamedTuple):
    """The times to solve at, and among them the rows of each output and of each count's start."""

    ts: np.ndarray
    rows: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PackedModel:
    """A model's leaves as one vector. Handing dozens to each call would take as long as a solve."""

    numbers: Array
    tree: jax.tree_util.PyTreeDef = field(metadata={"static": True})
    layout: tuple[tuple[tuple[int, ...], np.dtype], ...] = field(metadata={"static": True})

    @staticmethod
    def of(model: Model) -> "PackedModel":
        """This model, packed."""
        leaves, tree = jax.tree.flatten(model)
        leaves = list(map(np.asarray, leaves))
        numbers = jax.device_put(np.concatenate(leaves, axis=None))
        return PackedModel(numbers, tree, tuple((x.shape, x.dtype) for x in leaves))

    def unpacked(self) -> Model:
        """The model again."""
        parts = jnp.split(self.numbers, np.cumsum([math.prod(shape) for shape, _ in self.layout]))
        pairs = zip(parts, self.layout, strict=False)
        return self.tree.unflatten(x.reshape(shape).astype(kind) for x, (shape, kind) in pairs)

    def _compile_hints(self) -> Hints:
        return self.tree.unflatten(self.layout)._compile_hints()


def series_of(
    plan: Outputs, outputs: tuple[str, ...], model: Model, grid: OutputGrid, states: Array
) -> Float[Array, "series time"]:
    """The observed series, from the states of the counting model."""
    nodes, (ts, rows) = dict(plan.series), map(jnp.asarray, grid)
    return jnp.stack(over_time(plan, [nodes[text] for text in outputs], model, ts, rows, states))


@functools.partial(compiled, short_loops=True)
def with_jacobians(
    xs: Float[np.ndarray, "trial label"],
    count: int,
    packed: PackedModel,
    grid: OutputGrid,
    options: SolveOptions,
    *,
    labels: tuple[str, ...],
    outputs: tuple[str, ...],
) -> tuple[Float[Array, "trial derivative series time"], Int[Array, "trial 2"]]:
    """For each of the first `count` rows of `xs`, the series and then their derivatives.

    Those are NaN if the run failed. Beside them are the steps, and whether that was their limit.
    """
    model = packed.unpacked()
    plan = read_outputs(model.structure, outputs)
    shared = Problem(plan.counting(model), jnp.asarray(grid.ts), options, plan.record)
    (moving, vary), device = varied_leaves(shared, labels), jax.local_devices()[0]
    most = _CPU_LANES if device.platform == "cpu" else xs.size
    block = block_of(min(widest_block(shared, moving, True, device), most, xs.size), device)

    def series(problem: Problem, block: Block) -> tuple[Array, tuple[Array, Array]]:
        values, ending = backend_of(problem).solve(problem, block)
        of_lane = per_lane(lambda model, states: series_of(plan, outputs, model, grid, states))
        return of_lane(problem.model, values.states), (ending.status, ending.steps)

    def solve(lanes: tuple[Array, Array]) -> tuple[Array, ...]:
        point, direction = jax.jvp(vary, lanes[:1], lanes[1:])
        problem = one_lane(shared).with_leaves(moving, point)
        values, slopes, ending = along(series, problem, block, moving, direction)
        failed = jnp.where(ending[0] == 0, 0.0, jnp.nan)
        return values + failed, slopes + failed, *ending

    size = len(labels)
    padded = -(-xs.size // block.width) * block.width
    # The lanes past the last trial repeat it, since a block is as slow as its slowest lane.
    lane = jnp.minimum(jnp.arange(padded), count * size - 1)
    lanes = xs[lane // size], jax.nn.one_hot(lane % size, size, dtype=xs.dtype)
    empty, counts = jnp.zeros((padded, len(outputs), grid.rows.shape[1])), jnp.zeros(padded, "i4")
    start = empty, empty, counts, counts
    found = over_blocks(solve, lanes, (True, True), start, block.width, count=count * size)
    values, slopes, status, steps = (x[: xs.size].reshape(*xs.shape, *x.shape[1:]) for x in found)
    endings = steps.max(axis=1), (status == Status.STEP_LIMIT).any(axis=1)
    return jnp.concatenate([values[:, :1], slopes], axis=1), jnp.stack(endings, axis=1)
