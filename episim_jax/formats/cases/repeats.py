"""Rows that share a time: places to add up, versions to choose among, or cases to count."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.formats.cases.checks import when
from episim_jax.formats.cases.marks import holds_numbers
from episim_jax.formats.cases.numbers import readings
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.formats.cases.totals import without_totals
from episim_jax.support.errors import DataError, listed
from episim_jax.support.text import bare

_MOST_COUNTED = 100_000
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}


def _measures(table: NamedColumns, rows: Sequence[int]) -> list[str]:
    """The columns of numbers, other than times, ids and ages."""
    names = (name for name in table.columns if name not in (table.facts["time"], *table.time_parts))
    names = (n for n in names if not (words.ID.search(bare(n)) or words.AGE.search(bare(n))))
    return [name for name in names if holds_numbers(table, name, rows[:: len(rows) // 500 + 1])]


def _is_line_list(table: NamedColumns, rows: Sequence[int]) -> bool:
    """Whether each row is one case: no numbers, or ids or onsets and no column named for counts."""
    if not (measures := _measures(table, rows)):
        return True
    ids = (cells for name, cells in table.columns.items() if words.ID.search(bare(name)))
    has_ids = any(len({cells[k] for k in rows}) == len(rows) for cells in ids)
    of_people = has_ids or bool(words.ONSET.search(bare(table.facts["time"])))
    return of_people and not any(words.COUNTS.search(bare(name)) for name in measures)


def repeat_error(table: NamedColumns, rows: Sequence[int], index: pd.Index) -> DataError:
    """The error for the first time that stands twice, with the remedy that suits the file."""
    time, name = index[index.duplicated()][0], table.facts["time"]
    same = [rows[k] for k in np.flatnonzero(index == time).tolist()]
    remedy = "Choose rows with --where, or give --repeats sum, mean, first, last or count."
    for column, cells in table.columns.items():
        labels = list(dict.fromkeys(cells[k] for k in same))
        worded = not all(readings(cell) or words.is_blank(cell) for cell in labels)
        if column != name and labels[1:] and worded:
            choices = ", ".join(f'"{label}"' for label in labels[:8]) + ", ..." * (len(labels) > 8)
            remedy = (
                f'The rows differ in "{column}" ({choices}). Choose with --where '
                f'"{column}={max(labels, key=words.names_total)}", or add them with --repeats sum.'
            )
            break
    if _is_line_list(table, rows):
        remedy = "If each row is one case, count them with --repeats count."
    return table.error(same[1], name, f"{when(time)} repeats {table.row(same[0])}. {remedy}")


def merged(table: NamedColumns, rows: Sequence[int], frame: pd.DataFrame, how: str) -> pd.DataFrame:
    """One row for each time: the sum, the mean, the first or the last of those that share it."""
    if how in ("sum", "mean") and not table.transposed:
        frame = without_totals(table, rows, frame)
    groups = frame.groupby(level=0)
    if how != "sum":
        return groups.agg(how)
    sizes = groups.size()
    if _is_line_list(table, rows):
        table.notes.append(
            "The rows look like single cases, whose ids and ages were added up. To count the rows, "
            "give --repeats count."
        )
    elif sizes.min() < sizes.max():
        table.notes.append(
            f"The sums are over unequal numbers of rows: {sizes.min()} at "
            f"{when(sizes.idxmin())}, and {sizes.max()} at {when(sizes.idxmax())}."
        )
    # A sum that lacks one of its parts would pass for a low count.
    return groups.sum().where(groups.count().eq(sizes, axis=0))


def _every_time(table: NamedColumns, index: pd.Index, period: str | None) -> pd.Index:
    """Each day, week, month or whole number from the first time to the last."""
    first, last = index.min(), index.max()
    is_dated = isinstance(index, pd.DatetimeIndex)
    if ((last - first).days if is_dated else last - first) > _MOST_COUNTED:
        raise DataError(
            f"{table.source}: the times run from {when(first)} to {when(last)}, past the limit of "
            f"{_MOST_COUNTED:,} days or steps to count over. Check those two."
        )
    if not is_dated:
        if (index % 1).any():
            raise DataError(f"{table.source}: --repeats count needs dates or whole numbers.")
        return pd.Index(np.arange(first, last + 1))
    days = pd.date_range(first, last, unit="us")
    if index.day_of_week.nunique() == 1 and (period == "week" or index.nunique() > 4):
        return days[::7]
    for edge in (f"is_{period}_start", f"is_{period}_end") if period in _MONTHS_IN else ():
        if getattr(index, edge).all():
            return days[getattr(days, edge)]
    return days


def counted(
    table: NamedColumns, rows: Sequence[int], index: pd.Index, columns: Sequence[str]
) -> pd.DataFrame:
    """How many rows a line list has at each time, with 0 at the times between that have none.

    A name in `columns` counts the rows in which that column is filled. One name that the file
    lacks counts them all.
    """
    if table.transposed:
        raise DataError(f"{table.source}: has a column per date, so there are no cases to count.")
    if len(new := [name for name in columns if not table.matches(name)]) > 1:
        raise DataError(
            f"{table.source}: --repeats count gives one series, but {listed(new)} are asked for. "
            "Count each kind of case apart, with --where."
        )
    if counts := [name for name in _measures(table, rows) if words.COUNTS.search(bare(name))]:
        table.notes.append(
            f'Each row was counted as one case, though "{counts[0]}" seems to hold counts. To add '
            "those up, give --repeats sum."
        )
    series = {}
    for asked in columns or ["count"]:
        series[asked] = np.ones(len(rows))
        if columns and asked not in new:
            cells = [table.columns[table.find(asked)][k] for k in rows]
            series[asked] -= [words.is_missing(cell) for cell in cells]
            kinds = [cell for cell in dict.fromkeys(cells) if not words.is_missing(cell)]
            if asked != index.name and 1 < len(kinds) <= min(5, series[asked].sum() - 1):
                table.notes.append(
                    f'Every row with something under "{asked}" was counted ({listed(kinds)}). '
                    f'To count one kind, give --where "{asked}={kinds[0]}".'
                )
    index = index.normalize() if isinstance(index, pd.DatetimeIndex) else index
    times = _every_time(table, index, table.facts.get("period")).rename(index.name)
    return pd.DataFrame(series, index).groupby(level=0).sum().reindex(times, fill_value=0.0)
