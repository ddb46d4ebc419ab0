"""Makes a loop that JAX can only differentiate forwards work under `grad` and `hessian` too."""

from collections.abc import Callable

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

Search = Callable[[PyTree], tuple[Array, Array]]


def differentiable(search: Search) -> Search:
    """`search`, which returns an array and some flags, with a rule for every mode.

    The rule multiplies the forward-mode Jacobian by the tangent, which JAX can transpose. Only the
    leaves being differentiated get a column.
    """
    wrapped = jax.custom_jvp(search)

    def rule(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        leaves, tree = jax.tree.flatten(primals[0])
        directions = jax.tree.leaves(tangents[0], is_leaf=lambda x: isinstance(x, SymbolicZero))
        moving = [k for k, leaf in enumerate(directions) if not isinstance(leaf, SymbolicZero)]
        point, unravel = ravel_pytree([leaves[k] for k in moving])
        direction, _ = ravel_pytree([directions[k] for k in moving])

        def at(point: Array) -> tuple[Array, tuple[Array, Array]]:
            moved = dict(zip(moving, unravel(point), strict=True))
            found = search(
                jax.tree.unflatten(tree, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])
            )
            return found[0], found

        jacobian, (values, flags) = jax.jacfwd(at, has_aux=True)(point)
        return (values, flags), (jacobian @ direction, np.zeros(flags.shape, jax.dtypes.float0))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
