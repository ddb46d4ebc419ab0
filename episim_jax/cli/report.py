"""`episim report`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from episim_jax.cli import options
from episim_jax.cli.output import note, print_json, print_paragraph
from episim_jax.support.progress import named_steps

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
    period: options.Period = None,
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
    with named_steps() as show:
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
            period=period,
        )
    for warning in written.warnings:
        note(f"warning: {warning}")
    if as_json:
        paths = {"path": str(written.path.resolve()), "files": [str(p) for p in written.files]}
        print_json(asdict(written) | paths)
        return
    print_paragraph((model.name or source) + f", scenario {scenario}" * bool(scenario))
    print_paragraph(*written.findings, bullet="- ")
    if files is not None:
        print(f"{len(written.files)} tables and figures are in {files.resolve()}")
    print(f"The report is in {written.path.resolve()}")
