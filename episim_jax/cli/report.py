"""`episim report`."""

import contextlib
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from episim_jax.cli import options
from episim_jax.cli.output import note, print_json
from episim_jax.support.escaping import printable

_EXAMPLE = "booster", "endemic"


def command(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="[MODEL]",
            help="A built-in name, or a TOML or SBML file. Default: booster, scenario endemic.",
        ),
    ] = None,
    scenario: options.Scenario = None,
    changes: options.Changes = None,
    infected: options.Infected = None,
    days: options.Days = None,
    samples: Annotated[
        int, typer.Option(help="Parameter sets in the sweep; 0 leaves it out.")
    ] = 10_000,
    out: Annotated[
        Path | None, typer.Option(help="The HTML file to write. Default: MODEL-report.html.")
    ] = None,
    files: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="Also write the tables as CSV and LaTeX, and the figures as PDF, SVG and PNG.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Analyse a model and write the results as one HTML page."""
    if source is None:
        source, scenario = _EXAMPLE[0], scenario or _EXAMPLE[1]
        note(f"No model was named, so this is: episim report {source} --scenario {scenario}")
    model = options.chosen_model(source, None, None, infected)
    with _progress() as show:
        from episim_jax.reports.report import report

        written = report(
            model,
            out or f"{Path(source).stem}-report.html",
            scenario=scenario,
            changes=options.new_values(changes),
            days=days,
            samples=samples,
            files=files,
            progress=show,
        )
    for warning in written.warnings:
        note(f"warning: {warning}")
    if as_json:
        paths = {"path": str(written.path.resolve()), "files": [str(p) for p in written.files]}
        print_json(asdict(written) | paths)
        return
    width = min(shutil.get_terminal_size().columns, 100)
    print(
        printable(model.name or source) + (f", scenario {scenario}" if scenario else ""), end="\n\n"
    )
    for finding in written.findings:
        print(
            textwrap.fill(
                finding, width, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
            )
        )
    print()
    if files is not None:
        print(f"{len(written.files)} tables and figures are in {files.resolve()}")
    print(f"The report is in {written.path.resolve()}")


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str, int, int], None]]:
    """A bar in a terminal, and a line for each step in a log."""
    if not sys.stderr.isatty():
        yield lambda step, done, total: note(f"[{done + 1}/{total}] {step}")
        return
    from rich import progress
    from rich.console import Console

    columns = progress.SpinnerColumn(), progress.BarColumn(), progress.TimeElapsedColumn()
    bar = progress.Progress(
        *columns,
        progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task("Starting", total=None)
        yield lambda step, done, total: bar.update(
            task, description=step, completed=done, total=total
        )
