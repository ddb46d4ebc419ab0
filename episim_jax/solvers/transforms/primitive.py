"""`solve`: one JAX primitive, through which `vmap`, `jvp` and `grad` reach the blocks.

Batching a task gives a task with more runs. Differentiating or transposing one gives tasks with
another direction, or with another side of the form left open. So the transformations compose to
any depth, and each still ends in one loop over blocks.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from episim_jax.compiling.primitives import lower_as, result_type, varying_alike
from episim_jax.model.reading.values import is_traced
from episim_jax.solvers.backend import Ending, Problem, Solution, Values
from episim_jax.solvers.transforms.tasks import (
    Operands,
    Task,
    evaluate,
    evaluate_now,
    result_shapes,
)
from episim_jax.support.errors import warn

# An adjoint costs about as much as so many forward derivatives.
_ADJOINT_COST = 3


def solve(problem: Problem) -> tuple[Solution, Array]:
    """The solution of one run, NaN if it failed, and its times. Works under any transformation."""
    leaves = jax.tree.leaves(problem)
    task = Task(batched=(False,) * len(leaves))
    if is_traced(leaves):
        results, ts = _bind(Operands(problem), task), jnp.asarray(problem.ts)
    else:
        results, ts = evaluate_now(Operands(problem), task)
    return Solution(Values(*results[:3]), Ending(*results[3:])), ts


def _bind(operands: Operands, task: Task, batched: Operands | None = None) -> list[Array]:
    leaves, tree = jax.tree.flatten(operands)
    if batched is not None:
        task = task._replace(batched=tuple(jax.tree.leaves(batched)))
    return _SOLVE.bind(*varying_alike(leaves), tree=tree, task=task)


def _types(*types: ShapedArray, tree: PyTreeDef, task: Task) -> list[ShapedArray]:
    plain = tree.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in types)
    return [result_type(types[0], x.shape, x.dtype) for x in result_shapes(plain, task)]


def _lowered(*leaves: Array, tree: PyTreeDef, task: Task, platform: str) -> list[Array]:
    local = jax.local_devices()[0]
    device = local if local.platform == platform else _Elsewhere(platform)
    return evaluate(tree.unflatten(leaves), task, device, switches=True)[0]


class _Elsewhere:
    """Stands in for a device when a program is lowered for a platform that is not at hand."""

    def __init__(self, platform: str) -> None:
        self.platform = platform

    def memory_stats(self) -> None:
        return None


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, tree: PyTreeDef, task: Task
) -> tuple[list[Array], list[int]]:
    """Runs of an inner batch and of this one become one flat batch."""
    outer = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    leaves = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(leaves, axes, strict=True)]
    mapped = [axis is not None for axis in axes]
    results = _from_jacobian(tree.unflatten(leaves), task, mapped, outer)
    if results is None and task.size is None:
        results = _bind(tree.unflatten(leaves), task._replace(size=outer, batched=tuple(mapped)))
    elif results is None:
        sizes, flat = (outer, task.size or 0), []
        for x, has_outer, has_inner in zip(leaves, mapped, task.batched, strict=True):
            if has_outer or has_inner:
                x = jnp.expand_dims(
                    x, [k for k, has in enumerate((has_outer, has_inner)) if not has]
                )
                x = jnp.broadcast_to(x, sizes + x.shape[2:]).reshape(math.prod(sizes), *x.shape[2:])
            flat.append(x)
        batched = tuple(a or b for a, b in zip(mapped, task.batched, strict=True))
        results = _bind(tree.unflatten(flat), task._replace(size=math.prod(sizes), batched=batched))
        results = [x.reshape(sizes + x.shape[1:]) for x in results]
    return results, [0] * len(results)


def _from_jacobian(
    operands: Operands, task: Task, mapped: list[bool], count: int
) -> list[Array] | None:
    """Many gradients of one run, as `jacrev` asks for, if its whole Jacobian costs less."""
    if task.wanted is None or task.size is not None or any(mapped[:-3]):
        return None
    leaves = [jax.tree.leaves(operands.problem)[k] for k in task.wanted]
    ends = np.cumsum([jnp.size(leaf) for leaf in leaves])
    if not 0 < ends[-1] <= _ADJOINT_COST * count:
        return None

    def split(columns: Array) -> tuple[Array, ...]:
        parts = zip(jnp.split(columns, ends[:-1], axis=1), map(jax.typeof, leaves), strict=True)
        return tuple(x.reshape(len(x), *leaf.shape).astype(leaf.dtype) for x, leaf in parts)

    batched = (False,) * (len(mapped) - 3) + (True,) * len(leaves)
    columns = _bind(
        Operands(operands.problem, (*operands.changes, split(jnp.eye(ends[-1])))),
        Task((*task.moving, task.wanted), size=int(ends[-1]), batched=batched),
    )
    gradients = jnp.zeros((count, ends[-1]))
    for cotangent, column, many in zip(operands.cotangent or (), columns, mapped[-3:], strict=True):
        rows = cotangent.reshape(count if many else 1, column[0].size)
        column = column.reshape(len(column), -1).T
        is_finite = jnp.isfinite(column)
        # An entry that is not finite spoils only the gradients that read it.
        spoilt = (rows != 0).astype(float) @ (~is_finite).astype(float) > 0
        gradients += jnp.where(spoilt, jnp.nan, rows @ jnp.where(is_finite, column, 0.0))
    return list(split(gradients))


def _with_direction(
    operands: Operands,
    task: Task,
    batched: Operands,
    direction: tuple[PyTree, ...],
    without: int | None,
) -> tuple[Operands, Task, Operands]:
    """The task with a direction of positions, changes and flags, in place of the one `without`."""

    def changed(old: tuple[PyTree, ...], new: PyTree) -> tuple[PyTree, ...]:
        return (*(x for k, x in enumerate(old) if k != without), *([tuple(new)] if new else []))

    moving, changes, flags = direction or ((), (), ())
    return (
        operands._replace(changes=changed(operands.changes, changes)),
        task._replace(moving=changed(task.moving, moving)),
        batched._replace(changes=changed(batched.changes, flags)),
    )


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, tree: PyTreeDef, task: Task
) -> PyTree:
    """A change of the problem is one more direction. The task is linear in all the rest."""
    operands, given, batched = (tree.unflatten(x) for x in (primals, tangents, task.batched))
    if operands.problem.model.structure.switches_on_state:
        warn(
            "a rate jumps at a level of the state, and derivatives leave out how the time of "
            "that jump moves. Use min, max or a steep smooth function for the switch."
        )
    results = _bind(operands, task)
    # The options come last among a problem's leaves, and have no derivative.
    count = len(jax.tree.leaves((operands.problem.model, operands.problem.ts)))
    sides: list[tuple[int | None, PyTree]] = [
        (None, zip(range(count), tangents, task.batched, strict=False))
    ]
    for k, side in enumerate(zip(task.moving, given.changes, batched.changes, strict=True)):
        sides.append((k, zip(*side, strict=True)))
    terms = []
    for without, side in sides:
        if direction := tuple(zip(*(x for x in side if type(x[1]) is not ad.Zero), strict=True)):
            terms.append(_bind(*_with_direction(operands, task, batched, direction, without)))
    if any(type(x) is not ad.Zero for x in given.cotangent or ()):
        cotangent = Values(*map(ad.instantiate_zeros, given.cotangent))
        terms.append(_bind(operands._replace(cotangent=cotangent), task))
    sums = [functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results[len(sums) :]]
    return results, [*sums, *zeros]


def _transpose(cotangents: PyTree, *leaves: PyTree, tree: PyTreeDef, task: Task) -> list[PyTree]:
    """The side of the form that was open is filled, and the linear one is opened."""
    operands, batched = tree.unflatten(leaves), tree.unflatten(task.batched)
    places = tree.unflatten(range(len(leaves)))
    cotangents, many = list(map(ad.instantiate_zeros, cotangents)), task.size is not None
    linear = [k for k, x in enumerate(operands.changes) if any(map(ad.is_undefined_primal, x))]
    opened = linear[0] if linear else None
    if task.wanted is None:
        operands = operands._replace(cotangent=Values(*cotangents))
        batched = batched._replace(cotangent=Values._make([many] * 3))
        filled: tuple[PyTree, ...] = ()
    else:
        filled = task.wanted, cotangents, [many] * len(cotangents)
    if opened is None:
        operands, batched = (x._replace(cotangent=None) for x in (operands, batched))
        asked, targets = task._replace(wanted=None), places.cotangent
    else:
        asked = task._replace(wanted=task.moving[opened], forgives=task.forgives or many)
        targets = places.changes[opened]
    found = dict(
        zip(targets, _bind(*_with_direction(operands, asked, batched, filled, opened)), strict=True)
    )
    return [
        None if not ad.is_undefined_primal(leaf)
        else found[k].sum(axis=0) if many and not task.batched[k]
        else found[k]
        for k, leaf in enumerate(leaves)
    ]  # fmt: skip


_SOLVE = Primitive("episim_solve")
_SOLVE.multiple_results = True
_SOLVE.def_impl(lambda *leaves, tree, task: evaluate_now(tree.unflatten(leaves), task)[0])
_SOLVE.def_abstract_eval(_types)
lower_as(_SOLVE, functools.partial(_lowered, platform="cpu"), "cpu")
lower_as(_SOLVE, functools.partial(_lowered, platform="gpu"))
batching.primitive_batchers[_SOLVE] = _batch
ad.primitive_jvps[_SOLVE] = _jvp
ad.primitive_transposes[_SOLVE] = _transpose
