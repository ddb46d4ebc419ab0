"""How far each parameter moves R0, and the value of each that ends the epidemic."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from episim_jax.analysis.equilibria.bifurcation import bifurcation
from episim_jax.analysis.equilibria.points import equilibria
from episim_jax.analysis.invariance.region import positivity
from episim_jax.analysis.reproduction.numbers import r0, reproduction
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.analysis.reproduction.periodic import periodic_reproduction
from episim_jax.analysis.sensitivity import sensitivity
from episim_jax.analysis.threshold import search_span, threshold
from episim_jax.model.changes import changed
from episim_jax.model.model import Model
from episim_jax.support.errors import EpisimError, EpisimWarning, ModelError

MOST_THRESHOLDS = 30
# An index below this is rounding error.
_NEGLIGIBLE = 1e-9
_JUST_PAST = 1e-3
_FARTHEST_FOLD = 1e3


@dataclass(frozen=True)
class Lever:
    """A parameter, its sensitivity index, and the value at which it alone makes R0 equal 1.

    A list, a matrix or a table moves as a `whole`: its `value` is then the factor 1. With a
    `period`, R0 is that over the period.
    """

    name: str
    index: float
    value: float
    threshold: float | None
    whole: bool
    period: float | None

    def set(self, model: Model, value: float) -> Model:
        """The model with this lever moved to `value`."""
        scale = np.asarray(model.parameters[self.name]) if self.whole else 1.0
        return changed(model, {self.name: value * scale})


def levers(model: Model, period: float | None) -> list[Lever]:
    """Each parameter as a lever, by falling size of its index."""
    indices = sensitivity(model, partial(r0, period=period)) if period else sensitivity(model)
    totals = {
        name: float(np.asarray(index).sum())
        for name, index in indices.items()
        if not (period and _sets_period(model, name))
    }
    if not totals:
        raise ModelError("the model has no parameters. Give its numbers names under [parameters].")
    if np.isnan([*totals.values()]).all():
        raise ModelError("R0 has no sensitivity indices here: it is 0, or two strains tie for it.")
    found: list[Lever] = []
    for name in sorted(totals, key=lambda name: -round(np.nan_to_num(abs(totals[name])), 9)):
        value = np.asarray(model.parameters[name])
        index = totals[name] if abs(totals[name]) > _NEGLIGIBLE else 0.0
        lever = Lever(
            name, index, 1.0 if value.ndim else float(value), None, bool(value.ndim), period
        )
        # A parameter at 0 has an index of 0 and may still matter.
        if len(found) < MOST_THRESHOLDS and (index or not lever.value):
            critical = (
                _critical_factor(model, lever)
                if lever.whole
                else threshold(model, name, period=period)
            )
            lever = replace(lever, threshold=None if critical is None else float(critical))
        found.append(lever)
    return found


def _sets_period(model: Model, name: str) -> bool:
    """R0 over a fixed period means nothing once the rates have another, so this is no lever."""
    nudged = changed(model, {name: np.asarray(model.parameters[name]) * (1 - _JUST_PAST)})
    return period_of(nudged) != period_of(model)


def r0_with(model: Model, *moves: tuple[Lever, float]) -> float:
    """R0 with levers moved, or NaN where there is none."""
    period = None
    for lever, value in moves:
        model, period = lever.set(model, value), lever.period
    found = reproduction(model) if period is None else periodic_reproduction(model, period)
    return float(found.value)


def reach(model: Model, lever: Lever) -> tuple[float, float]:
    """The values of a lever that the parameter's bounds allow."""
    if not lever.whole:
        return search_span(model, lever.name)
    low, high = model.structure.note(lever.name).bounds or (0.0, np.inf)
    values = np.asarray(model.parameters[lever.name])
    values = values[values > 0]
    return (max(low, 0.0) / values.min(), high / values.max()) if values.size else (0.0, np.inf)


def _critical_factor(model: Model, lever: Lever) -> float | None:
    def excess(factor: float) -> float:
        return r0_with(model, (lever, factor)) - 1

    direction = -np.sign(excess(1.0) * lever.index)
    factors = np.clip(10 ** (direction * np.arange(0, 6, 0.1)), *reach(model, lever))
    for (near, before), (far, after) in pairwise((x, excess(x)) for x in factors):
        if before * after < 0:
            root = brentq(excess, near, far, xtol=1e-14)
            # A share that is raised past 1 can make a flow run backwards.
            return root if root < 1 or positivity(lever.set(model, root)).holds else None
    return None


def ending(model: Model, lever: Lever) -> float | None:
    """The value just past which R0 is below 1 and no endemic equilibrium is found.

    That is the threshold of R0, unless the bifurcation there is backward: then it is a fold.
    """
    spreads = r0_with(model) > 1
    if spreads and lever.threshold is None:
        return None
    start = lever.threshold if spreads and lever.threshold is not None else lever.value
    side = float(np.sign(start - lever.value) if spreads else -np.sign(lever.index * lever.value))
    with _quietly():
        if _endemic_past(model, lever, start, side) is False:
            return start
        folds = [] if lever.whole else _folds(model, lever, start, side)
        return next((x for x in folds if _endemic_past(model, lever, x, side) is False), None)
    return None


def outlasts(model: Model, lever: Lever) -> bool:
    """Whether an endemic equilibrium is found where the lever has just brought R0 below 1."""
    with _quietly():
        if lever.threshold is not None:
            side = float(np.sign(lever.threshold - lever.value))
            return bool(_endemic_past(model, lever, lever.threshold, side))
    return False


@contextmanager
def _quietly() -> Iterator[None]:
    """Drop the warnings and failures of trial values, which are not those of the report."""
    with warnings.catch_warnings(action="ignore", category=EpisimWarning), suppress(EpisimError):
        yield


def _endemic_past(model: Model, lever: Lever, value: float, side: float) -> bool | None:
    """Whether an endemic equilibrium is found just past `value`; None if a few cases spread."""
    past = value + side * _JUST_PAST * (abs(value) or abs(lever.value))
    past = float(np.clip(past, *reach(model, lever)))
    if not r0_with(model, (lever, past)) < 1:
        return None
    points = equilibria(lever.set(model, past))
    # An R0 that leaves out a route of transmission can be below 1 while cases still multiply.
    if any(point.kind == "disease-free" and not point.stable for point in points):
        return None
    return any(point.kind == "endemic" for point in points)


def _folds(model: Model, lever: Lever, start: float, side: float) -> list[float]:
    far = start * _FARTHEST_FOLD ** (side * np.sign(start))
    span = np.clip(sorted([start - side * 0.1 * abs(start), far]), *reach(model, lever))
    points = bifurcation(model, lever.name, span.tolist()).points
    folds = (p.value for p in points if p.kind == "fold" and side * (p.value - start) > 0)
    return sorted(folds, key=lambda value: abs(value - start))
