"""Measures of how far predictions lie from the data."""

import numpy as np


def errors(y: np.ndarray, mu: np.ndarray) -> dict[str, float]:
    """The mean absolute, squared, root squared, relative and percentage errors.

    The last two pass over values of 0, and are NaN if there are no others.
    """
    misses = np.abs(y - mu)
    relative = float(np.mean(misses[y != 0] / np.abs(y[y != 0]))) if y.any() else np.nan
    squared = float(np.mean(misses**2))
    return {
        "rmse": squared**0.5,
        "mae": float(misses.mean()),
        "mse": squared,
        "mre": relative,
        "mape": 100 * relative,
    }


def ranked_probability_score(y: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The CRPS of each value under its column of `draws` (Gneiting and Raftery, 2007)."""
    count = len(draws)
    ranks = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(draws - y).mean(axis=0) - ranks @ np.sort(draws, axis=0)


def band(draws: np.ndarray, level: float) -> np.ndarray:
    """The lower and upper ends of the middle `level` of the draws."""
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)


def scores(y: np.ndarray, fitted: np.ndarray, noisy: np.ndarray, level: float) -> dict[str, float]:
    """How well values were foretold. `noisy` is [draw, value]."""
    low, high = band(noisy, level)
    return errors(y, fitted) | {
        "crps": float(ranked_probability_score(y, noisy).mean()),
        "coverage": float(np.mean((low <= y) & (y <= high))),
        "points": len(y),
    }
