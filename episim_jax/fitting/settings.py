"""The settings of a fit: the caller's, over those of the model's [fit] table."""

import inspect
import numbers
import re
from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from episim_jax.expressions.labels import name_of
from episim_jax.fitting.observations.likelihoods import Likelihood, likelihood_named
from episim_jax.fitting.observations.tables import CaseTable
from episim_jax.formats.cases import read_cases
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, hint

if TYPE_CHECKING:
    import optax

Optimizer: TypeAlias = "str | optax.GradientTransformation"

_DEFAULT_STARTS = 16
_MOST_STARTS = 100_000
_READING = inspect.getfullargspec(read_cases).kwonlyargs
# A model file spells these as the flags do.
_FLAG_NAMES = {"from": "start", "to": "end"}


class FitSettings(NamedTuple):
    """Checked settings. `reading` goes to `read_cases`, and `solving` to `checked_options`."""

    table: CaseTable
    reading: dict[str, object]
    observe: dict[str, str]
    free: tuple[str, ...]
    likelihood: Likelihood
    starts: int
    origin: object
    model_origin: object
    bounds: dict[str, object]
    weights: dict[str, object]
    shared: bool
    batched: bool
    holdout: int
    optimizer: Optimizer
    iterations: int | None
    seed: int
    solving: dict[str, Any]


def checked_settings(
    model: Model, table: CaseTable | None, given: dict[str, Any], reading: dict[str, object]
) -> FitSettings:
    """The settings of a fit. Those that are None in `given` fall to the model's."""
    stored = model.structure.settings("fit")
    file, data = stored.pop("file", None), stored.pop("data", None)
    if file is not None and data is not None:
        raise ModelError('[fit] has both "file" and [fit.data]. Keep one.', ("fit",))
    reading = {key: value for key, value in reading.items() if value is not None}
    reading = {_FLAG_NAMES.get(k, k): v for k, v in stored.items() if k not in given} | reading
    _check_reading(reading, stored, given)
    table = next((source for source in (table, file, data) if source is not None), None)
    if table is None:
        raise ModelError('there are no data to fit. Give a case file, or set "file" under [fit].')

    chosen = stored | {key: value for key, value in given.items() if value is not None}
    observe, free = _observed(chosen.get("observe")), _free(chosen.get("free"))
    # The model's bounds and weights are for its own choice of values and columns.
    names = {name_of(label) for label in free}
    bounds = {k: v for k, v in _table(stored, "bounds").items() if name_of(k) in names}
    weights = {k: v for k, v in _table(stored, "weights").items() if k in observe}
    bounds = _table(stored, "bounds") if given["free"] is None else bounds
    weights = _table(stored, "weights") if given["observe"] is None else weights
    if (spread := chosen.get("spread", "separate")) not in ("separate", "shared"):
        raise ModelError(f'spread is "{spread}". {hint(spread, ("separate", "shared"))}')
    if not isinstance(batched := chosen.get("batched", False), bool):
        raise ModelError(f"batched must be true or false, not {batched!r:.60}.")
    return FitSettings(
        table=table,
        reading=reading,
        observe=observe,
        free=free,
        likelihood=likelihood_named(chosen.get("likelihood", "normal")),
        starts=whole("starts", chosen.get("starts", _DEFAULT_STARTS), 1, _MOST_STARTS),
        origin=given["origin"],
        model_origin=stored.get("origin"),
        bounds=bounds | _table(given, "bounds"),
        weights=weights | _table(given, "weights"),
        shared=spread == "shared",
        batched=batched,
        holdout=whole("holdout", chosen.get("holdout", 0), 0),
        optimizer=_optimizer(chosen.get("optimizer", "auto")),
        iterations=whole("iterations", chosen["iterations"], 1) if "iterations" in chosen else None,
        seed=whole("seed", chosen.get("seed", 0), 0),
        solving={key: chosen.get(key) for key in ("solver", "step", "rtol", "atol")},
    )


def whole(name: str, value: object, least: int, most: int = 2**31 - 1) -> int:
    """`value`, which must be a whole number in this range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, {least} or more, not {value!r:.60}.")
    if int(value) > most:
        raise ModelError(f"{name} is {value}, past the limit of {most:,}.")
    return int(value)


def check_level(level: object) -> None:
    """Refuse what is not a probability."""
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ModelError(f"level must lie between 0 and 1, as 0.95 does, not {level!r:.60}.")


def _check_reading(reading: Iterable[str], stored: Container[str], others: Iterable[str]) -> None:
    for key in reading:
        if key not in _READING:
            place, more = ("[fit]", ("file", *_FLAG_NAMES)) if key in stored else ("fit", ())
            advice = hint(key, (*others, *more, *_READING))
            raise ModelError(f'{place} has no setting "{key}". {advice}', ("fit", key))


def _table(settings: Mapping[str, object], key: str) -> dict[str, object]:
    entry = settings.get(key)
    if entry is not None and not isinstance(entry, Mapping):
        form = '{"beta": (0, 2)}' if key == "bounds" else '{"deaths": 2}'
        raise ModelError(f"{key} must be given by name, as in {form}, not {entry!r:.60}.")
    return dict(entry or {})


def _observed(entry: object) -> dict[str, str]:
    if not isinstance(entry, Mapping) or not entry:
        raise ModelError(
            "a fit needs to know what each column measures. Give it as "
            '--observe "cases=incidence(infection)", or observe={"cases": "incidence(infection)"}.'
        )
    for column, text in entry.items():
        if not isinstance(text, str):
            raise ModelError(f'observe needs an expression in quotes for "{column}", such as "I".')
    return dict(entry)


def _free(entry: object) -> tuple[str, ...]:
    if isinstance(entry, str):
        entry = [label for label in re.split(r",(?![^\[]*\])", entry) if label.strip()]
    labels = tuple(entry) if hasattr(entry, "__iter__") else ()
    if not labels or not all(isinstance(label, str) for label in labels):
        raise ModelError(
            "a fit needs the names of the values to estimate. Give them as "
            '--free beta,gamma, or free=["beta", "gamma"].'
        )
    return tuple(label.strip() for label in labels)


def _optimizer(entry: object) -> Optimizer:
    if hasattr(entry, "init") and hasattr(entry, "update"):
        return entry
    names = ("auto", "lm", "lbfgs")
    if (name := str(entry).casefold().replace("-", "")) not in names:
        raise ModelError(
            f'"{entry!s:.60}" is not an optimizer. {hint(entry, names)} From Python an Optax '
            "optimiser serves too, as in optax.adam(0.05)."
        )
    return name
