"""Lists, matrices and labels of strata from CSV or xlsx files, with or without headers."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from episim_jax.formats.cases import words
from episim_jax.formats.cases.grid import Grid, read_grids
from episim_jax.formats.cases.layout import is_comment, table_at
from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.formats.cases.values import floats
from episim_jax.support.errors import DataError, listed, warn
from episim_jax.support.text import folded

_LABEL_HEADERS = re.compile(r"(age|group|name|label|strat|region)(s|um|a|[ _]?(group|name|band))?")


def trimmed_grid(
    path: Path, sheet: str | int | None, encoding: str | None, names: Sequence[str]
) -> Grid:
    """The grid without its comments and titles."""
    grid, *others = read_grids(path, sheet, encoding, names)
    if others:
        titles = listed(f'"{g.facts["sheet"]}"' for g in (grid, *others))
        raise DataError(f"{path}: has several sheets. Choose one with --sheet: {titles}.")
    rows = [(line, row) for line, row in grid.rows if not is_comment(row)] or grid.rows
    filled = [sum(cell != "" for cell in row) for _, row in rows]
    untitled = (k for k, (_, row) in enumerate(rows) if filled[k] > 1 or row[0] == "")
    first = next(untitled, 0) if not readings(rows[0][1][0]) else 0
    rows = rows[first:]
    if rows[1:] and len(rows[0][1]) == len(rows[1][1]) - 1 and not readings(rows[1][1][0]):
        rows[0] = rows[0][0], ["", *rows[0][1]]  # R writes no name above the rows' labels.
    width = max(k + 1 for _, row in rows for k, cell in enumerate(row) if cell != "")
    return grid._replace(rows=[(line, row[:width]) for line, row in rows])


def _are_labels(cells: Sequence[Cell], strata: Sequence[str]) -> bool:
    """Whether cells are words, or numbers that name the strata or count them."""
    texts = [folded(cell) for cell in cells]
    counts = ([str(k + first) for k in range(len(cells))] for first in (0, 1))
    named = sorted(texts) == sorted(map(folded, strata))
    return named or texts in counts or not any(map(readings, cells))


def _has_header(grid: Grid, strata: Sequence[str]) -> bool:
    first = grid.rows[0][1]
    if len(grid.rows) < 2:
        return False
    if not any(map(readings, first[1:] or first)) or first[0] == "":
        return True
    spare = len(grid.rows) == len(strata) + 1 and len(first) > 1
    return spare and _are_labels(first[-len(strata) :], strata)


def _order(
    table: NamedColumns, labels: Sequence[Cell], strata: Sequence[str], what: str
) -> list[int]:
    """The position of each stratum among a file's labels. Unknown labels keep the file's order."""
    found, wanted = [folded(label) for label in labels], list(map(folded, strata))
    position = {label: k for k, label in enumerate(found)}
    if len(position) == len(found) and position.keys() == set(wanted):
        return [position[label] for label in wanted]
    both = f"its {what} are {listed(labels, 5)}, but the strata are {listed(strata, 5)}"
    if any(position.get(label, k) != k for k, label in enumerate(wanted)) and not _only_numbering(
        found
    ):
        raise DataError(f"{table.source}: {both}. Spell them alike.")
    if not _only_numbering(found):
        table.notes.append(f"{table.source}: {both}. They are taken in the file's order.")
    return list(range(len(labels)))


def _only_numbering(labels: list[str]) -> bool:
    """Whether labels only number their rows or columns, as 0, 1, 2 and V1, V2, V3 do."""
    numbers = [re.sub(r"^[a-z. ]+", "", label) for label in labels]
    return any(numbers == [str(k + first) for k in range(len(numbers))] for first in (0, 1))


def numbers_in(
    table: NamedColumns, names: Sequence[str], rows: Sequence[int], decimal: str | None
) -> np.ndarray:
    """The numbers in these rows and columns, none of which may be missing."""
    if decimal is not None and decimal not in words.MARKS:
        raise DataError(f'{table.source}: decimal takes "point" or "comma", not "{decimal}".')
    mark = words.MARKS.get(decimal or "")
    value = np.array([floats(table, name, rows, mark) for name in names]).T
    for row, k in np.argwhere(np.isnan(value))[:1]:
        cause = "the cell is empty. Give a number, 0 if there is none."
        raise table.error(rows[row], names[k], cause)
    return value


def read_array(
    path: Path,
    strata: Sequence[str],
    *,
    column: str | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """A number, a list or a matrix, put in the order of the strata if the file names them."""
    grid = trimmed_grid(path, sheet, encoding, [*strata, column or ""])
    headed = column is not None or _has_header(grid, strata)
    table, size = table_at(grid, 0 if headed else None), len(strata)
    names, rows = list(table.columns), range(len(table.lines))
    if column is not None:
        wanted = sorted(map(folded, strata))
        names.sort(key=lambda name: sorted(map(folded, table.columns[name])) != wanted)
    first = table.columns[names[0]]
    spare = len(names) > size or (len(names) == 2 and (size > 2 or grid.rows[0][1][0] == ""))
    worded = not any(map(readings, first))
    labelled = len(names) > 1 and (worded or ((spare or column) and _are_labels(first, strata)))
    names = names[1:] if labelled else names
    names = names if column is None else [table.find(column)]
    value = numbers_in(table, names, rows, decimal)
    if value.shape[0] == size and labelled:
        value = value[_order(table, first, strata, "rows")]
    if value.shape[1] == size > 1 and headed:
        order = _order(table, names, strata, "columns")
        value = value[:, order][order if len(value) == size and not labelled else slice(None)]
    elif value.shape == (size, size) and labelled and size > 1:
        value = value[:, _order(table, first, strata, "rows")]
    for note in table.warnings():
        warn(note)
    return value.squeeze()


def read_labels(
    path: Path,
    name: str,
    *,
    column: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
) -> list[str]:
    """The labels in a column, by default the first, or in a file's one row."""
    grid = trimmed_grid(path, sheet, encoding, [column or ""])
    first = grid.rows[0][1]
    if len(grid.rows) == 1 and column is None:
        return [str(cell) for cell in first]
    corner = folded(first[0])
    headed = corner in ("", folded(name)) or bool(_LABEL_HEADERS.fullmatch(corner))
    numbers_below = len(first) > 1 and any(map(readings, grid.rows[-1][1][1:]))
    headed = column is not None or headed or (numbers_below and not any(map(readings, first)))
    table = table_at(grid, 0 if headed else None)
    cells = table.columns[table.find(column) if column else next(iter(table.columns))]
    if headed and column is None and all(map(readings, cells)) and not any(map(readings, first)):
        # A matrix under its labels, with none beside its rows.
        cells = first if len(first) == len(cells) and corner != folded(name) else cells
    for note in table.warnings():
        warn(note)
    return [str(cell) for cell in cells]
