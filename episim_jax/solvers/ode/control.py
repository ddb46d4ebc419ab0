"""Error control: whether a step is kept, and how long the next may be."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.compiling.primitives import materialize
from episim_jax.solvers.ode.equations import Equations

# A derivative may err by this many times the tolerance of a value.
_DERIVATIVE_SLACK = 10.0
_MOST_SLICES = 16


class Control:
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
        shares = (sum(map(jnp.abs, still)) + 0 * after) / tolerance
        shares = jnp.where(shares < jnp.inf, shares, jnp.inf)
        if self.equations.block.derivatives and not self.equations.fixed:
            width = self.equations.block.width
            theirs = _derivative_shares(width, list(errors), next_y, tolerance, self.rtol)
            shares = larger(shares, jax.lax.stop_gradient(theirs))
        return materialize(highest(shares, self.equations.block.width))

    def is_negative(self, y: Array) -> Array:
        """Whether some compartment of a lane lies too far below zero."""
        excess = -self.deepest - jax.lax.stop_gradient(y)
        return highest(excess, self.equations.block.width, cheap=True) > 0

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

    def deeper(self, depth: Array, y: Array, part: slice) -> Array:
        """An ending's `depth` of a part of the state, after one more step."""
        size, floor = jnp.abs(jax.lax.stop_gradient(y[part])), self.floor[part]
        sunk = jnp.where(depth == 1, 2.0, depth)
        risen = jnp.where(depth < 2, 1.0, 3.0)
        return jnp.where(size < floor, sunk, jnp.where(size > 1e3 * floor, risen, depth))


def larger(a: Array, b: Array) -> Array:
    """A maximum in one instruction, where `jnp.maximum` needs several to pass on NaN."""
    return jnp.where(a > b, a, b)


def highest(x: Array, width: int, cheap: bool = False) -> Array:
    """The largest of each lane's coordinates.

    XLA would compute `x` inside a reduction, one number at a time. Maxima of slices stay on
    vector instructions. A `cheap` array is computed slice by slice, and never stored.
    """
    x = x.reshape(-1)
    while (rows := len(x) // width) > 1:
        size = -(-rows // _MOST_SLICES) * width
        x, cheap = x if cheap else materialize(x), False
        starts = [min(start, len(x) - size) for start in range(0, len(x), size)]
        x = functools.reduce(larger, (jax.lax.slice_in_dim(x, k, k + size) for k in starts))
    return x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivative_shares(
    width: int, errors: Sequence[Array], y: Array, tolerance: Array, rtol: Array
) -> Array:
    """A step's error in the tangent of `y`, as shares of its tolerance; 0 without a tangent.

    Near an equilibrium the solution allows steps that are far too long for its derivatives. The
    tangent must be that of a relative change of about 1 in the inputs.
    """
    return jnp.zeros_like(y)


@_derivative_shares.defjvp
def _derivative_shares_jvp(
    width: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    errors, change, tolerance, rtol = jax.lax.stop_gradient((*tangents[:2], *primals[2:]))
    own = rtol * jnp.abs(change)
    # A small tangent is held to a tolerance as much smaller, down to the rounding of the state.
    rounding = jnp.minimum(1e3 * jnp.finfo(own.dtype).eps / jnp.min(rtol), 1.0)
    size = jnp.clip(highest(own / tolerance, width), rounding, 1.0)
    floor = (tolerance.reshape(-1, width) * materialize(size)).reshape(own.shape)
    shares = sum(map(jnp.abs, errors)) / (_DERIVATIVE_SLACK * (floor + own))
    return jnp.where(shares < jnp.inf, shares, 0.0), jnp.zeros_like(shares)
