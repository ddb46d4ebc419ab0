"""`bands`: quantiles over the samples of a sweep."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from episim_jax.support.errors import DataError
from episim_jax.support.notices import notice
from episim_jax.sweeps.statistics.selection import over_samples

if TYPE_CHECKING:
    import xarray as xr

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def bands(
    result: "xr.Dataset", output: str, quantiles: Sequence[float] = QUANTILES
) -> "xr.DataArray":
    """Quantiles of an output over the samples, for each time, scenario and stratum.

    Samples that are NaN are left out, and `attrs["left_out"]` counts them. A band is no
    trajectory: the peak of the median is lower than the median of `peak(x)`.
    """
    found = quantiles_of(result, output, quantiles)
    if left_out := found.attrs["left_out"]:
        notice(f'The quantiles of "{output}" leave out {left_out:,} samples that are NaN.')
    return found


def quantiles_of(result: "xr.Dataset", output: str, quantiles: Sequence[float]) -> "xr.DataArray":
    """`bands`, without its notice."""
    shares = np.atleast_1d(quantiles)
    is_list = shares.ndim == 1 and shares.size and shares.dtype.kind in "iuf"
    if not is_list or not ((shares >= 0) & (shares <= 1)).all():
        raise DataError(f"quantiles must list numbers from 0 to 1, not {quantiles!r:.60}.")
    missing = [0]

    def statistic(rows: np.ndarray) -> np.ndarray:
        # numpy.nanquantile loops over rows in Python, and gives NaN beside an infinite value.
        ordered, counts = np.sort(rows, axis=1), (~np.isnan(rows)).sum(axis=1, keepdims=True)
        missing.append(rows.shape[1] - int(counts.min()))
        position = np.maximum(counts - 1, 0) * shares
        low, high = (
            np.take_along_axis(ordered, rounded(position).astype(int), axis=1)
            for rounded in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            between = low * (1 - position % 1) + high * (position % 1)
        return np.where(low == high, low, between)

    found = over_samples(result, output, statistic, "quantile").assign_coords(quantile=shares)
    return found.transpose("quantile", ...).assign_attrs(left_out=max(missing))
