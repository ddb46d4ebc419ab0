"""The rows and columns that a fit reads, from a file, a DataFrame or a mapping of lists."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from episim_jax.fitting.clock import spoken, stamp_of
from episim_jax.model.errors import DataError, hint

_TIME_NAMES = ("time", "date", "day", "week", "t")


def read_table(
    table: Any, columns: Sequence[Any], reading: Mapping[str, Any], extra: Sequence[Any] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """The rows' dates or numbers, rising, and the values of `columns`, NaN where missing.

    Each of `extra` has a number for each row of the table as given, and becomes a further column.
    """
    import pandas as pd

    if isinstance(table, str | os.PathLike):
        from episim_jax.formats.cases import read_cases

        wanted = list(dict.fromkeys(columns))
        table = read_cases(table, wanted, **reading).set_axis(wanted, axis=1)
        reading = {}
    elif isinstance(table, pd.Series):
        table = table.to_frame(columns[0] if table.name is None else table.name)
    elif isinstance(table, Mapping):
        try:
            table = pd.DataFrame(dict(table))
        except ValueError:
            raise DataError("the data need a list for each column, all of one length.") from None
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"the data must be a DataFrame or a path, not {table!r:.60}.")
    for key in reading.keys() - {"time", "where", "start", "end"}:
        raise DataError(f'"{key}" says how to read a file, but these data are not from one.')
    for values in extra:
        if len(values) != len(table):
            raise DataError(f"there are {len(values)} weights for {len(table)} rows.")

    keep = np.ones(len(table), dtype=bool)
    for column, value in dict(reading.get("where") or {}).items():
        cells = _column(table, column)
        matches = ((cells == value) | (cells.astype(str) == str(value))).to_numpy(dtype=bool)
        if not matches.any():
            raise DataError(f'no row has "{value}" under "{column}". {hint(value, cells.unique())}')
        keep &= matches
    if not keep.any():
        raise DataError("the data have no rows.")
    stamps = _stamps(table, reading.get("time"), columns)
    keep = _window(stamps, keep, reading.get("start"), reading.get("end"))
    rows = np.flatnonzero(keep)[np.argsort(stamps[keep], kind="stable")]
    stamps = stamps[rows]
    for stamp in stamps[1:][stamps[1:] == stamps[:-1]]:
        raise DataError(f"two rows are at {spoken(stamp)}. Choose one with where, or add them up.")
    values = [_numbers(_column(table, column), rows, stamps) for column in columns]
    return stamps, np.stack(values + [np.asarray(more)[rows] for more in extra], axis=1)


def _column(table: Any, name: Any) -> Any:
    names = table.columns.tolist()
    found = [other for other in names if other == name] or [
        other for other in names if str(other).strip().casefold() == str(name).strip().casefold()
    ]
    if len(found) > 1:
        raise DataError(f'the data have {len(found)} columns named "{name}". Rename all but one.')
    if not found:
        raise DataError(f'the data have no column "{name}". {hint(name, names)}')
    return table[found[0]]


def _stamps(table: Any, time: Any, observed: Sequence[Any]) -> np.ndarray:
    import pandas as pd

    index = table.index
    if time is None and index.name is None and index.dtype.kind in "iu":
        # Such an index only counts the rows, if a column holds the time.
        others = [name for name in table.columns.tolist() if name not in observed]
        named = [name for name in others if str(name).strip().casefold() in _TIME_NAMES]
        named = named or [name for name in others if _column(table, name).dtype.kind == "M"]
        if len(named) > 1:
            raise DataError(f'"{named[0]}" and "{named[1]}" could each be the time. Give time=.')
        time = named[0] if named else None
    if time is not None and time != index.name:
        index = pd.Index(_column(table, time))
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end").normalize()
    for row in np.flatnonzero(pd.isna(index.to_numpy())):
        raise DataError(f"row {row + 1} of the data has no time. Fill it in, or drop the row.")
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_localize(None).to_numpy(dtype="datetime64[us]")
    if index.dtype.kind in "iuf" and np.isfinite(numbers := index.to_numpy(dtype=float)).all():
        return numbers
    stamps = [stamp_of(entry, f"the time of row {k + 1}") for k, entry in enumerate(index)]
    if len(set(map(type, stamps))) > 1:
        raise DataError("the times of the rows mix dates with numbers. Use one kind.")
    return np.array(stamps)


def _window(stamps: np.ndarray, keep: np.ndarray, start: Any, end: Any) -> np.ndarray:
    inside = keep.copy()
    for name, entry in (("start", start), ("end", end)):
        if entry is None:
            continue
        limit, compared = stamp_of(entry, name), stamps
        if isinstance(limit, np.datetime64) != (stamps.dtype.kind == "M"):
            raise DataError(f"{name} is {spoken(limit)}, but the first row is {spoken(stamps[0])}.")
        if isinstance(limit, np.datetime64) and limit == limit.astype("datetime64[D]"):
            compared = stamps.astype("datetime64[D]")
        inside &= compared >= limit if name == "start" else compared <= limit
    if not inside.any():
        raise DataError(
            f"no row lies in the window from {'the first' if start is None else start} to "
            f"{'the last' if end is None else end}. The rows run from "
            f"{spoken(stamps[keep].min())} to {spoken(stamps[keep].max())}."
        )
    return inside


def _numbers(column: Any, rows: np.ndarray, stamps: np.ndarray) -> np.ndarray:
    import pandas as pd

    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)[rows]
        wrong = np.isinf(values)
    else:
        cells = column.iloc[rows].astype(object)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        wrong = ~np.isfinite(values) & ~(cells.isna() | (cells == "")).to_numpy(dtype=bool)
    for k in np.flatnonzero(wrong):
        raise DataError(
            f'row {rows[k] + 1} ({spoken(stamps[k])}), column "{column.name}": '
            f'"{column.iloc[rows[k]]}" is not a finite number. Mend it, or leave the cell empty.'
        )
    return values
