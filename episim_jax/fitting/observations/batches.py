"""Reports in batches: a count after zeros or gaps that covers those rows too."""

from types import ModuleType
from typing import TypeVar

import jax
import numpy as np

Values = TypeVar("Values", bound=np.ndarray | jax.Array)

# The log of the odds for batches that earns a warning. That is about 150 to 1.
_CONVINCING = 5.0
_FEWEST_PLAIN_COUNTS = 5


def rows_covered(counts: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """How many rows each count covers: 0 for a zero or a gap, which a later count makes up for.

    `periods` is how many reporting intervals each row spans, with the absent rows before it.
    """
    reports = np.flatnonzero(np.abs(counts) > 0)
    covered = np.zeros(len(counts), dtype=int)
    covered[reports] = np.diff(reports, prepend=-1)
    if reports.size:
        # The first batch may have begun before the table did: if empty cells lead up to it, or if
        # the report seven intervals later is a longer one, as a Monday's is.
        ends = np.cumsum(periods)[reports]
        later = np.diff(ends)[np.isclose(ends[1:], ends[0] + 7)]
        if np.isnan(counts[: reports[0]]).any() or (later > ends[0] + 0.5).any():
            covered[reports[0]] = 0
    return covered


def summed(series: Values, covered: np.ndarray, xp: ModuleType = np) -> Values:
    """`series`, [..., column, row], with each value that covers several rows as their sum."""
    if covered.max() <= 1:
        return series
    column, row = np.indices(covered.shape)
    first = np.clip(row + 1 - covered, 0, row)
    totals = xp.cumsum(series, axis=-1)
    return series[..., column, first] + xp.where(
        first < row, totals[..., column, row] - totals[..., column, first], 0.0
    )


def looks_batched(y: np.ndarray, mu: np.ndarray, spans: np.ndarray, zeros: bool) -> bool:
    """Whether positive counts make up for the zeros or gaps before them.

    `mu` is what the model gives for each count's own row, and `spans` how many reporting intervals
    have passed since the count before. A batch is that many times too large beside its neighbours;
    a count that follows true zeros is not. `zeros` says whether the column has any.
    """
    plain, late = np.flatnonzero(spans < 1.5), np.flatnonzero(spans >= 1.5)
    ratios = np.log(y / np.maximum(mu, 1e-10 * y.max(initial=0)))
    if len(plain) < _FEWEST_PLAIN_COUNTS:
        # With nothing to compare, the sign is zeros between counts that are large and steady.
        if not zeros or len(late) < 3 or np.median(y / spans) < 3:
            return False
        return bool(np.median(np.abs(np.diff(ratios - np.log(spans)))) < 0.7)
    scatter = np.mean((ratios[plain[1:-1]] - (ratios[plain[:-2]] + ratios[plain[2:]]) / 2) ** 2)
    # Few counts can understate their scatter by chance.
    scatter *= 1 + 100 / (len(plain) - 2) ** 2
    late = late[(plain[0] < late) & (late < plain[-1])]
    excess, expected = ratios[late] - np.interp(late, plain, ratios[plain]), np.log(spans[late])
    # Logarithms of very scattered counts have heavy tails, which the factor allows for.
    variance = scatter * (1 + scatter) + spans[late] / y[late]
    evidence = (excess**2 - (excess - expected) ** 2) / (2 * variance)
    # No single break in reporting may outweigh the rest.
    return bool(np.clip(evidence, -3, 1.2 * _CONVINCING).sum() > _CONVINCING)
