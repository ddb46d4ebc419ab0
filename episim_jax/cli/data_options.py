"""The flags that choose data from a file, shared by `episim data` and `episim fit`."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from episim_jax.support.errors import DataError

Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME", help="A column to read. Repeatable. Default: all."),
]
Time = Annotated[
    str | None, typer.Option("--time", metavar="COLUMN", help="The column of dates or times.")
]
Where = Annotated[
    list[str] | None,
    typer.Option("--where", metavar="COLUMN=VALUE", help="Keep only these rows. Repeatable."),
]
Start = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="The first date or time.")
]
End = Annotated[str | None, typer.Option("--to", metavar="TIME", help="The last date or time.")]
Sheet = Annotated[str | None, typer.Option("--sheet", metavar="NAME", help="A workbook's sheet.")]
DateOrder = Annotated[
    str | None,
    typer.Option("--date-order", metavar="ORDER", help="For 03/04/2020: dmy, mdy, ymd or mixed."),
]
Decimal = Annotated[
    str | None, typer.Option("--decimal", metavar="MARK", help="For 1.234: point or comma.")
]
Encoding = Annotated[
    str | None, typer.Option("--encoding", metavar="NAME", help="A code page, such as cp1252.")
]
Repeats = Annotated[
    str | None,
    typer.Option(
        "--repeats", metavar="HOW", help="For repeated dates: sum, mean, first, last or count."
    ),
]
Weeks = Annotated[
    str | None, typer.Option("--weeks", metavar="KIND", help="For numbered weeks: iso or mmwr.")
]
Dated = Annotated[
    str | None,
    typer.Option("--dated", metavar="DAY", help="A row's date is its period's start, or its end."),
]
Missing = Annotated[
    list[str] | None,
    typer.Option("--missing", metavar="MARK", help="A mark for a missing value. Repeatable."),
]
Zero = Annotated[
    list[str] | None, typer.Option("--zero", metavar="MARK", help="A mark for 0. Repeatable.")
]


def reading(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of `read_cases`, out of the `locals()` of a command that has these flags."""
    keys = ("time", "start", "end", "sheet", "date_order", "decimal", "encoding", "repeats")
    given = {key: arguments.get(key) for key in (*keys, "weeks", "dated", "missing", "zero")}
    return given | {"where": conditions(arguments["where"])}


def conditions(items: list[str] | None) -> dict[str, str | list[str]] | None:
    """The `where` of `read_cases`. No value means an empty cell; a column twice, either value."""
    found: dict[str, list[str]] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals):
            raise DataError(f'--where takes COLUMN=VALUE, not "{item}".')
        found.setdefault(name, []).append(value)
    return {name: values if values[1:] else values[0] for name, values in found.items()} or None
