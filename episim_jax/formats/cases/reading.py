"""Case counts from a file, or from a DataFrame that the user has made."""

import datetime as dt
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from episim_jax.formats.cases.checks import is_oddity
from episim_jax.formats.cases.grid import Grid, read_grids
from episim_jax.formats.cases.layout import table_by_time
from episim_jax.formats.cases.numbers import Cell
from episim_jax.formats.cases.options import Marks, Moment, ReadOptions
from episim_jax.formats.cases.selection import select
from episim_jax.formats.cases.table import NamedColumns, distinct
from episim_jax.formats.cases.timing.periods import Dating, inherited
from episim_jax.formats.cases.timing.time_column import time_column
from episim_jax.support.errors import DataError, listed
from episim_jax.support.files import FilePath


def _fits(grid: Grid, options: ReadOptions) -> bool:
    try:
        table, left = table_by_time(grid, options)
        time_column(table, options)
    except DataError:
        return False
    columns = () if options.repeats == "count" else options.columns
    return all(map(table.matches, [*columns, *left]))


def _sheet(grids: list[Grid], path: FilePath, options: ReadOptions) -> Grid:
    """The one sheet that has times and the columns asked for."""
    if len(grids) == 1:
        return grids[0]
    fitting = [grid for grid in grids if _fits(grid, options)]
    if len(fitting) == 1:
        return fitting[0]
    titles = listed(f'"{grid.facts["sheet"]}"' for grid in fitting or grids)
    cause = "several sheets have" if fitting else "no sheet has"
    asked = f" and {listed(options.columns)}" if options.columns else ""
    raise DataError(f"{path}: {cause} times{asked}. Choose one with --sheet: {titles}.")


def read_cases(
    path: FilePath,
    columns: str | Iterable[str] | None = None,
    *,
    time: str | None = None,
    where: Mapping[str, object] | None = None,
    start: Moment = None,
    end: Moment = None,
    sheet: str | int | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    repeats: str | None = None,
    weeks: str | None = None,
    dated: str | None = None,
    missing: Marks = None,
    zero: Marks = None,
) -> pd.DataFrame:
    """Series from a CSV, TSV or xlsx file: floats, NaN where missing, sorted by date or number.

    Args:
        columns: The series to read, which keep the spelling given here. Default: all numeric ones.
        time: The column of times, or several such as "year,week". Default: the one found.
        where: Keeps the rows in which each column holds the given value, or one of a list.
        start, end: The first and last time to keep.
        sheet: A workbook's sheet, by name or counted from 1.
        date_order: "dmy", "mdy", "ymd" or "mixed", for dates such as 03/04/2020.
        decimal: "point" or "comma", for numbers such as 1.234.
        encoding: The code page of a text file that is not Unicode.
        repeats: "sum", "mean", "first" or "last", for rows that share a time, or "count" to count
            the rows of a line list.
        weeks: "iso" or "mmwr", for numbered weeks. Default: "mmwr" under a header such as
            `epiweek`, or if only MMWR has such a week 53, and otherwise "iso".
        dated: "start" or "end": which day of its period a row's date is. Default: "start" for the
            label of a week or month, or under a header such as `week beginning`; otherwise "end".
        missing, zero: The file's own mark, or list of marks, for a missing value and for 0.

    The result's `attrs` say how the file was understood, and `attrs["warnings"]` lists what was
    assumed or looks odd. What cannot be settled raises a `DataError` that names the option to give.
    """
    options = ReadOptions(**{key: value for key, value in locals().items() if key != "path"})
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_cases takes the path of a file, not a {type(path).__name__}.")
    expected = [*options.columns, time or "", *options.where, *options.where.values()]
    grids = read_grids(path, sheet, encoding, map(str, expected))
    return select(*table_by_time(_sheet(grids, path, options), options), options)


def _cells(values: pd.Series | pd.Index) -> list[Cell]:
    def plain(value: object) -> Cell:
        if isinstance(value, pd.Period):
            return value.start_time
        if isinstance(value, dt.timedelta):
            return value / dt.timedelta(days=1)
        return value if isinstance(value, int | float | dt.date) else str(value).strip()

    gaps = pd.isna(values.to_numpy())
    return ["" if gap else plain(v) for v, gap in zip(values.tolist(), gaps, strict=True)]


def select_cases(
    frame: pd.DataFrame | pd.Series, columns: Sequence[str] = (), **keywords: Any
) -> pd.DataFrame:
    """What `read_cases` does to a file, done to a DataFrame, which is left as it is.

    The index is the time, unless it only counts the rows and a column holds the time.
    """
    options = ReadOptions(columns, **keywords)
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame) or frame.empty:
        raise DataError("The data must be a file's path, or a DataFrame with rows and columns.")
    index = frame.index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    names, aliases = distinct(
        [*("index" if n is None or n in frame else str(n) for n in index.names), *map(str, frame)]
    )
    cells = [*map(_cells, levels), *(_cells(values) for _, values in frame.items())]
    named = dict(zip(names, cells, strict=True))
    labels = [str(cell).removesuffix(" 00:00:00") for cell in cells[0]]
    lines = range(len(frame)) if index.has_duplicates else labels
    table = NamedColumns("the table", named, lines, "row", {"source": "the table"}, [], aliases)
    if options.time is None and index.nlevels == 1:
        options.time = _frame_time(table, index, options)
    given = dict(zip(names, [*levels, *(values for _, values in frame.items())], strict=True))

    def known(name: str) -> Dating | None:
        return inherited(frame.attrs, pd.Index(given[name])) if name in given else None

    result = select(table, options.where, options, known)
    earlier = [note for note in frame.attrs.get("warnings", ()) if not is_oddity(note)]
    result.attrs["warnings"] = list(dict.fromkeys(earlier + result.attrs["warnings"]))
    return result


def _frame_time(table: NamedColumns, index: pd.Index, options: ReadOptions) -> str | None:
    """An index of whole numbers with no name may be no more than what `read_csv` left."""
    name = next(iter(table.columns))
    if index.name is not None or isinstance(index, pd.DatetimeIndex) or index.dtype.kind == "f":
        return name
    try:
        found = time_column(table, options)
    except DataError:
        found = name
    if found == name:
        table.notes.clear()
    else:
        del table.columns[name]
    return found
