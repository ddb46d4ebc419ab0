"""Small matrices, one for each lane: the axes are [row, column, lane].

LAPACK and XLA's own product would take the lanes one at a time, and a loop that calls a library
is not compiled whole. So small matrices are written out, and only large ones are handed over.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jaxtyping import Array, ArrayLike, Float

from episim_jax.compiling.primitives import lower_as, materialize, result_type

Matrix = Float[Array, "row column lane"]
Vector = Float[Array, "row lane"]

_WIDEST_WRITTEN_OUT, _TERMS = 96, 4
_LARGEST_ELIMINATION = 96


def jacobian(function: Callable[[Vector], Vector], y: Vector) -> Matrix:
    """The Jacobian of each lane, with 0 for a slope that is not finite."""

    def column(unit: Array) -> Array:
        return jax.jvp(function, (y,), (jnp.broadcast_to(unit, y.shape),))[1]

    slopes = jax.vmap(column, out_axes=1)(jnp.eye(len(y), dtype=y.dtype)[..., None])
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0)


def inverse(matrix: Matrix) -> Matrix:
    """The inverse of the identity less a step times a Jacobian, by Gauss-Jordan elimination.

    It needs no pivoting: outflows make the diagonal heavy, and so does a shorter step.
    """
    if len(matrix) > _LARGEST_ELIMINATION:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrix, -1, 0)), 0, -1)
    ranks = jnp.arange(len(matrix))[:, None]

    def pivot_of(matrix: Array, k: Array) -> tuple[Array, Array]:
        row, column = (jax.lax.dynamic_index_in_dim(matrix, k, axis, False) for axis in (0, 1))
        pivot = jax.lax.dynamic_index_in_dim(row, k)
        return jnp.where(ranks == k, 1.0, row) / pivot, jnp.where(ranks == k, -1.0, column)

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, row, column = state
        crossed = (ranks == k)[:, None] | (ranks == k)[None]
        matrix = jnp.where(crossed, 0.0, matrix) - column[:, None] * row[None]
        return matrix, *pivot_of(matrix, k + 1)

    start = matrix, *pivot_of(matrix, jnp.int32(0))
    return jax.lax.fori_loop(0, len(matrix), eliminate, start)[0]


def product(matrix: Matrix, vector: Vector) -> Vector:
    """`matrix @ vector` in each lane. As a primitive, its transpose is written out as well."""
    return _PRODUCT.bind(matrix, vector)


def _product(matrix: Matrix, vector: Vector) -> Vector:
    if len(vector) > _WIDEST_WRITTEN_OUT:
        if matrix.shape[-1] == 1:
            return matrix[..., 0] @ vector
        return jnp.einsum("ikl,kl->il", matrix, vector)

    # LLVM finds no vector instructions for a sum of many more terms.
    def add(total: Vector, first: ArrayLike, count: int) -> Vector:
        columns, rows = (
            jax.lax.dynamic_slice_in_dim(x, first, count, axis, allow_negative_indices=False)
            for x, axis in ((matrix, 1), (vector, 0))
        )
        return sum((columns[:, k] * rows[k][None] for k in range(count)), total)

    (turns, rest), zero = divmod(len(vector), _TERMS), jnp.zeros_like(matrix[:, 0] * vector[:1])
    total = add(zero, len(vector) - rest, rest)
    if not turns:
        return materialize(total)
    return jax.lax.fori_loop(0, turns, lambda k, total: add(total, k * _TERMS, _TERMS), total)


def _product_type(matrix: ShapedArray, vector: ShapedArray) -> ShapedArray:
    shape = matrix.shape[0], max(matrix.shape[-1], vector.shape[-1])
    return result_type(vector, shape, jnp.result_type(matrix.dtype, vector.dtype))


def _summed_like(cotangent: Array, operand: ad.UndefinedPrimal) -> Array:
    return cotangent.sum(axis=-1, keepdims=True) if operand.aval.shape[-1] == 1 else cotangent


def _batched(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    return jax.vmap(_product, in_axes=tuple(axes))(*operands), 0


_PRODUCT = Primitive("lane_product")
_PRODUCT.def_impl(_product)
_PRODUCT.def_abstract_eval(_product_type)
lower_as(_PRODUCT, _product)
batching.primitive_batchers[_PRODUCT] = _batched
ad.defbilinear(
    _PRODUCT,
    lambda cotangent, matrix, vector: _summed_like(cotangent[:, None] * vector[None], matrix),
    lambda cotangent, matrix, vector: _summed_like(
        product(matrix.swapaxes(0, 1), cotangent), vector
    ),
)
