"""How observations scatter about the model's prediction.

Every function takes flat arrays with one entry for each observation: the data `y`, the prediction
`mu` and the `spread`, which is a standard deviation or the size of a negative binomial. The last
two may have a row for each of several predictions.
"""

import abc
from typing import Any

import numpy as np

from episim_jax.support.errors import ModelError, hint

Vector = np.ndarray

# Scatter below this share of a series is the solver's error, and no longer the data's.
RESOLUTION = 1e-7


class Likelihood(abc.ABC):
    """`counts` tells probabilities from densities. `spread_name` is empty if there is no spread."""

    name: str
    spread_name = ""
    counts = False

    def faintest(self, y: Vector) -> float:
        """The least prediction for a series, which keeps the loss finite when infection ends."""
        return 1e-10

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        """The spread of greatest likelihood, for each row of `mu`."""
        return np.ones(mu.shape[:-1])

    @abc.abstractmethod
    def losses(self, y: Any, mu: Any, spread: Any, xp: Any = np) -> Any:
        """The negative log-likelihood of each observation, in NumPy or JAX."""

    @abc.abstractmethod
    def variance(self, mu: Vector, spread: Vector) -> Vector:
        """The reciprocal of the Fisher information about `mu`."""

    def slopes(self, y: Vector, mu: Vector, spread: Vector) -> tuple[Vector, Vector]:
        """The derivative of each loss in `mu`, and the curvature that an optimiser should use."""
        information = 1 / self.variance(mu, spread)
        return (mu - y) * information, information

    def residuals(self, y: Vector, mu: Vector, spread: Vector) -> Vector:
        """Observed less predicted, in standard deviations."""
        return (y - mu) / np.sqrt(self.variance(mu, spread))

    @abc.abstractmethod
    def draw(self, random: np.random.Generator, mu: Vector, spread: Vector) -> Vector:
        """Observations as they might have been."""


class Normal(Likelihood):
    name, spread_name = "normal", "sigma"

    def faintest(self, y: Vector) -> float:
        return -np.inf

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        least = RESOLUTION**2 * (weights @ (y * y)) or 1e-100
        return np.sqrt(np.maximum(np.vecdot((y - mu) ** 2, weights), least) / weights.sum())

    def losses(self, y: Any, mu: Any, spread: Any, xp: Any = np) -> Any:
        return ((y - mu) / spread) ** 2 / 2 + xp.log(spread * np.sqrt(2 * np.pi))

    def variance(self, mu: Vector, spread: Vector) -> Vector:
        return spread**2

    def draw(self, random: np.random.Generator, mu: Vector, spread: Vector) -> Vector:
        return random.normal(mu, spread)


class LogNormal(Likelihood):
    """The prediction is the median, and the spread is that of the logarithm."""

    name, spread_name = "lognormal", "sigma"

    def faintest(self, y: Vector) -> float:
        return 1e-10 * y.min()

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        scatter = np.vecdot(np.log(y / mu) ** 2, weights) / weights.sum()
        return np.maximum(np.sqrt(scatter), RESOLUTION)

    def losses(self, y: Any, mu: Any, spread: Any, xp: Any = np) -> Any:
        return (xp.log(y / mu) / spread) ** 2 / 2 + xp.log(y * spread * np.sqrt(2 * np.pi))

    def variance(self, mu: Vector, spread: Vector) -> Vector:
        return (mu * spread) ** 2

    def slopes(self, y: Vector, mu: Vector, spread: Vector) -> tuple[Vector, Vector]:
        information = 1 / self.variance(mu, spread)
        return mu * np.log(mu / y) * information, information

    def residuals(self, y: Vector, mu: Vector, spread: Vector) -> Vector:
        return np.log(y / mu) / spread

    def draw(self, random: np.random.Generator, mu: Vector, spread: Vector) -> Vector:
        return mu * random.lognormal(0.0, spread, mu.shape)


class Poisson(Likelihood):
    name, counts = "poisson", True

    def losses(self, y: Any, mu: Any, spread: Any, xp: Any = np) -> Any:
        return mu - y * xp.log(mu) + _log_gamma(y + 1, xp)

    def variance(self, mu: Vector, spread: Vector) -> Vector:
        return mu

    def slopes(self, y: Vector, mu: Vector, spread: Vector) -> tuple[Vector, Vector]:
        # Gauss-Newton on deviance residuals. Near the data that is Fisher scoring, and far from
        # them it does not promise a greater gain than there is to be had.
        slope, information = super().slopes(y, mu, spread)
        excess = self.losses(y, mu, spread) - self.losses(y, np.maximum(y, 1e-300), spread)
        far = excess > 0.01
        return slope, np.where(far, slope**2 / (2 * np.where(far, excess, 1.0)), information)

    def draw(self, random: np.random.Generator, mu: Vector, spread: Vector) -> Vector:
        return random.poisson(np.minimum(mu, 1e18)).astype(float)


class NegativeBinomial(Poisson):
    """The variance is `mu + mu**2 / size`."""

    name, spread_name = "negative-binomial", "size"

    @staticmethod
    def largest_size(y: Vector) -> float:
        """A size that these counts cannot tell from Poisson noise."""
        return 1e3 * max(y.max(), 1e3)

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        return np.apply_along_axis(lambda row: self._best_size(y, row, weights), -1, mu)

    def _best_size(self, y: Vector, mu: Vector, weights: Vector) -> float:
        from scipy.optimize import brentq
        from scipy.special import digamma

        def score(log_size: float) -> float:
            size = np.exp(log_size)
            terms = digamma(y + size) - digamma(size) - np.log1p(mu / size) + (mu - y) / (size + mu)
            return size * (weights @ terms)

        # Rounding swamps the score at a vast size, but its sign there is that of the scatter
        # beyond Poisson's.
        largest, scatter = self.largest_size(y), weights @ ((y - mu) ** 2 - y)
        for high in np.arange(3.0, np.log(largest), 3.0):
            if score(high) < 0:
                return np.exp(brentq(score, -9.0, high, xtol=1e-8) if score(-9.0) > 0 else -9.0)
            if scatter <= 0 and high > 10:
                break
        return largest

    def losses(self, y: Any, mu: Any, spread: Any, xp: Any = np) -> Any:
        ways = _log_gamma(y + spread, xp) - _log_gamma(spread, xp) - _log_gamma(y + 1, xp)
        return (spread + y) * xp.log1p(mu / spread) - y * (xp.log(mu) - xp.log(spread)) - ways

    def variance(self, mu: Vector, spread: Vector) -> Vector:
        return mu + mu**2 / spread

    def draw(self, random: np.random.Generator, mu: Vector, spread: Vector) -> Vector:
        return super().draw(random, random.gamma(spread, mu / spread), spread)


def _log_gamma(x: Any, xp: Any) -> Any:
    if xp is np:
        from scipy.special import gammaln

        return gammaln(x)
    from jax.scipy.special import gammaln as traced_gammaln

    return traced_gammaln(x)


_LIKELIHOODS = {kind.name: kind for kind in (Normal(), LogNormal(), Poisson(), NegativeBinomial())}
_SPELLINGS = {name.replace("-", ""): name for name in _LIKELIHOODS} | {
    "gaussian": Normal.name,
    "negbin": NegativeBinomial.name,
    "negbinom": NegativeBinomial.name,
    "nbinom": NegativeBinomial.name,
}


def likelihood_named(name: object) -> Likelihood:
    """A likelihood by its name, whatever the case, hyphens or underscores."""
    letters = "".join(filter(str.isalnum, str(name).casefold()))
    if letters not in _SPELLINGS:
        raise ModelError(f'"{name}" is not a likelihood. {hint(name, _LIKELIHOODS)}')
    return _LIKELIHOODS[_SPELLINGS[letters]]
