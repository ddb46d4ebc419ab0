"""`episim reproduce`."""

from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from episim_jax.cli import options
from episim_jax.cli.output import print_json
from episim_jax.support.tables import print_table


def command(
    name: Annotated[
        str | None, typer.Argument(metavar="[MODEL]", help="A published model. Default: all five.")
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Where the case files are. Default: EPISIM_DATA."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Check the papers' figures against values computed now."""
    from episim_jax.reports.reproduce import reproduce

    found = reproduce(name, data)
    if as_json:
        print_json({"rows": [asdict(row) for row in found.rows], "summary": found.summary})
        return
    for model, rows in groupby(found.rows, lambda row: row.model):
        notes: dict[str, int] = {}
        table = [
            (
                row.figure,
                row.scenario,
                row.published,
                "" if row.computed is None else f"{row.computed:.10g}",
                row.verdict,
                notes.setdefault(row.reason, len(notes) + 1) if row.reason else None,
            )
            for row in rows
        ]
        print_table(
            ("figure", "scenario", "published", "computed", "verdict", "note"), table, model
        )
        print("".join(f"{number}. {reason}\n" for reason, number in notes.items()))
    print(found.summary)
