"""Runs a solver written for one parameter set on a block of them, each in a vector lane."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs, read_outputs
from episim_jax.solvers.recording import LANES, Block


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
