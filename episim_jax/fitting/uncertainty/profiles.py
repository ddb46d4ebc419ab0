"""Profile likelihoods: the best fit for each value of one quantity, such as a parameter or R0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from episim_jax.compiling.compiled import compiled
from episim_jax.fitting.search.objective import Objective, Point
from episim_jax.fitting.search.optimizers import along_walls
from episim_jax.model.model import Model

# A profile still under its cutoff after a factor of about 20,000 is taken never to reach it.
_FARTHEST = 10.0
_R0_SCALE = 0.01


class Profiled(NamedTuple):
    """`measure` gives `asinh(value / scale)` at a point of the search, with its gradient.

    Where the loss jumps, a penalty cannot pull a value across, so it is `pinned` at each target.
    """

    measure: Callable[[np.ndarray], tuple[float, np.ndarray]]
    scale: float
    low: float
    high: float
    pinned: int | None = None


class Profile(NamedTuple):
    """Values in rising order with their deviance, and where that meets the cutoff."""

    values: np.ndarray
    deviance: np.ndarray
    interval: tuple[float, float]


class _Refit(NamedTuple):
    """The best fit `z` with the quantity's measure `at` one value, and the deviance's `root`."""

    at: float
    deviance: float
    z: np.ndarray

    @property
    def root(self) -> float:
        return max(self.deviance, 0.0) ** 0.5


def free_value(objective: Objective, k: int) -> Profiled:
    """One of the free values."""
    unknowns = objective.unknowns
    axis = np.eye(len(unknowns.labels))[k]
    ends, pinned = (unknowns.low[k], unknowns.high[k]), k if objective.predictor.jumps else None
    return Profiled(lambda z: (z[k], axis), unknowns.scale[k], *ends, pinned)


@compiled
def r0_and_gradient(x: np.ndarray, model: Model, *, labels: tuple[str, ...]) -> tuple[Array, Array]:
    """R0 with `labels` set to `x`, and its gradient in them."""
    from episim_jax.analysis.reproduction.numbers import r0

    def at(x: Array) -> Array:
        return r0(model.replace({label: x[k] for k, label in enumerate(labels)}))

    return jax.value_and_grad(at)(x)


def reproduction_number(objective: Objective) -> Profiled:
    """R0, as the free values set it."""
    unknowns, model = objective.unknowns, objective.predictor.model

    def measure(z: np.ndarray) -> tuple[float, np.ndarray]:
        low, high = objective.box
        z = np.clip(z, low + 1e-9, high - 1e-9)
        parts = r0_and_gradient(unknowns.values(z), model, labels=unknowns.labels)
        value, gradient = map(np.asarray, parts)
        slope = gradient * unknowns.dx_dz(z) / np.hypot(value, _R0_SCALE)
        return float(np.arcsinh(value / _R0_SCALE)), slope

    return Profiled(measure, _R0_SCALE, 0.0, np.inf)


def profile(
    objective: Objective,
    best: Point,
    covariance: np.ndarray,
    quantity: Profiled,
    cutoff: float,
    points: int = 0,
) -> Profile:
    """Walk out both ways until the root deviance meets `cutoff`, then fill in `points` a side."""
    centre, gradient = quantity.measure(best.z)
    first = float(np.clip(cutoff * np.sqrt(max(gradient @ covariance @ gradient, 0.0)), 1e-9, 0.5))
    visited, ends = [_Refit(centre, 0.0, best.z)], []
    for side, limit in ((-1, quantity.low), (1, quantity.high)):
        walk = _Walk(objective, best, quantity, visited[0], side)
        edge = float(np.arcsinh(limit / quantity.scale))
        end = walk.to_cutoff(first, cutoff, edge)
        ends.append(limit if end is None else float(quantity.scale * np.sinh(end)))
        if points:
            walk.fill(end, points, edge)
        visited += walk.visited[1:]
    at, deviance = np.array(sorted((stop.at, stop.deviance) for stop in visited)).T
    return Profile(quantity.scale * np.sinh(at), deviance, (float(ends[0]), float(ends[1])))


class _Walk:
    """One side of a profile.

    A quadratic penalty holds the quantity near each target. Wherever the fit then settles is
    exactly on the profile, so the same walk serves a free value and any function of them.
    """

    def __init__(
        self,
        objective: Objective,
        best: Point,
        quantity: Profiled,
        centre: _Refit,
        side: int,
    ) -> None:
        self.objective, self.best, self.quantity = objective, best, quantity
        self.centre, self.side, self.visited = centre.at, side, [centre]

    def settle(self, target: float, slack: float, near: _Refit) -> _Refit | None:
        """The best fit with the quantity within about `slack` of `target`."""

        def tied(z: np.ndarray) -> Point:
            point, (at, slope) = self.objective(z), self.quantity.measure(z)
            if not np.isfinite(at + slope.sum()):
                return point._replace(loss=np.inf)
            pull, slope = (at - target) / slack, slope / slack
            return point._replace(
                loss=point.loss + pull**2 / 2,
                gradient=point.gradient + pull * slope,
                curvature=point.curvature + np.outer(slope, slope),
            )

        start, low, high = (x.copy() for x in (near.z, *self.objective.box))
        if (k := self.quantity.pinned) is not None:
            start[k] = low[k] = high[k] = target = float(np.clip(target, low[k], high[k]))
        walled = self.objective.predictor.walled
        point = along_walls(tied, tied(start), (low, high), 100, 1e-6, walled)
        if not np.isfinite(point.loss):
            return None
        at = self.quantity.measure(point.z)[0]
        loss = point.loss - ((at - target) / slack) ** 2 / 2
        self.visited.append(_Refit(at, 2 * (loss - self.best.loss), point.z))
        return self.visited[-1]

    def to_cutoff(self, stride: float, cutoff: float, limit: float) -> float | None:
        """Where the root deviance meets the cutoff, or None if it does not before the limit."""
        inner, side = self.visited[0], self.side
        for _ in range(60):
            if side * (limit - inner.at) < 1e-9 or abs(inner.at - self.centre) > _FARTHEST:
                return None
            outer = self.settle(inner.at + side * stride, stride / 30, inner)
            if outer is None:
                return np.nan
            if outer.root >= cutoff:
                return self._between(inner, outer, cutoff)
            if side * (outer.at - inner.at) < 1e-3 * stride:
                # Bounds on the free values hold the quantity here, or runs fail beyond.
                on_bound = (outer.z <= self.objective.box[0]) | (outer.z >= self.objective.box[1])
                if on_bound.any() or not self.quantity.measure(outer.z)[1].any():
                    return outer.at if side * (limit - outer.at) > 1e-5 else None
                return np.nan if self.objective.predictor.jumps else None
            rise = (outer.root - inner.root) / abs(outer.at - inner.at)
            reach = 1.2 * (cutoff - outer.root) / rise if rise > 0 else np.inf
            inner, stride = outer, min(max(reach, stride / 10), 4 * stride, 1.5)
        return np.nan

    def _between(self, inner: _Refit, outer: _Refit, cutoff: float) -> float:
        is_pinned = self.quantity.pinned is not None
        for turn in range(20):
            share = (cutoff - inner.root) / (outer.root - inner.root)
            guess = inner.at + share * (outer.at - inner.at)
            if min(cutoff - inner.root, outer.root - cutoff) < 2e-3:
                break
            # Interpolation alone can creep up on the answer from one side.
            target = (inner.at + outer.at) / 2 if is_pinned or turn % 3 == 2 else guess
            slack = abs(outer.at - self.centre) / 100
            pull = self.side * slack**2 * cutoff * (outer.root - inner.root) * (not is_pinned)
            stop = self.settle(target + pull / abs(outer.at - inner.at), slack, inner)
            if stop is None or not (stop.at - inner.at) * (outer.at - stop.at) > 0:
                break
            inner, outer = (inner, stop) if stop.root >= cutoff else (stop, outer)
        return guess

    def fill(self, end: float | None, points: int, limit: float) -> None:
        """Add evenly spaced points, to a little past the end of the interval."""
        span = self.visited[-1].at - self.centre
        span = 1.25 * (end - self.centre) if end is not None and np.isfinite(end) else span
        span = self.side * min(abs(span), abs(limit - self.centre))
        for target in self.centre + np.linspace(0, span, points + 1)[1:] if span else ():
            near = min(self.visited, key=lambda stop: abs(stop.at - target))
            self.settle(target, abs(span) / 100, near)
