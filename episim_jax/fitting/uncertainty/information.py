"""What the data say about the free values near the best fit, by Fisher information."""

from typing import NamedTuple

import numpy as np

from episim_jax.fitting.search.objective import Objective, Point

# A mix of values whose effects cancel to within this share is taken to have no effect.
_CANCELS = 1e-4


class Information(NamedTuple):
    """`covariance` is in the coordinates of the search, and leaves out directions with no effect.

    `idle` marks the values that move nothing, and `flat` all of which the data say nothing.
    `tangled` lists the groups of values that can stand in for each other.
    """

    covariance: np.ndarray
    idle: np.ndarray
    flat: np.ndarray
    tangled: list[list[int]]
    stderr: np.ndarray


def information(objective: Objective, point: Point) -> Information:
    """The inverse of the expected information, from the singular values of the scaled Jacobian."""
    likelihood, unknowns = objective.likelihood, objective.unknowns
    count, size = len(objective.y), len(point.z)
    precision = objective.weights / likelihood.variance(point.mu, point.spread)
    if not likelihood.counts:
        precision *= (count - size) / count
    scaled = point.jacobian * np.sqrt(precision)
    norms = np.linalg.norm(scaled, axis=1)
    idle = ~(norms > 1e-14 * np.linalg.norm(point.mu * np.sqrt(precision)))
    norms = np.where(idle, np.inf, norms)
    axes, sizes, _ = np.linalg.svd(scaled / norms[:, None], full_matrices=False)
    null = sizes < _CANCELS
    inflation = (axes[:, ~null] / sizes[~null] ** 2) @ axes[:, ~null].T
    # A value is lost to a flat direction if that would dominate its variance.
    lost = (axes[:, null] ** 2 / np.maximum(sizes[null], 1e-3 * _CANCELS) ** 2).sum(axis=1)
    flat = idle | (lost > np.diag(inflation))
    minor = (axes[:, null] / np.maximum(sizes[null], 1e-3 * _CANCELS) ** 2) @ axes[:, null].T
    covariance = inflation / np.outer(norms, norms)
    variance = np.diag(inflation + minor) / norms**2
    stderr = np.where(flat, np.inf, np.sqrt(variance) * unknowns.stretch(point.z))

    sizes = np.abs(unknowns.values(point.z))
    groups = _tangled(inflation + minor, ~idle & (stderr > 0.5 * sizes))
    groups = [[k for k in group if not idle[k] and stderr[k] > 0.2 * sizes[k]] for group in groups]
    return Information(covariance, idle, flat, [group for group in groups if group[1:]], stderr)


def _tangled(inflation: np.ndarray, vague: np.ndarray) -> list[list[int]]:
    """The groups in which a vague value would be well known if only the others were."""
    groups: list[set[int]] = []
    for k in np.flatnonzero(vague & (np.diag(inflation) > 50)):
        group, left = {int(k)}, inflation
        # Fix whichever value explains most, until that has cut the standard error fivefold.
        while left[k, k] > inflation[k, k] / 25 and len(group) < len(inflation):
            explained = left[k] ** 2 / np.maximum(np.diag(left), 1e-300)
            explained[list(group)] = -1.0
            group.add(other := int(explained.argmax()))
            left = left - np.outer(left[other], left[other]) / max(left[other, other], 1e-300)
        joined = group.union(*(known for known in groups if known & group))
        groups = [known for known in groups if not known & group] + [joined]
    return [sorted(group) for group in groups]


def cutoff(objective: Objective, level: float) -> float:
    """The signed root of the deviance at the end of an interval.

    Where a spread is estimated it is that of the F test, which is exact for a linear model.
    """
    from scipy.special import ndtri, stdtrit

    if not objective.likelihood.spread_name:
        return float(ndtri((1 + level) / 2))
    count = len(objective.y)
    left = count - len(objective.unknowns.labels)
    return float(np.sqrt(count * np.log1p(stdtrit(left, (1 + level) / 2) ** 2 / left)))
