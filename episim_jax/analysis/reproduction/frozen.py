"""R0 with the rates frozen at time 0: the spectral radius of F V⁻¹ at the disease-free state."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from episim_jax.analysis.reproduction.disease_free import Faults, settled
from episim_jax.analysis.reproduction.growth import later_sizes
from episim_jax.analysis.reproduction.linearisation import Generation, Linearised, generation
from episim_jax.analysis.reproduction.terms import infection_terms
from episim_jax.compiling.compiled import compiled
from episim_jax.model.model import Model


class R0Result(NamedTuple):
    """R0, which is NaN unless `ok`, and all that went into it.

    `growth` has the per-capita rate at which each coordinate's population grows, with `state` its
    shares at the initial total. R0 `drifts` if it changes as one population outgrows another.
    """

    value: Array
    ok: Array
    tied: Array
    state: Float[Array, " state"]
    faults: Faults
    generation: Generation
    growth: Float[Array, " state"]
    drifts: Array


@compiled
def reproduction(model: Model) -> R0Result:
    """R0 and its parts. Values that have no R0 give NaN, and no error or warning."""
    infection_terms(model.structure)
    dynamics = Linearised(model)
    parts, ok, faults, growth = settled(model)
    state, found = dynamics.join(parts), generation(dynamics, parts)
    root, tied = found.radius()
    has_drift = jnp.array(False)
    if (factors := later_sizes(model.structure, growth)) is not None:
        has_drift = drifts(root, generation(dynamics, dynamics.split(state * factors)).radius()[0])
    value = root * jnp.where(ok & ~has_drift, 1.0, jnp.nan)
    return R0Result(value, ~jnp.isnan(value), tied, state, faults, found, growth, has_drift)


def drifts(now: Array, later: Array) -> Array:
    """Whether two values of R0 differ by more than rounding."""
    return abs(later - now) > jnp.finfo(now.dtype).eps ** 0.4 * now
