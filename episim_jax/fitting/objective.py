"""The negative log-likelihood of the free values, with the spreads at their best."""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from episim_jax.fitting.likelihoods import Likelihood
from episim_jax.fitting.observations import Observations
from episim_jax.fitting.prediction import Predictor
from episim_jax.fitting.unknowns import Unknowns


class Point(NamedTuple):
    """The loss at `z` with its derivatives there. The loss is infinite if the run failed.

    `noise` is how much of the loss could be the solver's error. `mu`, `spread` and the columns of
    `jacobian` have an entry for each observation used, and `series` is [column, row].
    """

    z: np.ndarray
    loss: float
    gradient: np.ndarray
    curvature: np.ndarray
    noise: float = 0.0
    mu: np.ndarray = np.empty(0)
    spread: np.ndarray = np.empty(0)
    jacobian: np.ndarray = np.empty(0)
    series: np.ndarray = np.empty(0)
    steps: int = 0


class Objective:
    """A function from a point of the search to its `Point`.

    The observations used lie in flat arrays, column after column. `columns` has the slice of each
    column, and `groups` that of each spread.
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
        self.grid = predictor.grid(data.times, data.clock.windows(data.times))
        used = data.used
        self.cells = np.nonzero(used)
        self.y, self.weights = data.values[used], data.weights[used] / data.weights[used].mean()
        ends = np.cumsum(used.sum(axis=1))
        self.columns = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self.groups = [slice(0, len(self.y))] if shared else self.columns
        self.faintest = np.array([likelihood.faintest(self.y[part]) for part in self.columns])
        self.offset: np.ndarray | None = None

    def but(self, **changes: Any) -> "Objective":
        """A copy with other attributes."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds of the search."""
        unknowns = self.unknowns
        return unknowns.coordinates(unknowns.low), unknowns.coordinates(unknowns.high)

    def sample(self) -> np.ndarray:
        """The values used and their weights, in an order that does not depend on the columns'."""
        pairs = np.stack([self.y, self.weights.round(12)])
        return pairs[:, np.lexsort(pairs)]

    def __call__(self, z: np.ndarray) -> Point:
        with np.errstate(all="ignore"):
            point = self.assess(z, *self._derivatives(z))
            low, high = self.box
            if not np.isfinite(point.loss) and ((z <= low) | (z >= high)).any():
                # A rate such as theta ** alpha has no derivative at 0, but has one just inside.
                point = self.assess(z, *self._derivatives(np.clip(z, low + 1e-9, high - 1e-9)))
        return point

    def _derivatives(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
        """The series, their Jacobian in `z` at the observations used, and the steps taken."""
        stacked, steps = self.predictor(self.unknowns.values(z), self.grid)
        if self.predictor.model.structure.switches_on_state:
            jacobian = np.stack([self._difference(z, k) for k in range(len(z))])
        else:
            jacobian = stacked[1:, *self.cells] * self.unknowns.stretch(z)[:, None]
        return stacked[0, :, : len(self.data.times)], jacobian, steps

    def _difference(self, z: np.ndarray, k: int) -> np.ndarray:
        """Exact derivatives miss how a jump at a level of the state moves; differences do not."""
        move = 1e-3 * np.eye(len(z))[k]
        ends = np.clip(z - move, *self.box), np.clip(z + move, *self.box)
        before, after = (self.predictor(self.unknowns.values(e), self.grid)[0][0] for e in ends)
        return (after - before)[self.cells] / (ends[1][k] - ends[0][k])

    def assess(self, z: np.ndarray, series: np.ndarray, jacobian: np.ndarray, steps: int) -> Point:
        """The point at which the model gives these series."""
        likelihood, y, weights, mu = self.likelihood, self.y, self.weights, series[self.cells]
        if np.isfinite(mu).all():
            mu = np.maximum(mu, self.faintest[self.cells[0]])
            if self.offset is not None:
                y, mu = y + self.offset, np.maximum(mu, 0.0) + self.offset
            spread = np.empty_like(mu)
            for part in self.groups:
                spread[part] = likelihood.best_spread(y[part], mu[part], weights[part])
            slope, bend = likelihood.slopes(y, mu, spread)
            slope = weights * slope
            loss = float(weights @ likelihood.losses(y, mu, spread))
            gradient, curvature = jacobian @ slope, (jacobian * (weights * bend)) @ jacobian.T
            if np.isfinite(loss + curvature.sum() + gradient.sum()):
                noise = self.predictor.rtol * float(np.abs(slope) @ np.abs(mu))
                details = noise, mu, spread, jacobian, series, steps
                return Point(z, loss, gradient, curvature, *details)
        return Point(z, np.inf, np.zeros_like(z), np.eye(len(z)), series=series, steps=steps)

    def traced_losses(self, x: Any, spread: Any) -> Any:
        """The weighted loss of each observation at the values `x`, in JAX."""
        mu = self.predictor.traced(x, self.grid)[self.cells]
        mu = jnp.maximum(mu, self.faintest[self.cells[0]])
        return self.weights * self.likelihood.losses(self.y, mu, spread, jnp)

    def traced_loss(self, z: Any, spread: Any) -> Any:
        """The loss at a point of the search, in JAX, with the spreads held."""
        unknowns = self.unknowns
        x = jnp.clip(unknowns.scale * jnp.sinh(z), unknowns.low, unknowns.high)
        return self.traced_losses(x, spread).sum()
