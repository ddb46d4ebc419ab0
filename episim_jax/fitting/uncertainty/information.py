"""What the data say about the free values near the best fit, by Fisher information."""

from typing import NamedTuple

import numpy as np
import scipy

from episim_jax.fitting.search.objective import Objective, Point

# A mix of values whose effects cancel to within this share is taken to have no effect.
_CANCELS = 1e-4


class Information(NamedTuple):
    """`covariance` is in the coordinates of the search, and leaves out directions with no effect.

    `no_effect` marks the values that move nothing, and `unidentified` all of which the data say
    nothing. `confounded` lists the groups of values that can stand in for each other.
    """

    covariance: np.ndarray
    no_effect: np.ndarray
    unidentified: np.ndarray
    confounded: list[list[int]]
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
    no_effect = ~(norms > 1e-14 * np.linalg.norm(point.mu * np.sqrt(precision)))
    norms = np.where(no_effect, np.inf, norms)
    axes, sizes, _ = np.linalg.svd(scaled / norms[:, None], full_matrices=False)
    null = sizes < _CANCELS
    # The variance inflation factors lie on this matrix's diagonal.
    inflation = (axes[:, ~null] / sizes[~null] ** 2) @ axes[:, ~null].T
    minor = (axes[:, null] / np.maximum(sizes[null], 1e-3 * _CANCELS) ** 2) @ axes[:, null].T
    # A value is unidentified if the directions with no effect would dominate its variance.
    unidentified = no_effect | (np.diag(minor) > np.diag(inflation))
    covariance = inflation / np.outer(norms, norms)
    variance = np.diag(inflation + minor) / norms**2
    stderr = np.where(unidentified, np.inf, np.sqrt(variance) * unknowns.dx_dz(point.z))

    sizes = np.abs(unknowns.values(point.z))
    groups = _confounded(inflation + minor, ~no_effect & (stderr > 0.5 * sizes))
    doubtful = ~no_effect & (stderr > 0.2 * sizes)
    groups = [[k for k in group if doubtful[k]] for group in groups]
    return Information(covariance, no_effect, unidentified, [g for g in groups if g[1:]], stderr)


def _confounded(inflation: np.ndarray, vague: np.ndarray) -> list[list[int]]:
    """The groups in which a vague value would be well known if only the others were."""
    linked = np.zeros(inflation.shape, dtype=bool)
    for k in np.flatnonzero(vague & (np.diag(inflation) > 50)):
        group, left = {int(k)}, inflation
        # Fix whichever value explains most, until that has cut the standard error fivefold.
        while left[k, k] > inflation[k, k] / 25 and len(group) < len(inflation):
            explained = left[k] ** 2 / np.maximum(np.diag(left), 1e-300)
            explained[list(group)] = -1.0
            group.add(other := int(explained.argmax()))
            left = left - np.outer(left[other], left[other]) / max(left[other, other], 1e-300)
        linked[k, list(group)] = True
    if not linked.any():
        return []
    count, component = scipy.sparse.csgraph.connected_components(linked, directed=False)
    return [np.flatnonzero(component == k).tolist() for k in range(count)]


def cutoff(objective: Objective, level: float) -> float:
    """The signed root of the deviance at the end of an interval.

    Where a spread is estimated it is that of the F test, which is exact for a linear model.
    """
    if not objective.likelihood.spread_name:
        return float(scipy.special.ndtri((1 + level) / 2))
    count = len(objective.y)
    freedom = count - len(objective.unknowns.labels)
    t = scipy.special.stdtrit(freedom, (1 + level) / 2)
    return float(np.sqrt(count * np.log1p(t**2 / freedom)))
