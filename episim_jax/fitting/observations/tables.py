"""The rows and columns that a fit reads, from a file, a DataFrame or a mapping of lists."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from episim_jax.formats.cases import read_cases, select_cases
from episim_jax.formats.cases.timing.periods import dating_of
from episim_jax.support.errors import DataError
from episim_jax.support.files import FilePath

CaseTable: TypeAlias = FilePath | pd.DataFrame | pd.Series | Mapping[str, Sequence[object]]


class Rows(NamedTuple):
    """Rising dates or numbers, the `values` as [column, row], and what the reader remarked.

    `period` names the time that a row reports on, where a label or heading tells it.
    """

    stamps: np.ndarray
    values: np.ndarray
    time_name: str
    dated_by_start: bool
    period: str | None
    warnings: list[str]


def read_table(table: CaseTable, columns: Sequence[str], reading: Mapping[str, Any]) -> Rows:
    """The values of `columns`, NaN where missing. `reading` has the options of `read_cases`."""
    names = [str(column) for column in columns]
    if isinstance(table, Mapping):
        try:
            table = pd.DataFrame(dict(table))
        except ValueError:
            raise DataError("the data need a list for each column, all of one length.") from None
    elif isinstance(table, pd.Series):
        table = table.to_frame(names[0] if table.name is None else table.name)
    unique = list(dict.fromkeys(names))
    frame: pd.DataFrame = table
    if isinstance(table, str | os.PathLike):
        frame = read_cases(table, unique, **reading)
    elif reading or not _is_tidy(table, names):
        options = {key: value for key, value in reading.items() if key not in ("sheet", "encoding")}
        frame = select_cases(table, unique, **options)
    index, known = frame.index, frame.columns.tolist()
    stamps = index.to_numpy(dtype="datetime64[us]" if index.dtype.kind == "M" else float)
    values = frame.to_numpy(dtype=float).T[[known.index(name) for name in names]]
    dated, period = dating_of(frame)
    return Rows(
        stamps, values, str(index.name), dated == "start", period, frame.attrs.get("warnings", [])
    )


def _is_tidy(table: object, names: list[str]) -> bool:
    """Whether a table leaves nothing to read, which spares a repeated fit the cost of reading."""
    if not isinstance(table, pd.DataFrame) or table.empty:
        return False
    index = table.index
    return (
        set(table.columns) == set(names)
        and table.columns.is_unique
        and isinstance(index.dtype, np.dtype)
        and index.dtype.kind in "ifM"
        and index.is_monotonic_increasing
        and index.is_unique
        and bool(np.isfinite(index.to_numpy()).all())
        and (values := table.to_numpy()).dtype.kind in "iuf"
        and not (np.isinf(values) | (values < 0)).any()
    )
