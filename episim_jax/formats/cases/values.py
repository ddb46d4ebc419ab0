"""A column of cells as floats, once its decimal mark is settled."""

import math
from collections.abc import Sequence

import numpy as np

from episim_jax.formats.cases import words
from episim_jax.formats.cases.numbers import marks_shown, readings
from episim_jax.formats.cases.table import NamedColumns

_NAMES = {".": "point", ",": "comma"}


def _mark(table: NamedColumns, name: str, k: int) -> str:
    """The decimal mark of a column whose row `k` holds a number such as 1.234 or 1,234."""
    cells = table.columns[name]
    cell, shown = cells[k], marks_shown(cells) or table.marks
    if len(shown) == 1:
        return next(iter(shown))
    as_point, as_comma = (f"{value:.12g}" for value in readings(cell).values())
    doubt = f'"{cell}" is {as_point} with a decimal point and {as_comma} with a decimal comma'
    # Commas between cells go with decimal points, but 987 beside 1.234 looks like a count.
    like_counts = "." in str(cell) and any(isinstance(c, str) and c.isdecimal() for c in cells)
    if table.facts.get("separator") == "," and not like_counts:
        text = f'Column "{name}": {doubt}. It was read as {as_point}; --decimal comma changes that.'
        table.note_once("decimal mark", f'"{name}"', text)
        return "."
    raise table.error(k, name, f"{doubt}. Say which: --decimal point or --decimal comma.")


def floats(table: NamedColumns, name: str, rows: Sequence[int], decimal: str | None) -> np.ndarray:
    """The numbers in some rows of a column, NaN where one is missing."""
    cells = table.columns[name]
    first = {cells[k]: k for k in reversed(rows)}
    places = sorted(first.values())
    found = {cells[k]: readings(cells[k]) for k in places if not words.is_missing(cells[k])}
    for cell, options in found.items():
        if not options:
            remedy = "leave the cell empty"
            if "time" in table.facts and len(str(cell)) <= 30:
                remedy = f'give --missing "{cell}" if it marks a missing value'
            cause = f'"{str(cell)[:60]}" is not a number. Correct it, or {remedy}.'
            raise table.error(first[cell], name, cause)
    shown = marks_shown(found)
    if decimal is None and len(shown) == 2:
        (mark, one), (other_mark, other) = shown.items()
        cause = (
            f'"{other}" goes with a decimal {_NAMES[other_mark]}, but "{one}" in '
            f"{table.row(first[one])} with a decimal {_NAMES[mark]}. Write them alike."
        )
        raise table.error(first[other], name, cause)
    doubtful = [cell for cell, options in found.items() if len(set(options.values())) == 2]
    mark = decimal or next(iter(shown), "")
    mark = mark or (_mark(table, name, first[doubtful[0]]) if doubtful else ".")
    if wrong := [cell for cell, options in found.items() if mark not in options]:
        cause = f'"{wrong[0]}" is not a number with a decimal {_NAMES[mark]}. Check --decimal.'
        raise table.error(first[wrong[0]], name, cause)
    if shown or doubtful:
        table.facts.setdefault("decimal", mark)
    percents = [cell for cell in found if str(cell).endswith("%")]
    if percents and any(v[mark] and not str(c).endswith("%") for c, v in found.items()):
        cause = f'"{percents[0]}" is a percentage, unlike other cells. Write them alike.'
        raise table.error(first[percents[0]], name, cause)
    values = {cell: options[mark] for cell, options in found.items()}
    return np.array([values.get(cells[k], math.nan) for k in rows], dtype=float)
