"""Tells an output that varies from one that differs only by rounding or by the solver's error.

Sensitivity indices ignore scale, and would trace such noise to the parameters like any signal.
"""

import json

import numpy as np
import xarray as xr
from scipy import stats

# The solver's error in a conserved quantity stays below its rtol. Past the cap nothing is in doubt.
_ERROR_PER_RTOL, _MOST_ERROR = 3, 1e-3
# Rounding noise around 0 is made of whole multiples of the last bit of the terms that cancelled.
_LARGEST_REMAINDER, _MOST_MULTIPLES = 0.1, 1e4
# A real effect that is as small as the error follows the parameters smoothly, and noise does not.
_LEAST_EXPLAINED = 0.9


def errors_of(result: xr.Dataset) -> tuple[float, float]:
    """The relative spreads that rounding alone, and the solver's error, could give a sweep."""
    settings = json.loads(result.attrs.get("solver", "{}"))
    rounding = max(1e-12, 32 * float(np.finfo(settings.get("dtype", float)).eps))
    rtol = settings.get("rtol") or 1e-6
    return rounding, min(max(_ERROR_PER_RTOL * rtol, 10 * rounding), _MOST_ERROR)


def varies(values: np.ndarray, inputs: np.ndarray, errors: tuple[float, float]) -> bool:
    """Whether an output's values differ by more than noise. `inputs` is [name, sample]."""
    low, high = values.min(), values.max()
    if not np.isfinite([low, high]).all():
        return bool(low != high)
    spread, size = high - low, max(-low, high)
    if spread <= errors[0] * size:
        return False
    if spread > errors[1] * size and not _is_cancelled(values, spread):
        return True
    x, y = (stats.rankdata(v, axis=-1) - (len(values) + 1) / 2 for v in (inputs, values))
    unexplained = y - np.linalg.lstsq(x.T, y)[0] @ x
    return bool(unexplained @ unexplained <= (1 - _LEAST_EXPLAINED) * (y @ y))


def _is_cancelled(values: np.ndarray, spread: float) -> bool:
    """Whether the values look like what is left of `S + I + R - 1000`."""
    last_bit = 2.0 ** np.ceil(np.log2(spread / _MOST_MULTIPLES))
    is_near_zero = np.abs(values).max() <= min(10 * spread, _LARGEST_REMAINDER)
    return bool(is_near_zero and not (values % last_bit).any())
