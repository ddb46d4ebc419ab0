"""Numbers, times and lists as a reader expects them in a sentence or a table."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from numbers import Real
from typing import SupportsFloat

from episim_jax.analysis.events import bearing
from episim_jax.model.structure import Structure
from episim_jax.reports.populations import unit_of
from episim_jax.solvers.times import dates_of
from episim_jax.support.errors import listed
from episim_jax.support.tables import cell

_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_WRITTEN_OUT = 1e10
_OPENINGS = {"the", "a", "an", "this", "these", "there", "no", "some", "only", "two", "without"}


class Limit(float):
    """A value to be passed from `start`. It is rounded away from there, which is the safe side."""

    start: float

    def __new__(cls, value: float, start: float = 0.0) -> "Limit":
        """`start` is the present value."""
        limit = super().__new__(cls, value)
        limit.start = start
        return limit

    def rounded(self, digits: int) -> float:
        """To so many significant digits, with all those before the point kept."""
        # The last digits of a root are noise, for which 0.75 must not become 0.751.
        exact = Decimal(f"{self:.10g}")
        digits = max(digits, exact.adjusted() + 1) if abs(self) < _WRITTEN_OUT else digits
        return float(
            Context(digits, ROUND_CEILING if self > self.start else ROUND_FLOOR).plus(exact)
        )

    def digits(self, least: int) -> int:
        """Enough digits to tell it from `start`, and from 1, past which a share cannot go."""

        def is_distinct(k: int) -> bool:
            taken = {float(f"{self.start:.{k}g}"), 1.0} - {self.rounded(10)}
            return not taken & {self.rounded(k), float(f"{self:.{k}g}")}

        return next(filter(is_distinct, range(least, 10)), 10)


def number(value: SupportsFloat, digits: int = 4) -> str:
    """A number to so many significant digits, as 0.25, 12,346 or 1.5×10⁻⁷."""
    value = (
        value.rounded(digits := value.digits(digits)) if isinstance(value, Limit) else float(value)
    )
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else "∞" if value > 0 else "−∞"
    rounded = float(f"{value:.{digits}g}") + 0.0
    if rounded and not 1e-4 <= abs(rounded) < _WRITTEN_OUT:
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


def near_one(value: float, digits: int = 3) -> str:
    """A reproduction number, with the digits that show which side of 1 it lies on."""
    return next((text for k in range(digits, 10) if (text := number(value, k)) != "1"), "1")


def percent(share: float, digits: int = 2) -> str:
    """A share as a percentage that is never rounded to the whole."""
    scaled = Limit(100 * share) if isinstance(share, Limit) else 100 * share
    texts = (number(scaled, k) for k in range(digits, 8))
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


def is_changing(structure: Structure) -> bool:
    """Whether time or events can make the model of time 0 another one."""
    return structure.depends_on_time or bool(bearing(structure))


def at_first(structure: Structure) -> str:
    """The words that follow R0 where it holds only at the start."""
    if structure.depends_on_time:
        return " at time 0"
    return " before any event" * bool(bearing(structure))


def firings(structure: Structure, times: Sequence[float]) -> str:
    """When an event fired, as `on day 24 and day 65`."""
    if len(times) > 4:
        first, last = moment(structure, times[0]), moment(structure, times[-1])
        return f"{len(times):,} times from {first} to {last}"
    return f"on {joined(moment(structure, time) for time in times)}" if len(times) else "never"


def duration(structure: Structure, length: float) -> str:
    """A length of time, as `365 days`."""
    text, unit = number(length, 6), structure.time_unit
    return f"{text} {unit if text == '1' else plural(unit)}"


def plural(unit: str) -> str:
    """A unit of time in the plural, if it is a plain word."""
    return unit + "s" * (unit.isalpha() and len(unit) > 1 and not unit.endswith("s"))


def amount(structure: Structure, value: float, names: Sequence[str]) -> str:
    """The size of these compartments together, with their unit."""
    unit = re.sub("^fraction (?=of )", "", unit_of(structure, names))
    text = bare_amount(structure, value, names)
    # A unit is given in the plural, and "1 people" would not do.
    return text if text == "1" else f"{text} {unit}".strip()


def bare_amount(structure: Structure, value: float, names: Sequence[str]) -> str:
    """The same size, in a sentence that has its unit already."""
    is_share = unit_of(structure, names).startswith("fraction of ")
    return percent(value, 3) if is_share else number(value, 3)


def sizes_caption(title: str, structure: Structure) -> str:
    """The caption of a table that has a row for each compartment."""
    by_unit = defaultdict(list)
    for name in structure.unstaged(structure.compartments):
        by_unit[unit_of(structure, [name])].append(name)
    units = "; ".join(
        f"{listed(names, 6)} in {unit}" if len(by_unit) > 1 else unit
        for unit, names in by_unit.items()
        if unit
    )
    return (
        title
        + f" ({units})" * bool(units)
        + ", summed over the strata" * bool(structure.strata)
        + "."
    )
