"""Values over lists of strata from a file in long or wide form, matched by label alone."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from episim_jax.formats.cases import words
from episim_jax.formats.cases.layout import table_at
from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.formats.models.arrays import numbers_in, trimmed_grid
from episim_jax.model.axes import Lists, Strata
from episim_jax.support.errors import DataError, hint, listed, warn
from episim_jax.support.text import folded


class _FileAxis(NamedTuple):
    """The labels in a `column`, or in the header if that is None, and the lists they may be of."""

    column: str | None
    cells: Sequence[Cell]
    homes: list[Strata]

    @property
    def words(self) -> str:
        return "the header" if self.column is None else f'column "{self.column}"'


def read_labelled(
    path: Path,
    lists: Lists,
    over: Sequence[str] | None,
    *,
    column: str | None = None,
    where: Mapping[str, object] | None = None,
    sheet: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    transpose: bool = False,
) -> tuple[np.ndarray, list[str]]:
    """The values with an axis for each list, and the names of those lists: `over`, if given.

    Of two axes along one list, the first in the file gives a matrix's rows, unless `transpose`.
    """
    table = _table(path, lists, column, sheet, encoding)
    rows = table.rows_where(where or {})
    chosen = [] if column is None else [table.find(column)]
    # A column that `where` holds at one value is no axis.
    fixed = (table.find(name) for name in where or {})
    spoken_for = {*chosen, *(x for x in fixed if len({table.columns[x][k] for k in rows}) == 1)}
    others = [name for name in table.columns if name not in spoken_for]
    found = (_row_axis(table, name, rows, lists, bool(chosen)) for name in others)
    axes = [axis for axis in found if axis]
    names = chosen or [name for name in others if name not in {axis.column for axis in axes}]
    if not names:
        raise DataError(f"{table.source}: has labels, but no column of values beside them.")
    numbers = numbers_in(table, names, rows, decimal)
    for note in table.warnings():
        warn(note)
    if not axes and not table.facts["header"]:
        return _unlabelled(table, numbers.T if transpose else numbers, over)
    if not chosen and table.facts["header"] and (homes := _homes(names, lists)):
        if not axes and len(rows) == len(names) and over and len(over) == 2 and over[0] == over[1]:
            # A matrix under its labels has its rows in the order of its columns.
            axes.append(_FileAxis(None, names, homes))
        axes.append(_FileAxis(None, names, homes))
    elif len(names) > 1:
        raise DataError(
            f"{table.source}: its columns {listed(names, 5)} are not headed by labels from "
            f'[strata]. Spell them alike, or name the one with the values: column = "{names[-1]}".'
        )
    strata = _matched(table, axes, lists, over)
    value = _placed(table, rows, numbers, axes, strata)
    return _arranged(table, value, [x.name for x in strata], over, lists, transpose)


def is_long(path: Path, strata: Strata, options: Mapping[str, Any]) -> bool:
    """Whether a file lists a matrix along one list, with two columns of that list's labels."""
    grid = trimmed_grid(path, options.get("sheet"), options.get("encoding"), strata.labels)
    size, keys = len(strata.labels), _keys(strata.labels)
    columns = itertools.zip_longest(*(row for _, row in grid.rows), fillvalue="")
    return len(grid.rows) > size + 1 and sum(keys <= _keys(cells) for cells in columns) > 1


def _text(cell: Cell) -> str:
    """A cell as a label. A spreadsheet holds the label 2020 as 2020.0."""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _keys(cells: Sequence[Cell]) -> set[str]:
    return {folded(_text(cell)) for cell in set(cells)}


def _named(heading: Cell, lists: Lists) -> list[Strata]:
    return [strata for strata in lists.strata if folded(strata.name) == folded(heading)]


def _homes(cells: Sequence[Cell], lists: Lists) -> list[Strata]:
    """The lists whose labels are most like these, of those that share any."""
    keys = _keys(cells)
    misfit = {x: len(keys ^ known) for x in lists.strata if keys & (known := _keys(x.labels))}
    return [strata for strata, count in misfit.items() if count == min(misfit.values())]


def _table(
    path: Path, lists: Lists, column: str | None, sheet: str | int | None, encoding: str | None
) -> NamedColumns:
    labels = [label for strata in lists.strata for label in strata.labels]
    grid = trimmed_grid(path, sheet, encoding, [*lists.names, *labels, column or ""])
    first, known = grid.rows[0][1], _keys(labels)
    headed = column is not None or not readings(first[-1]) or first[0] == ""
    # A header may end in labels that are numbers. It then starts with a word that is no label.
    if not readings(first[0]) and not _keys(first[:1]) <= known:
        ends = (_keys(first[-len(x.labels) :]) == _keys(x.labels) for x in lists.strata)
        headed |= bool(_named(first[0], lists)) or any(ends)
    return table_at(grid, 0 if headed else None)


def _row_axis(
    table: NamedColumns, name: str, rows: list[int], lists: Lists, may_skip: bool
) -> _FileAxis | None:
    """A column as labels, or None if it holds values or, where one `may_skip`, other words."""
    cells = [table.columns[name][k] for k in rows]
    if named := _named(name, lists):
        return _FileAxis(name, cells, named)
    homes, keys = _homes(cells, lists), _keys(cells)
    worded = {key for key in keys if not readings(key) and not words.is_missing(key)}
    if any(worded & _keys(strata.labels) for strata in homes):
        return _FileAxis(name, cells, homes)
    # Numbers are labels only under a heading, if they are a whole list and stand before the values.
    is_last = name == next(reversed(table.columns)) and not may_skip
    may_be_labels = table.facts["header"] and not is_last and not _homes([name], lists)
    if may_be_labels and homes and keys == _keys(homes[0].labels):
        return _FileAxis(name, cells, homes)
    if worded == keys and not may_skip:
        raise DataError(
            f'{table.source}: column "{name}" has {listed(dict.fromkeys(map(_text, cells)), 5)}, '
            "which no list of [strata] has. Spell them alike, or if they are no labels, name the "
            'column of values with column = "...".'
        )
    return None


def _unlabelled(
    table: NamedColumns, numbers: np.ndarray, over: Sequence[str] | None
) -> tuple[np.ndarray, list[str]]:
    if over is None and numbers.size > 1:
        raise DataError(
            f"{table.source}: has no labels to tell which lists of [strata] it is over. Add them, "
            "or give over = [...] with the list of its rows and then that of any columns."
        )
    return (numbers if len(over or ()) == 2 and numbers.size > 1 else numbers.squeeze()), [
        *(over or ())
    ]


def _matched(
    table: NamedColumns, axes: list[_FileAxis], lists: Lists, over: Sequence[str] | None
) -> list[Strata]:
    """The list that each axis of the file runs along."""
    has = " and ".join(f"{' or '.join(x.name for x in a.homes)} in {a.words}" for a in axes)
    has = f"{table.source}: has labels of {has or 'no list'}"
    if over is not None:
        for order in (
            itertools.permutations(lists.axes(tuple(over))) if len(over) == len(axes) else ()
        ):
            if all(strata in axis.homes for strata, axis in zip(order, axes, strict=True)):
                return list(order)
        raise DataError(
            f"{has}, but the value is over {listed(over) or 'no list'}. Give the file labels for "
            "each of those lists and no other, or write the over = [...] that it has."
        )
    if any(axis.homes[1:] for axis in axes):
        raise DataError(f"{has}. Say which with over = [...], in the order of the file.")
    names = [axis.homes[0].name for axis in axes]
    if len(set(names)) < len(names) - 1:
        raise DataError(f"{has}, but a value can be a matrix along one list only.")
    return [axis.homes[0] for axis in axes]


def _ranks(table: NamedColumns, rows: list[int], axis: _FileAxis, strata: Strata) -> list[int]:
    """The place in its list of each label of an axis."""
    loose, ranks = {folded(label): k for label, k in strata.rank.items()}, []
    for k, label in enumerate(map(_text, axis.cells)):
        if (rank := strata.rank.get(label, loose.get(folded(label)))) is None:
            cause = f'"{label:.60}" is no label of {strata.name}. {hint(label, strata.labels)}'
            if axis.column is None:
                raise DataError(f"{table.source}: in the header, {cause}")
            raise table.error(rows[k], axis.column, cause)
        ranks.append(rank)
    return ranks


def _placed(
    table: NamedColumns,
    rows: list[int],
    numbers: np.ndarray,
    axes: list[_FileAxis],
    strata: list[Strata],
) -> np.ndarray:
    """The numbers with the file's axes, if there is just one for each stratum."""
    ranks = [_ranks(table, rows, *pair) for pair in zip(axes, strata, strict=True)]
    across = [(k,) for k in ranks.pop()] if axes and axes[-1].column is None else [()]

    def spoken(place: tuple[int, ...]) -> str:
        return ", ".join(f'{x.name} "{x.labels[k]}"' for x, k in zip(strata, place, strict=True))

    row_of: dict[tuple[int, ...], int] = {}
    for (k, row), last in itertools.product(enumerate(rows), across):
        if (place := (*(along[k] for along in ranks), *last)) in row_of:
            raise DataError(
                f"{table.source}, {table.row(row)}: repeats the value for "
                f"{spoken(place) or 'the whole model'} of {table.row(row_of[place])}. Remove one, "
                "give each row its labels, or choose rows with where = { ... }."
            )
        row_of[place] = row
    sizes = [len(x.labels) for x in strata]
    for place in itertools.product(*map(range, sizes)):
        if place not in row_of:
            raise DataError(
                f"{table.source}: has no value for {spoken(place)}. Add it, as 0 if there is none."
            )
    return numbers.reshape(-1)[sorted(range(len(row_of)), key=[*row_of].__getitem__)].reshape(sizes)


def _arranged(
    table: NamedColumns,
    value: np.ndarray,
    names: list[str],
    over: Sequence[str] | None,
    lists: Lists,
    transpose: bool,
) -> tuple[np.ndarray, list[str]]:
    """The axes in the order of `over`, or else in the model's with a matrix's two last."""
    if transpose and len(set(names)) == len(names):
        raise DataError(
            f'{table.source}: its labels say which list is which, so remove "transpose". It turns '
            "a matrix along one list."
        )
    if over is None:
        over = sorted(names, key=lambda name: (names.count(name), lists.names.index(name)))
    left = list(range(len(names)))[:: -1 if transpose else 1]
    order = [left.pop([names[k] for k in left].index(name)) for name in over]
    return value.transpose(order), list(over)
