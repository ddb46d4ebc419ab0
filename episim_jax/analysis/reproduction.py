"""Reproduction numbers from the next-generation matrix (van den Driessche and Watmough, 2002)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.disease_free import Faults, raise_faults, settled
from episim_jax.analysis.linearisation import Generation, generation, infection_terms
from episim_jax.analysis.perron import perron_root
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import ModelError, listed, warn
from episim_jax.model.model import Model
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.simulate import check_model

if TYPE_CHECKING:
    from episim_jax.solvers.trajectory import Trajectory


class Reproduction(NamedTuple):
    """R0, which is NaN unless `ok`, and all that went into it."""

    value: Array
    ok: Array
    tied: Array
    state: Array
    faults: Faults
    generation: Generation


def r0(model: Model) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of F V⁻¹ at the disease-free state.

    Rates are those of time 0. Works under `jit`, `vmap`, `grad` and `hessian`. Where two strains
    tie for the lead it warns, and its derivatives are NaN.

    Raises:
        ModelError: If the model has no R0, with the reason. Under `jit` or `vmap` it is NaN.
    """
    return checked_reproduction(model).value


def checked_reproduction(model: Model) -> Reproduction:
    """R0 and its parts, with any failure raised unless the values are traced."""
    check_model(model)
    infection_terms(model.structure)
    found = reproduction(model)
    if not isinstance(found.ok, jax.core.Tracer):
        if not found.ok:
            _raise_reason(model, jax.lax.stop_gradient(found))
        if found.tied:
            warn(
                "two strains or separate groups tie for the largest reproduction number, so R0 "
                "has no derivative here, and its sensitivities are NaN."
            )
    return found


@compiled
def reproduction(model: Model) -> Reproduction:
    """R0 and its parts. It neither raises nor warns."""
    dynamics = Dynamics(model)
    parts, ok, faults = settled(model)
    found = generation(dynamics, 0.0, parts)
    root, sound, tied = _radius(found)
    ok &= sound
    value = root * jnp.where(ok, 1.0, jnp.nan)
    return Reproduction(value, ok, tied & (root > 0), dynamics.join(parts), faults, found)


def _radius(found: Generation) -> tuple[Array, Array, Array]:
    root, tied = perron_root(found.matrix)
    nonnegative = found.matrix.min() >= -1e-12 * abs(found.matrix).max()
    return root, nonnegative & jnp.isfinite(root) & ~found.trapped.any(), tied


def _raise_reason(model: Model, found: Reproduction) -> None:
    raise_faults(model, found.faults)
    new, moves, _, trapped = map(np.asarray, found.generation)
    labels = np.array(model.compartments)[model.structure.indices(model.infected)]
    if not (finite := np.isfinite(new + moves).all(axis=1)).all():
        empty = "" if np.any(found.state) else " Without infection the whole population dies out."
        raise ModelError(
            f"the rates of {listed(labels[~finite], 6)} have no finite slope at the disease-free "
            f"state, so R0 is not defined.{empty} Look for a division by an empty population or "
            "a power below 1 of an infected compartment, or give the state under [disease_free]."
        )
    if trapped.any():
        raise ModelError(
            f"V is singular or unstable: infection never leaves {listed(labels[trapped], 6)}, so "
            "R0 is not defined. Add recovery or death there, take a mere count out of "
            '"infected", or mark as new infections the flows that multiply the infected.'
        )
    raise ModelError(
        "new infections come out negative at the disease-free state, so R0 is not defined. "
        "Look for a negative rate, or a share above 1."
    )
