"""Totals that a file lists among their parts: never added to them, and a check on its dashes."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.support.errors import listed
from episim_jax.support.text import bare


def _largest(parts: pd.DataFrame) -> tuple[str, str]:
    """The largest of some series, and whether its numbers show a total: "surely", "maybe" or ""."""
    largest = parts.sum().idxmax()
    others = parts.drop(columns=[largest])
    telling = parts[largest].notna() & ((others > 0).sum(axis=1) > 1)
    whole, others = parts[largest][telling], others[telling]
    rest = others.sum(axis=1)
    if len(whole) >= min(2, len(parts)) and np.isclose(whole, rest).mean() >= 0.9:
        # Series in fixed proportion, as 1 : 2 : 3, would add up by one coincidence.
        shares = (others.max(axis=1) / rest).round(6).nunique()
        return largest, "surely" if shares >= 5 else "maybe"
    # A nation beside some of its regions. A mainland beside its islands is larger still.
    above = min(others.shape) >= 5 and (whole >= rest).all() and whole.sum() <= 5 * rest.sum()
    return largest, "maybe" if above else ""


def _totals(
    table: NamedColumns, parts: pd.DataFrame, places: Mapping[str, str], choice: str
) -> list[str]:
    """Those of `parts` that are totals of the others. `choice` is the flag that picks a part."""
    found = [label for label in parts if words.names_total(label)]
    if len(found) == parts.shape[1]:
        return []
    if not found:
        largest, verdict = _largest(parts)
        if verdict == "maybe":
            table.note_once(
                "maybe a total",
                "",  # A column of codes would name the same row again.
                f"Row {places[largest]} is as large as all the others together, and was added to "
                f'them. If it is their total, read it alone with {choice}{largest}".',
            )
        found = [largest] * (verdict == "surely")
    if found:
        table.note_once(
            "total",
            places[found[0]],
            f"Left out as a total of other rows: {listed(map(places.get, found), 3)}. "
            f'To read it in their place, give {choice}{found[0]}".',
        )
    return found


def added_series(table: NamedColumns, series: Mapping[str, np.ndarray]) -> np.ndarray:
    """The sum of rows of a file with a column per date, without the totals among them."""
    parts = pd.DataFrame(series)
    totals = _totals(table, parts, {name: f'"{name}"' for name in series}, '--column "')
    return parts.drop(columns=totals).to_numpy().sum(axis=1)


def _label_columns(table: NamedColumns, rows: Sequence[int]) -> Iterator[tuple[str, np.ndarray]]:
    """The columns whose words tell these rows apart, with their cells."""
    for name, cells in table.columns.items():
        labels = {cells[k] for k in rows}
        worded = any(not readings(cell) and not words.is_blank(cell) for cell in labels)
        if name != table.facts["time"] and worded and len(labels) > 1:
            yield name, np.array([str(cells[k]) for k in rows], dtype=object)


def without_totals(table: NamedColumns, rows: Sequence[int], frame: pd.DataFrame) -> pd.DataFrame:
    """The frame of these rows, less the totals at each time that also has their parts."""
    kept = np.ones(len(rows), dtype=bool)

    def holds_counts(name: str) -> tuple[bool, ...]:
        is_whole = not (frame[name] % 1 > 0).any()
        return is_whole, not words.ID.search(bare(name)), bool(words.COUNTS.search(bare(name)))

    counts = frame[max(frame, key=holds_counts)]  # Rates and codes do not add up to a total.
    for name, labels in _label_columns(table, rows):
        times = frame.index[kept]
        if times.nunique() * len(set(labels)) > 20 * len(rows):
            continue  # A label for each row, such as a note, names no parts.
        parts = counts[kept].groupby([times, labels[kept]]).sum(min_count=1).unstack()
        first = dict(zip(labels[::-1], rows[::-1], strict=True))
        places = {label: f'"{label}" ({table.row(k)})' for label, k in first.items()}
        is_total = np.isin(labels, _totals(table, parts, places, f'--where "{name}='))
        kept &= ~(is_total & frame.index.isin(frame.index[kept & ~is_total]))
    return frame[kept]


def _numbers(cells: Sequence[Cell], rows: Sequence[int], mark: str) -> np.ndarray:
    """A column with 0 for all that is no number."""
    known = {cell: readings(cell).get(mark, 0.0) for cell in {cells[k] for k in rows}}
    return np.array([known[cells[k]] for k in rows])


def _adds_up(table: NamedColumns, name: str, rows: Sequence[int], dashed: np.ndarray) -> bool:
    """Whether a total beside, below or among the rows is met with 0 in the `dashed` cells."""
    mark, cells = table.facts.get("decimal", "."), table.columns[name]
    values, times = _numbers(cells, rows, mark), table.columns[table.facts["time"]]
    sums = [k for k, cell in enumerate(times) if isinstance(cell, str) and words.names_total(cell)]
    if values.any() and np.isclose(_numbers(cells, sums, mark), values.sum()).any():
        return True
    names = [other for other in table.columns if other != table.facts["time"]]
    here = names.index(name)
    for at in (at for at, other in enumerate(names) if at != here and words.names_total(other)):
        total, parts = _numbers(table.columns[names[at]], rows, mark), np.zeros(len(rows))
        # The parts are the columns next to the total, as far as they go.
        for k in range(at - 1, -1, -1) if here < at else range(at + 1, len(names)):
            parts += _numbers(table.columns[names[k]], rows, mark)
            if abs(k - at) >= abs(here - at) and total.any() and np.allclose(parts, total):
                return True
    for _, labels in _label_columns(table, rows):
        is_total = np.isin(labels, [label for label in set(labels) if words.names_total(label)])
        excess = pd.Series(np.where(is_total, -values, values))
        excess = excess.groupby([str(times[k]) for k in rows]).transform("sum")
        if values[is_total].any() and np.allclose(excess[dashed], 0):
            return True
    return False


def note_dashes(table: NamedColumns, names: Sequence[str], rows: Sequence[int]) -> None:
    """Point to `--zero` where a total shows that a dash, read as missing, stands for 0."""
    dashed = (name for name in names if not words.DASHES.isdisjoint(table.columns[name]))
    for name in itertools.islice(dashed, 3):  # One dash settles it for the file.
        cells = table.columns[name]
        dashes = [cell for cell in {cells[k] for k in rows} if cell in words.DASHES]
        if dashes and _adds_up(table, name, rows, np.array([cells[k] in dashes for k in rows])):
            table.notes.append(
                f'{table.column_word.capitalize()} "{name}": "{dashes[0]}" was read as missing, '
                "but the total adds up if it is 0. Give --zero - to read it so."
            )
            return
