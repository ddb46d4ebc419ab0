"""From a table to the series asked for: its rows, its window, and one value for each time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from episim_jax.formats.cases.checks import oddities, when
from episim_jax.formats.cases.numbers import readings
from episim_jax.formats.cases.options import ReadOptions
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.formats.cases.time_column import time_column
from episim_jax.formats.cases.times import read_times, window_end
from episim_jax.formats.cases.values import floats, holds_numbers
from episim_jax.support.errors import DataError


def _window(table: NamedColumns, index: pd.Index, options: ReadOptions) -> np.ndarray:
    inside = np.ones(len(index), dtype=bool)
    if options.start is not None:
        inside &= index >= window_end(options.start, index, "--from", options.date_order)
    if options.end is not None:
        end = window_end(options.end, index, "--to", options.date_order)
        whole_day = isinstance(end, pd.Timestamp) and end == end.normalize()
        inside &= (index.normalize() if whole_day else index) <= end
    if not inside.any():
        ends = (("from", options.start), ("to", options.end))
        asked = " ".join(f"{word} {value}" for word, value in ends if value is not None)
        raise DataError(
            f'{table.source}: no row lies in the window {asked}. Column "{table.facts["time"]}" '
            f"runs from {when(index.min())} to {when(index.max())}: change --from or --to."
        )
    return inside


def _note_merged_cells(table: NamedColumns, where: Mapping[str, object]) -> None:
    """A spreadsheet writes the name of a place once, at the head of its rows."""
    for name in (table.find(asked) for asked, wanted in where.items() if wanted):
        cells = table.columns[name]
        filled = [cell for cell in cells if cell != ""]
        if cells[0] != "" and len(set(filled)) == len(filled) <= len(cells) / 2:
            table.notes.append(
                f'Column "{name}" names each value once, and the rows left empty were not chosen. '
                "If they belong to the value above them, fill it in."
            )


def _repeated(table: NamedColumns, rows: list[int], index: pd.Index) -> DataError:
    time, name = index[index.duplicated()][0], table.facts["time"]
    same = [rows[k] for k in np.flatnonzero(index == time)]
    remedy = "Choose rows with --where, or say what to do with --repeats sum, mean, first or last."
    for column, cells in table.columns.items():
        labels = list(dict.fromkeys(cells[k] for k in same))
        if column != name and labels[1:] and not all(c == "" or readings(c) for c in labels):
            choices = ", ".join(f'"{label}"' for label in labels[:8]) + ", ..." * (len(labels) > 8)
            remedy = (
                f'The rows differ in "{column}" ({choices}). Choose with --where '
                f'"{column}={labels[0]}", or add them with --repeats sum.'
            )
            break
    return table.error(same[1], name, f"{when(time)} repeats {table.row(same[0])}. {remedy}")


def _merged(table: NamedColumns, frame: pd.DataFrame, how: str) -> pd.DataFrame:
    groups = frame.groupby(level=0)
    if how != "sum":
        return groups.agg(how)
    sizes = groups.size()
    if sizes.min() < sizes.max():
        table.notes.append(
            f"The sums are over unequal numbers of rows: {sizes.min()} at "
            f"{when(sizes.idxmin())}, and {sizes.max()} at {when(sizes.idxmax())}."
        )
    # A sum that lacks one of its parts would pass for a low count.
    return groups.sum().where(groups.count().eq(sizes, axis=0))


def _asked_series(
    table: NamedColumns, rows: list[int], options: ReadOptions
) -> dict[str, np.ndarray]:
    series = {}
    for asked in options.columns:
        adding = options.repeats == "sum" and table.transposed
        names = (adding and table.matches(asked)) or [table.find(asked)]
        series[asked] = np.sum([floats(table, n, rows, options.decimal) for n in names], axis=0)
        if np.isnan(series[asked]).all():
            raise DataError(
                f'{table.source}: "{names[0]}" has no values from {table.row(rows[0])} to '
                f"{table.row(rows[-1])}. Choose another column or window."
            )
    return series


def _all_series(
    table: NamedColumns, rows: list[int], options: ReadOptions, used: list[str]
) -> dict[str, np.ndarray]:
    series, errors = {}, []
    for name in table.columns:
        if name not in used and holds_numbers(table, name, rows):
            try:
                series[name] = floats(table, name, rows, options.decimal)
            except DataError as error:
                errors.append(error)
    if not series:
        none = DataError(f'{table.source}: no column besides "{used[0]}" holds numbers.')
        raise errors[0] if errors else none
    table.notes += [f"{error} The column is left out." for error in errors]
    if options.repeats == "sum" and table.transposed and not errors:
        return {"total": np.sum(list(series.values()), axis=0)}
    return series


def select(table: NamedColumns, where: Mapping[str, object], options: ReadOptions) -> pd.DataFrame:
    """The series of a table as floats, sorted by time, with what was learnt in `attrs`."""
    time = table.facts["time"] = time_column(table, options.time, options.columns)
    used = [time, *table.facts.pop("time_parts", ()), *map(table.find, where)]
    rows, index = read_times(
        table, time, table.rows_where(where), options.date_order, options.decimal
    )
    _note_merged_cells(table, where)
    inside = _window(table, index, options)
    rows, index = [rows[k] for k in np.flatnonzero(inside)], index[inside].rename(time)
    if options.columns:
        series = _asked_series(table, rows, options)
    else:
        series = _all_series(table, rows, options, used)
    frame = pd.DataFrame(series, index=index)
    if index.has_duplicates:
        if options.repeats is None:
            raise _repeated(table, rows, index)
        frame = _merged(table, frame, options.repeats)
    frame = frame.sort_index()
    notes = table.notes + [note for name in series for note in oddities(name, frame[name])]
    frame.attrs = table.facts | {"warnings": list(dict.fromkeys(notes))}
    return frame
