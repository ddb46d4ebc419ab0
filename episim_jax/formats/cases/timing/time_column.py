"""Finds the column that holds the time, or makes it from a year and a week, month or day."""

import functools
import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from episim_jax.formats.cases import words
from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.formats.cases.options import ReadOptions
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.support.dates import compact_date, compact_period, date_readings
from episim_jax.support.errors import DataError, listed
from episim_jax.support.text import bare


def mostly(test: Callable[[Cell], object], cells: list[Cell]) -> bool:
    """Whether the test holds for half the cells with a digit. Notes below a table have few."""
    sample = [c for c in cells[:: len(cells) // 200 + 1] if any(map(str.isdigit, str(c)))]
    return bool(sample) and 2 * sum(bool(test(cell)) for cell in sample) >= len(sample)


def _is_date(cell: Cell) -> bool:
    found = date_readings(cell)
    return bool(found and found.options)


def _is_count(cell: Cell) -> bool:
    return bool(readings(cell) or date_readings(cell) or count_in(cell))


def _part_text(cell: Cell) -> str:
    """A year, week, month or day as it stands in a date: 7 for "Week 7" and for 7.0."""
    number = readings(count_in(cell) or cell).get(".")
    return f"{number:.12g}" if number is not None else str(cell)


def _joined(table: NamedColumns, parts: list[str]) -> str:
    """Adds a column of dates made of a year and a week, a month, a day, or a month and a day."""
    unit = bare(parts[1]) if len(parts) == 2 else ""
    sign, digits = "-W" if words.WEEK.search(unit) else "-", 3 if words.DAY.search(unit) else 0
    rows = zip(*(table.columns[part] for part in parts), strict=True)
    text_of = functools.cache(_part_text)
    texts = ([text_of(cell) for cell in row if cell != ""] for row in rows)
    name = ",".join(parts)
    table.columns[name] = [sign.join(text.zfill(digits) for text in row) for row in texts]
    table.time_parts = parts
    return name


def time_column(table: NamedColumns, options: ReadOptions) -> str:
    """The column asked for, else the dates, else numbers under a name such as "day"."""
    if table.transposed:
        return next(iter(table.columns))
    if (asked := options.time) is not None:
        if not table.matches(asked) and 1 <= str(asked).count(",") <= 2:
            return _joined(table, [table.find(part) for part in asked.split(",")])
        return table.find(asked)
    series = () if options.repeats == "count" else options.columns
    taken = {column for name in series for column in table.matches(name)}
    free = {name: cells for name, cells in table.columns.items() if name not in taken}
    dated = [name for name, cells in free.items() if mostly(_is_date, cells)]
    # The season 2025-26 has the form of week 26.
    if dated := [n for n in dated if not words.SEASON.search(bare(n)) or words.names_time(n)]:
        return _among_dates(table, dated, options.repeats == "count")
    if found := _by_name(table, free):
        return found
    first = next(iter(table.columns))
    if options.repeats == "count":
        # Evenly spaced numbers in a line list are its ids.
        if onsets := [name for name in free if words.ONSET.search(bare(name))]:
            return onsets[0]
    elif first in free and mostly(_is_count, free[first]) and evenly_spaced(free[first]):
        table.notes.append(f'The time is taken from "{first}". --time can choose another column.')
        return first
    # Reading it will name the first cell that is no time.
    for name in filter(words.names_time, free):
        if mostly(bool, free[name]):
            return name
    raise DataError(
        f"{table.source}: no column holds dates, or has a name such as day. Name the one that "
        f"holds the time with --time. The columns are: {listed(table.columns)}."
    )


def _among_dates(table: NamedColumns, names: list[str], line_list: bool) -> str:
    """The first column of dates that vary, or in a line list that of onsets."""
    names = [name for name in names if not words.BIRTH.search(bare(name))] or names
    variety = {name: len(set(filter(_is_date, set(table.columns[name][:5000])))) for name in names}
    least = 1 if line_list else max(variety.values()) / 2
    names = [name for name in names if variety[name] > least] or names
    if line_list:
        names.sort(key=lambda name: not words.ONSET.search(bare(name)))
    first, *others = names
    # There is no doubt about a column called just "date", or between a period's two ends.
    edges = [words.START.search(bare(name)) or words.END.search(bare(name)) for name in names]
    if others and (line_list or not (words.DATE.fullmatch(bare(first)) or all(edges))):
        table.notes.append(f'The time is taken from "{first}". --time can choose {listed(others)}.')
    return first


def _by_name(table: NamedColumns, free: dict[str, list[Cell]]) -> str | None:
    """A column of numbers, or several, under names such as "day" or "year" and "week"."""

    def named(word: re.Pattern[str]) -> list[str]:
        found = (name for name in free if word.search(bare(name)))
        return [n for n in found if mostly(_is_count, free[n])]

    date, year, week, day = map(named, (words.DATE, words.YEAR, words.WEEK, words.DAY))
    month = [name for name in free if words.MONTH.search(bare(name))]
    # Beside a month, a column of weeks may count those of the month and not of the year.
    if month and (day or not week or len(set(free[week[0]])) <= 6):
        week = []
    if not date and year and (parts := week[:1] or (month and month[:1] + day[:1])):
        whole = mostly(compact_period, free[parts[0]])
        return parts[0] if whole else _joined(table, year[:1] + parts)
    found = date + day + named(words.ELAPSED) + week + named(words.MONTH) + year
    # Beside "t", a column "days_in_hospital" is a series.
    for name in found:
        if name.isalpha() or mostly(compact_date, free[name]) or evenly_spaced(free[name]):
            return name
    return found[0] if found else None


def count_in(cell: Cell) -> str | None:
    """The number in a cell such as "Day 3"."""
    match = words.COUNTED.fullmatch(str(cell))
    return match[2] if match else None


def evenly_spaced(cells: list[Cell]) -> bool:
    """Whether most of the numbers among the cells lie one step from the last, repeats aside."""
    numbers = (readings(count_in(cell) or cell) for cell in dict.fromkeys(cells))
    steps = np.diff([next(iter(found.values())) for found in numbers if found])
    common = Counter(np.round(steps, 9)).most_common(1)
    return bool(common and common[0][0] and common[0][1] >= 0.7 * len(steps))
