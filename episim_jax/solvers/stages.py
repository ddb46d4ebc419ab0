"""The step of an explicit Runge-Kutta method, in a form that is quick to trace and to run.

Diffrax's own step serves every kind of term and tableau. Under a Jacobian it also turns the
stored slopes round at each stage, which takes longer than the model does.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def is_fsal(method: Any) -> bool:
    """Whether a method is explicit, and its last stage is the slope at its result."""
    return isinstance(method, diffrax.AbstractERK) and getattr(method.tableau, "fsal", False)


class Stages(diffrax.AbstractAdaptiveSolver):
    """`method`, which `is_fsal`, for a flat state. It cannot be differentiated in reverse."""

    method: Any
    term_structure: ClassVar[Any] = diffrax.ODETerm

    @property
    def interpolation_cls(self) -> Any:  # type: ignore[override]
        return self.method.interpolation_cls

    def order(self, terms: Any) -> Any:
        return self.method.order(terms)

    def error_order(self, terms: Any) -> Any:
        return self.method.error_order(terms)

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> tuple[Array, Array]:
        """Whether the slope at the start of a step is known, and that slope."""
        return jnp.bool_(False), jnp.zeros_like(y0)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Array, Array, Any, tuple[Array, Array], Any]:
        tableau, (known, first), length = self.method.tableau, solver_state, t1 - t0
        count = tableau.num_stages
        rows = [np.pad(row, (0, count - 1 - len(row))) for row in tableau.a_lower]
        weights = jnp.asarray(np.array([np.zeros(count - 1), *rows]), y0.dtype)
        shares = jnp.asarray(np.append(0.0, tableau.c), y0.dtype)

        def stage(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            _, slopes = carry
            y = y0 + length * _weighted(weights[k], slopes)
            slope = terms.vf(jnp.where(shares[k] == 1, t1, t0 + shares[k] * length), y, args)
            return y, jax.lax.dynamic_update_index_in_dim(slopes, slope, k, 0)

        reused = known & jnp.logical_not(made_jump)
        slopes = jnp.zeros((count, *y0.shape), y0.dtype).at[0].set(jnp.where(reused, first, 0.0))
        y1, slopes = jax.lax.fori_loop(jnp.int32(reused), jnp.int32(count), stage, (y0, slopes))
        error = length * _weighted(jnp.asarray(tableau.b_error, y0.dtype), slopes)
        dense = {"y0": y0, "y1": y1, "k": length * slopes}
        return y1, error, dense, (jnp.bool_(True), slopes[-1]), diffrax.RESULTS.successful


def _weighted(weights: Array, slopes: Array) -> Array:
    terms = [weights[k] * slopes[k] for k in range(len(weights))]
    return sum(terms[1:], terms[0])
