"""What a report is made of, before it becomes a page or files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from episim_jax.expressions.typesetting import Math
from episim_jax.reports.plot import style
from episim_jax.reports.wording import cell_text
from episim_jax.support import tables


class Finding(NamedTuple):
    """A result in plain words: a short sentence, and what bears it out."""

    headline: str
    detail: str

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}".strip()


@dataclass(frozen=True)
class Text:
    """A paragraph. Its `kind` is `plain`, `warning`, or `omitted` for why something is missing."""

    text: str
    kind: str = "plain"


@dataclass
class ReportTable:
    """Cells are text, numbers, truth values or None. `name` is that of its files.

    Columns that no row fills are dropped. A table that is not `shown` is data behind a
    figure, and is written only as CSV.
    """

    name: str
    caption: str
    columns: Sequence[str]
    rows: Sequence[tables.Row]
    digits: int = 4
    shown: bool = True

    def __post_init__(self) -> None:
        if self.shown:
            self.columns, self.rows = tables.without_blanks(self.columns, self.rows)

    def text(self, value: object) -> str:
        """One cell, to this table's digits."""
        return cell_text(value, self.digits)


@dataclass(frozen=True)
class Picture:
    """A figure. `name` is that of its files."""

    name: str
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Formulas:
    """Equations, each a left side and the parts of a right side, between which lines may break."""

    caption: str
    lines: Sequence[tuple[Math, Sequence[Math]]]


@dataclass(frozen=True)
class Source:
    """LaTeX, which goes to a file and not on the page."""

    name: str
    latex: str


Block = Text | ReportTable | Picture | Formulas | Source


class Section(NamedTuple):
    """`key` names a section in links and in JSON."""

    key: str
    title: str
    blocks: list[Block]


def picture(
    name: str, caption: str, draw: Callable[[Axes], object], height: float = 3.2
) -> Picture:
    """A figure as wide as the page, of which pyplot knows nothing."""
    figure = Figure(figsize=(style.SIZE[0], height), layout="constrained")
    draw(figure.add_subplot())
    return Picture(name, caption, figure)
