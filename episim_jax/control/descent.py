"""Minimises a cost over shares in [0, 1] under ceilings, with Optax's L-BFGS.

Each share is sin² of an angle, which reaches both bounds at a finite angle. Ceilings enter by an
augmented Lagrangian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.compiling.compiled import compiled

# Each ceiling is aimed at from this far below, so that the result lies on the right side of it.
MARGIN = 1e-4
_MEMORY, _ROUND = 60, 600
_STIFFEST = 1e9


class Penalty(NamedTuple):
    """The weights that make one number of a cost and its excesses over the ceilings."""

    scale: Any
    multipliers: Any
    stiffness: Any

    def merit(self, cost: Array, excess: Array) -> Array:
        """The augmented Lagrangian."""
        pressure = jnp.maximum(self.multipliers + self.stiffness * (excess + MARGIN), 0.0)
        terms = (pressure**2 - self.multipliers**2) / (2 * self.stiffness)
        return cost / self.scale + terms.sum() / max(terms.size, 1)


class Iterate(NamedTuple):
    """The merit at some shares, with its gradient in them."""

    shares: np.ndarray
    merit: float
    gradient: np.ndarray
    cost: float
    excess: np.ndarray

    @property
    def room(self) -> np.ndarray:
        """What each share could gain, to first order, by going to its better bound."""
        return self.gradient * (self.shares - (self.gradient < 0))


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
        point, taken = _descend(evaluate, point, penalty, enough, min(_ROUND, max_steps - steps))
        steps += max(taken, 1)
        pressure = penalty.multipliers + penalty.stiffness * (point.excess + MARGIN)
        multipliers = np.maximum(pressure, 0.0)
        before, breach = breach, np.abs(multipliers - penalty.multipliers).max(initial=0.0)
        breach /= penalty.stiffness
        if breach <= MARGIN / 2 and point.room.sum() <= wanted(point):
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
    """One run of L-BFGS, until no more than `enough` is left to gain."""
    point = evaluate(point.shares, penalty)
    if point.room.sum() <= enough:
        return point, 0
    # The angle has no gradient at a bound, so a share that should leave one is helped off it.
    eased = np.where(point.room > 0.1 * enough, np.clip(point.shares, 1e-4, 1 - 1e-4), point.shares)
    if (eased != point.shares).any():
        point = evaluate(eased, penalty)
    angles = np.arcsin(np.sqrt(point.shares))
    memory = _no_memory(angles)
    for step in range(most):
        if point.room.sum() <= enough:
            return point, step
        direction, memory = _direction(point.gradient * np.sin(2 * angles), memory, angles)
        found = _line_search(evaluate, point, penalty, angles, -np.asarray(direction))
        if found is None:
            return point, step
        angles, point = found
    return point, most


def _line_search(
    evaluate: Evaluate, point: Iterate, penalty: Penalty, angles: np.ndarray, direction: np.ndarray
) -> tuple[np.ndarray, Iterate] | None:
    """A step that meets the Wolfe conditions, by bisection. A failed solve counts as too far.

    Optax's own search would compile the solver again, and it knows nothing of the solver's noise.
    """
    slope = np.vdot(point.gradient * np.sin(2 * angles), direction)
    if not slope < 0:
        return None
    low, high, length = 0.0, np.inf, min(1.0, 0.5 / np.abs(direction).max())
    for _ in range(25):
        moved = angles + length * direction
        trial = evaluate(np.sin(moved) ** 2, penalty)
        there = np.vdot(trial.gradient * np.sin(2 * moved), direction)
        change = trial.merit - point.merit
        if abs(change) < 1e-9 * (1 + abs(point.merit)):
            change = length * (slope + there) / 2
        if not (change <= 1e-4 * length * slope and np.isfinite(there)):
            high = length
        elif there < 0.9 * slope:
            low = length
        else:
            return moved, trial
        length = 2 * length if np.isinf(high) else (low + high) / 2
    return None


@compiled
def _no_memory(angles: Any) -> Any:
    import optax

    return optax.scale_by_lbfgs(_MEMORY).init(angles)


@compiled
def _direction(gradient: Any, memory: Any, angles: Any) -> tuple[Any, Any]:
    import optax

    return optax.scale_by_lbfgs(_MEMORY).update(gradient, memory, angles)
