"""From a table's dates or numbers to model time, and back."""

import contextlib
import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd

from episim_jax.model.structure import Structure
from episim_jax.support.dates import parse_date
from episim_jax.support.errors import DataError, ModelError, listed

# A row's date or number.
Stamp = np.datetime64 | float

_DAY = np.timedelta64(86_400_000_000, "us")
_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


class TimeAxis(NamedTuple):
    """`origin` is the date or number of time 0, and `unit` the length of one unit of time.

    `interval` is the time that a row reports on: a number, `month`, or None if it is unclear.
    `numbered_in` names the unit of numbered rows, where that is not the model's.
    """

    origin: Stamp
    unit: np.timedelta64 | float
    numbered_in: str = ""
    interval: float | str | None = None

    @property
    def dated(self) -> bool:
        """Whether rows are dates."""
        return isinstance(self.origin, np.datetime64)

    @property
    def time_name(self) -> str:
        """The heading of a column of stamps."""
        return "date" if self.dated else self.numbered_in or "time"

    def times(self, stamps: np.ndarray) -> np.ndarray:
        """The model time of each row."""
        return (stamps - self.origin) / self.unit

    def stamps(self, times: np.ndarray) -> np.ndarray:
        """The date or number of each model time."""
        if not self.dated:
            return self.origin + times * self.unit
        seconds = np.rint(times * np.divide(self.unit, np.timedelta64(1, "s")))
        return self.origin + seconds.astype("timedelta64[s]")

    def row_index(self, times: np.ndarray) -> pd.Index:
        """A pandas index of these model times."""
        return pd.Index(self.stamps(times), name=self.time_name)

    def windows(self, times: np.ndarray) -> np.ndarray:
        """The length of the reporting interval that ends at each time."""
        if self.interval != "month":
            return np.full(len(times), self.interval or 0.0)
        return times - self.times(_months_on(self.row_index(times), -1))

    def following(self, last: float, span: float) -> np.ndarray:
        """The times of the rows that would come in the `span` after the row at `last`."""
        if self.interval != "month":
            gap = float(self.interval or 1.0)
            return last + gap * np.arange(1, np.ceil(span / gap - 1e-9) + 1)
        months = range(1, int(np.ceil(span * np.divide(self.unit, _DAY) / 31)) + 1)
        row = self.row_index(np.array([last]))
        return self.times(np.concatenate([_months_on(row, count) for count in months]))


def _months_on(dates: pd.Index, count: int) -> np.ndarray:
    ends, others = dates + pd.offsets.MonthEnd(count), dates + pd.DateOffset(months=count)
    return np.where(dates.is_month_end.all(), ends, others).astype("datetime64[us]")


def spoken(stamp: Stamp) -> str:
    """A row's date or number, as a message gives it."""
    if isinstance(stamp, np.datetime64):
        return str(np.datetime_as_string(stamp, unit="auto"))
    return f"time {stamp:g}"


def stamp_of(entry: object, name: str) -> Stamp:
    """A number or a date that the user gave."""
    if isinstance(entry, numbers.Real | str) and not isinstance(entry, bool):
        with contextlib.suppress(ValueError):
            if np.isfinite(number := float(entry)):
                return number
    if (moment := parse_date(entry)) is None:
        raise ModelError(
            f"{name} must be a number or a date such as 2020-03-01, not {entry!r:.60}."
        )
    return np.datetime64(moment, "us")


def time_axis_of(
    structure: Structure, stamps: np.ndarray, time_name: str, given: object, model_origin: object
) -> TimeAxis:
    """The axis of rows in rising order. A `given` origin overrides that of the [fit] table."""
    dated = stamps.dtype.kind == "M"
    start = np.datetime64(structure.start, "us") if dated and structure.start else None
    origin: Stamp | None = None
    if given is not None:
        origin = stamp_of(given, "origin")
        if isinstance(origin, np.datetime64) != dated:
            kind = "dated, so give the date" if dated else "numbered, so give the number"
            raise DataError(f"the origin is {spoken(origin)}, but the rows are {kind} of time 0.")
    elif model_origin is not None:
        origin = stamp_of(model_origin, '"origin" under [fit]')
        origin = origin if isinstance(origin, np.datetime64) == dated else None
    if origin is None:
        origin = stamps[0] if start is None else start
    if start is not None and origin != start and structure.depends_on_time:
        raise ModelError(
            f"the origin is {spoken(origin)}, but the model's rates follow a calendar that starts "
            f'on {structure.start}. Leave the origin out, or change "start" in the model.'
        )
    axis = TimeAxis(origin, _unit(structure) if dated else 1.0)
    ours, theirs = (
        name.strip().casefold().removesuffix("s") for name in (structure.time_unit, time_name)
    )
    if not dated and ours != theirs and {ours, theirs} <= _DAYS_IN.keys():
        axis = TimeAxis(origin, _DAYS_IN[ours] / _DAYS_IN[theirs], theirs)
    if stamps[0] < origin:
        raise DataError(
            f"the row at {spoken(stamps[0])} comes before time 0, which is {spoken(origin)}. "
            "Leave such rows out with --from (start= in Python), or give an earlier origin."
        )
    return axis._replace(interval=_interval(axis, stamps))


def _unit(structure: Structure) -> np.timedelta64:
    days = _DAYS_IN.get(structure.time_unit.casefold().removesuffix("s"))
    if days is None:
        raise DataError(
            f'the rows are dated, but the model counts time in "{structure.time_unit}". Number '
            f"the rows, or set time_unit to one of: {listed(_DAYS_IN)}."
        )
    return np.timedelta64(round(days * 86_400_000_000), "us")


def _interval(axis: TimeAxis, stamps: np.ndarray) -> float | str | None:
    """The spacing of rows that are regular but for absent ones."""
    gaps = np.diff(axis.times(stamps))
    if not gaps.size:
        return None
    if axis.dated and 28 <= np.diff(stamps).min() / _DAY <= 31:
        days = stamps.astype("datetime64[D]")
        for shifted in (days, days + 1):
            if len(set((shifted - shifted.astype("datetime64[M]")).tolist())) == 1:
                return "month"
    shortest = np.sort(gaps[gaps < 1.25 * gaps.min()])
    interval = float(shortest[len(shortest) // 2])
    counts = np.rint(gaps / interval)
    regular = np.abs(gaps / interval - counts).max() < 0.1
    return interval if regular and np.unique(counts, return_counts=True)[1].argmax() == 0 else None
