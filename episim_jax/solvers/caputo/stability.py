"""Tells when an explicit step is too long to be stable, by one power iteration in each step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


class Probe(NamedTuple):
    """A vector that turns towards the Jacobian's fastest direction, and its latest growth."""

    direction: Array
    growth: Array


def _seed(y: Array) -> Array:
    # The entries differ, since the Jacobian of a closed population nearly annuls a constant vector.
    values = np.cos(2.4 * np.arange(len(y))).reshape(-1, *(1,) * (y.ndim - 1))
    return jnp.broadcast_to(jnp.asarray(values, y.dtype), y.shape)


def first_probe(y0: Array) -> Probe:
    """The probe before any step."""
    return Probe(_seed(y0), jnp.zeros(y0.shape[1:], y0.dtype))


def probed(
    slope: Callable[[Array], Array], y: Array, probe: Probe, reach: Array
) -> tuple[Array, Probe, Array]:
    """`slope(y)`, the next probe, and the spectral radius of `reach` times the Jacobian.

    The radius is the smaller of two successive growths: a change of units between compartments
    can inflate one of them.
    """
    value, image = jax.jvp(slope, (y,), (probe.direction,))
    image = jax.lax.stop_gradient(reach * image)
    image = jnp.where(jnp.isfinite(image), image, 0.0)
    growth = jnp.max(jnp.abs(image), axis=0)
    # The seed keeps alive the directions that only become fast later in the run.
    limits = jnp.finfo(y.dtype)
    direction = image / (growth[None] + limits.tiny) + limits.eps * _seed(y)
    return value, Probe(direction, growth), jnp.minimum(growth, probe.growth)
