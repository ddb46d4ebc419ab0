"""Runs a solver written for one parameter set on a block of them, each in a vector lane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs, read_outputs
from episim_jax.solvers.recording import LANES, Block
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
        own = model.replace({label: column[k] for k, label in enumerate(labels)})
        return solve(plan.counting(own), plan)

    axes = Block(None, -1, -1, -1)  # type: ignore[arg-type]
    return jax.vmap(lane, in_axes=1, out_axes=axes, axis_name=LANES)(values)


def any_lane(condition: Array) -> Array:
    """Whether a condition holds in any lane."""
    return jax.lax.pmax(condition.astype(jnp.int8), LANES) > 0


def largest(x: Array) -> Array:
    """The largest in any lane, of numbers that are not NaN, and are -1 if negative.

    Such numbers rise with their bits, and only a maximum of integers runs on vector instructions.
    """
    bits = jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jax.lax.pmax(bits, LANES), x.dtype)


def product(left: Array, right: Array) -> Array:
    """`left @ right`, written out if it is a small matrix and a vector.

    XLA hands a product over lanes to a library, and a loop that calls one is not compiled whole.
    """
    matrix, vector = (left, right) if jnp.ndim(left) == 2 else (right, left)
    if (jnp.ndim(matrix), jnp.ndim(vector)) != (2, 1) or len(vector) > _WIDEST_INLINE_PRODUCT:
        return jnp.matmul(left, right)
    rows, vector = held((matrix.T if matrix is left else matrix, vector))
    return held(sum((rows[k] * vector[k] for k in range(1, len(vector))), rows[0] * vector[0]))
