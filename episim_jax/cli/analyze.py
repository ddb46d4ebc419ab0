"""`episim analyze`."""

import contextlib
import warnings
from typing import Annotated

import typer

import episim_jax as epi
from episim_jax.cli import options
from episim_jax.cli.analysis_tables import Content, Context, print_analysis
from episim_jax.cli.output import print_json
from episim_jax.support.errors import EpisimError, EpisimWarning, ModelError, warn

_ALONG = "NAME[=LOW:HIGH]"
# Past this many compartments the characteristic polynomial is computed only on request.
_MOST_TESTED = 30
_STABILITY = ("summary", "neutral", "critical_order", "blocks")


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
        typer.Option(help="The time after which the rates repeat, if it is not to be found."),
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
    from episim_jax.analysis.populations import check_infected
    from episim_jax.analysis.reproduction.period import checked_period, frozen_rates, period_of
    from episim_jax.analysis.threshold import search_span
    from episim_jax.outputs.plan import read_outputs
    from episim_jax.solvers.times import regular_times

    model = options.chosen_model(source, scenario, changes, infected)
    # Every flag is checked before the first thing is compiled.
    crossings = [_along(model, text, "--threshold") for text in threshold or ()]
    branching = bifurcation and _along(model, bifurcation, "--bifurcation")
    series = {text: bool(read_outputs(model.structure, (text,)).series) for text in of or ()}
    times = regular_times(model.structure, days)
    period = period_of(model) if period is None else checked_period(period)
    check_infected(model.structure)

    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as stack:
        warnings.simplefilter("always", EpisimWarning)
        if period is not None:
            stack.enter_context(frozen_rates())
        content, context = _reproduction(model, period)
        content |= _long_run(model, details)
        for name, span in crossings:
            found: Content = {
                "value": epi.threshold(model, name, span, period=context.period),
                "span": search_span(model, name, span),
            }
            content.setdefault("thresholds", {})[name] = found
        for text, over_time in series.items():
            indices = epi.sensitivity(model, text, times=times)
            found = {"time": times if over_time else None, "indices": indices}
            content.setdefault("sensitivity_of", {})[text] = found
        if effective:
            values = epi.effective_r(epi.simulate(model, times))
            content["effective_r"] = {"time": times, "values": values}
        if branching:
            content["bifurcation"] = _fields(epi.bifurcation(model, *branching))
        if lyapunov or function:
            content["lyapunov"] = _fields(epi.lyapunov(model, function))
        if closed_form:
            content["closed_forms"] = _closed_forms(model)
    content["warnings"] = list(dict.fromkeys(str(warning.message) for warning in caught))
    for message in content["warnings"]:
        warn(message)
    if as_json:
        print_json(content)
    else:
        print_analysis(model, content, context, details)


def _along(model: "epi.Model", text: str, flag: str) -> tuple[str, tuple[float, float] | None]:
    """A parameter's name, and the range given for it if any."""
    from episim_jax.analysis.threshold import search_span

    name, equals, ends = (part.strip() for part in text.partition("="))
    search_span(model, name)
    if not equals:
        return name, None
    try:
        return name, search_span(model, name, ends.split(":"))
    except ModelError:
        raise ModelError(
            f'{flag} takes NAME or NAME=LOW:HIGH with the lower number first, not "{text}".'
        ) from None


def _reproduction(model: "epi.Model", period: float | None) -> tuple[Content, Context]:
    """The reproduction numbers. One that the model lacks is None, with the reason as a warning."""
    from episim_jax.analysis.reproduction.numbers import growth_rate, initial_r

    content: Content = dict.fromkeys(
        ["r0", "periodic_r0", "initial_r", "next_generation", "sensitivity"]
    )
    context = Context(period)
    try:
        generation = epi.next_generation(model)
    except ModelError as error:
        context = context._replace(no_r0=error.cause)
        if period is None:
            warn(f"there is no R0: {error.cause}")
    else:
        content["r0"], content["sensitivity"] = generation.r0, epi.sensitivity(model)
        content["next_generation"] = _fields(generation, "compartments", "F", "V", "shares")
        context = context._replace(growth=growth_rate(model) if period is None else 0.0)
    if period is not None:
        try:
            content["periodic_r0"] = epi.r0(model, period=period)
        except EpisimError as error:
            warn(f"there is no periodic R0, and that of time 0 is no threshold: {error}")
    with contextlib.suppress(ModelError):
        content["initial_r"] = initial_r(model)
    return content, context


def _long_run(model: "epi.Model", details: bool) -> Content:
    tested = details or len(model.compartments) <= _MOST_TESTED
    try:
        points = epi.equilibria(model)
    except EpisimError as error:
        warn(f"no equilibria are listed: {error}")
        points = []
    return {
        "equilibria": [
            _fields(point, "kind", "state", "eigenvalues", "stable")
            | {"stability": _fields(epi.stability(model, point), *_STABILITY) if tested else None}
            for point in points
        ],
        "positivity": _fields(epi.positivity(model)),
        "population_bound": _fields(epi.population_bound(model)),
    }


def _closed_forms(model: "epi.Model") -> Content:
    forms = epi.closed_forms(model)
    r0 = None if forms.r0 is None else str(forms.r0)
    return {"r0": r0, "text": forms.text(), "latex": forms.latex(), "reason": forms.reason}


def _fields(result: object, *names: str) -> Content:
    """These fields of a result, or all that are public. Results within a list become fields too."""
    found = {name: getattr(result, name) for name in names or _public_fields(result)}
    for name, value in found.items():
        if isinstance(value, tuple | list):
            found[name] = [_fields(x) if _public_fields(x) else x for x in value]
    return found


def _public_fields(result: object) -> list[str]:
    names = getattr(result, "_fields", None) or getattr(result, "__dataclass_fields__", ())
    return [name for name in names if not name.startswith("_")]
