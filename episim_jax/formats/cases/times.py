"""Finds the column that holds the time, and reads it as dates or as numbers."""

import datetime as dt
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.formats.cases.date_order import settled
from episim_jax.formats.cases.dates import Stamp, compact, stamp
from episim_jax.formats.cases.numbers import readings
from episim_jax.formats.cases.table import Table
from episim_jax.formats.cases.values import floats
from episim_jax.model.errors import DataError, listed

_COUNTED = re.compile(r"(?:day|week|tag|hari|d|t) ?(-?\d+)", re.IGNORECASE)
# Dates that a program has left as a count: its range, its zero, and its unit in seconds.
_SERIALS = {
    "a spreadsheet's day numbers": (20_000, 80_000, dt.datetime(1899, 12, 30), 86_400),
    "Unix times": (1e8, 5e9, dt.datetime(1970, 1, 1), 1),
    "Unix times in milliseconds": (1e11, 5e12, dt.datetime(1970, 1, 1), 1e-3),
}


def _mostly(test: Callable[[Any], Any], cells: list[Any]) -> bool:
    """Whether the test holds for half the cells with a digit. Notes below a table have few."""
    sample = [c for c in cells[:: len(cells) // 200 + 1] if any(map(str.isdigit, str(c)))]
    return bool(sample) and 2 * sum(bool(test(cell)) for cell in sample) >= len(sample)


def _is_date(cell: Any) -> bool:
    found = stamp(cell)
    return bool(found and found.options)


def _joined(table: Table, parts: list[str]) -> str:
    """Adds a column of dates made of year, month and day, or of year and week."""
    weekly = len(parts) == 2 and words.WEEK.search(words.bare(parts[1]))
    rows = zip(*(table.columns[part] for part in parts), strict=True)
    texts = ([str(cell).removesuffix(".0") for cell in row if cell != ""] for row in rows)
    name = ",".join(parts)
    table.columns[name] = [("-W" if weekly else "-").join(row) for row in texts]
    table.facts["time_parts"] = parts
    return name


def time_column(table: Table, asked: str | None, series: Sequence[str]) -> str:
    """The column asked for, else the dates, else numbers under a name such as "day"."""
    if table.row_word == "column":
        return next(iter(table.columns))
    if asked is not None:
        if not table.matches(asked) and 1 <= str(asked).count(",") <= 2:
            return _joined(table, [table.find(part) for part in asked.split(",")])
        return table.find(asked)
    taken = {column for name in series for column in table.matches(name)}
    free = {name: cells for name, cells in table.columns.items() if name not in taken}
    dated = [name for name, cells in free.items() if _mostly(_is_date, cells)]
    if dated:
        spread = {name: len(set(filter(_is_date, set(free[name][:5000])))) for name in dated}
        dated = [name for name in dated if 2 * spread[name] > max(spread.values())] or dated
        if dated[1:]:
            table.notes.append(
                f'The time is taken from "{dated[0]}". --time can choose {listed(dated[1:])}.'
            )
        return dated[0]
    counts = [n for n in free if _mostly(lambda c: readings(c) or stamp(c) or _count(c), free[n])]

    def named(word: re.Pattern[str]) -> list[str]:
        return [name for name in counts if word.search(words.bare(name))][:1]

    year, month, day, week = map(named, (words.YEAR, words.MONTH, words.DAY, words.WEEK))
    for parts in (named(words.DATE), year and month and year + month + day):
        if parts:
            return _joined(table, parts) if parts[1:] else parts[0]
    if year and week:
        return _joined(table, year + week)
    if found := day + named(words.ELAPSED) + week + month + year:
        return found[0]
    first = next(iter(table.columns))
    if first in counts and _evenly_spaced(free[first]):
        table.notes.append(f'The time is taken from "{first}". --time can choose another column.')
        return first
    raise DataError(
        f"{table.source}: no column holds dates, or has a name such as day. Name the one that "
        f"holds the time with --time. The columns are: {listed(table.columns)}."
    )


def _count(cell: Any) -> str | None:
    match = _COUNTED.fullmatch(str(cell))
    return match[1] if match else None


def _evenly_spaced(cells: list[Any]) -> bool:
    steps = np.diff([next(iter(found.values())) for found in map(readings, cells) if found])
    common = Counter(np.round(steps, 9)).most_common(1)
    return bool(common and common[0][0] and common[0][1] >= 0.7 * len(steps))


def _drop_untimed(table: Table, name: str, rows: list[int], timed: set[int]) -> list[int]:
    """Leaves out notes and sums. A row of data that lacks a time is an error."""
    cells, kept = table.columns[name], [k for k in rows if k in timed]
    others = [c for n, c in table.columns.items() if n != name]
    for k in (k for k in rows if k not in timed):
        row = [cells[k], *(column[k] for column in others)]
        among_data = not kept or kept[0] < k < kept[-1]
        labels = row if cells[k] == "" and not among_data else row[:1]
        if not any(map(readings, row[1:])) or any(words.SUM.match(words.bare(c)) for c in labels):
            continue
        mistyped = sum(map(str.isdigit, str(cells[k]))) > sum(map(str.isalpha, str(cells[k])))
        if among_data or mistyped or stamp(cells[k]):
            what = f'"{str(cells[k])[:60]}" is not' if cells[k] != "" else "the cell lacks"
            remedy = "a time. Give a number"
            if "dates" in table.facts:
                remedy = "a date. Write it like 2020-03-31, with its year"
            raise table.error(k, name, f"{what} {remedy}, or remove the row.")
        table.notes.append(f"{table.row(k).capitalize()} has numbers but no time: it is left out.")
    table.facts["skipped"] = [table.lines[k] for k in rows if k not in timed]
    if not kept:
        raise table.error(rows[0], name, f'"{cells[rows[0]]}" is not a date or a number.')
    return kept


def _stamps(table: Table, name: str) -> dict[int, Stamp] | None:
    cells = table.columns[name]
    for read in (stamp, compact):
        if _mostly(read, cells):
            known = {cell: read(cell) for cell in set(cells)}
            return {k: s for k, cell in enumerate(cells) if (s := known[cell]) and s.options}
    return None


def _by_day(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Drops the time of day, unless it tells rows apart."""
    days = index.normalize()
    return days if days.nunique() == index.nunique() else index


def read_times(
    table: Table, name: str, rows: list[int], order: str | None, decimal: str | None
) -> tuple[list[int], pd.Index]:
    """Those of `rows` that hold data, and their times."""
    stamps = _stamps(table, name)
    if stamps is not None:
        table.facts["dates"] = "dates"
        rows = _drop_untimed(table, name, rows, set(stamps))
        moments = settled(table, name, stamps, order)
        return rows, _by_day(pd.DatetimeIndex(np.array([moments[k] for k in rows], "M8[us]")))
    cells = table.columns[name] = [_count(cell) or cell for cell in table.columns[name]]
    rows = _drop_untimed(table, name, rows, {k for k in rows if readings(cells[k])})
    numbers = floats(table, name, rows, decimal)
    if words.DATE.search(words.bare(name)):
        for kind, (low, high, zero, unit) in _SERIALS.items():
            if low < numbers.min() and numbers.max() < high:
                index = pd.DatetimeIndex(zero + pd.to_timedelta((numbers * unit).round(), "s"))
                table.facts["dates"] = kind
                table.notes.append(
                    f'Column "{name}" was read as {kind}: {cells[rows[0]]} is {index[0]:%Y-%m-%d}.'
                )
                return rows, _by_day(index)
    return rows, pd.Index(numbers)


def bound(value: Any, index: pd.Index, flag: str, order: str | None) -> Any:
    """One end of a window, as a time of the same kind as the index."""
    if not isinstance(index, pd.DatetimeIndex):
        value = value.item() if isinstance(value, np.generic) else value
        if "." not in (found := readings(value)):
            raise DataError(f'The times are numbers, so {flag} takes a number, not "{value}".')
        return found["."]
    cell = pd.Timestamp(value) if isinstance(value, np.datetime64) else value
    options = (stamp(cell) or compact(cell) or Stamp({})).options
    meant = {m for key, m in options.items() if key == order} or {
        m for key, m in options.items() if key != "ymd"
    }
    if len(meant) != 1 or "month" in options:
        raise DataError(f'{flag} takes a date written like 2020-03-31, not "{value}".')
    return pd.Timestamp(meant.pop())
