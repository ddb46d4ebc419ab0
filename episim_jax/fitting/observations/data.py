"""The data of a fit in the model's time, checked against the likelihood."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from episim_jax.expressions.tree import names_in
from episim_jax.fitting.observations.batches import rows_covered, summed
from episim_jax.fitting.observations.likelihoods import Likelihood
from episim_jax.fitting.observations.tables import Rows, read_table
from episim_jax.fitting.observations.time_axis import TimeAxis, spoken, time_axis_of
from episim_jax.fitting.settings import FitSettings
from episim_jax.model.structure import Structure
from episim_jax.outputs.reading import read_outputs
from episim_jax.support.errors import DataError, ModelError, hint, listed

_Windows = tuple[tuple[float | None, ...], ...]

_HEADING = re.compile(r"[\w ]+")
_LABEL = re.compile(r"\w+(\[[^]]*\])?")


class Observations(NamedTuple):
    """`values`, `weights` and `covered` are [column, row]. The last `holdout` rows are not fitted.

    Each row has its own date or number in `stamps`, and reports on the period of its `lengths` that
    ends at its model time in `times`. `covered` is how many rows a value reports on: 1, unless
    reports are `batched`. `windows` has, for each column, the window of each `incidence` in its
    expression: None where that is the row's own period. `notes` are warnings about the data.
    """

    observe: dict[str, str]
    windows: _Windows
    axis: TimeAxis
    batched: bool
    stamps: np.ndarray
    times: np.ndarray
    lengths: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    covered: np.ndarray
    holdout: int = 0
    notes: tuple[str, ...] = ()

    def at(self, stamps: np.ndarray, values: np.ndarray | None = None) -> "Observations":
        """The same series at other rows, to score their `values` or else to forecast them."""
        return _placed(self.observe, self.windows, self.axis, self.batched, stamps, values)

    def rows(self, part: slice) -> "Observations":
        """Some of the rows."""
        fields = ("stamps", "times", "lengths", "values", "weights", "covered")
        return self._replace(**{name: getattr(self, name)[..., part] for name in fields})

    def spans(self, window: float | None) -> np.ndarray | float:
        """How far back from each row an `incidence` with this window counts."""
        return self.lengths if self.is_own_period(window) else window or 0.0

    def is_own_period(self, window: float | None) -> bool:
        """Whether an `incidence` with this window counts its row's period."""
        return window is None or math.isclose(window, self.axis.interval)

    @property
    def period_counts(self) -> list[int]:
        """The columns that count what happened in each row's period."""
        return [k for k, each in enumerate(self.windows) if any(map(self.is_own_period, each))]

    @property
    def defined(self) -> np.ndarray:
        """Where the model has a value: not for a count whose interval begins before time 0."""
        early = np.zeros(self.values.shape, dtype=bool)
        for column, windows in enumerate(self.windows):
            for window in windows:
                early[column] |= self.times < self.spans(window) * (1 - 1e-9)
        return (summed(early.astype(float), self.covered) == 0) & (self.covered > 0)

    @property
    def usable(self) -> np.ndarray:
        """The values that can be set against the model."""
        return np.isfinite(self.values) & (self.weights > 0) & self.defined

    @property
    def used(self) -> np.ndarray:
        """The values that the fit sees."""
        return self.usable & (np.arange(len(self.times)) < len(self.times) - self.holdout)

    def place(self, column: int, row: int) -> str:
        """A cell, as a message gives it."""
        return f'the row at {spoken(self.stamps[row])}, column "{list(self.observe)[column]}"'


def observations(structure: Structure, settings: FitSettings, unknowns: int) -> Observations:
    """Read the data, and refuse those that cannot support this fit."""
    columns, windows = list(settings.observe), _windows(structure, settings.observe)
    rows, weights = _weighted(settings, columns)
    axis = time_axis_of(structure, rows, settings.origin, settings.model_origin)
    axis = _with_period(axis, settings, windows)
    values = rows.values[: len(columns)]
    data = _placed(settings.observe, windows, axis, settings.batched, rows.stamps, values)
    data = data._replace(weights=weights, holdout=settings.holdout)
    for column, row in np.argwhere(np.isfinite(values) & ~(weights >= 0)):
        raise DataError(f"{data.place(column, row)}: the weight must be a number, 0 or more.")
    _check_values(data, settings.likelihood)
    _check_enough(data, settings, unknowns)
    notes = [*rows.warnings, *_notes(data)]
    if axis.numbered_in:
        notes.append(
            f'the rows are numbered by "{axis.numbered_in}" and the model counts in '
            f"{structure.time_unit}s, so the times were converted. If the model's rates are per "
            f"{axis.numbered_in}, set its time_unit."
        )
    assumed = not (axis.dated_by_start or axis.period or "dated" in settings.reading)
    if assumed and axis.months and any(windows) and pd.Index(data.stamps).is_month_start.all():
        notes.append(
            "each row is dated the first of a month, and was taken to count the time up to that "
            'day. If it counts the time from that day on, give --dated start (dated="start"); if '
            "not, --dated end says so."
        )
    return data._replace(notes=tuple(notes))


def _with_period(axis: TimeAxis, settings: FitSettings, windows: _Windows) -> TimeAxis:
    """The axis with the period that the expressions state, if need be. Refuses an unclear one."""
    stated = {window for each in windows for window in each}
    if axis.dated_by_start and not axis.period and len(stated) == 1 and None not in stated:
        return axis._replace(interval=stated.pop() or 0.0, months=0)
    if axis.is_regular:
        return axis
    if axis.dated_by_start:
        raise DataError(
            "the rows are dated by their first day but are not evenly spaced, so the end of each "
            "is unclear. State one length for all, as in incidence(infection, 7), or date each row "
            "by its last day."
        )
    for name, each in zip(settings.observe, windows, strict=True):
        if None in each and not settings.batched:
            raise DataError(
                f'column "{name}" counts a flow, but the rows are not evenly spaced, so the time '
                "that each covers is unclear. State it, as in incidence(infection, 7), or give "
                "--batched (batched=True) if each covers the time since the row before."
            )
    return axis


def _placed(
    observe: dict[str, str],
    windows: _Windows,
    axis: TimeAxis,
    batched: bool,
    stamps: np.ndarray,
    values: np.ndarray | None,
) -> Observations:
    """Rows in the model's time. Only rows with values can be batches."""
    times, lengths = axis.periods(stamps)
    if times.min() < 0:
        raise DataError(
            f"the row at {spoken(stamps[times.argmin()])} comes before time 0, which is "
            f"{spoken(axis.origin)}. Leave such rows out (--from, or start= in Python), or give an "
            "earlier origin."
        )
    ones = np.ones((len(observe), len(stamps)), dtype=int)
    cells = (ones * np.nan if values is None else values), ones * 1.0, ones
    data = Observations(observe, windows, axis, batched, stamps, times, lengths, *cells)
    if values is None or not batched:
        return data
    # A row makes up for absent ones by a longer period, and for zeros by covering their rows.
    longer = np.maximum(np.append(lengths[0], np.diff(times)), lengths)
    periods = longer / lengths if axis.is_regular else ones[0]
    covered = ones.copy()
    for column, text in enumerate(observe.values()):
        if column in data.period_counts:
            covered[column] = rows_covered(values[column], periods)
            if not axis.is_regular:
                # Nothing tells how long the first of such rows is, nor so the first batch.
                covered[column, covered[column] == np.arange(len(times)) + 1] = 0
        elif "cumulative" in text:
            # A running total that stands still is waiting for the next report.
            covered[column, 1:] = np.diff(pd.Series(values[column]).ffill()) != 0
    return data._replace(lengths=longer, covered=covered)


def _windows(structure: Structure, observe: dict[str, str]) -> _Windows:
    _check_sides(structure, observe)
    plan = read_outputs(structure, tuple(observe.values()))
    series = dict(plan.series)
    for column, text in observe.items():
        if text in series:
            continue
        if (alone := read_outputs(structure, (text,))).scalars:
            cause = "is one number for a whole run. Use an expression that changes over time"
        else:
            cause = f'has a value for each stratum. Use "sum({text})", or pick one, as in '
            is_name = _LABEL.fullmatch(text)
            cause += f'"{alone.series[-1][0] if is_name else structure.labels[-1]}"'
        raise ModelError(f'column "{column}" is set against "{text}", which {cause}.')
    return tuple(
        tuple(part.window for part in plan.increments if part.name in names_in(series[text]))
        for text in observe.values()
    )


def _check_sides(structure: Structure, observe: dict[str, str]) -> None:
    """Catch a column given with no expression, or on the wrong side of its expression."""

    names = structure.unstaged(structure.compartments)
    labels = [label for name in names for label in structure.labels_of(name)]

    def is_output(text: str) -> bool:
        try:
            return bool(read_outputs(structure, (text,)).series)
        except ModelError:
            return False

    for column, text in observe.items():
        if column == text and not is_output(text):
            raise ModelError(
                f'the model has nothing named "{column}". Say what that column measures, as in '
                f'--observe "{column}={labels[-1]}".'
            )
        if str(column) in labels and not is_output(text) and _HEADING.fullmatch(text):
            raise ModelError(
                f'the model has nothing named "{text}". If that is the column, it comes first: '
                f'--observe "{text}={column}".'
            )


def _weighted(settings: FitSettings, columns: list[str]) -> tuple[Rows, np.ndarray]:
    """The rows, and the weight of each value in `columns`."""
    named: dict[str, str] = {}
    given: dict[str, np.ndarray] = {}
    for column, entry in settings.weights.items():
        if column not in columns:
            raise ModelError(f'weights names "{column}", not observed. {hint(column, columns)}')
        try:
            given[column] = np.asarray(entry, dtype=float)
        except (TypeError, ValueError):
            named[column] = str(entry)
        if given[column].ndim > 1 if column in given else not isinstance(entry, str):
            raise ModelError(
                f'the weight of "{column}" must be a number, a number for each row, or the name '
                f"of a column, not {entry!r:.60}."
            )
    rows = read_table(settings.table, [*columns, *named.values()], settings.reading)
    weights = np.ones_like(rows.values[: len(columns)])
    given.update(zip(named, rows.values[len(columns) :], strict=True))
    for column, weight in given.items():
        if weight.ndim and len(weight) != len(rows.stamps):
            raise DataError(f'"{column}" has {len(weight)} weights for {len(rows.stamps)} rows.')
        weights[columns.index(column)] = np.where(np.isinf(weight), np.nan, weight)
    return rows, weights


def _check_values(data: Observations, likelihood: Likelihood) -> None:
    """Refuse a value that the likelihood rules out."""
    for column, row in np.argwhere(likelihood.rules_out(data.values) & data.usable):
        value = data.values[column, row]
        other = "normal" if value < 0 else "negative-binomial"
        raise DataError(
            f"{data.place(column, row)}: is {value:g}, but {likelihood.support}. Leave the cell "
            f'empty, or use the likelihood "{other}".'
        )


def _check_enough(data: Observations, settings: FitSettings, unknowns: int) -> None:
    counts, stamps = data.used.sum(axis=1), data.stamps[[0, -1]]
    rows = f"in the rows from {spoken(stamps[0])} to {spoken(stamps[1])}"
    rows += f", less the {data.holdout} held out" if data.holdout else ""
    for name, count in zip(data.observe, counts, strict=True):
        if not count:
            raise DataError(f'column "{name}" has no value to fit {rows}.')
    if counts.sum() <= unknowns:
        names = listed(f'"{name}"' for name in data.observe)
        raise DataError(
            f"too few points: there are {counts.sum()} under {names} {rows}, and {unknowns} free "
            f"values need at least {unknowns + 1}. Widen the window, or free fewer."
        )
    if settings.shared or settings.likelihood.counts:
        return
    for name, count in zip(data.observe, counts, strict=True):
        if count <= unknowns:
            raise DataError(
                f'too few points: column "{name}" has {count} {rows}. {unknowns} free values '
                'could match them exactly, and leave it no spread. Use spread="shared", with '
                "weights if the series differ in size."
            )


def _notes(data: Observations) -> list[str]:
    notes, undefined = [], ~data.defined & (data.covered > 0)
    for column, (name, values) in enumerate(zip(data.observe, data.values, strict=True)):
        if (early := np.flatnonzero(undefined[column] & (np.abs(values) > 0))).size:
            notes.append(
                f"{data.place(column, early[-1])} counts a flow from before time 0, so the fit "
                f"leaves it out{', with those above it' if early[1:].size else ''}. To use every "
                "row, put the origin one reporting interval before the first."
            )
        filled = np.flatnonzero(np.isfinite(values))
        spaced = np.diff(data.times[filled]) > 1.5 * data.lengths[filled[1:]]
        if None in data.windows[column] and spaced.size and spaced.all() and not data.batched:
            notes.append(
                f'column "{name}" is filled more sparsely than the period of a row, and each value '
                "was taken to cover one period. If it covers more, say so, as in "
                "incidence(infection, 7), or give --batched (batched=True)."
            )
    totals = any("cumulative" in text for text in data.observe.values())
    if data.batched and not (data.period_counts or totals):
        notes.append(
            "batched changes nothing here, for no column counts each row's own period, as "
            "incidence(infection) does."
        )
    if len(data.times) > 1 and data.times[0] > 20 * (data.times[-1] - data.times[0]):
        notes.append(
            f"time 0 is {spoken(data.axis.origin)}, long before the first row. Check the origin."
        )
    return notes
