"""Minimises a cost under ceilings, by an augmented Lagrangian (Nocedal and Wright, chapter 17)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.support.minimise import minimise_in_box

# Each ceiling is aimed at from this far below, so that the result lies on the right side of it.
MARGIN = 1e-4
_MEMORY, _STEPS_A_ROUND = 60, 600
_STIFFEST = 1e9


class Penalty(NamedTuple):
    """The weights that make one number of a cost and its excesses over the ceilings."""

    scale: float
    multipliers: np.ndarray
    stiffness: float

    def merit(self, cost: Array, excess: Array) -> Array:
        """The augmented Lagrangian."""
        pressure = jnp.maximum(self.multipliers + self.stiffness * (excess + MARGIN), 0.0)
        terms = (pressure**2 - self.multipliers**2) / (2 * self.stiffness)
        return cost / self.scale + terms.sum() / max(terms.size, 1)


class Iterate(NamedTuple):
    """A schedule `z`, as shares of the way between its bounds, and the merit `loss` there."""

    z: np.ndarray
    loss: float
    gradient: np.ndarray
    cost: float
    excess: np.ndarray

    @property
    def gap(self) -> float:
        """What could be gained, to first order, by moving each share to its better bound."""
        return float(np.vdot(self.gradient, self.z - (self.gradient < 0)))


Evaluate = Callable[[np.ndarray, Penalty], Iterate]


def minimise(
    evaluate: Evaluate, start: Iterate, scale: float, tolerance: float, max_steps: int
) -> tuple[Iterate, bool, int]:
    """The best point found, whether it is optimal within `tolerance`, and the steps taken.

    `scale` is how much the cost may be expected to change over the whole range.
    """

    def wanted(point: Iterate) -> float:
        # An optimum far below the first guess is still wanted to the same relative accuracy.
        return tolerance * float(np.clip(abs(point.cost) / scale, 1e-4, 1.0))

    point, steps, breach, idle = start, 0, np.inf, 0
    penalty = Penalty(np.float64(scale), np.zeros_like(start.excess), np.float64(100.0))
    while steps < max_steps and idle < 3:
        # While the multipliers are still far off, a rough descent will do.
        enough = max(wanted(point), min(breach, 0.1) * 0.1 if point.excess.size else 0.0)
        most = min(_STEPS_A_ROUND, max_steps - steps)
        point, taken = _descend(evaluate, point, penalty, enough, most)
        steps += max(taken, 1)
        pressure = penalty.multipliers + penalty.stiffness * (point.excess + MARGIN)
        multipliers = np.maximum(pressure, 0.0)
        before, breach = breach, np.abs(multipliers - penalty.multipliers).max(initial=0.0)
        breach /= penalty.stiffness
        if breach <= MARGIN / 2 and point.gap <= wanted(point):
            return point, True, steps
        stiffer = breach > max(before / 4, MARGIN / 2)
        idle = idle + 1 if not taken and not stiffer and breach <= MARGIN / 2 else 0
        if stiffer and penalty.stiffness >= _STIFFEST:
            break
        penalty = Penalty(penalty.scale, multipliers, penalty.stiffness * (5.0 if stiffer else 1.0))
    return point, False, steps


def _descend(
    evaluate: Evaluate, point: Iterate, penalty: Penalty, enough: float, most: int
) -> tuple[Iterate, int]:
    """Minimise the merit under one penalty, until no more than `enough` is left to gain."""
    return minimise_in_box(
        lambda shares: evaluate(shares, penalty),
        evaluate(point.z, penalty),
        (0.0, 1.0),
        most,
        lambda reached: reached.gap <= enough,
        maxcor=_MEMORY,
        ftol=0.0,
        gtol=0.0,
    )
