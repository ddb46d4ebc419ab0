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


def criteria(loss: float, parameters: int, points: int) -> dict[str, float]:
    """The negative log-likelihood, and the information criteria that follow from it."""
    return {
        "nll": loss,
        "aic": 2 * loss + 2 * parameters,
        "bic": 2 * loss + parameters * float(np.log(points)),
        "parameters": parameters,
        "points": points,
    }


def ranked_probability_score(y: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The CRPS of each value under its column of `draws` (Gneiting and Raftery, 2007)."""
    count = len(draws)
    ranks = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(draws - y).mean(axis=0) - ranks @ np.sort(draws, axis=0)
