"""From a table to the series asked for: its rows, its window, and one value for each time."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.formats.cases.checks import note_oddities, when
from episim_jax.formats.cases.marks import blank_withheld, holds_numbers, replace_marks
from episim_jax.formats.cases.options import ReadOptions
from episim_jax.formats.cases.repeats import counted, merged, repeat_error
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.formats.cases.timing.periods import Dating, dating, note_mixed_periods
from episim_jax.formats.cases.timing.time_column import time_column
from episim_jax.formats.cases.timing.times import read_times, window_end
from episim_jax.formats.cases.totals import added_series, note_dashes
from episim_jax.formats.cases.values import floats
from episim_jax.support.errors import DataError, listed
from episim_jax.support.text import bare, folded


def _window(table: NamedColumns, index: pd.Index, options: ReadOptions) -> np.ndarray:
    inside = np.ones(len(index), dtype=bool)
    order, mmwr = options.date_order, table.facts.get("dates") == "MMWR weeks"
    if options.start is not None:
        inside &= index >= window_end(options.start, index, "--from", order, mmwr)
    if options.end is not None:
        end = window_end(options.end, index, "--to", order, mmwr)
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


def _series(table: NamedColumns, name: str, rows: list[int], options: ReadOptions) -> np.ndarray:
    blank_withheld(table, name, rows)
    return floats(table, name, rows, options.decimal)


def _asked_series(
    table: NamedColumns, rows: list[int], options: ReadOptions
) -> dict[str, np.ndarray]:
    series: dict[str, np.ndarray] = {}
    read: list[str] = []
    for asked in options.columns:
        adding = options.repeats == "sum" and table.transposed
        names = (adding and table.matches(asked)) or [table.find(asked)]
        family = table.families.get(folded(asked), names)
        if adding:
            names = family
        elif others := [f'"{name}"' for name in family if name != names[0]]:
            text = (
                f'Row "{names[0]}" was read without {listed(others, 3)}. --repeats sum adds them.'
            )
            table.note_once("part of a place", f'"{names[0]}"', text)
        parts = {name: _series(table, name, rows, options) for name in names}
        series[asked] = added_series(table, parts) if names[1:] else parts[names[0]]
        read += names
        if np.isnan(series[asked]).all():
            dashed = not words.DASHES.isdisjoint(table.columns[names[0]])
            remedy = ", or give --zero - if a dash stands for 0" * dashed
            raise DataError(
                f'{table.source}: "{names[0]}" has no values from {table.row(rows[0])} to '
                f"{table.row(rows[-1])}. Choose another column or window{remedy}."
            )
    note_dashes(table, read, rows)
    return series


def _all_series(
    table: NamedColumns, rows: list[int], options: ReadOptions, names: list[str]
) -> dict[str, np.ndarray]:
    series, errors = {}, {}
    for name in names:
        if holds_numbers(table, name, rows):
            try:
                series[name] = _series(table, name, rows, options)
            except DataError as error:
                errors[name] = error
    if not series:
        cause = f'no column besides "{table.facts["time"]}" holds numbers'
        advice = "If each row is one case, count them with --repeats count."
        raise next(iter(errors.values()), DataError(f"{table.source}: {cause}. {advice}"))
    for name, fault in errors.items():
        if not words.ID.search(bare(name)):
            table.note_once("left out", f'"{name}"', f"{fault} The column is left out.")
    note_dashes(table, names, rows)
    if options.repeats == "sum" and table.transposed and not errors:
        return {"total": added_series(table, series)}
    return series


def select(
    table: NamedColumns,
    where: Mapping[str, object],
    options: ReadOptions,
    known: Callable[[str], Dating | None] = lambda name: None,
) -> pd.DataFrame:
    """The series of a table as floats, sorted by time, with what was learnt in `attrs`.

    `known` gives the dating that a column of times brings with it.
    """
    time = table.facts["time"] = time_column(table, options)
    used = {time, *table.time_parts, *map(table.find, where)}
    rows, index = read_times(table, time, table.rows_where(where), options)
    found = dating(table, rows, index.rename(time), options.dated, known(time))
    table.facts |= {key: value for key, value in found._asdict().items() if value}
    _note_merged_cells(table, where)
    names, index = [name for name in table.columns if name not in used], index.rename(time)
    replace_marks(table, names, options)
    if options.repeats == "count":
        frame = counted(table, rows, index, options.columns)
        frame = frame[_window(table, frame.index, options)]
    else:
        inside = _window(table, index, options)
        rows, index = [rows[k] for k in np.flatnonzero(inside)], index[inside]
        if index.has_duplicates and options.repeats is None:
            raise repeat_error(table, rows, index)
        if options.columns:
            frame = pd.DataFrame(_asked_series(table, rows, options), index)
        else:
            frame = pd.DataFrame(_all_series(table, rows, options, names), index)
        if index.has_duplicates and options.repeats:
            frame = merged(table, rows, frame, options.repeats)
        frame = frame.sort_index()
        note_mixed_periods(table, frame.index)
        for name, series in frame.items():
            note_oddities(table, str(name), series)
    # pandas 2 keeps each column that has been looked up, and those would go without the attrs.
    frame = frame.copy(deep=False)
    frame.attrs = table.facts | {"warnings": table.warnings()}
    return frame
