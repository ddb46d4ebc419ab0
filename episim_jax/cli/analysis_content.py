"""What `episim analyze` computes: the content of its JSON."""

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from episim_jax.analysis.equilibria.points import Equilibrium, equilibria
from episim_jax.analysis.equilibria.stability import stability
from episim_jax.analysis.invariance.region import population_bound, positivity
from episim_jax.analysis.populations import check_infected
from episim_jax.analysis.reproduction.numbers import (
    effective_r,
    growth_rate,
    initial_r,
    next_generation,
    r0,
)
from episim_jax.analysis.reproduction.period import (
    checked_period,
    frozen_rates,
    given_period,
    period_of,
)
from episim_jax.analysis.sensitivity import sensitivity
from episim_jax.analysis.threshold import search_span, threshold
from episim_jax.model.model import Model
from episim_jax.outputs.reading import read_outputs
from episim_jax.solvers.simulate import simulate
from episim_jax.solvers.times import regular_times
from episim_jax.support.errors import EpisimError, EpisimWarning, ModelError, warn

# The command's JSON, or a part of it.
Content = dict[str, Any]

# Past this many compartments the characteristic polynomial is computed only on request.
_MOST_TESTED = 30
_STABILITY = ("summary", "neutral", "critical_order", "blocks")


class Context(NamedTuple):
    """What the sentences need beside the JSON.

    `no_r0` says why there is no R0, and `withheld` whether some equilibria are not listed.
    """

    period: float | None
    growth: float = 0.0
    no_r0: str = ""
    withheld: bool = False


def analysis(
    model: Model,
    *,
    details: bool,
    thresholds: Sequence[str],
    outputs: Sequence[str],
    effective: bool,
    days: float | None,
    period: float | None,
    branches: str | None,
    tests_lyapunov: bool,
    function: str | None,
    closed_form: bool,
) -> tuple[Content, Context]:
    """All that the flags ask for. Each is checked before the first thing is compiled."""
    crossings = [_along(model, text, "--threshold") for text in thresholds]
    branching = branches and _along(model, branches, "--bifurcation")
    series = {text: bool(read_outputs(model.structure, (text,)).series) for text in outputs}
    times = regular_times(model.structure, days)
    given = None if period is None else checked_period(period)
    period = given or period_of(model)
    check_infected(model.structure)

    seasons = contextlib.nullcontext() if period is None else frozen_rates()
    with warnings.catch_warnings(record=True) as caught, seasons:
        warnings.simplefilter("always", EpisimWarning)
        content, context = _numbers(model, period)
        with given_period(given):
            points, withheld = _equilibria(model)
            content |= _long_run(model, points, details)
        context = context._replace(withheld=withheld)
        for name, span in crossings:
            found: Content = {
                "value": threshold(model, name, span, period=period),
                "span": search_span(model, name, span),
            }
            content.setdefault("thresholds", {})[name] = found
        for text, over_time in series.items():
            indices = sensitivity(model, text, times=times)
            found = {"time": times if over_time else None, "indices": indices}
            content.setdefault("sensitivity_of", {})[text] = found
        if effective:
            values = effective_r(simulate(model, times))
            content["effective_r"] = {"time": times, "values": values}
        if branching:
            from episim_jax.analysis.equilibria.bifurcation import bifurcation

            content["bifurcation"] = _fields(bifurcation(model, *branching))
        if tests_lyapunov:
            from episim_jax.analysis.invariance.lyapunov import lyapunov

            content["lyapunov"] = _fields(lyapunov(model, function))
        if closed_form:
            content["closed_forms"] = _closed_forms(model)
    content["warnings"] = list(dict.fromkeys(str(warning.message) for warning in caught))
    for message in content["warnings"]:
        warn(message)
    if context.no_r0:
        content["warnings"].append(f"there is no R0{' at time 0' * bool(period)}: {context.no_r0}")
    return content, context


def _along(model: Model, text: str, flag: str) -> tuple[str, tuple[float, float] | None]:
    """A parameter's name, and the range given for it if any."""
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


def _numbers(model: Model, period: float | None) -> tuple[Content, Context]:
    """The reproduction numbers. One that the model lacks is None."""
    content: Content = dict.fromkeys(
        ["r0", "periodic_r0", "initial_r", "next_generation", "sensitivity"]
    )
    context = Context(period)
    try:
        generation = next_generation(model)
    except ModelError as error:
        context = context._replace(no_r0=error.cause)
    else:
        content["r0"], content["sensitivity"] = generation.r0, sensitivity(model)
        content["next_generation"] = _fields(generation, "compartments", "F", "V", "shares")
        context = context._replace(growth=growth_rate(model) if period is None else 0.0)
    if period is not None:
        try:
            content["periodic_r0"] = r0(model, period=period)
        except EpisimError as error:
            warn(f"there is no periodic R0, and that of time 0 is no threshold: {error}")
    with contextlib.suppress(ModelError):
        content["initial_r"] = initial_r(model)
    return content, context


def _equilibria(model: Model) -> tuple[list[Equilibrium], bool]:
    """The equilibria, and whether any are withheld, with the reason as a warning."""
    try:
        points = equilibria(model)
    except EpisimError as error:
        warn(f"no equilibria are listed: {error}")
        return [], True
    return points, bool(points.withheld)


def _long_run(model: Model, points: list[Equilibrium], details: bool) -> Content:
    tested = details or len(model.compartments) <= _MOST_TESTED
    return {
        "equilibria": [
            _fields(point, "kind", "state", "eigenvalues", "stable")
            | {"stability": _fields(stability(model, point), *_STABILITY) if tested else None}
            for point in points
        ],
        "positivity": _fields(positivity(model)),
        "population_bound": _fields(population_bound(model)),
    }


def _closed_forms(model: Model) -> Content:
    from episim_jax.analysis.symbolic.closed_forms import closed_forms

    forms = closed_forms(model)
    formula = None if forms.r0 is None else str(forms.r0)
    return {"r0": formula, "text": forms.text(), "latex": forms.latex(), "reason": forms.reason}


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
