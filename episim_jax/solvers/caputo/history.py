"""The memory of a Caputo derivative as a short sum of exponentials.

The kernel t^(a-1) / Γ(a) is sin(πa)/π times the integral of s^-a exp(-st) over s > 0. A quadrature
of that integral turns the sum over the past into one recurrence, or mode, for each node. The nodes
do not depend on the order, so compartments and parameter sets share their decay.

Weights and modes have the axes (state, mode, *sets). Mode 0 never decays. It holds the initial
value, and its weight makes the sum exact at the longest lag. At order 1 it is all that is left.
"""

import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike

# Nodes run from x = _SLOWEST to a rate at which exp(-s * shortest lag) is below 1e-11.
_SLOWEST = -3.2
_FASTEST = 26.0
# From this lag on, two terms of the series for a Grünwald-Letnikov weight are exact to rounding.
_FAR_LAG = 2000.0


def gamma(x: Array) -> Array:
    """Γ(x) for positive x."""
    return jnp.exp(gammaln(x))


def per_mode(values: Array, like: Array) -> Array:
    """One value for each mode, shaped to multiply the modes of a state such as `like`."""
    return values.reshape(1, -1, *(1,) * (like.ndim - 1))


def _nodes(shortest: ArrayLike, longest: ArrayLike, count: int) -> tuple[Array, Array]:
    """The trapezoid rule in x, where s = exp(x - exp(-x)) thins out the slow nodes."""
    spacing = (jnp.log(_FASTEST * longest / shortest) - _SLOWEST) / (count - 1)
    x = _SLOWEST + spacing * jnp.arange(count)
    rates = jnp.exp(x - jnp.exp(-x)) / longest
    return rates, spacing * rates * (1 + jnp.exp(-x))


def _density(order: Array) -> Array:
    # sin(πa)/π, written so that it is exactly zero at order 1.
    return jnp.sin(jnp.pi * (1 - order)) / jnp.pi


def power_modes(orders: Array, shortest: Array, longest: Array, count: int) -> tuple[Array, Array]:
    """Rates s and weights w, with sum(w exp(-s t)) = t^(a-1) / Γ(a) between the two lags."""
    rates, widths = _nodes(shortest, longest, count - 1)
    order, s = orders[:, None], per_mode(rates, orders)
    weights = _density(order) * per_mode(widths, orders) * s**-order
    far = longest ** (order - 1) * order / gamma(1 + order)
    lasting = far - jnp.sum(weights * jnp.exp(-s * longest), axis=1, keepdims=True)
    return jnp.pad(rates, (1, 0)), jnp.concatenate([lasting, weights], axis=1)


def binomial_modes(orders: Array, steps: Array, count: int) -> tuple[Array, Array]:
    """Decays d and weights w, with sum(w d^k) the Grünwald-Letnikov weight of each lag k.

    That weight is sin(πa)/π times the integral of exp(-ks) (exp(s) - 1)^-a. The last mode is
    forgotten after one step, and makes the weight of lag 0 exactly 1.
    """
    lag = jnp.maximum(steps, _FAR_LAG)
    rates, widths = _nodes(1.0, lag, count - 2)
    order, s = orders[:, None], per_mode(rates, orders)
    weights = _density(order) * per_mode(widths, orders) * jnp.expm1(s) ** -order
    middle = lag + order / 2
    series = 1 - order * (order - 1) * (order - 2) / (24 * middle**2)
    far = middle ** (order - 1) * series * order / gamma(1 + order)
    lasting = far - jnp.sum(weights * jnp.exp(-s * lag), axis=1, keepdims=True)
    latest = 1 - lasting - jnp.sum(weights, axis=1, keepdims=True)
    decays = jnp.pad(jnp.exp(-rates), 1, constant_values=(1.0, 0.0))
    return decays, jnp.concatenate([lasting, weights, latest], axis=1)


def summed(modes: Array) -> Array:
    """The sum over the modes, whose number is a multiple of 8."""
    # XLA splits a reduction of more than 32 terms into windows, which it does not vectorise.
    parts = [modes[:, k : k + 8] for k in range(0, modes.shape[1], 8)]
    return jnp.sum(sum(parts[1:], parts[0]), axis=1)


def first_modes(y0: Array, count: int) -> Array:
    """The modes before any step."""
    return jnp.where(per_mode(jnp.arange(count) == 0, y0), y0[:, None], 0.0)


class Memory:
    """The fractional integral of a slope that is, in each step, the polynomial through `nodes`.

    Nodes are shares of a step. Steps may have any length, and no lag may be under `shortest`.
    """

    def __init__(
        self, orders: Array, nodes: tuple[float, ...], shortest: Array, span: Array, count: int
    ) -> None:
        self.orders, self.nodes = orders, nodes
        self.rates, self.weights = power_modes(orders, shortest, span, count)
        # Entry (k, m) is the k-th derivative at 0 of the polynomial that is 1 at node m alone.
        factorials = [[math.factorial(k)] for k in range(len(nodes))]
        self.basis = np.linalg.inv(np.vander(nodes, increasing=True)) * factorials

    def within(self, share: float) -> Array:
        """The weight of each node's slope in the integral up to `share` of a step of length 1."""
        term, total = share**self.orders / gamma(1 + self.orders), jnp.zeros(())
        for k, row in enumerate(self.basis):
            total = total + row.reshape(-1, *(1,) * term.ndim) * term[None]
            term = term * share / (k + 1 + self.orders)
        return total

    def recall(self, modes: Array, elapsed: Array) -> Array:
        """What the finished steps leave in the state, `elapsed` after the last of them."""
        return summed(modes * per_mode(jnp.exp(-self.rates * elapsed), self.orders))

    def absorb(self, modes: Array, length: Array, slopes: Iterable[Array]) -> Array:
        """The modes after one more step, with these slopes at its nodes."""
        z = self.rates * length
        decay = jnp.exp(-z)
        numerators, denominator = _moments(z, decay, len(self.nodes))
        gain = jnp.zeros(())
        for column, slope in zip(self.basis.T, slopes, strict=True):
            share = length * sum(float(c) * n for c, n in zip(column, numerators, strict=True))
            # With the division last XLA computes a share once, and not again for each compartment.
            gain = gain + per_mode(share / denominator, self.orders) * slope[:, None]
        return per_mode(decay, self.orders) * modes + self.weights * gain


def _moments(z: Array, decay: Array, count: int) -> tuple[list[Array], Array]:
    """The integrals of exp(-z (1 - x)) x^k / k! over (0, 1) for k < count, over one denominator."""
    small = z < 0.2
    near = jnp.where(small, z, 0.0)
    # The closed form cancels for small z, where the series is short.
    series = [jnp.zeros_like(z)]
    for k in range(count + 9, 0, -1):
        series.append(1 / math.factorial(k) - near * series[-1])
    numerators, closed = [], decay
    for k in range(count):
        closed = z**k / math.factorial(k) - closed
        numerators.append(jnp.where(small, series[-1 - k], closed * z ** (count - 1 - k)))
    return numerators, jnp.where(small, 1.0, z**count)
