"""Derivatives of any order of a block's solution, by whichever mode costs less."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from episim_jax.solvers.backend import Block, Problem, Values, backend_of
from episim_jax.solvers.tangents import Function, along, generic_direction, repeated


class Direction(NamedTuple):
    """A change of the leaves of a problem at the positions `moving`."""

    moving: tuple[int, ...]
    changes: Sequence[Array]


def derivative(
    problem: Problem, block: Block, directions: Sequence[Direction]
) -> tuple[Values, Array]:
    """The derivative of the solution along each of the directions in turn, and each status."""

    def solve(problem: Problem, block: Block) -> tuple[Values, Array]:
        values, ending = backend_of(problem).solve(problem, block)
        return values, ending.status

    def probed(problem: Problem, block: Block) -> tuple[Values, Array]:
        """Only the innermost tangent chooses steps. It may rest while a mixed derivative moves."""
        moving, leaves = _union(directions), jax.tree.leaves(problem)
        probe = generic_direction([leaves[k] for k in moving])
        return along(solve, problem, block, moving, probe)[::2]

    return _nested(solve if len(directions) == 1 else probed, directions)(problem, block)


def gradient_in_reverse(
    problem: Problem,
    block: Block,
    directions: Sequence[Direction],
    wanted: tuple[int, ...],
    cotangent: Values,
) -> tuple[list[Array], Array]:
    """The gradient in the leaves at `wanted` of `derivative` times a cotangent, by the adjoint."""
    moving = _union([*directions, Direction(wanted, ())])
    cotangent = _in_every_lane(cotangent, block)

    def pull(problem: Problem, block: Block) -> tuple[list[Array], Array]:
        leaves = jax.tree.leaves(problem)
        problem = problem.with_leaves(moving, _in_every_lane([leaves[k] for k in moving], block))
        found, status = backend_of(problem).pull(problem, block, moving, cotangent)
        return [found[moving.index(k)] for k in wanted], status

    return _nested(pull, directions)(problem, block)


def gradient_forwards(
    problem: Problem,
    block: Block,
    directions: Sequence[Direction],
    wanted: tuple[int, ...],
    cotangent: Values,
    together: int,
) -> tuple[list[Array], Array]:
    """The same gradient, one input after another. Each run takes `together` lanes, one an input."""
    leaves, width = jax.tree.leaves(problem), block.width
    shapes = [leaves[k].shape[:-1] for k in wanted]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    problem, cotangent = repeated((problem, cotangent), together)
    directions = [Direction(moving, repeated(changes, together)) for moving, changes in directions]

    def split(rows: Array) -> list[Array]:
        parts = zip(jnp.split(rows, ends[:-1]), shapes, wanted, strict=True)
        return [x.reshape(*shape, rows.shape[-1]).astype(leaves[k].dtype) for x, shape, k in parts]

    def some(first: Array) -> tuple[Array, Array]:
        inputs = first + np.tile(np.arange(together), width)
        units = Direction(wanted, split(np.arange(ends[-1])[:, None] == inputs))
        wide = block._replace(width=width * together)
        changes, status = derivative(problem, wide, [units, *directions])
        # An output that the cotangent ignores may well have no finite derivative.
        terms = (
            jnp.where((x == 0) & ~jnp.isfinite(y), 0.0, x * y).reshape(-1, wide.width).sum(axis=0)
            for x, y in zip(cotangent, changes, strict=True)
        )
        return sum(terms, jnp.zeros(1)).reshape(width, together).T, status.reshape(width, -1).T

    rows, status = jax.lax.map(some, np.arange(0, ends[-1], together))
    return split(rows.reshape(-1, width)[: ends[-1]]), status.reshape(-1, width).max(axis=0)


def _nested(function: Function, directions: Sequence[Direction]) -> Function:
    if not directions:
        return function
    inner = _nested(function, directions[:-1])
    return lambda problem, block: along(inner, problem, block, *directions[-1])[1:]


def _union(directions: Sequence[Direction]) -> tuple[int, ...]:
    return tuple(sorted({k for direction in directions for k in direction.moving}))


def _in_every_lane(tree: PyTree, block: Block) -> PyTree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], block.width)), tree)
