"""`episim analyze`."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episim_jax.cli import options
from episim_jax.cli.analysis_tables import print_analysis
from episim_jax.cli.output import print_json
from episim_jax.support.errors import EpisimWarning, ModelError, warn

if TYPE_CHECKING:
    from episim_jax.model.model import Model

_ALONG = "NAME[=LOW:HIGH]"
# Past this many compartments the characteristic polynomial is computed only on request.
_MOST_TESTED = 30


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
    import episim_jax as epi
    from episim_jax.outputs.plan import read_outputs
    from episim_jax.solvers.times import regular_times

    model = options.chosen_model(source, scenario, changes, infected)
    # Every flag is checked before the first thing is compiled.
    crossings = [_along(model, text, "--threshold") for text in threshold or ()]
    branching = bifurcation and _along(model, bifurcation, "--bifurcation")
    series = {text: bool(read_outputs(model.structure, (text,)).series) for text in of or ()}
    times = regular_times(model.structure, days)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EpisimWarning)
        content = _basics(model, details)
        if crossings:
            content["thresholds"] = {name: _threshold(model, name, at) for name, at in crossings}
        if series:
            content["sensitivity_of"] = {
                text: {
                    "time": times if over_time else None,
                    "indices": epi.sensitivity(model, text, times=times),
                }
                for text, over_time in series.items()
            }
        if effective:
            values = epi.effective_r(epi.simulate(model, times))
            content["effective_r"] = {"time": times, "values": values}
        if branching:
            content["bifurcation"] = _plain(epi.bifurcation(model, *branching))
        if lyapunov or function:
            content["lyapunov"] = _plain(epi.lyapunov(model, function))
        if closed_form:
            content["closed_forms"] = _closed_forms(model)
    content["warnings"] = list(dict.fromkeys(str(warning.message) for warning in caught))
    for message in content["warnings"]:
        warn(message)
    if as_json:
        print_json(content)
    else:
        print_analysis(model, content, details)


def _along(model: "Model", text: str, flag: str) -> tuple[str, tuple[float, float] | None]:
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


def _basics(model: "Model", details: bool) -> dict[str, Any]:
    import episim_jax as epi

    generation = epi.next_generation(model)
    tested = details or len(model.compartments) <= _MOST_TESTED
    return {
        "r0": generation.r0,
        "next_generation": {
            key: getattr(generation, key) for key in ("compartments", "F", "V", "shares")
        },
        "sensitivity": epi.sensitivity(model),
        "equilibria": [
            {key: getattr(point, key) for key in ("kind", "state", "eigenvalues", "stable")}
            | {"stability": _stability(model, point) if tested else None}
            for point in epi.equilibria(model)
        ],
        "positivity": _plain(epi.positivity(model)),
        "population_bound": _plain(epi.population_bound(model)),
    }


def _stability(model: "Model", point: Any) -> dict[str, Any]:
    from episim_jax.analysis.equilibria.stability import stability

    found = _plain(stability(model, point))
    return {key: found[key] for key in ("summary", "neutral", "critical_order", "blocks")}


def _threshold(model: "Model", name: str, span: Any) -> dict[str, Any]:
    from episim_jax.analysis.threshold import search_span, threshold

    return {"value": threshold(model, name, span), "span": search_span(model, name, span)}


def _closed_forms(model: "Model") -> dict[str, Any]:
    from episim_jax.analysis.symbolic.closed_forms import closed_forms

    forms = closed_forms(model)
    r0 = None if forms.r0 is None else str(forms.r0)
    return {"r0": r0, "text": forms.text(), "latex": forms.latex(), "reason": forms.reason}


def _plain(value: Any) -> Any:
    """A result as nested dictionaries and lists."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    elif isinstance(value, tuple | list):
        names = getattr(value, "_fields", [])
        if not names:
            return [_plain(item) for item in value]
    else:
        return value
    return {name: _plain(getattr(value, name)) for name in names if not name.startswith("_")}
