"""Named columns of cells that remember where in the file they came from."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from episim_jax.formats.cases.numbers import Cell, marks_shown, readings
from episim_jax.support.errors import DataError, hint, listed
from episim_jax.support.text import bare, folded


@dataclasses.dataclass
class NamedColumns:
    """Columns by name, with a description of each row's place for messages.

    `aliases` gives other names for one column or for several. `facts` and `notes` gather how the
    file was understood, and what the user should be told.
    """

    source: str
    columns: dict[str, list[Cell]]
    lines: Sequence[int | str]
    row_word: str
    facts: dict[str, Any]
    notes: list[str]
    aliases: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    # The columns that were joined into the time, such as a year and a week.
    time_parts: Sequence[str] = ()
    # Where time runs across the file: the header's words, and for a label such as a country,
    # all the series that belong to it.
    corner: str = ""
    families: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    _recurring: dict[str, dict[str, str]] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def marks(self) -> dict[str, str]:
        """The decimal marks that a sample of all the cells gives away."""
        samples = (cells[:: len(cells) // 2000 + 1] for cells in self.columns.values())
        return marks_shown(cell for sample in samples for cell in sample)

    @property
    def transposed(self) -> bool:
        """Whether time runs across the file, whose rows are then the columns here."""
        return self.row_word == "column"

    @property
    def column_word(self) -> str:
        """What a column is in the user's file."""
        return "row" if self.transposed else "column"

    def heading(self, name: str) -> str:
        """The words that head the column of times, in the form that `words` matches."""
        return bare(self.corner if self.transposed else name)

    def note_once(self, kind: str, subject: str, text: str) -> None:
        """Add a note that is spelled out for the first subject of its kind, and lists the rest."""
        self._recurring.setdefault(kind, {}).setdefault(subject, text)

    def warnings(self) -> list[str]:
        """All the notes, one of each kind."""
        found = list(dict.fromkeys(self.notes))
        for texts in self._recurring.values():
            first, *others = texts
            found.append(texts[first] + f" The same goes for {listed(others, 3)}." * bool(others))
        return found

    def row(self, k: int) -> str:
        """A row as the user finds it."""
        return f"{self.row_word} {self.lines[k]}"

    def error(self, k: int, name: str, cause: str) -> DataError:
        """An error about one cell."""
        return DataError(f'{self.source}, {self.row(k)}, {self.column_word} "{name}": {cause}')

    def matches(self, name: object) -> list[str]:
        """The columns that a name can mean, whatever its letter case and padding."""
        if str(name) in self.columns:
            return [str(name)]
        key = folded(name)
        return [c for c in self.columns if folded(c) == key] or self.aliases.get(key, [])

    def find(self, name: object) -> str:
        """The one column that a name means."""
        found = self.matches(name)
        if not found:
            advice = hint(name, self.columns)
            raise DataError(f'{self.source}: there is no {self.column_word} "{name}". {advice}')
        if found[1:]:
            choices = listed((f'"{choice}"' for choice in found), 6)
            adding = ", or add them with --repeats sum" if self.transposed else ""
            fits = f"fits {len(found)} {self.column_word}s"
            raise DataError(f'{self.source}: "{name}" {fits}: {choices}. Name one{adding}.')
        return found[0]

    def rows_where(self, where: Mapping[str, object]) -> list[int]:
        """The rows in which each given column holds its value, or one of a list of values."""
        rows = list(range(len(self.lines)))
        for asked, wanted in where.items():
            name = self.find(asked)
            cells = self.columns[name]
            present, kept = list(dict.fromkeys(cells[k] for k in rows)), set()
            for value in wanted if isinstance(wanted, list | tuple | set) else [wanted]:
                if not (same := _equal_cells(value, present)):
                    others = " among the rows chosen" if len(rows) < len(cells) else ""
                    raise DataError(
                        f'{self.source}: no row has "{value}" in column "{name}"{others}. '
                        + hint(value, [cell for cell in present if cell != ""])
                    )
                kept.update(same)
            rows = [k for k in rows if cells[k] in kept]
        return rows


def _equal_cells(value: object, cells: list[Cell]) -> list[Cell]:
    text = folded("" if value is None else value)
    if same := [cell for cell in cells if folded(cell) == text]:
        return same
    number = readings(text).get(".")
    return [cell for cell in cells if number is not None and readings(cell).get(".") == number]


def distinct(names: Iterable[str]) -> tuple[list[str], dict[str, list[str]]]:
    """Names with repeats numbered, and the names that each repeated one has become."""
    names = list(names)
    counts, taken = Counter(names), set(names)
    unique: list[str] = []
    aliases: dict[str, list[str]] = {}
    for name in names:
        if counts[name] > 1:
            group = aliases.setdefault(folded(name), [])
            name = f"{name} ({len(group) + 1})"
            while name in taken:
                name += "'"
            group.append(name)
        unique.append(name)
    return unique, aliases
