"""Runs a solver written for one parameter set on a block of them, each in a vector lane."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs, read_outputs
from episim_jax.solvers.recording import LANES, Block, Parts
from episim_jax.solvers.xla import held

_WIDEST_INLINE_PRODUCT = 32


def over_lanes(
    solve: Callable[[Model, Outputs], Block],
    model: Model,
    values: Float[Array, "label lane"],
    labels: tuple[str, ...],
    outputs: tuple[str, ...],
) -> Block:
    """`solve` on the counting model of each column of `values`.

    Inside `solve`, a value reduced over `LANES` is one scalar for the whole block. A loop whose
    time and condition are such scalars runs once for all lanes, with no masking.
    """
    plan = read_outputs(model.structure, outputs)

    def lane(column: Array) -> Block:
        changed = model.replace({label: column[k] for k, label in enumerate(labels)})
        return solve(plan.counting(changed), plan)

    axes = Block(None, -1, -1, -1)  # type: ignore[arg-type]
    return jax.vmap(lane, in_axes=1, out_axes=axes, axis_name=LANES)(values)


def gathered(tree: Any) -> Any:
    """A lane's values joined with those of the others, on a new last axis.

    `vmap` would put the lanes first, and only a last axis is sure of vector instructions.
    """
    return jax.tree.map(lambda x: jax.lax.all_gather(x, LANES, axis=jnp.ndim(x)), tree)


def packed(parts: Parts) -> Parts:
    """Compartments gathered, each as one flat array of its strata and lanes.

    Over two short axes LLVM unrolls the inner one, and then loads its vectors number by number.
    """
    return [part.reshape(-1) for part in gathered(list(parts))]


def unpacked(parts: Parts, shape: tuple[int, ...]) -> Parts:
    """This lane's compartments, each of this shape, from packed ones."""
    return own([part.reshape(*shape, -1) for part in parts])


def own(tree: Any) -> Any:
    """This lane's part of gathered values."""
    return _at(jax.lax.axis_index(LANES), tree)


@jax.custom_batching.custom_vmap
def _indexed(lane: Array, tree: Any) -> Any:
    return jax.tree.map(lambda x: x[..., lane], tree)


@_indexed.def_vmap
def _indexed_each(size: int, batched: list[Any], lane: Array, tree: Any) -> tuple[Any, Any]:
    """Over all lanes it only moves an axis. XLA does not see that in an index, and halves speed."""
    by_lane, within_tree = batched
    if not by_lane:
        return _indexed(lane, tree), within_tree
    if any(jax.tree.leaves(within_tree)):
        raise TypeError("these values differ between lanes, so they were not gathered.")
    moved = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)
    return moved, jax.tree.map(lambda x: True, tree)


# JAX's own derivative of a `custom_vmap` would call the rule above without end.
_at = jax.custom_jvp(_indexed)
_at.defjvp(lambda primals, tangents: (_at(*primals), _at(primals[0], tangents[1])))


def product(left: Array, right: Array) -> Array:
    """`left @ right`, written out if it is a small matrix and a vector.

    XLA hands a product over lanes to a library, and a loop that calls one is not compiled whole.
    """
    matrix, vector = (left, right) if jnp.ndim(left) == 2 else (right, left)
    if (jnp.ndim(matrix), jnp.ndim(vector)) != (2, 1) or len(vector) > _WIDEST_INLINE_PRODUCT:
        return jnp.matmul(left, right)
    rows, vector = gathered(matrix.T if matrix is left else matrix), held(gathered(vector))
    terms = [rows[k] * vector[k][None] for k in range(len(vector))]
    return own(held(sum(terms[1:], terms[0])))
