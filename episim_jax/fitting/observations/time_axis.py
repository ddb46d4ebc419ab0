"""From a table's dates or numbers to model time, and back."""

import contextlib
import numbers
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from episim_jax.fitting.observations.tables import Rows
from episim_jax.model.structure import Structure
from episim_jax.support.dates import parse_date
from episim_jax.support.errors import DataError, ModelError, listed

# A row's date or number.
Stamp = np.datetime64 | float

_DAY = np.timedelta64(86_400_000_000, "us")
_DAYS_IN = {"hour": 1 / 24, "day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


class TimeAxis(NamedTuple):
    """`origin` is the date or number of time 0, and `unit` the length of one unit of time.

    A row reports on `months` calendar months, or else on an `interval` of model time, which is 0 if
    it is unclear. The row's date is the end of that period, unless rows are `dated_by_start`.
    `period` is its name, where the table gave one. `numbered_in` names the unit of numbered rows,
    where that is not the model's.
    """

    origin: Stamp
    unit: np.timedelta64 | float
    numbered_in: str = ""
    interval: float = 0.0
    months: int = 0
    dated_by_start: bool = False
    period: str | None = None

    @property
    def dated(self) -> bool:
        """Whether rows are dates."""
        return isinstance(self.origin, np.datetime64)

    @property
    def time_name(self) -> str:
        """The heading of a column of stamps."""
        return "date" if self.dated else self.numbered_in or "time"

    def times(self, stamps: np.ndarray) -> np.ndarray:
        """The model time of each date or number."""
        return (stamps - self.origin) / self.unit

    @property
    def is_regular(self) -> bool:
        """Whether the period of a row is known."""
        return bool(self.interval or self.months)

    def periods(self, stamps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The model time at which each row's period ends, and the length of that period."""
        times, lengths = self.times(stamps), np.full(len(stamps), self.interval)
        if self.months:
            other_ends = _months_on(stamps, self.months if self.dated_by_start else -self.months)
            lengths = np.abs(self.times(other_ends) - times)
        return (times + lengths if self.dated_by_start else times), lengths

    def following(self, last: np.ndarray, span: float) -> np.ndarray:
        """The stamps of the rows that would come in the `span` after the one stamp in `last`."""
        if self.months:
            count = int(np.ceil(span * np.divide(self.unit, _DAY) / (31 * self.months)))
            return np.concatenate([_months_on(last, self.months * (k + 1)) for k in range(count)])
        gap = self.interval or 1.0
        offsets = gap * np.arange(1, np.ceil(span / gap - 1e-9) + 1)
        if not self.dated:
            return last + offsets * self.unit
        seconds = np.rint(offsets * np.divide(self.unit, np.timedelta64(1, "s")))
        return last + seconds.astype("timedelta64[s]")

    def frame(self, values: np.ndarray, stamps: np.ndarray, columns: Iterable) -> pd.DataFrame:
        """A table of [column, row] values. Like one from `read_cases`, it says how it is dated."""
        frame = pd.DataFrame(values.T.copy(), pd.Index(stamps, name=self.time_name), columns)
        if self.dated_by_start or self.period:
            dated = "start" if self.dated_by_start else "end"
            frame.attrs = {"time": self.time_name, "dated": dated, "period": self.period}
        return frame

    def dated_like(self, rows: Rows) -> "TimeAxis":
        """The axis with the dating that a table states, and its period if the rows bear it out."""
        axis, period = self._replace(dated_by_start=rows.dated_by_start), rows.period
        if not (period and self.dated):
            return axis
        months = _MONTHS_IN.get(period, 0)
        if (np.diff(rows.stamps) < (28 * months or 6) * _DAY).any():
            return axis
        interval = 0.0 if months else float(np.divide(7 * _DAY, self.unit))
        return axis._replace(interval=interval, months=months, period=period)


def _months_on(stamps: np.ndarray, count: int) -> np.ndarray:
    dates = pd.DatetimeIndex(stamps)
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


def time_axis_of(structure: Structure, rows: Rows, given: object, model_origin: object) -> TimeAxis:
    """The axis of a table. A `given` origin overrides that of the [fit] table."""
    stamps, dated = rows.stamps, rows.stamps.dtype.kind == "M"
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
        name.strip().casefold().removesuffix("s") for name in (structure.time_unit, rows.time_name)
    )
    if not dated and ours != theirs and {ours, theirs} <= _DAYS_IN.keys():
        axis = TimeAxis(origin, _DAYS_IN[ours] / _DAYS_IN[theirs], theirs)
    return _with_spacing(axis, stamps).dated_like(rows)


def _unit(structure: Structure) -> np.timedelta64:
    days = _DAYS_IN.get(structure.time_unit.casefold().removesuffix("s"))
    if days is None:
        raise DataError(
            f'the rows are dated, but the model counts time in "{structure.time_unit}". Number '
            f"the rows, or set time_unit to one of: {listed(_DAYS_IN)}."
        )
    return np.timedelta64(round(days * 86_400_000_000), "us")


def _with_spacing(axis: TimeAxis, stamps: np.ndarray) -> TimeAxis:
    """The axis with the spacing of the rows as their period, if they are regular but for gaps."""
    gaps = np.diff(axis.times(stamps))
    if not gaps.size:
        return axis
    if axis.dated and np.diff(stamps).min() >= 28 * _DAY:
        days = stamps.astype("datetime64[D]")
        for shifted in (days, days + 1):
            months = shifted.astype("datetime64[M]")
            steps = np.diff(months).astype(int)
            if not np.ptp(shifted - months) and not (steps % steps.min()).any():
                return axis._replace(months=int(steps.min()))
    shortest = np.sort(gaps[gaps < 1.25 * gaps.min()])
    interval = float(shortest[len(shortest) // 2])
    counts = np.rint(gaps / interval)
    regular = np.abs(gaps / interval - counts).max() < 0.1
    commonest = np.unique(counts, return_counts=True)[1].argmax() == 0
    return axis._replace(interval=interval) if regular and commonest else axis
