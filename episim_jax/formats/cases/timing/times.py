"""Reads the column that holds the time, as dates or as numbers."""

import datetime as dt
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.formats.cases.options import ReadOptions
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.formats.cases.timing.date_order import settled_dates
from episim_jax.formats.cases.timing.time_column import count_in, mostly
from episim_jax.formats.cases.values import floats
from episim_jax.support.dates import (
    DateReadings,
    compact_date,
    compact_period,
    date_readings,
    parse_date,
    short_month,
)
from episim_jax.support.errors import DataError
from episim_jax.support.text import bare, folded

# Dates that a program has left as a count: its range, its zero, and its unit in seconds.
_SERIALS = {
    "a spreadsheet's day numbers": (20_000, 80_000, dt.datetime(1899, 12, 30), 86_400),
    "Unix times": (1e8, 5e9, dt.datetime(1970, 1, 1), 1),
    "Unix times in milliseconds": (1e11, 5e12, dt.datetime(1970, 1, 1), 1e-3),
}
_LAST_OF_CYCLE = {words.WEEK: (52, 53), words.MONTH: (12,), words.DAY: (28, 29, 30, 31, 365, 366)}


def _drop_untimed(table: NamedColumns, name: str, rows: list[int], timed: set[int]) -> list[int]:
    """Leaves out notes and sums. A row of data that lacks a time is an error."""
    cells, kept = table.columns[name], [k for k in rows if k in timed]
    others = [c for n, c in table.columns.items() if n != name]
    untimed = 0
    for k in (k for k in rows if k not in timed):
        row = [cells[k], *(column[k] for column in others)]
        among_data = not kept or kept[0] < k < kept[-1]
        heads = folded(cells[k]) == folded(name) and kept and among_data
        if heads and not all(table.matches(cell) for cell in row if cell != ""):
            raise table.error(k, name, "a table of other columns starts here. Save each apart.")
        labels = row if cells[k] == "" and not among_data else row[:1]
        if not any(map(readings, row[1:])) or any(words.SUM.match(bare(c)) for c in labels):
            continue
        mistyped = sum(map(str.isdigit, str(cells[k]))) > sum(map(str.isalpha, str(cells[k])))
        if among_data or mistyped or date_readings(cells[k]):
            what = f'"{str(cells[k])[:60]}" is not' if cells[k] != "" else "the cell lacks"
            remedy = "a time. Give a number"
            if "dates" in table.facts or words.DATE.search(bare(name)):
                remedy = "a date. Write it like 2020-03-31, with its year"
            if re.search(r"W\d\d?$", str(cells[k])):
                remedy = "an ISO or MMWR week of that year. Correct it"
            raise table.error(k, name, f"{what} {remedy}, or remove the row.")
        untimed += 1
        text = f"{table.row(k).capitalize()} has numbers but no time: it is left out."
        table.note_once("no time", table.row(k), text)
        if untimed > max(3, 3 * len(kept)):
            raise table.error(k, name, "most rows have no time here. Choose a column with --time.")
    table.facts["skipped"] += [table.lines[k] for k in rows if k not in timed]
    if not kept:
        raise table.error(rows[0], name, f'"{cells[rows[0]]}" is not a date or a number.')
    return kept


def _dates(table: NamedColumns, name: str, weeks: str | None) -> dict[int, DateReadings] | None:
    cells = table.columns[name]
    heading, forms = table.heading(name), [date_readings, compact_date]
    if weeks or words.WEEK.search(heading) or words.MONTH.search(heading):
        forms.append(compact_period)
    if words.MONTH.search(heading):
        forms.insert(0, short_month)
    for read in forms:
        if mostly(read, cells) or _has_dates_among_years(read, cells):
            known = {cell: read(cell) for cell in set(cells)}
            return {k: s for k, cell in enumerate(cells) if (s := known[cell]) and s.options}
    return None


def _is_year(cell: Cell) -> bool:
    return bool(re.fullmatch(r"(1[89]|2[01])\d\d(\.0)?", str(cell)))


def _has_dates_among_years(read: Callable[[Cell], DateReadings | None], cells: list[Cell]) -> bool:
    """Whether a column that is mostly years also has rows for shorter periods."""
    if not mostly(_is_year, cells):
        return False
    others = [read(cell) for cell in set(cells) if not _is_year(cell)]
    return sum(bool(found and found.options) for found in others) > 1


def _is_case(table: NamedColumns, k: int) -> bool:
    """Whether a row of a line list describes someone, as a note or a sum beneath it does not."""
    filled = [cells[k] for cells in table.columns.values() if cells[k] != ""]
    return any(map(readings, filled[:1])) or (len(filled) > 1 and not words.names_total(filled[0]))


def _set_aside(table: NamedColumns, rows: list[int], aside: set[int], cause: str) -> list[int]:
    """`rows` without those `aside`, of which the user is told."""
    left_out = [k for k in rows if k in aside]
    if not left_out or len(left_out) == len(rows):
        return rows
    table.facts["skipped"] += [table.lines[k] for k in left_out]
    more = f" and {len(left_out) - 1:,} more" * (len(left_out) > 1)
    table.notes.append(f"{table.row(left_out[0]).capitalize()}{more}: left out, {cause}")
    return [k for k in rows if k not in aside]


def _by_day(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Drops the time of day, unless it tells rows apart."""
    days = index.normalize()
    return days if days.nunique() == index.nunique() else index


def _check_sequence(table: NamedColumns, name: str, rows: list[int], numbers: np.ndarray) -> None:
    """Sorting weeks 51, 52, 1, 2 would put the end of a season before its start."""
    steps = np.diff(numbers)
    against = min(np.flatnonzero(steps < 0), np.flatnonzero(steps > 0), key=len)
    if not len(against) or len(set(numbers)) < len(numbers):
        return
    k = against[0]
    low, high = sorted(numbers[k : k + 2])
    jump = f"{numbers[k + 1]:.12g} follows {numbers[k]:.12g}"
    ends = (ends for word, ends in _LAST_OF_CYCLE.items() if word.search(bare(name)))
    if len(against) == 1 and low <= 1 and high in next(ends, ()):
        raise table.error(
            rows[k + 1],
            name,
            f"{jump}, as if the count began again. Give dates, add a column for the year, or "
            "count on. If the rows are only out of order, sort them.",
        )
    table.notes.append(
        f'Column "{name}": {jump} in {table.row(rows[k + 1])}. The rows were sorted by it; '
        "--time can choose another column."
    )


def read_times(
    table: NamedColumns, name: str, rows: list[int], options: ReadOptions
) -> tuple[list[int], pd.Index]:
    """Those of `rows` that hold data, and their times."""
    cells, table.facts["skipped"] = table.columns[name], []
    if options.repeats == "count":
        blank = {c for c in set(cells) if words.is_missing(c) or words.mark_key(c) in options.marks}
        undated = {k for k in rows if cells[k] in blank and _is_case(table, k)}
        rows = _set_aside(table, rows, undated, f'as "{name}" is missing. The counts are too low.')
    dates = _dates(table, name, options.weeks)
    if dates is not None:
        table.facts["dates"] = "dates"
        years = {k for k in rows if k not in dates and _is_year(cells[k])}
        cause = "as a count for a whole year is not one series with those for shorter periods."
        rows = _set_aside(table, rows, years, cause)
        rows = _drop_untimed(table, name, rows, set(dates))
        moments = settled_dates(table, name, dates, options)
        return rows, _by_day(pd.DatetimeIndex(np.array([moments[k] for k in rows], "M8[us]")))
    cells = table.columns[name] = [count_in(cell) or cell for cell in table.columns[name]]
    rows = _drop_untimed(table, name, rows, {k for k in rows if readings(cells[k])})
    numbers = floats(table, name, rows, options.decimal)
    of_dates = (words.DATE, words.ONSET, words.START, words.END, words.WEEK, words.MONTH)
    if any(word.search(bare(name)) for word in of_dates) or bare(name) in ("time", "day"):
        for kind, (low, high, zero, unit) in _SERIALS.items():
            if low < numbers.min() and numbers.max() < high:
                index = pd.DatetimeIndex(zero + pd.to_timedelta((numbers * unit).round(), "s"))
                table.facts["dates"] = kind
                table.notes.append(
                    f'Column "{name}" was read as {kind}: {cells[rows[0]]} is {index[0]:%Y-%m-%d}.'
                )
                return rows, _by_day(index)
    if options.repeats != "count":
        _check_sequence(table, name, rows, numbers)
    return rows, pd.Index(numbers)


def window_end(
    value: object, index: pd.Index, flag: str, order: str | None, mmwr: bool
) -> pd.Timestamp | float:
    """One end of a window, as a time of the same kind as the index."""
    if not isinstance(index, pd.DatetimeIndex):
        value = value.item() if isinstance(value, np.generic) else value
        if "." not in (found := readings(value)):
            raise DataError(f'The times are numbers, so {flag} takes a number, not "{value}".')
        return found["."]
    label = date_readings(value)
    if mmwr and label and "mmwr" in label.options and "month" not in label.options:
        return pd.Timestamp(label.options["mmwr"])
    moment = parse_date(value, [order or ""]) or parse_date(value, ("dmy", "mdy"))
    if moment is None:
        raise DataError(f'{flag} takes a date written like 2020-03-31, not "{value}".')
    return pd.Timestamp(moment)
