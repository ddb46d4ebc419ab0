"""The default relative tolerances, and absolute ones that suit people and fractions alike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from episim_jax.model.structure import Structure

# By purpose, in float64 and in float32. A sweep's is part of what its store must match to resume.
_DEFAULT_RTOLS = {
    "run": (1e-8, 1e-8),
    "sweep": (1e-8, 1e-4),
    "fit": (1e-8, 1e-5),
    "rough fit": (1e-5, 1e-5),
    "report": (1e-6, 1e-6),
    "Caputo report": (1e-4, 1e-4),
    "gl": (1e-4, 1.2e-3),
    "pece": (1e-6, 1.2e-3),
    "implicit": (1e-7, 1.2e-3),
}

# Infection can fall twenty orders of magnitude between waves, and the time of the next wave
# depends on its exact size. So it is followed at relative accuracy down to this share of all.
_FAINTEST_INFECTION = 1e-30


def default_rtol(purpose: str, dtype: DTypeLike = float) -> float:
    """The rtol for a purpose or a Caputo solver, where the user gives none."""
    return _DEFAULT_RTOLS[purpose][bool(jax.dtypes.canonicalize_dtype(dtype) == np.float32)]


class Tolerances(NamedTuple):
    """The error allowed in each step is `floor + rtol * |y|`.

    `atol` is the floor of an uninfected compartment, and `deepest` how far below zero each
    coordinate may stray before that counts as a fault of the model.
    """

    rtol: Float[Array, " lane"]
    atol: Float[Array, " lane"]
    floor: Float[Array, "state lane"]
    deepest: Float[Array, "state lane"]


def tolerances(
    structure: Structure,
    y0: Float[Array, "state lane"],
    rtol: ArrayLike | None,
    atol: ArrayLike | None,
) -> Tolerances:
    """The tolerances of a run from `y0`. A given `atol` holds for every compartment."""
    size = jnp.abs(jax.lax.stop_gradient(y0))
    if structure.stepwise:
        is_stepwise = np.isin(np.arange(len(y0)), structure.indices(structure.stepwise))
        size = jnp.where(is_stepwise[:, None], 0.0, size)
    total = jnp.where(size.sum(axis=0) > 0, size.sum(axis=0), 1.0)
    smallest = jnp.min(jnp.where(size > 0, size, total), axis=0)
    rtol = jax.lax.stop_gradient(
        jnp.asarray(default_rtol("run") if rtol is None else rtol, y0.dtype)
    )
    usual = rtol * jnp.clip(smallest, 1e-10 * total, 1e-4 * total)
    infected = np.zeros((len(y0), 1), dtype=bool)
    if structure.switches_on_state:
        # A step across such a switch errs by its length times the jump, and cannot be shorter
        # than rounding allows.
        usual = jnp.maximum(1e-4 * rtol, 500 * jnp.finfo(y0.dtype).eps) * total
    else:
        infected[structure.indices(structure.infected)] = True
    deepest = 1e4 * usual
    if atol is None:
        floor = jnp.where(infected, _FAINTEST_INFECTION * total, usual)
    else:
        usual = jnp.maximum(jax.lax.stop_gradient(atol), jnp.finfo(y0.dtype).tiny * 1e8)
        floor, deepest = jnp.broadcast_to(usual, y0.shape), jnp.maximum(deepest, 100 * usual)
    signed = np.zeros((len(y0), 1), dtype=bool)
    signed[structure.indices(structure.signed)] = True
    return Tolerances(rtol, usual, floor, jnp.where(signed, jnp.inf, deepest))
