"""How observations scatter about the model's prediction.

Every method takes flat arrays with one entry for each observation: the data `y`, the prediction
`mu` and the `spread`. The last two may have a row for each of several predictions.
A new likelihood is a subclass of `Likelihood`, and an entry in `LIKELIHOODS`.
"""

import abc
from types import ModuleType

import jax
import numpy as np
import scipy

from episim_jax.support.errors import ModelError, hint

Vector = np.ndarray
Traceable = np.ndarray | jax.Array

# Scatter below this share of a series is the solver's error, and no longer the data's.
RESOLUTION = 1e-7


class Likelihood(abc.ABC):
    """A distribution of observations, given the model's prediction.

    One of `counts` gives probabilities, and its spread is a size: the larger, the less noise. Any
    other gives densities, and its spread is a scale. `spread_name` is empty if there is no spread.
    `support` says which values it allows, for the message about one that it `rules_out`.
    """

    name: str
    aliases: tuple[str, ...] = ()
    counts = False
    spread_name = support = ""

    def rules_out(self, y: Vector) -> Vector:
        """Which of these values could never be observed."""
        return np.zeros(y.shape, dtype=bool)

    def floor(self, y: Vector) -> float:
        """The least prediction for a series, which keeps the loss finite when infection ends."""
        return -np.inf

    def typical_spread(self, y: Vector) -> float:
        """The mean of the default prior on a scale, or on the reciprocal of a size."""
        return 1.0

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        """The spread of greatest likelihood, for each row of `mu`."""
        return np.ones(mu.shape[:-1])

    @abc.abstractmethod
    def losses(self, y: Vector, mu: Traceable, spread: Traceable, xp: ModuleType = np) -> Traceable:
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
    name, aliases, spread_name = "normal", ("gaussian",), "standard deviation"

    def typical_spread(self, y: Vector) -> float:
        return np.abs(y).max() or 1.0

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        least = RESOLUTION**2 * (weights @ (y * y)) or 1e-100
        return np.sqrt(np.maximum(np.vecdot((y - mu) ** 2, weights), least) / weights.sum())

    def losses(self, y: Vector, mu: Traceable, spread: Traceable, xp: ModuleType = np) -> Traceable:
        return ((y - mu) / spread) ** 2 / 2 + xp.log(spread * np.sqrt(2 * np.pi))

    def variance(self, mu: Vector, spread: Vector) -> Vector:
        return spread**2

    def draw(self, random: np.random.Generator, mu: Vector, spread: Vector) -> Vector:
        return random.normal(mu, spread)


class LogNormal(Likelihood):
    """The prediction is the median, and the spread is that of the logarithm."""

    name, spread_name = "lognormal", "standard deviation"
    support = "a log-normal value must be above 0"

    def rules_out(self, y: Vector) -> Vector:
        return y <= 0

    def floor(self, y: Vector) -> float:
        return 1e-10 * y.min()

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        scatter = np.vecdot(np.log(y / mu) ** 2, weights) / weights.sum()
        return np.maximum(np.sqrt(scatter), RESOLUTION)

    def losses(self, y: Vector, mu: Traceable, spread: Traceable, xp: ModuleType = np) -> Traceable:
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
    name, counts, support = "poisson", True, "a count cannot be negative"

    def rules_out(self, y: Vector) -> Vector:
        return y < 0

    def floor(self, y: Vector) -> float:
        return 1e-10

    def losses(self, y: Vector, mu: Traceable, spread: Traceable, xp: ModuleType = np) -> Traceable:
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

    name, aliases, spread_name = "negative-binomial", ("negbin", "negbinom", "nbinom"), "size"

    def best_spread(self, y: Vector, mu: Vector, weights: Vector) -> Vector:
        return np.apply_along_axis(lambda row: self._best_size(y, row, weights), -1, mu)

    def _best_size(self, y: Vector, mu: Vector, weights: Vector) -> float:
        digamma, root = scipy.special.digamma, scipy.optimize.brentq

        def score(log_size: float) -> float:
            size = np.exp(log_size)
            terms = digamma(y + size) - digamma(size) - np.log1p(mu / size) + (mu - y) / (size + mu)
            return size * (weights @ terms)

        # Rounding swamps the score at a vast size, but its sign there is that of the scatter
        # beyond Poisson's. At `largest`, these counts cannot be told from Poisson counts.
        largest, scatter = 1e3 * max(y.max(), 1e3), weights @ ((y - mu) ** 2 - y)
        for high in np.arange(3.0, np.log(largest), 3.0):
            if score(high) < 0:
                return np.exp(root(score, -9.0, high, xtol=1e-8) if score(-9.0) > 0 else -9.0)
            if scatter <= 0 and high > 10:
                break
        return largest

    def losses(self, y: Vector, mu: Traceable, spread: Traceable, xp: ModuleType = np) -> Traceable:
        ways = _log_gamma(y + spread, xp) - _log_gamma(spread, xp) - _log_gamma(y + 1, xp)
        return (spread + y) * xp.log1p(mu / spread) - y * (xp.log(mu) - xp.log(spread)) - ways

    def variance(self, mu: Vector, spread: Vector) -> Vector:
        return mu + mu**2 / spread

    def draw(self, random: np.random.Generator, mu: Vector, spread: Vector) -> Vector:
        return super().draw(random, random.gamma(spread, mu / spread), spread)


def _log_gamma(x: Traceable, xp: ModuleType) -> Traceable:
    return scipy.special.gammaln(x) if xp is np else jax.lax.lgamma(xp.asarray(x, dtype=float))


LIKELIHOODS = (Normal(), LogNormal(), Poisson(), NegativeBinomial())


def likelihood_named(name: object) -> Likelihood:
    """A likelihood by its name, whatever the case, hyphens or underscores."""
    letters = "".join(filter(str.isalnum, str(name).casefold()))
    for likelihood in LIKELIHOODS:
        if letters in (likelihood.name.replace("-", ""), *likelihood.aliases):
            return likelihood
    raise ModelError(f'"{name}" is not a likelihood. {hint(name, (k.name for k in LIKELIHOODS))}')
