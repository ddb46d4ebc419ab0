"""Tables for a terminal, for HTML and for LaTeX. No cell is ever read as markup."""

import contextlib
import html
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING

from episim_jax.support.escaping import latex_text, printable

if TYPE_CHECKING:
    import pandas as pd

Row = Sequence[object]
Table = tuple[Sequence[str], Sequence[Row]]
CellText = Callable[[object], str]

_WIDEST_UNWRAPPED = 30


def cell(value: object) -> str:
    """A value as a table shows it: a number to six digits, and a list with commas."""
    if isinstance(value := _from_array(value), list):
        return ", ".join(map(cell, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Real):
        number = float(value)
        return f"{number:,.0f}" if 1e5 <= abs(number) < 1e12 else f"{number + 0.0:.6g}"
    return "" if value is None else str(value)


def _from_array(value: object) -> object:
    # A JAX tracer has no values to give, and raises a TypeError.
    with contextlib.suppress(TypeError):
        return value.tolist() if hasattr(value, "tolist") else value
    return value


def _numeric_columns(columns: Sequence[str], rows: Sequence[Row]) -> list[bool]:
    def is_figure(value: object) -> bool:
        return isinstance(_from_array(value), Real) or str(value).startswith(("+", "−", "× "))

    return [any(is_figure(row[k]) for row in rows) for k in range(len(columns))]


def without_blanks(columns: Sequence[str], rows: Iterable[Row]) -> Table:
    """The table without the columns that no row fills."""
    rows = list(rows)
    kept = [k for k in range(len(columns)) if any(cell(row[k]) for row in rows)]
    return [columns[k] for k in kept], [[row[k] for k in kept] for row in rows]


def frame_table(frame: "pd.DataFrame") -> Table:
    """The columns and rows of a DataFrame, with its index first."""
    return [cell(name) for name in (frame.index.name, *frame.columns)], list(frame.itertuples())


def print_table(columns: Sequence[str], rows: Iterable[Row], title: str = "") -> None:
    """Print a table if it has columns, numbers to the right. Long text wraps; no number is cut."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as Grid
    from rich.text import Text

    if not columns:
        return
    rows = list(rows)
    cells = [[printable(cell(value)) for value in row] for row in (columns, *rows)]
    grid, needed = Grid(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False), 0
    for k, numeric in enumerate(_numeric_columns(columns, rows)):
        width = max(len(row[k]) for row in cells)
        wraps = width > _WIDEST_UNWRAPPED and any(isinstance(r[k], str) and r[k] for r in rows)
        needed += 3 + (_WIDEST_UNWRAPPED if wraps else width)
        heading = Text(cells[0][k])
        grid.add_column(
            heading, justify="right" if numeric else "left", no_wrap=not wraps, overflow="fold"
        )
    for row in cells[1:]:
        grid.add_row(*map(Text, row))
    console = Console(highlight=False)
    console.width = max(console.width if console.is_terminal else 110, needed)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(grid)
    console.print()


def html_table(
    columns: Sequence[str],
    rows: Iterable[Row],
    *,
    caption: str = "",
    most_rows: int | None = None,
    text: CellText = cell,
) -> str:
    """A table as HTML, or nothing if it has no rows. Dots stand for those past `most_rows`."""
    rows = list(rows)
    if most_rows is not None and rows[most_rows:]:
        rows[most_rows:] = [["…"] * len(columns)]
    numeric = _numeric_columns(columns, rows)

    def element(k: int, value: object, scope: str) -> str:
        tag, look = f'th scope="{scope}"' if scope else "td", 'style="text-align:left"'
        look = 'class="number"' if numeric[k] else look
        return f"<{tag} {look}>{html.escape(printable(text(value)))}</{tag[:2]}>"

    head = "".join(element(k, name, "col") for k, name in enumerate(columns))
    lines = ("".join(element(k, x, "" if k else "row") for k, x in enumerate(r)) for r in rows)
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    title = f"<caption>{html.escape(printable(caption))}</caption>" if caption else ""
    return body and f"<table>{title}<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def result_html(
    headline: str, table: Table, warnings: Iterable[str] = (), most_rows: int | None = None
) -> str:
    """A result as a notebook shows it: a sentence, its table, and any warnings."""
    notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    return f"<p>{html.escape(headline)}</p>{html_table(*table, most_rows=most_rows)}{notes}"


def latex_table(
    columns: Sequence[str], rows: Sequence[Row], *, caption: str = "", text: CellText = cell
) -> str:
    """A `tabular` for a document that uses booktabs, under its caption as a comment."""

    def line(row: Row) -> str:
        return "  " + " & ".join(latex_text(text(value)) for value in row) + r" \\"

    alignment = "".join("r" if numeric else "l" for numeric in _numeric_columns(columns, rows))
    lines = [f"% {latex_text(caption)}", rf"\begin{{tabular}}{{{alignment}}}", r"  \toprule"]
    lines += [line(columns), r"  \midrule", *map(line, rows), r"  \bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])
