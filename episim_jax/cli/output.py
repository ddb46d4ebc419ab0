"""Tables and JSON on standard output, notes on standard error."""

import json
import math
import numbers
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def jsonable(value: Any) -> Any:
    """Plain JSON data: arrays become lists, a complex number `[re, im]`, and NaN null."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return jsonable([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else value


def print_json(content: Mapping[str, Any]) -> None:
    """Print one JSON object."""
    print(json.dumps(jsonable(content), allow_nan=False))


def cell(value: Any) -> str:
    """A value as a table shows it."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real):
        number = float(value)
        return f"{number:,.0f}" if 1e5 <= abs(number) < 1e12 else f"{number + 0.0:.6g}"
    return "" if value is None else str(value)


def print_table(columns: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    """Print a table, numbers to the right. Text is never read as markup, and no number is cut."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    cells = [[cell(value) for value in row] for row in rows]
    table, needed = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False), 0
    for k, column in enumerate(columns):
        words = any(isinstance(row[k], str) and row[k] for row in rows)
        width = max(len(text) for text in (column, *(row[k] for row in cells)))
        prose = words and width > 30
        needed += 3 + (30 if prose else width)
        justify: Any = "left" if words else "right"
        table.add_column(Text(column), justify=justify, no_wrap=not prose, overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    console = Console(highlight=False)
    console.width = max(console.width if console.is_terminal else 110, needed)
    if title:
        console.print(Text(title, style="bold"))
    console.print(table)
    console.print()


def note(text: str) -> None:
    """Tell the user something that is not the result."""
    print(text, file=sys.stderr)
