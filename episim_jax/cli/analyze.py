"""`episim analyze`."""

from typing import Annotated

import typer

from episim_jax.cli import options
from episim_jax.cli.output import print_json

_ALONG = "NAME[=LOW:HIGH]"


def command(
    source: options.ModelName,
    scenario: options.Scenario = None,
    changes: options.Changes = None,
    infected: options.Infected = None,
    details: Annotated[
        bool,
        typer.Option("--details", help="Print F, V, the Hurwitz tests and all of long tables."),
    ] = False,
    threshold: Annotated[
        list[str] | None,
        typer.Option(metavar=_ALONG, help="The value at which R0 crosses 1. Repeatable."),
    ] = None,
    of: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OUTPUT", help='Sensitivity of "endemic(I)", "peak(I)", "I"... Repeatable.'
        ),
    ] = None,
    effective: Annotated[
        bool, typer.Option("--effective", help="The effective reproduction number along a run.")
    ] = False,
    days: options.Days = None,
    period: Annotated[
        float | None,
        typer.Option(
            help="The time after which the rates repeat, such as 365. Default: found from them."
        ),
    ] = None,
    bifurcation: Annotated[
        str | None, typer.Option(metavar=_ALONG, help="Follow the equilibria along a parameter.")
    ] = None,
    lyapunov: Annotated[
        bool, typer.Option("--lyapunov", help="Test a Lyapunov function over sampled states.")
    ] = False,
    function: Annotated[
        str | None,
        typer.Option(
            "--lyapunov-function",
            metavar="FUNCTION",
            help="The one to test: linear, goh-volterra or an expression.",
        ),
    ] = None,
    closed_form: Annotated[
        bool,
        typer.Option("--closed-form", help="Formulas for the disease-free state, F, V and R0."),
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Find R0, its sensitivities, the equilibria and their stability."""
    from episim_jax.cli.analysis_content import analysis
    from episim_jax.cli.analysis_tables import print_analysis

    model = options.chosen_model(source, scenario, changes, infected)
    content, context = analysis(
        model,
        details=details,
        thresholds=threshold or (),
        outputs=of or (),
        effective=effective,
        days=days,
        period=period,
        branches=bifurcation,
        tests_lyapunov=lyapunov or bool(function),
        function=function,
        closed_form=closed_form,
    )
    if as_json:
        print_json(content)
    else:
        print_analysis(model, content, context, details)
