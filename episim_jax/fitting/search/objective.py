"""The negative log-likelihood of the free values, with the spreads at their best."""

import copy
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.fitting.observations.batches import summed
from episim_jax.fitting.observations.data import Observations
from episim_jax.fitting.observations.likelihoods import Likelihood, Traceable
from episim_jax.fitting.search.prediction import Predictor
from episim_jax.fitting.search.unknowns import Box, Unknowns


class Point(NamedTuple):
    """The loss at `z` with its derivatives there. The loss is infinite if the run failed.

    `loss_error` is how much of the loss could be the solver's error. `mu`, `spread` and the columns
    of `jacobian` have an entry for each observation used, and `series` is [column, row].
    """

    z: np.ndarray
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    loss_error: float = 0.0
    mu: np.ndarray = np.empty(0)
    spread: np.ndarray = np.empty(0)
    jacobian: np.ndarray = np.empty(0)
    series: np.ndarray = np.empty(0)
    steps: int = 0


class Objective:
    """A function from a point of the search to its `Point`.

    The observations used lie in flat arrays, column after column. `columns` has the slice of each
    column, and `groups` that of each spread; `spread_cells` has one entry from each estimated one.
    An `offset` is added to data and predictions alike, so that both have a logarithm.
    """

    def __init__(
        self,
        predictor: Predictor,
        unknowns: Unknowns,
        data: Observations,
        likelihood: Likelihood,
        shared: bool,
    ) -> None:
        self.predictor, self.unknowns, self.data = predictor, unknowns, data
        self.likelihood = likelihood
        self.grid = predictor.grid(data.times, data.spans)
        used = data.used
        self.cells = np.nonzero(used)
        self.y, self.weights = data.values[used], data.weights[used] / data.weights[used].mean()
        ends = np.cumsum(used.sum(axis=1))
        self.columns = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.groups = [slice(0, len(self.y))] if shared else self.columns
        self.floor = np.array([likelihood.floor(self.y[part]) for part in self.columns])
        self.spread_cells = [part.start for part in self.groups if likelihood.spread_name]
        self._floors = self.floor[self.cells[0]]
        self.offset: np.ndarray | None = None

    def replace(self, **changes: object) -> "Objective":
        """A copy with other attributes."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @property
    def box(self) -> Box:
        """The bounds of the search."""
        return self.unknowns.box

    def sample(self) -> np.ndarray:
        """The values used and their weights, in an order that does not depend on the columns'."""
        pairs = np.stack([self.y, self.weights.round(12)])
        return pairs[:, np.lexsort(pairs)]

    def __call__(self, z: np.ndarray) -> Point:
        return self.many(z[None])[0]

    def many(self, zs: np.ndarray) -> list[Point]:
        """The point at each row of `zs`, solved as one batch."""
        with np.errstate(all="ignore"):
            points = self._assessed(zs, *self._derivatives(zs))
            for k, z in enumerate(zs):
                if points[k].loss == np.inf and ((z <= self.box[0]) | (z >= self.box[1])).any():
                    # A rate such as theta ** alpha has no derivative at 0, but has one just inside.
                    inside = np.clip(z[None], self.box[0] + 1e-9, self.box[1] - 1e-9)
                    (points[k],) = self._assessed(z[None], *self._derivatives(inside))
        return points

    def _derivatives(self, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The series, their Jacobians in `z` at the observations used, and the steps taken."""
        stacked, steps = self._reported(zs)
        if self.predictor.model.structure.switches_on_state:
            jacobians = np.stack([self._difference(zs, k) for k in range(zs.shape[1])], axis=1)
        else:
            jacobians = self._used(stacked)[:, 1:] * self.unknowns.dx_dz(zs)[..., None]
        return stacked[:, 0, :, : len(self.data.times)].copy(), jacobians, steps

    def _reported(self, zs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The series and their derivatives as the data report them, and the steps taken."""
        stacked, steps = self.predictor.many(self.unknowns.values(zs), self.grid)
        return summed(stacked, self.data.covered), steps

    def _used(self, series: np.ndarray) -> np.ndarray:
        """The observations used, in place of the two last axes of column and row."""
        flat = self.cells[0] * series.shape[-1] + self.cells[1]
        return series.reshape(*series.shape[:-2], -1).take(flat, axis=-1)

    def _difference(self, zs: np.ndarray, k: int) -> np.ndarray:
        """Exact derivatives miss how a jump at a level of the state moves; differences do not."""
        move = 1e-3 * np.eye(zs.shape[1])[k]
        ends = np.clip(zs - move, *self.box), np.clip(zs + move, *self.box)
        before, after = (self._reported(end)[0] for end in ends)
        return self._used((after - before)[:, 0]) / (ends[1] - ends[0])[:, k, None]

    def assess(self, z: np.ndarray, series: np.ndarray, jacobian: np.ndarray, steps: int) -> Point:
        """The point at which the model gives these series."""
        return self._assessed(z[None], series[None], jacobian[None], np.array([steps]))[0]

    def _assessed(
        self, zs: np.ndarray, series: np.ndarray, jacobians: np.ndarray, steps: np.ndarray
    ) -> list[Point]:
        likelihood, y, weights, mu = self.likelihood, self.y, self.weights, self._used(series)
        solved = np.isfinite(mu).all(axis=1)
        mu = np.maximum(np.where(solved[:, None], mu, 1.0), self._floors)
        if self.offset is not None:
            y, mu = y + self.offset, np.maximum(mu, 0.0) + self.offset
        spread = np.empty_like(mu)
        for part in self.groups:
            spread[:, part] = likelihood.best_spread(y[part], mu[:, part], weights[part])[:, None]
        slope, bend = likelihood.slopes(y, mu, spread)
        slope = weights * slope
        losses = np.vecdot(likelihood.losses(y, mu, spread), weights)
        gradients = np.vecdot(jacobians, slope[:, None])
        curvatures = (jacobians * (weights * bend)[:, None]) @ jacobians.mT
        solved &= np.isfinite(losses + curvatures.sum(axis=(1, 2)) + gradients.sum(axis=1))
        errors = self.predictor.rtol * np.vecdot(np.abs(slope), np.abs(mu))
        fields = zs, losses.tolist(), gradients, curvatures, errors.tolist(), mu, spread, jacobians
        points = map(Point, *fields, series, steps.tolist())
        return [p if ok else _failed(p) for p, ok in zip(points, solved.tolist(), strict=True)]

    def losses(self, series: Traceable, spreads: Traceable, xp: ModuleType = np) -> Traceable:
        """The weighted loss of each observation, given each group's spread if there is any."""
        group = np.searchsorted(self.spread_cells, np.arange(len(self.y)), side="right") - 1
        spread = spreads[group] if self.spread_cells else np.ones(1)
        mu = xp.maximum(summed(series, self.data.covered, xp)[self.cells], self._floors)
        return self.weights * self.likelihood.losses(self.y, mu, spread, xp)

    def traced_loss(self, x: Array, spreads: Array) -> Array:
        """The loss at the values `x` with these spreads, under any JAX transformation."""
        return jnp.sum(self.losses(self.predictor.traced(x, self.grid), spreads, jnp))


def _failed(point: Point) -> Point:
    flat = np.zeros_like(point.z), np.eye(len(point.z))
    return Point(point.z, np.inf, *flat, series=point.series, steps=point.steps)
