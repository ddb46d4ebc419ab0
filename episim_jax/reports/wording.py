"""Numbers, times and lists as a reader expects them in a sentence or a table."""

import math
import re
from collections.abc import Iterable
from numbers import Real
from typing import SupportsFloat

from episim_jax.model.structure import Note, Structure
from episim_jax.solvers.times import dates_of
from episim_jax.support.tables import cell

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_OPENINGS = {"the", "a", "an", "this", "these", "there", "no", "some", "only", "two", "without"}


def number(value: SupportsFloat, digits: int = 4) -> str:
    """A number to so many significant digits, as 0.25, 12,346 or 1.5×10⁻⁷."""
    value = float(value)
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}") + 0.0
    if rounded and not 1e-4 <= abs(rounded) < 1e10:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        text = f"{float(mantissa):.{digits}g}×".removeprefix("1×")
        text += "10" + str(int(exponent)).translate(_RAISED)
    else:
        text = f"{value:,.0f}" if abs(rounded) >= 10**digits else f"{rounded:,.{digits}g}"
    return text.replace("-", "−")


def cell_text(value: object, digits: int) -> str:
    """A cell of a table."""
    if isinstance(value, Real) and not isinstance(value, bool):
        return number(value, digits)
    return cell(value)


def near_one(value: float) -> str:
    """A reproduction number, with the digits that show which side of 1 it lies on."""
    return next((text for k in range(3, 10) if (text := number(value, k)) != "1"), "1")


def percent(share: float, digits: int = 2) -> str:
    """A share as a percentage that is never rounded to the whole."""
    texts = (number(100 * share, k) for k in range(digits, 8))
    return next((text for text in texts if text != "100"), "100") + "%"


def joined(words: Iterable[str], last: str = "and") -> str:
    """Words as a list in a sentence."""
    *others, final = words
    return f"{', '.join(others)} {last} {final}" if others else final


def sentence(text: object) -> str:
    """The first line of a message, as a sentence of its own."""
    line = str(text).strip().partition("\n")[0]
    # A message may begin with one of the user's names, whose case matters.
    common = line.split(" ")[0] in _OPENINGS
    return (line[0].upper() + line[1:] if common else line) + "." * (not line.endswith((".", "?")))


def moment(structure: Structure, time: float) -> str:
    """A time of a run, as `day 12` or as its date."""
    dates = dates_of(structure, [time])
    if dates is None:
        return f"{structure.time_unit} {number(time, 3)}"
    date = dates[0].item()
    return f"{date.day} {date:%B %Y}"


def amount(structure: Structure, value: float) -> str:
    """The size of a compartment, with the model's unit."""
    unit = re.sub("^fraction (?=of )", "", structure.unit)
    text = bare_amount(structure, value)
    # A unit is given in the plural, and "1 people" would not do.
    return text if text == "1" else f"{text} {unit}".strip()


def bare_amount(structure: Structure, value: float) -> str:
    """The size of a compartment, in a sentence that has its unit already."""
    return percent(value, 3) if structure.unit.startswith("fraction of ") else number(value, 3)


def sizes_caption(title: str, structure: Structure) -> str:
    """The caption of a table that has a row for each compartment."""
    unit = f" ({structure.unit})" * bool(structure.unit)
    return title + unit + ", summed over the strata" * bool(structure.strata) + "."


def meaning(note: Note) -> str:
    """What a model says of a name, and whether its value is assumed."""
    return f"{note.about} (assumed)".strip() if note.assumed else note.about
