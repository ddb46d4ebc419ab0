"""The options of `read_cases`, checked."""

import dataclasses
import datetime
import numbers
from collections.abc import Iterable, Mapping, Sequence

from episim_jax.formats.cases import words
from episim_jax.formats.cases.numbers import Cell
from episim_jax.support.dates import ORDERS
from episim_jax.support.errors import DataError, listed
from episim_jax.support.text import folded

Moment = str | float | datetime.date | None
Marks = str | float | Iterable[str | float] | None

_MOST_MARKS = 100
_CHOICES: dict[str, Iterable[str]] = {
    "date_order": (*ORDERS, "mixed"),
    "decimal": words.MARKS,
    "repeats": ("sum", "mean", "first", "last", "count"),
    "weeks": ("iso", "mmwr"),
    "dated": ("start", "end"),
}


@dataclasses.dataclass
class ReadOptions:
    """Each choice is in lower case, and `decimal` is the mark itself.

    `marks` has the cell that each `missing` or `zero` mark stands for.
    """

    columns: Sequence[str] = ()
    time: str | None = None
    where: Mapping[str, object] = dataclasses.field(default_factory=dict)
    start: Moment = None
    end: Moment = None
    sheet: str | int | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    repeats: str | None = None
    weeks: str | None = None
    dated: str | None = None
    missing: Marks = None
    zero: Marks = None

    def __post_init__(self) -> None:
        if not isinstance(where := self.where, Mapping | None):
            raise DataError(f'where takes a mapping such as {{"country": "Italy"}}, not {where!r}.')
        columns, self.where = () if self.columns is None else self.columns, where or {}
        self.columns = [columns] if isinstance(columns, str) else list(columns)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None and folded(value) not in choices:
                flag, spelled = name.replace("_", "-"), listed(c for c in choices if c.isalpha())
                raise DataError(f'--{flag} takes one of {spelled}: not "{value}".')
            setattr(self, name, value and folded(value))
        self.decimal = words.MARKS.get(self.decimal or "")
        missing, zero = _mark_keys(self.missing, "--missing"), _mark_keys(self.zero, "--zero")
        if both := missing & zero:
            raise DataError(f'"{min(both)}" is given to both --missing and --zero. Keep one.')
        self.marks: dict[str, Cell] = {mark: 0.0 if mark in zero else "" for mark in missing | zero}


def _mark_keys(given: object, flag: str) -> set[str]:
    marks = [] if given is None else [given]
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        marks = list(given)
    plain = all(isinstance(m, str | numbers.Real) and not isinstance(m, bool) for m in marks)
    if not plain or len(marks) > _MOST_MARKS:
        raise DataError(
            f'{flag} takes a mark such as "X" or -99, or a list of up to {_MOST_MARKS}: '
            f"not {given!r:.60}."
        )
    return set(map(words.mark_key, marks))
