"""Finds the table in a grid: its header beneath any titles, and which way time runs."""

import datetime as dt
import functools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping

from episim_jax.formats.cases import words
from episim_jax.formats.cases.grid import Grid, Row, is_value
from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.formats.cases.options import ReadOptions
from episim_jax.formats.cases.table import NamedColumns, distinct
from episim_jax.formats.cases.timing.time_column import count_in, evenly_spaced
from episim_jax.support.dates import date_readings, iso_text
from episim_jax.support.errors import DataError
from episim_jax.support.text import folded

_SAMPLE = 200
# What the one series left of a file with a column per date may also be called.
_SERIES_NAMES = ("cases", "value", "count", "total")


def _name(cell: Cell) -> str:
    return iso_text(cell) if isinstance(cell, dt.date) else " ".join(str(cell).split())


def is_comment(row: list[Cell]) -> bool:
    """Whether a row starts with a # that is not part of a spreadsheet's error mark."""
    return bool(re.match(r"#(?![A-Z/0]+[!?]?$)", str(row[0])))


def _header_position(rows: list[Row]) -> int | None:
    """The fullest row above the first row of data that has words over columns of values."""

    @functools.cache
    def kind(cell: Cell) -> str:
        return "" if words.is_missing(cell) else "value" if is_value(cell) else "word"

    kinds = [[kind(cell) for cell in row] for _, row in rows[:_SAMPLE]]
    balance: Counter[int] = Counter()
    for row in kinds:
        if "value" in row:
            balance.update({k: 1 if c == "value" else -1 for k, c in enumerate(row) if c})
    valued = {k for k, lead in balance.items() if lead >= 0}
    ranked = []
    for position, row in enumerate(kinds):
        over = [c for k, c in enumerate(row) if c and k in valued]
        if "word" not in over and len(over) >= min(2, len(valued)) and over:
            break
        if "word" in over or not valued:
            timed = any(map(words.names_time, rows[position][1]))
            order = position if valued and not timed else -position
            ranked.append((len(over), over.count("word"), timed, order, position))
    return max(ranked)[-1] if ranked else None


def _counted_across(header: list[Cell], below: list[list[Cell]]) -> list[int]:
    """The columns headed "Day 1", "Day 2" or 0, 1, 2, where each row starts with a label."""
    counted = [k for k, cell in enumerate(header) if readings(cell) or count_in(cell)]
    others = [cell for k, cell in enumerate(header) if k < min(counted, default=0)]
    if len(counted) < 3 or counted != list(range(len(others), len(header))) or not others:
        return []
    timed = any(map(words.names_time, others)) or any(is_value(row[0]) for row in below)
    timed = timed or any(date_readings(cell) for row in below for cell in row[: len(others)])
    return counted if not timed and evenly_spaced(header[len(others) :]) else []


def _dates_across(rows: list[Row], marks: Collection[str]) -> tuple[int, list[int]] | None:
    """The row that holds a time for each column, and those columns, if the file is laid out so."""

    def is_data(cell: Cell) -> bool:
        marked = words.is_missing(cell) or words.is_withheld(cell) or words.mark_key(cell) in marks
        return marked or is_value(cell) or str(cell).startswith(("<", "≤"))

    for position, (_, row) in enumerate(rows[:30]):
        below = [cells for _, cells in rows[position + 1 : position + 30]]
        dated = [k for k, cell in enumerate(row) if date_readings(cell)]
        if not dated and words.names_time(row[0]) and all(map(readings, row[1:])):
            labelled = not any(is_value(cells[0]) for cells in below)
            dated = list(range(1, len(row))) if labelled else []
        if not dated and all(len(above) < len(row) for _, above in rows[:position]):
            dated = _counted_across(row, below)
        if len(dated) < 2:
            continue
        under = [cells[k] for cells in below for k in dated[:50] if k < len(cells)]
        if not any(map(readings, under)) or any(map(date_readings, under)):
            continue
        # A title such as "from, DATE, to, DATE" has a header beneath it.
        if any(map(is_data, below[0][dated[0] :] or [""])):
            return position, dated
    return None


def table_at(grid: Grid, position: int | None) -> NamedColumns:
    """The table whose header is the row at `position`, or which has no header."""
    line, header = (0, []) if position is None else grid.rows[position]
    below = grid.rows[0 if position is None else position + 1 :]
    body = [(n, row) for n, row in below if row != header]
    body = [(n, row) for n, row in body if not is_comment(row)] or body
    if not body:
        raise DataError(f"{grid.source}: has no rows of data beneath its header.")
    notes, width = list(grid.notes), max(len(header), *(len(row) for _, row in body))
    if header and grid.row_word == "line":
        width = len(header)
        notes += _check_widths(grid, body, width)
    names = [_name(cell) for cell in header] + [""] * (width - len(header))
    names[0] = names[0].removeprefix("# ")
    names, aliases = distinct(name or f"column {k}" for k, name in enumerate(names, 1))
    columns = {
        name: [row[k] if k < len(row) else "" for _, row in body] for k, name in enumerate(names)
    }
    facts = {"source": grid.source, **grid.facts, "header": line or None}
    return NamedColumns(
        grid.source, columns, [n for n, _ in body], grid.row_word, facts, notes, aliases
    )


def _check_widths(grid: Grid, body: list[Row], width: int) -> list[str]:
    """Cells are found by counting separators, so one too many or too few moves the rest."""
    short = []
    for line, row in body:
        if len(row) != width and any(map(is_value, row[:width])):
            if any(row[width:]):
                raise DataError(
                    f"{grid.source}, line {line}: has {len(row)} cells, but the header has "
                    f'{width}. If a cell holds "{grid.facts["separator"]}", put it in quotes.'
                )
            if len(row) < width:
                short.append(line)
    if not short:
        return []
    more = f" and {len(short) - 1} more" if short[1:] else ""
    return [f"Line {short[0]}{more}: fewer cells than the header. The last are taken as missing."]


def _families(names: list[str], labels: list[list[str]]) -> dict[str, list[str]]:
    """For each label, the series that have it in one and the same column of `labels`.

    The country Georgia has no part in the state Georgia. Where a label stands in two columns, that
    in which it alone names a series is meant, or else that with the larger places.
    """
    families: dict[str, list[str]] = {}
    whole: dict[str, list[str]] = {}
    for column in sorted(labels, key=lambda column: -len(set(column) - {""})):
        members = defaultdict(list)
        for name, label in zip(names, column, strict=True):
            members[label].append(name)
        families |= members
        whole |= {k: group for k, group in members.items() if k in map(folded, group)}
    return families | whole


def _transposed(
    table: NamedColumns, header: list[Cell], dated: list[int], options: ReadOptions
) -> NamedColumns:
    """A row for each date, and a column for each chosen row, named by the words in that row."""
    columns = list(table.columns.values())

    def is_number(cell: Cell) -> bool:
        return bool(readings(cell)) or options.marks.get(words.mark_key(cell)) == 0

    rows = table.rows_where(options.where)
    rows = [k for k in rows if any(is_number(columns[c][k]) for c in dated)]
    others = [columns[c] for c in sorted(set(range(len(columns))) - set(dated))]
    parts = [[str(c[k]) for c in others if c[k] != "" and not readings(c[k])] for k in rows]
    labels = (
        ", ".join(dict.fromkeys(found)) or table.row(k)
        for k, found in zip(rows, parts, strict=True)
    )
    (time, *names), aliases = distinct(["time", *labels])
    for name, found in zip(names, parts, strict=True):
        for part in {folded(part) for part in found} - {folded(name)}:
            group = aliases.setdefault(part, [])
            group += [name] * (name not in group[-1:])
    for value in options.where.values():
        aliases.setdefault(folded(value), names)
    aliases = dict.fromkeys(_SERIES_NAMES, names) | aliases
    series = {name: [columns[c][k] for c in dated] for name, k in zip(names, rows, strict=True)}
    times = [header[c] for c in dated]
    lines = [f'"{_name(cell)}"' for cell in times]
    facts = table.facts | {"layout": "a column per date"}
    turned = NamedColumns(
        table.source, {time: times} | series, lines, "column", facts, table.notes, aliases
    )
    turned.corner = " ".join(map(str, header[: dated[0]]))
    turned.families = _families(names, [[folded(cells[k]) for k in rows] for cells in others])
    return turned


def table_by_time(grid: Grid, options: ReadOptions) -> tuple[NamedColumns, Mapping[str, object]]:
    """The table with time running down it, and the part of `where` that is left to apply."""
    if across := _dates_across(grid.rows, options.marks):
        position, dated = across
        # A mistyped date between the others must be reported, not taken for a label.
        header = grid.rows[position][1]
        dated = [k for k in range(dated[0], dated[-1] + 1) if header[k] != ""]
        return _transposed(table_at(grid, position), header, dated, options), {}
    table = table_at(grid, _header_position(grid.rows))
    table.facts["layout"] = "a row per date"
    return table, options.where
