"""The options of `read_cases`, checked."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping, Sequence

from episim_jax.formats.cases import words
from episim_jax.support.dates import ORDERS
from episim_jax.support.errors import DataError, listed
from episim_jax.support.text import folded

Moment = str | float | datetime.date | None

_CHOICES: dict[str, Iterable[str]] = {
    "date_order": (*ORDERS, "mixed"),
    "decimal": words.MARKS,
    "repeats": ("sum", "mean", "first", "last"),
}


@dataclasses.dataclass
class ReadOptions:
    """Each choice is in lower case, and `decimal` is the mark itself."""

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
