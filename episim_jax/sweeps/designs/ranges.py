"""What one parameter may be in a design: an interval, a percentage around its value, or levels."""

import datetime
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import Apply, Name, Number
from episim_jax.model.changes import locate, value_of
from episim_jax.model.model import Model
from episim_jax.model.reading import values
from episim_jax.model.reading.resolution import Place
from episim_jax.support.errors import warn

MOST_POINTS = 1_000_000
_FORMS = 'Write LOW:HIGH, LOW:HIGH:log, LOW:HIGH:POINTS, a list such as 0.1,0.2,0.5, or "20%".'


@dataclass(frozen=True)
class Range:
    """An interval, or the `levels` within it that alone are taken."""

    low: float
    high: float
    log: bool = False
    levels: tuple[float, ...] = ()

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values at these shares of the way from one end to the other."""
        if count := len(self.levels):
            return np.array(self.levels)[np.minimum((shares * count).astype(int), count - 1)]
        low, high = np.log([self.low, self.high]) if self.log else (self.low, self.high)
        found = low + shares * (high - low)
        return np.clip(np.exp(found) if self.log else found, self.low, self.high)

    def spaced(self, points: int) -> "Range":
        """The range as levels from end to end. They are rounded, so that `sel(p=0.3)` finds one."""
        inner = self.at(np.linspace(0, 1, points))[1:-1]
        if not self.log:
            inner[np.abs(inner) < 1e-14 * (self.high - self.low)] = 0.0
        levels = (self.low, *(float(f"{level:.14g}") for level in inner), self.high)
        return Range(self.low, self.high, self.log, levels)


def plain_label(model: Model, name: object, key: tuple[str, ...] = ()) -> str:
    """The model's own spelling of what varies. `I(0)`, as results name it, is `I`."""
    if name == "order" and not model.structure.orders:
        return "order"
    found, position = locate(model, str(name).strip().removesuffix("(0)"), key)
    return found if position is None else model.structure.labels_of(found)[position]


def present_values(model: Model, label: str) -> dict[str, float]:
    """The value of each element that a label covers."""
    name, position = locate(model, label)
    labels = model.structure.labels_of(name)
    covered = labels if position is None else [labels[position]]
    return dict(zip(covered, np.ravel(value_of(model, label)).tolist(), strict=True))


def read_ranges(model: Model, vary: Mapping[str, object]) -> list[tuple[str, Range]]:
    """The range of each label. A percentage gives each stratum's value a range of its own."""
    found: list[tuple[str, Range]] = []
    relative: set[str] = set()
    for name, entry in vary.items():
        place = Place(f'the range of "{name}"', ("sweep", "vary", str(name)))
        label = plain_label(model, name, place.key)
        if isinstance(entry, str) and entry.strip().endswith("%"):
            share = percentage(entry, place)
            present = {key: v for key, v in present_values(model, label).items() if v}
            if not present:
                place.fail("is a percentage of 0. Give it as LOW:HIGH.")
            found += [(key, _around(model, key, v, share, place)) for key, v in present.items()]
            relative.update(present)
            continue
        found.append((label, span := _range(entry, place, model.structure.start)))
        if _is_order(model, label) and not 0 < span.low <= span.high <= 1:
            place.fail(f"runs from {span.low:g} to {span.high:g}, but an order lies in (0, 1].")
        low, high = model.structure.note(label).bounds or (-np.inf, np.inf)
        if span.low < low or span.high > high:
            warn(f"{place.words} reaches outside the model's bounds for it, [{low:g}, {high:g}].")
    highs = _highs_of_shares(model, {k: span.high for k, span in found if k in relative})
    return [(k, Range(span.low, highs[k]) if k in highs else span) for k, span in found]


def percentage(text: str, place: Place) -> float:
    """The share that a text such as `20%` or `±20%` stands for."""
    try:
        share = float(text.strip().removesuffix("%").removeprefix("+-").removeprefix("±")) / 100
    except ValueError:
        share = np.nan
    if not 0 < share <= 1:
        place.fail(f'is "{text}", but a percentage must lie above 0% and be at most 100%.')
    return share


def _is_order(model: Model, label: str) -> bool:
    if label == "order" and label not in model.structure.shape_of:
        return True
    return Name(name_of(label)) in dict(model.structure.orders).values()


def _around(model: Model, label: str, value: float, share: float, place: Place) -> Range:
    least, most = model.structure.note(label).bounds or (-np.inf, np.inf)
    if _is_order(model, label):
        most = min(most, 1.0)
    low, high = max(value - share * abs(value), least), min(value + share * abs(value), most)
    if low >= high:
        place.fail(f"lies outside its bounds [{least:g}, {most:g}]. Give it as LOW:HIGH.")
    return Range(low, high)


def _highs_of_shares(model: Model, highs: dict[str, float]) -> dict[str, float]:
    """`highs`, lowered so that no `1 - p` or `1 - p - q` of the model turns negative."""
    structure, highs = model.structure, dict(highs)
    nodes = (*structure.rates, *(node for _, node in structure.initial_rules))
    nodes += tuple(node for event in structure.events for node in event.expressions)
    for part in structure.parts(nodes):
        if not (isinstance(part, Apply) and part.op == "+" and part.args[0] == Number(1.0)):
            continue
        taken = [t.args[0] for t in part.args[1:] if isinstance(t, Apply) and t.op == "neg"]
        names = [node.name for node in taken if isinstance(node, Name)]
        if len(names) < len(part.args) - 1 or not set(names) <= model.parameters.keys():
            continue
        elements = [list(present_values(model, name).items()) for name in names]
        for k in range(max(map(len, elements), default=0)):
            shares = dict(each[k % len(each)] for each in elements)
            excess = {key: highs[key] - value for key, value in shares.items() if key in highs}
            if -1e-12 < (room := 1 - sum(shares.values())) < (total := sum(excess.values())):
                scale = max(room, 0.0) / total if total > 0 else 0.0
                highs |= {key: shares[key] + extra * scale for key, extra in excess.items()}
    return highs


def _range(entry: object, place: Place, start: datetime.date | None) -> Range:
    if isinstance(entry, str) and ":" in entry:
        parts = [part.strip() for part in entry.split(":")]
        if not all(parts[:2]):
            place.fail(f'is "{entry}", which lacks an end. {_FORMS}')
        return _interval(parts, place, start)
    if isinstance(entry, str):
        if "," not in entry:
            place.fail(f'is "{entry}". {_FORMS}')
        entry = [part for part in entry.split(",") if part.strip()]
    elif isinstance(entry, list | tuple) and len(entry) >= 2:
        if len(entry) == 2 or any(isinstance(word, str) and word == "log" for word in entry[2:]):
            return _interval(entry, place, start)
        if isinstance(entry, tuple) and len(entry) == 3:
            place.fail(
                'is a tuple of three. Write "LOW:HIGH:POINTS" for evenly spaced points, or a '
                "list for three levels."
            )
    if isinstance(entry, Mapping | numbers.Number) or entry is None:
        place.fail(f"is {entry!r:.60}. {_FORMS}")
    levels = values.floats_of(entry, place, start)
    if levels.ndim != 1 or not levels.size:
        place.fail(f"must list one number for each level. {_FORMS}")
    if len(np.unique(levels)) < len(levels):
        place.fail("has the same level twice.")
    return Range(float(levels.min()), float(levels.max()), levels=tuple(levels.tolist()))


def _interval(parts: Sequence[object], place: Place, start: datetime.date | None) -> Range:
    """The range given by its two ends, then by "log" or a number of points, or both."""
    ends, options = values.floats_of(parts[:2], place, start), parts[2:]
    if ends.shape != (2,):
        place.fail("needs one number at each end. Give each stratum a range by its label.")
    low, high = ends.tolist()
    if low >= high:
        place.fail(f"runs from {low:g} to {high:g}, but its low end must lie below its high end.")
    counts = [str(option) for option in options if option != "log"]
    if len(counts) > 1 or not all(count.isdecimal() for count in counts):
        place.fail(f'ends in "{":".join(counts)}". {_FORMS}')
    span = Range(low, high, "log" in options)
    if span.log and low <= 0:
        place.fail(f"is logarithmic, so it must start above 0, not at {low:g}.")
    if counts and not 2 <= float(counts[0]) <= MOST_POINTS:
        place.fail(f"asks for {counts[0]} points, but takes from 2 to {MOST_POINTS:,}.")
    return span.spaced(int(counts[0])) if counts else span
