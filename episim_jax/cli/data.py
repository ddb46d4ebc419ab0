"""`episim data`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from episim_jax.cli import data_options as flags
from episim_jax.cli import options
from episim_jax.cli.output import note, print_json
from episim_jax.support.tables import print_table

if TYPE_CHECKING:
    import pandas as pd

_SIGNS = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space", ".": "point"}
_ROWS_SHOWN, _COLUMNS_SHOWN = 20, 6


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A CSV, TSV or xlsx file.")],
    columns: flags.Columns = None,
    time: flags.Time = None,
    where: flags.Where = None,
    start: flags.Start = None,
    end: flags.End = None,
    sheet: flags.Sheet = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    repeats: flags.Repeats = None,
    weeks: flags.Weeks = None,
    dated: flags.Dated = None,
    missing: flags.Missing = None,
    zero: flags.Zero = None,
    as_json: options.Json = False,
) -> None:
    """Show how a file of case counts is understood."""
    from episim_jax.formats.cases import read_cases
    from episim_jax.formats.cases.checks import when

    frame = read_cases(file, columns, **flags.reading(locals()))
    facts, frame.attrs = frame.attrs, {}
    warnings, times = facts.pop("warnings"), [when(moment) for moment in frame.index]
    if as_json:
        series = {name: values.to_numpy() for name, values in frame.items()}
        stamps = times if "dates" in facts else frame.index.to_numpy()
        print_json({"time": stamps, "series": series, "read_as": facts, "warnings": warnings})
    else:
        print(_described(facts, times), end="\n\n")
        _print_series(frame, times)
    for warning in warnings:
        note(f"warning: {warning}")


def _described(facts: dict, times: list[str]) -> str:
    form = [facts["encoding"]] if "encoding" in facts else []
    if "separator" in facts:
        form.append(f"{_SIGNS.get(facts['separator'], facts['separator'])}-separated")
    if "decimal" in facts:
        form.append(f"decimal {_SIGNS[facts['decimal']]}")
    form.append(f"header in row {facts['header']}" if facts["header"] else "no header")
    form.append(facts["layout"])
    if facts["skipped"]:
        form.append(f"{len(facts['skipped'])} row(s) of notes or sums left out")
    period = f" Each is the first day of its {facts.get('period', 'period')}."
    return (
        f"{facts['source']}: {', '.join(form)}.\n"
        f'Time: "{facts["time"]}" ({facts.get("dates", "numbers")}), {len(times):,} times '
        f"from {times[0]} to {times[-1]}.{period if facts['dated'] == 'start' else ''}"
    )


def _print_series(frame: "pd.DataFrame", times: list[str]) -> None:
    print_table(
        ("series", "values", "missing", "lowest", "highest", "highest at"),
        (
            (name, v.count(), v.isna().sum(), v.min(), v.max(), times[v.argmax()])
            for name, v in frame.items()
            if v.count()
        ),
    )
    if frame.shape[1] > _COLUMNS_SHOWN:
        note("Choose series with --column to see their rows.")
        return
    cells = frame.astype(object).where(frame.notna(), None).to_numpy()
    rows = [(time, *row) for time, row in zip(times, cells, strict=True)]
    if len(rows) > _ROWS_SHOWN:
        half = _ROWS_SHOWN // 2
        rows[half:-half] = [("...", *[None] * frame.shape[1])]
    print_table((str(frame.index.name), *frame.columns), rows)
