"""Makes a loop that JAX can only differentiate forwards work under `grad` and `hessian` too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from episim_jax.model.errors import warn
from episim_jax.model.model import Model

Solve = Callable[[PyTree], tuple[Array, PyTree]]

# Past this many differentiated numbers a whole Jacobian costs more than a reverse pass.
_WIDEST_JACOBIAN = 128
_COLUMNS = "columns"


def differentiable(
    forward: Solve, reverse: Solve | None = None, notice: Callable[[], None] | None = None
) -> Solve:
    """`forward`, which returns an array and diagnostics, with a rule for every mode.

    The rule multiplies the forward-mode Jacobian by the tangent, which JAX can transpose. Only the
    leaves being differentiated get a column. Where they are many, `reverse` is used if given: the
    same solve in a loop that JAX can run backwards. `notice` is called when a derivative is traced.
    """
    solve = jax.custom_jvp(forward)

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        if notice is not None:
            notice()
        leaves, tree = jax.tree.flatten(primals[0])
        directions = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
        moving = [k for k, leaf in enumerate(directions) if not isinstance(leaf, SymbolicZero)]
        point, unravel = ravel_pytree([leaves[k] for k in moving])
        direction, _ = ravel_pytree([directions[k] for k in moving])

        def inputs(point: Array) -> PyTree:
            moved = dict(zip(moving, unravel(point), strict=True))
            return jax.tree.unflatten(tree, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])

        if reverse is not None and point.size > _WIDEST_JACOBIAN:
            values, change, diagnostics = jax.jvp(
                lambda x: reverse(inputs(x)), (point,), (direction,), has_aux=True
            )
        else:
            values, columns, diagnostics = with_jacobian(lambda x: forward(inputs(x)), point)
            change = jnp.moveaxis(columns, 0, -1) @ direction
        return (values, diagnostics), (change, jax.tree.map(_no_change, diagnostics))

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def with_jacobian(forward: Solve, point: Array) -> tuple[Array, Array, PyTree]:
    """The array that `forward` gives, its derivative in each entry of `point`, and diagnostics."""
    # Relative changes put every column in the units of the state, for `derivative_error`.
    scale = jax.lax.stop_gradient(jnp.where(jnp.abs(point) > 1e-30, jnp.abs(point), 1.0))

    def column(basis: Array, size: Array) -> tuple[Array, Array, PyTree]:
        values, change, diagnostics = jax.jvp(forward, (point,), (basis,), has_aux=True)
        return values, change / size, diagnostics

    return jax.vmap(column, out_axes=(None, 0, None), axis_name=_COLUMNS)(jnp.diag(scale), scale)


@jax.custom_jvp
def derivative_error(error: Array, y: Array, rtol: Array, floor: Array) -> Array:
    """A step's error in the derivatives of `y`, as a share of their tolerance; 0 if none is taken.

    Near an equilibrium the solution allows steps far too long for its derivatives. Only for the
    `forward` solve of `differentiable` or `with_jacobian`: there the tangents are the columns of a
    Jacobian, so the steps may depend on them.
    """
    return jnp.zeros_like(rtol)


@derivative_error.defjvp
def _derivative_error(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    _, _, rtol, floor = primals
    error, y = (jnp.max(jnp.abs(x)) for x in jax.lax.stop_gradient(tangents[:2]))
    share = jax.lax.stop_gradient(jnp.nan_to_num(error / (floor + rtol * y), posinf=0.0))
    return jax.lax.pmax(share, _COLUMNS), jnp.zeros_like(share)


def warn_of_switches(model: Model) -> None:
    """Warn, as a derivative is taken, of what it leaves out."""
    if model.structure.switches_on_state:
        warn(
            "a rate jumps at a level of the state, and derivatives leave out how the time of "
            "that jump moves. Use min, max or a steep smooth function for the switch."
        )


def _no_change(value: Array) -> Any:
    if jnp.issubdtype(jnp.result_type(value), jnp.inexact):
        return jnp.zeros_like(value)
    return np.zeros(jnp.shape(value), dtype=jax.dtypes.float0)
