"""Numbers as people write them, with either decimal mark and any grouping of thousands."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable

# What a cell of a text file, a workbook or a DataFrame holds. An empty one is "".
Cell = str | float | datetime.date

_SIGNS = str.maketrans("−–‐‑’．，－＋％", "----'.,-+%")
_WHOLE = r"\d+|[1-9]\d{{0,2}}(?:[{0} ']\d{{3}})+|[1-9]\d?(?:{0}\d\d)+{0}\d{{3}}"
_FORMS = {
    mark: re.compile(
        rf"([+-]?) ?(?=[{mark}]?\d)({_WHOLE.format(re.escape(group))})?"
        rf"(?:[{mark}](\d*))?([eE][+-]?\d+)? ?(%?)"
    )
    for mark, group in (".,", ",.")
}


def readings(cell: object) -> dict[str, float]:
    """The value of a cell under each decimal mark with which it is a finite number."""
    if isinstance(cell, int | float) and abs(cell) < 1e308:
        return dict.fromkeys(_FORMS, float(cell))
    if not isinstance(cell, str) or len(cell) > 100:
        return {}
    if cell.isdecimal():
        return dict.fromkeys(_FORMS, float(cell))
    # NFKC would turn a footnote's raised digit into one more digit of the number.
    text = "".join(" " if unicodedata.category(c) == "Zs" else c for c in cell).translate(_SIGNS)
    found = {}
    for mark, form in _FORMS.items():
        if match := form.fullmatch(text.removeprefix("'")):
            sign, whole, fraction, exponent, percent = match.groups("")
            digits = "".join(filter(str.isdecimal, whole))
            value = float(f"{sign}0{digits}.{fraction}{exponent}")
            if math.isfinite(value):
                found[mark] = float(f"{value / 100:.15g}") if percent else value
    return found


def marks_shown(cells: Iterable[Cell]) -> dict[str, str]:
    """Each decimal mark that some cell can only be read with, and the first such cell."""
    shown: dict[str, str] = {}
    for cell in dict.fromkeys(cells):
        if isinstance(cell, str) and not cell.isdecimal() and len(found := readings(cell)) == 1:
            shown.setdefault(next(iter(found)), cell)
    return shown
