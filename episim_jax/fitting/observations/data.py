"""The data of a fit in the model's time, checked against the likelihood."""

import re
from typing import NamedTuple

import numpy as np

from episim_jax.expressions.tree import names_in
from episim_jax.fitting.observations.likelihoods import Likelihood
from episim_jax.fitting.observations.tables import Rows, read_table
from episim_jax.fitting.observations.time_axis import TimeAxis, spoken, time_axis_of
from episim_jax.fitting.settings import FitSettings
from episim_jax.model.structure import Structure
from episim_jax.outputs.plan import read_outputs
from episim_jax.support.errors import DataError, ModelError, hint, listed

_HEADING = re.compile(r"[\w ]+")


class Observations(NamedTuple):
    """`values` and `weights` are [column, row]. The last `holdout` rows are kept from the fit.

    `windows` has, for each column, the window of each `incidence` in its expression: None where
    that is the row's own interval. `notes` are warnings about the data.
    """

    observe: dict[str, str]
    axis: TimeAxis
    times: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    windows: tuple[tuple[float | None, ...], ...]
    holdout: int
    notes: tuple[str, ...] = ()

    def defined(self, times: np.ndarray) -> np.ndarray:
        """Where the model has a value: not for a count whose interval begins before time 0."""
        defined = np.ones((len(self.observe), len(times)), dtype=bool)
        for column, windows in enumerate(self.windows):
            for window in windows:
                length = self.axis.windows(times) if window is None else window
                defined[column] &= times >= length * (1 - 1e-9)
        return defined

    @property
    def usable(self) -> np.ndarray:
        """The values that can be set against the model."""
        return np.isfinite(self.values) & (self.weights > 0) & self.defined(self.times)

    @property
    def used(self) -> np.ndarray:
        """The values that the fit sees."""
        return self.usable & (np.arange(len(self.times)) < len(self.times) - self.holdout)

    def place(self, column: int, row: int) -> str:
        """A cell, as a message gives it."""
        stamp = spoken(self.axis.stamps(self.times[row : row + 1])[0])
        return f'the row at {stamp}, column "{list(self.observe)[column]}"'


def observations(structure: Structure, settings: FitSettings, unknowns: int) -> Observations:
    """Read the data, and refuse those that cannot support this fit."""
    columns, windows = list(settings.observe), _windows(structure, settings.observe)
    rows, weights = _weighted(settings, columns)
    axis = time_axis_of(
        structure, rows.stamps, rows.time_name, settings.origin, settings.model_origin
    )
    times, values = axis.times(rows.stamps), rows.values[: len(columns)]
    data = Observations(settings.observe, axis, times, values, weights, windows, settings.holdout)
    for column, row in np.argwhere(np.isfinite(values) & ~(weights >= 0)):
        raise DataError(f"{data.place(column, row)}: the weight must be a number, 0 or more.")
    for name, counted in zip(columns, windows, strict=True):
        if None in counted and axis.interval is None:
            raise DataError(
                f'column "{name}" counts a flow, but the rows are not evenly spaced, so the time '
                "that each covers is unclear. State it, as in incidence(infection, 7)."
            )
    _check_values(data, settings.likelihood)
    _check_enough(data, settings, unknowns)
    notes = [*rows.facts.get("warnings", ()), *_notes(data)]
    if axis.numbered_in:
        notes.append(
            f'the rows are numbered by "{axis.numbered_in}" and the model counts in '
            f"{structure.time_unit}s, so the times were converted. If the model's rates are per "
            f"{axis.numbered_in}, set its time_unit."
        )
    if rows.facts.get("dates") == "ISO weeks" and any(windows) and structure.depends_on_time:
        notes.append(
            "each week is dated by its Monday and counts the 7 days up to that date, so the "
            "model's calendar runs about a week ahead of the data's. Date the rows by Sundays."
        )
    return data._replace(notes=tuple(notes))


def _windows(structure: Structure, observe: dict[str, str]) -> tuple[tuple[float | None, ...], ...]:
    _check_sides(structure, observe)
    plan = read_outputs(structure, tuple(observe.values()))
    series = dict(plan.series)
    for column, text in observe.items():
        if text in series:
            continue
        if plan.scalars:
            cause = "is one number for a whole run. Use an expression that changes over time"
        else:
            cause = f'has a value for each stratum. Use "sum({text})", or pick one, as in '
            cause += f'"{structure.labels[-1]}"'
        raise ModelError(f'column "{column}" is set against "{text}", which {cause}.')
    return tuple(
        tuple(part.window for part in plan.increments if part.name in names_in(series[text]))
        for text in observe.values()
    )


def _check_sides(structure: Structure, observe: dict[str, str]) -> None:
    """Catch a column given with no expression, or on the wrong side of its expression."""

    def is_output(text: str) -> bool:
        try:
            return bool(read_outputs(structure, (text,)).series)
        except ModelError:
            return False

    for column, text in observe.items():
        if column == text and not is_output(text):
            raise ModelError(
                f'the model has nothing named "{column}". Say what that column measures, as in '
                f'--observe "{column}={structure.labels[-1]}".'
            )
        if str(column) in structure.labels and not is_output(text) and _HEADING.fullmatch(text):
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
    counts, stamps = data.used.sum(axis=1), data.axis.stamps(data.times[[0, -1]])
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
    notes, undefined = [], ~data.defined(data.times)
    for column, (name, values) in enumerate(zip(data.observe, data.values, strict=True)):
        if (early := np.flatnonzero(undefined[column] & (np.abs(values) > 0))).size:
            notes.append(
                f"{data.place(column, early[-1])} counts a flow from before time 0, so the fit "
                f"leaves it out{', with those above it' if early[1:].size else ''}. To use every "
                "row, put the origin one reporting interval before the first."
            )
        filled = np.diff(np.flatnonzero(np.isfinite(values)))
        if None in data.windows[column] and filled.size and filled.min() > 1:
            notes.append(
                f'column "{name}" is filled more sparsely than the rows, and each value was taken '
                "to cover one row. If it covers more, say so, as in incidence(infection, 7)."
            )
    if len(data.times) > 1 and data.times[0] > 20 * (data.times[-1] - data.times[0]):
        notes.append(
            f"time 0 is {spoken(data.axis.origin)}, long before the first row. Check the origin."
        )
    return notes
