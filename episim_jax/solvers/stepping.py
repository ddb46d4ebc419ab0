"""How long a step may be, and how a run can end. Shared by single runs and blocks."""

from enum import IntEnum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from episim_jax.model.structure import Structure
from episim_jax.solvers.jumps import drifts


class Status(IntEnum):
    """How a run ended."""

    OK = 0
    BAD_INPUT = 1
    STALLED = 2
    NEGATIVE = 3
    STEP_LIMIT = 4
    UNRESOLVED = 5  # Infection sank below the absolute tolerance, and came back.
    UNDEFINED = 6  # The run went well, but an output such as R0 is not a number.


def growth(error: Array, order: ArrayLike) -> Array:
    """The factor for the next step, after one with this error as a share of the tolerance."""
    return jnp.clip(0.9 * error ** (-1 / order), 0.2, 10.0)


def longest_step(structure: Structure, ts: Array) -> Array:
    """A rate that follows the clock can have a bump which a quiet state gives no warning of."""
    span = ts[-1] - ts[0]
    if not drifts(structure):
        return jnp.full_like(span, jnp.inf)
    return jnp.where(span > 0, span / min(max(len(ts) - 1, 200), 100_000), jnp.inf)


def shortest_step(t: Array, margin: Array) -> Array:
    """Below this a step no longer moves time reliably."""
    return jnp.maximum(4 * jnp.finfo(t.dtype).eps * jnp.abs(t), 1e-9 * margin)
