"""A population that grows or shrinks for ever has no equilibrium, though its shares may."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from episim_jax.analysis.equilibria.balance import Balance, Values, pinned
from episim_jax.analysis.equilibria.search import Linearise, imbalance, search
from episim_jax.analysis.equilibria.spectrum import spectrum


def drift_rate(
    x: Values, linear: Sequence[Values], balance: Balance, xp: ModuleType = np
) -> Values:
    """The per-capita rate of the fastest coordinate of a disease-free state, or 0 if it rests."""
    f, jacobian, *_ = linear
    speeds = xp.where(x != 0, f / xp.maximum(xp.abs(x), balance.sizes), 0.0)
    fastest = speeds[xp.argmax(xp.abs(speeds))]
    error = imbalance(x, linear, balance._replace(start=x), xp)
    # What is left of a compartment that empties slowly is out of balance too, but is tiny.
    is_large = xp.abs(fastest) > 1e-10 * pinned(jacobian, balance.laws, xp)[1]
    return xp.where((error > 1e-6) & (error < np.inf) & is_large, fastest, 0.0)


@np.errstate(all="ignore")
def settled_shares(linearise: Linearise, free: np.ndarray, balance: Balance) -> np.ndarray | None:
    """The one stable state of the shares, if twice the people make every flow twice as large."""
    single, double = linearise(np.outer([1, 2], balance.sizes * np.linspace(0.3, 0.7, len(free))))[
        0
    ]
    if balance.laws.any() or not np.allclose(double, 2 * single, rtol=1e-9, atol=0):
        return None

    def of_shares(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rates and Jacobian of x' = f - g x, where g is the growth rate of the total."""
        (f, jacobian, *_), total = linearise(x), x.sum(1, keepdims=True)
        g = f.sum(1, keepdims=True) / total
        slope = (jacobian.sum(1) - g) / total
        return f - g * x, jacobian - g[..., None] * np.eye(len(free)) - x[..., None] * slope[
            :, None
        ]

    closed = balance._replace(start=free, laws=np.full((len(free),) * 2, 1 / len(free)))
    states = [free, *search(of_shares, closed, [free])]
    stable = [x for x in states if spectrum(of_shares, x, closed, np.ones(len(free))).stable]
    return stable[0] if len(stable) == 1 else None
