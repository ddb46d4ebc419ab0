"""The settings of a fit: the caller's, over those of the model's [fit] table."""

import inspect
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from episim_jax.expressions.labels import name_of
from episim_jax.fitting.observations.likelihoods import Likelihood, likelihood_named
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, hint

DEFAULT_STARTS = 16
_MOST_STARTS = 100_000
_FITTING = (
    *("observe", "free", "likelihood", "starts", "origin", "bounds", "weights", "spread"),
    *("holdout", "optimizer", "iterations", "seed", "solver", "step", "rtol", "atol"),
)
# A model file spells these as the flags do.
_FLAG_NAMES = {"from": "start", "to": "end"}


class FitSettings(NamedTuple):
    """Settings as checked. `reading` goes to `read_cases`."""

    table: Any
    reading: dict[str, Any]
    observe: dict[str, str]
    free: tuple[str, ...]
    likelihood: Likelihood
    starts: int
    origin: Any
    own_origin: Any
    bounds: dict[str, Any]
    weights: dict[Any, Any]
    shared: bool
    holdout: int
    optimizer: Any
    iterations: int | None
    seed: int
    solving: dict[str, Any]


def request(
    model: Model, table: Any, given: dict[str, Any], reading: dict[str, Any]
) -> FitSettings:
    """The settings of a fit. Those that are None in `given` fall to the model's."""
    own = model.structure.settings("fit")
    file, data = own.pop("file", None), own.pop("data", None)
    if file is not None and data is not None:
        raise ModelError('[fit] has both "file" and [fit.data]. Keep one.', ("fit",))
    reading = {key: value for key, value in reading.items() if value is not None}
    reading = {_FLAG_NAMES.get(k, k): v for k, v in own.items() if k not in _FITTING} | reading
    _check_reading(reading, own)
    table = next((source for source in (table, file, data) if source is not None), None)
    if table is None:
        raise ModelError('there are no data to fit. Give a case file, or set "file" under [fit].')

    chosen = own | {key: value for key, value in given.items() if value is not None}
    observe, free = _observed(chosen.get("observe")), _free(chosen.get("free"))
    # The model's bounds and weights are for its own choice of values and columns.
    names = {name_of(label) for label in free}
    bounds = {k: v for k, v in _table(own, "bounds").items() if name_of(k) in names}
    weights = {k: v for k, v in _table(own, "weights").items() if k in observe}
    bounds = _table(own, "bounds") if given["free"] is None else bounds
    weights = _table(own, "weights") if given["observe"] is None else weights
    if (spread := chosen.get("spread", "separate")) not in ("separate", "shared"):
        raise ModelError(f'spread is "{spread}". {hint(spread, ("separate", "shared"))}')
    return FitSettings(
        table=table,
        reading=reading,
        observe=observe,
        free=free,
        likelihood=likelihood_named(chosen.get("likelihood", "normal")),
        starts=whole("starts", chosen.get("starts", DEFAULT_STARTS), 1, _MOST_STARTS),
        origin=given["origin"],
        own_origin=own.get("origin"),
        bounds=bounds | _table(given, "bounds"),
        weights=weights | _table(given, "weights"),
        shared=spread == "shared",
        holdout=whole("holdout", chosen.get("holdout", 0), 0),
        optimizer=_optimizer(chosen.get("optimizer", "auto")),
        iterations=whole("iterations", chosen["iterations"], 1) if "iterations" in chosen else None,
        seed=whole("seed", chosen.get("seed", 0), 0),
        solving={key: chosen.get(key) for key in ("solver", "step", "rtol", "atol")},
    )


def whole(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    """`value`, which must be a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, {least} or more, not {value!r:.60}.")
    if int(value) > most:
        raise ModelError(f"{name} is {value}, past the limit of {most:,}.")
    return int(value)


def check_level(level: Any) -> None:
    """Refuse what is not a probability."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level!r:.60}.")


def _check_reading(reading: Mapping[str, Any], own: Mapping[str, Any]) -> None:
    if not reading:
        return
    from episim_jax.formats.cases import read_cases

    arguments = inspect.signature(read_cases).parameters.values()
    known = [argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY]
    for key in reading:
        if key not in known:
            place, more = ("[fit]", ("file", *_FLAG_NAMES)) if key in own else ("fit", ())
            advice = hint(key, (*_FITTING, *more, *known))
            raise ModelError(f'{place} has no setting "{key}". {advice}', ("fit", key))


def _table(settings: Mapping[str, Any], key: str) -> dict[Any, Any]:
    entry = settings.get(key)
    if entry is not None and not isinstance(entry, Mapping):
        form = '{"beta": (0, 2)}' if key == "bounds" else '{"deaths": 2}'
        raise ModelError(f"{key} must be given by name, as in {form}, not {entry!r:.60}.")
    return dict(entry or {})


def _observed(entry: Any) -> dict[str, str]:
    if not isinstance(entry, Mapping) or not entry:
        raise ModelError(
            "a fit needs to know what each column measures. Give it as "
            '--observe "cases=incidence(infection)", or observe={"cases": "incidence(infection)"}.'
        )
    for column, text in entry.items():
        if not isinstance(text, str):
            raise ModelError(f'observe needs an expression in quotes for "{column}", such as "I".')
    return dict(entry)


def _free(entry: Any) -> tuple[str, ...]:
    if isinstance(entry, str):
        entry = [label for label in re.split(r",(?![^\[]*\])", entry) if label.strip()]
    labels = tuple(entry) if hasattr(entry, "__iter__") else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise ModelError(
            "a fit needs the names of the values to estimate. Give them as "
            '--free beta,gamma, or free=["beta", "gamma"].'
        )
    return tuple(label.strip() for label in labels)


def _optimizer(entry: Any) -> Any:
    if hasattr(entry, "init") and hasattr(entry, "update"):
        return entry
    names = ("auto", "lm", "lbfgs")
    if (name := str(entry).casefold().replace("-", "")) not in names:
        raise ModelError(
            f'"{entry!s:.60}" is not an optimizer. {hint(entry, names)} From Python an Optax '
            "optimiser serves too, as in optax.adam(0.05)."
        )
    return name
