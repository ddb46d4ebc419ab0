"""Checks the times that a caller gives, and turns them into dates."""

import datetime
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from episim_jax.model.reading.values import is_traced
from episim_jax.model.structure import Structure
from episim_jax.support import limits
from episim_jax.support.errors import ModelError

Times = Float[Array, " time"] | Float[np.ndarray, " time"]
# Numbers, or dates in any form that NumPy reads.
GivenTimes = Sequence[object] | ArrayLike | npt.ArrayLike


def checked_times(structure: Structure, times: GivenTimes) -> Times:
    """Output times as numbers: NumPy's if they are concrete. Dates count from the start date."""
    if not isinstance(times, np.ndarray | range) and is_traced(times):
        traced = jnp.asarray(times, dtype=float)
        if traced.ndim != 1 or not traced.size:
            raise ModelError(f"times must be a list of times, but has the shape {traced.shape}.")
        return traced
    given = np.asarray(times)
    if given.ndim != 1 or not given.size:
        raise ModelError("times must list the output times, the start first: range(301), say.")
    if given.dtype.kind not in "iuf":
        given = _days_of(given, structure.start)
    ts = given.astype(jnp.result_type(float), copy=False)
    if not np.isfinite(ts).all():
        raise ModelError(f"times holds {ts[~np.isfinite(ts)][0]}, but must be finite.")
    if (falls := ts[1:] < ts[:-1]).any():
        k = int(falls.argmax())
        raise ModelError(f"times must not fall, but {ts[k + 1]:g} follows {ts[k]:g}. Sort them.")
    return ts


def _days_of(dates: np.ndarray, start: datetime.date | None) -> np.ndarray:
    try:
        moments = dates.astype("datetime64[us]")
    except (ValueError, TypeError):
        raise ModelError("times must be numbers, or dates such as 2020-03-01.") from None
    if start is None:
        raise ModelError('times are dates, but the model has no "start" date to count from.')
    return (moments - np.datetime64(start, "us")) / np.timedelta64(1, "D")


def dates_of(structure: Structure, ts: GivenTimes) -> np.ndarray | None:
    """The dates of model times, if the model has a start date."""
    if structure.start is None:
        return None
    elapsed = np.rint(np.asarray(ts, dtype=float) * 86400).astype("timedelta64[s]")
    return np.datetime64(structure.start, "s") + elapsed


def regular_times(structure: Structure, days: float | None, every: float = 1.0) -> np.ndarray:
    """Times from 0 to `days`, `every` apart and with the end among them."""
    days = (structure.days or 300.0) if days is None else days
    for name, value in (("days", days), ("every", every)):
        if not 0 < value < np.inf:
            raise ModelError(f"{name} must be a positive number, not {value:g}.")
    check_output_size(days / every * len(structure.labels))
    ts = np.arange(np.ceil(days / every - 1e-9)) * every
    return np.append(np.round(ts, 12 - int(np.floor(np.log10(days)))) if ts.size else 0.0, days)


def check_output_size(values: float) -> None:
    """Refuse a trajectory too large to hold."""
    if values > limits.OUTPUT_VALUES:
        raise ModelError(
            f"the trajectory would hold {values:.3g} values, past the limit of "
            f"{limits.OUTPUT_VALUES:.3g}. Save fewer times."
        )


def check_step_count(ts: Times, step: float | None) -> None:
    """Refuse a fixed step that would take too long."""
    if step is None or isinstance(ts, jax.core.Tracer) or is_traced(step):
        return
    if (count := float(ts[-1] - ts[0]) / step) > limits.FIXED_STEPS:
        raise ModelError(
            f"a step of {step:g} makes {count:.3g} steps, past the limit of "
            f"{limits.FIXED_STEPS:.0e}. Take a longer step."
        )
