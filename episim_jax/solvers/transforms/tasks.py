"""A solve or one of its derivatives, for one run or a batch, as one program."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from episim_jax.compiling.compiled import compiled
from episim_jax.model.reading.values import is_traced
from episim_jax.solvers.backend import Block, Problem, Status, Values, backend_of, solution_shapes
from episim_jax.solvers.blocks import block_of, over_blocks, widest_block
from episim_jax.solvers.loops import when
from episim_jax.solvers.transforms import derivatives
from episim_jax.solvers.transforms.derivatives import Direction


class Operands(NamedTuple):
    """The arrays of a task: a problem, the changes along each direction, and maybe a cotangent."""

    problem: Problem
    changes: tuple[tuple[Array, ...], ...] = ()
    cotangent: Values | None = None


class Task(NamedTuple):
    """What is asked. With the solution f of a problem x, it is one side of the form

        cotangent · Dᵏf(x)[v₁, …, vₖ].

    `moving` has, for each direction v, the positions of the leaves that it changes. The result is
    the solution or its derivative or, if leaves are `wanted`, the form's gradient in them. Tasks
    of these kinds are closed under `jvp` and transposition.

    A batch has `size` runs, on the first axis of each result and of each `batched` operand. A task
    that `forgives` gives a failed run no gradient where its cotangent is NaN; see `_gradient`.
    """

    moving: tuple[tuple[int, ...], ...] = ()
    wanted: tuple[int, ...] | None = None
    size: int | None = None
    batched: tuple[bool, ...] = ()
    forgives: bool = False

    @property
    def is_solve(self) -> bool:
        """Whether the result is a whole `Solution`."""
        return not self.moving and self.wanted is None


def _of_one_run(operands: Operands, task: Task) -> Operands:
    """The shapes and types of one run's operands."""
    leaves, tree = jax.tree.flatten(operands)
    pairs = zip(map(jax.typeof, leaves), task.batched, strict=True)
    return jax.tree.unflatten(
        tree, [jax.ShapeDtypeStruct(x.shape[many:], x.dtype) for x, many in pairs]
    )


def result_shapes(operands: Operands, task: Task) -> list[jax.ShapeDtypeStruct]:
    """The shape and type of each result."""
    problem = _of_one_run(operands, task).problem
    shapes: PyTree = solution_shapes(problem)
    if task.wanted is not None:
        shapes = [jax.tree.leaves(problem)[k] for k in task.wanted]
    elif task.moving:
        shapes = shapes.values
    batch = () if task.size is None else (task.size,)
    return [jax.ShapeDtypeStruct((*batch, *x.shape), x.dtype) for x in jax.tree.leaves(shapes)]


def evaluate(
    operands: Operands, task: Task, device: jax.Device, switches: bool
) -> tuple[list[Array], Array]:
    """The results, and whether some run turned out stiff. Those go on to the stiff method if it
    `switches`, which puts that method in the program too."""
    batch = task._replace(size=1 if task.size is None else task.size)
    results = [jnp.zeros(x.shape, x.dtype) for x in result_shapes(operands, batch)]
    status = jnp.zeros(batch.size, jnp.int32)
    if batch.size:
        results, status = _pass(operands, batch, device, (results, status))
    is_stiff = (status == Status.STEP_LIMIT) & operands.problem.options.may_switch
    if batch.size and switches and operands.problem.options.may_switch:
        again = operands._replace(problem=operands.problem.stiff())
        results, _ = _pass(again, batch, device, (results, status), is_stiff)
    return [x[0] for x in results] if task.size is None else results, is_stiff.any()


def evaluate_now(operands: Operands, task: Task) -> tuple[list[Array], Array]:
    """The results for concrete arrays, and the times as a JAX array, which costs less from here.

    The stiff method is compiled only if a run needs it.
    """
    results, is_stiff, ts = _program(operands, task=task, switches=False)
    if operands.problem.options.may_switch and (is_traced(is_stiff) or np.asarray(is_stiff)):
        again = task.size is not None or is_traced(is_stiff)
        operands = operands if again else operands._replace(problem=operands.problem.stiff())
        results, _, ts = _program(operands, task=task, switches=again)
    return results, ts


@functools.partial(compiled, short_loops=True)
def _program(operands: Operands, *, task: Task, switches: bool) -> tuple[list[Array], Array, Array]:
    return *evaluate(operands, task, jax.local_devices()[0], switches), operands.problem.ts


def _pass(
    operands: Operands, task: Task, device: jax.Device, into: PyTree, wanted: Array | None = None
) -> PyTree:
    """`into`, with the results and the status of every run, or of those `wanted`."""
    assert task.size is not None
    problem, batched = _of_one_run(operands, task).problem, task.batched
    leaves = jax.tree.leaves(problem)
    moving = {k for positions in (*task.moving, task.wanted or ()) for k in positions}
    varied = moving | {k for k in range(len(leaves)) if batched[k]}
    widest = widest_block(problem, varied, not task.is_solve, device)
    width = min(widest, task.size)
    inputs = sum(math.prod(leaves[k].shape) for k in task.wanted or ())
    # While there are lanes to spare, a forward derivative in each costs less than the adjoint.
    together = max(min(inputs, widest // width), 1)
    in_reverse = together < inputs and backend_of(problem).has_adjoint(problem, inputs)
    block = block_of(width, device)
    # Stiff runs have little in common, and so their steps would not either.
    block = block._replace(own_steps=block.own_steps or wanted is not None)

    def solve(operands: Operands) -> tuple[list[Array], Array]:
        problem, changes, cotangent = operands
        directions = [Direction(*pair) for pair in zip(task.moving, changes, strict=True)]
        if task.wanted is None or cotangent is None:
            return _values(problem, block, directions)
        given = problem, block, directions, task.wanted, cotangent
        if in_reverse:
            found, status = derivatives.gradient_in_reverse(*given)
        else:
            found, status = derivatives.gradient_forwards(*given, together)
        return _gradient(found, status, cotangent, task.forgives), status

    flags = jax.tree.unflatten(jax.tree.structure(operands), batched)
    return over_blocks(
        solve, jax.tree.map(jnp.asarray, operands), flags, into, width, wanted=wanted
    )


def _values(
    problem: Problem, block: Block, directions: Sequence[Direction]
) -> tuple[list[Array], Array]:
    more: Sequence[Array] = ()
    if directions:
        values, status = derivatives.derivative(problem, block, directions)
    else:
        values, more = backend_of(problem).solve(problem, block)
        status = more.status
    failed = status != Status.OK
    marked = when(failed, lambda xs: [jnp.where(failed, jnp.nan, x) for x in xs], list(values))
    return [*marked, *more], status


def _gradient(found: list[Array], status: Array, cotangent: Values, forgives: bool) -> list[Array]:
    """The gradient of a failed run is NaN, unless nothing depends on that run.

    Its cotangent is then 0, or NaN if it came through a loss that was masked afterwards: JAX
    multiplies that 0 by the loss's slope at NaN. Within a batch, NaN is taken for such a mask.
    """
    failed = status != Status.OK

    def mark(found: list[Array]) -> list[Array]:
        counts = (jnp.abs(x) > 0 if forgives else x != 0 for x in cotangent)
        lanes = (x.reshape(-1, x.shape[-1]).any(axis=0) for x in counts)
        value = jnp.where(functools.reduce(jnp.logical_or, lanes), jnp.nan, 0.0)
        return [jnp.where(failed, value.astype(x.dtype), x) for x in found]

    return when(failed, mark, found)
