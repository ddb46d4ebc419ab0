"""Error control: whether a step is kept, and how long the next may be."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from episim_jax.compiling.primitives import materialize
from episim_jax.solvers.backend import Trough
from episim_jax.solvers.ode.equations import Equations

# A derivative may err by this many times the tolerance of a value.
_DERIVATIVE_SLACK = 10.0
_MOST_SLICES = 16


class StepController:
    """Holds the error of every coordinate to its tolerance. Nothing here has a derivative."""

    def __init__(self, equations: Equations, order: float) -> None:
        self.equations, self.order, allowed = equations, order, equations.allowed
        self.floor, self.deepest = map(equations.as_state, (allowed.floor, allowed.deepest))
        self.rtol = equations.as_state(allowed.rtol) if allowed.rtol.size > 1 else allowed.rtol
        self.span = jax.lax.stop_gradient(equations.end - equations.start)

    def first_length(self) -> Array:
        """The length of the first step to try."""
        equations, longest = self.equations, self.equations.longest
        first = longest if equations.fixed else jnp.minimum(1e-4 * self.span, longest)
        return equations.on_clocks(jnp.maximum(first, equations.margin))

    def error_share(self, y: Array, next_y: Array, errors: Sequence[Array]) -> Array:
        """Each lane's largest error as a share of its tolerance; infinite if any is not finite."""
        before, after, still = jax.lax.stop_gradient((y, next_y, errors))
        tolerance = self.floor + self.rtol * larger(jnp.abs(before), jnp.abs(after))
        # The product by zero turns an infinite value into NaN.
        shares = jnp.abs(_total(still) + 0 * after) / tolerance
        width = self.equations.block.width
        share = highest(shares, width)
        share = jnp.where(share < jnp.inf, share, jnp.inf)
        if self.equations.block.derivatives and not self.equations.fixed:
            of_tangent = _derivative_share(width, list(errors), next_y, tolerance, self.rtol)
            share = larger(share, jax.lax.stop_gradient(of_tangent))
        return share

    def is_negative(self, y: Array) -> Array:
        """Whether some compartment of a lane lies too far below zero."""
        excess = -self.deepest - jax.lax.stop_gradient(y)
        return highest(excess, self.equations.block.width) > 0

    def next_length(
        self, t: Array, next_t: Array, length: Array, arrives: Array, share: Array
    ) -> tuple[Array, Array, Array]:
        """Whether a step with this error is kept, the next length, and whether it is too short."""
        equations, (t, next_t) = self.equations, jax.lax.stop_gradient((t, next_t))
        if equations.fixed:
            return share < jnp.inf, length, share == jnp.inf
        # A power of float32 runs on vector instructions, and one of float64 does not.
        factor = jnp.exp(jnp.log(share.astype(jnp.float32)) * (-1 / self.order)).astype(t.dtype)
        grown = jnp.minimum((next_t - t) * jnp.clip(0.9 * factor, 0.2, 10.0), equations.longest)
        keep = share <= 1
        length = jnp.where(keep & arrives, length, grown)
        # Below this a step no longer moves time reliably.
        shortest = jnp.maximum(4 * jnp.finfo(t.dtype).eps * jnp.abs(t), 1e-9 * equations.margin)
        return keep, length, ~(length >= shortest)

    def next_trough(self, trough: Array, y: Array, part: slice) -> Array:
        """An ending's `trough` of a part of the state, after one more step."""
        size, floor = jnp.abs(jax.lax.stop_gradient(y[part])), self.floor[part]
        sunk = jnp.where(trough == Trough.ABOVE, float(Trough.SUNK), trough)
        risen = jnp.where(trough < Trough.SUNK, float(Trough.ABOVE), float(Trough.RISEN))
        return jnp.where(size < floor, sunk, jnp.where(size > 1e3 * floor, risen, trough))


def larger(a: Array, b: Array) -> Array:
    """A maximum in one instruction, where `jnp.maximum` needs several to pass on NaN."""
    return jnp.where(a > b, a, b)


def highest(x: Array, width: int) -> Array:
    """The largest of each lane's coordinates if that is positive, and NaN if one is `abs(NaN)`.

    XLA would compute `x` inside a reduction, one number at a time. Maxima of slices stay on vector
    instructions, and those of a float's bits need no test for NaN.
    """
    row, bits = width if x.ndim == 1 else 1, f"int{8 * x.dtype.itemsize}"
    while (rows := len(x) // row) > 1:
        size, numbers = -(-rows // _MOST_SLICES) * row, jax.lax.bitcast_convert_type(x, bits)
        starts = [min(start, len(x) - size) for start in range(0, len(x), size)]
        parts = (jax.lax.slice_in_dim(numbers, start, start + size) for start in starts)
        x = jax.lax.bitcast_convert_type(functools.reduce(jax.lax.max, parts), x.dtype)
        x = materialize(x) if size > row else x
    return x.reshape(width)


def _total(errors: Sequence[Array]) -> Array:
    return errors[0] if len(errors) == 1 else functools.reduce(jnp.add, map(jnp.abs, errors))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative_share(
    width: int, errors: Sequence[Array], y: Array, tolerance: Array, rtol: Array
) -> Array:
    """A step's error in the tangent of `y`, as a share of its tolerance; 0 without a tangent.

    Near an equilibrium the solution allows steps that are far too long for its derivatives. The
    tangent must be that of a relative change of about 1 in the inputs.
    """
    return jnp.zeros(width, y.dtype)


@_derivative_share.defjvp
def _derivative_share_jvp(
    width: int, primals: tuple[Array, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    errors, change = jax.lax.stop_gradient(tangents[:2])
    tolerance, rtol = jax.lax.stop_gradient(primals[2:])
    relative = rtol * jnp.abs(change)
    # A small tangent is held to a tolerance as much smaller, down to the rounding of the state.
    rounding = jnp.minimum(1e3 * jnp.finfo(relative.dtype).eps / jnp.min(rtol), 1.0)
    size = jnp.clip(highest(relative / tolerance, width), rounding, 1.0)
    floor = (tolerance.reshape(-1, width) * materialize(size)).reshape(relative.shape)
    error = jnp.abs(_total(errors))
    share = highest(jnp.where(error < jnp.inf, error, 0.0) / (floor + relative), width)
    return jnp.where(share < jnp.inf, share / _DERIVATIVE_SLACK, 0.0), jnp.zeros_like(share)
