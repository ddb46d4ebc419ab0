"""The period of the rates that R0 depends on, read off their expressions."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Iterator, Sequence
from numbers import Real
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from episim_jax.analysis.events import bearing, event_names, pulses
from episim_jax.analysis.populations import populations, susceptible
from episim_jax.analysis.reproduction.demography import demography
from episim_jax.analysis.reproduction.growth import generic_dynamics
from episim_jax.expressions.tree import (
    ROUNDINGS,
    Apply,
    Element,
    Expression,
    Name,
    PythonCall,
    Time,
    children,
)
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.events import Event
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.model.structure import Structure
from episim_jax.model.terms import transfers
from episim_jax.support.errors import ModelError, warn

_TURNS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi}
# The common period of several cycles is sought within this many of the longest.
_MOST_TURNS = 64
# A Python rate does not show its period, so these and the model's parameters are tried.
_USUAL_PERIODS = (1.0, 7.0, 12.0, 52.0, 360.0, 364.0, 365.0, 365.25, 366.0)
_PHASES = (0.013, 0.237, 0.419, 0.661, 0.883)
_frozen = contextvars.ContextVar("frozen", default=False)
_given = contextvars.ContextVar[float | None]("given", default=None)


class _Course(NamedTuple):
    """An expression over time: `slope * t`, plus cycles of these periods, plus any other change."""

    slope: np.ndarray = np.zeros(())
    periods: frozenset[float] = frozenset()
    irregular: bool = False


def period_of(model: Model) -> float | None:
    """The period of the rates and events that R0 depends on, or None if nothing repeats."""
    course = _course_of(model)
    if _given.get() and (course.irregular or course.periods):
        return _given.get()
    if course.irregular or not course.periods:
        return None
    multiples = (turns * max(course.periods) for turns in range(1, _MOST_TURNS + 1))
    return next((x for x in multiples if all(_divides(p, x) for p in course.periods)), None)


def checked_period(period: object) -> float:
    """A period that a user gave, as a number."""
    value = (
        period.item() if isinstance(period, np.ndarray | jax.Array) and not period.ndim else period
    )
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ModelError(f"period must be a positive number, such as 365, not {period!r:.60}.")
    return float(value)


@contextlib.contextmanager
def frozen_rates() -> Iterator[None]:
    """Silence `warn_of_seasons`, for a caller that gives the periodic number too."""
    token = _frozen.set(True)
    try:
        yield
    finally:
        _frozen.reset(token)


@contextlib.contextmanager
def given_period(period: float | None) -> Iterator[None]:
    """Make this the `period_of` any model whose rates change, as a user has said that it is."""
    token = _given.set(period)
    try:
        yield
    finally:
        _given.reset(token)


def warn_of_lone_events(structure: Structure) -> None:
    """Say which events the periodic R0 does not take as they are."""
    if lone := [event for event in bearing(structure) if event not in pulses(structure)]:
        warn(
            f'the periodic R0 counts only events with "every", and leaves out {event_names(lone)}.'
        )
    if ending := [event for event in pulses(structure) if event.until]:
        warn(f'the periodic R0 takes {event_names(ending)} to go on for ever, despite "until".')


def warn_of_seasons(model: Model) -> None:
    """Say that the R0 of time 0 is no threshold, if a rate that it depends on is periodic."""
    if _frozen.get() or not _course_of(model).periods:
        return
    if is_traced(_known(model)):
        remedy = "Give r0 the period, as in period=365"
    elif (period := period_of(model)) is None:
        remedy = "The rates do not repeat as a whole. If their first period stands for all, give it"
        remedy += " as period= (--period)"
    else:
        remedy = f"Give r0 or threshold period={period:.10g}"
    cause = "a rate is periodic"
    if events := _threshold_pulses(model.structure):
        cause = f"{event_names(events)} will come again and again"
    warn(
        f"{cause}, so the R0 of time 0 does not tell whether infection persists. "
        f"{remedy}, for the number that does."
    )


def warn_of_other_period(model: Model, period: float) -> None:
    """Say so if the rates repeat, but not after the period that was given."""
    model = _known(model)
    if is_traced(model):
        return
    for event, gap in _gaps(Dynamics(model, np)) if model.structure.events else ():
        if not _divides(gap, period):
            warn(
                f'the event "{event.name}" repeats after {gap:.10g}, which does not divide '
                f"{period:.10g}. This R0 is that of a model that starts again at {period:.10g}."
            )
            return
    if (found := period_of(model)) is None or _divides(found, period):
        return
    if not _repeats(Dynamics(model, np), _threshold_rates(model.structure), period):
        warn(
            f"the rates repeat after {found:.10g}, and not after {period:.10g}. This R0 is that of "
            f"a model whose rates start again at {period:.10g}."
        )


@functools.lru_cache(maxsize=64)
def resident_rates(structure: Structure) -> tuple[Expression, ...]:
    """The rates that move anyone without infection. Waning from an empty R does not."""
    flows, sources = demography(structure).flows, {*susceptible(structure)}
    groups = ({*group} for group in populations(structure))
    occupied: set[str | None] = {None, *(x for group in groups for x in group & sources or group)}
    while arrived := {flow.target for flow in flows if flow.source in occupied} - occupied:
        occupied |= arrived
    free = {*demography(structure).free}
    occupied |= free if pulses(structure) else set()
    return tuple(f.rate for f in flows if f.source in occupied and {f.source, f.target} & free)


def _threshold_rates(structure: Structure) -> list[Expression]:
    infected = {*structure.infected}
    of_cases = [f.rate for f in transfers(structure) if {f.source, f.target} & infected]
    return [*of_cases, *resident_rates(structure)]


def _threshold_pulses(structure: Structure) -> list[Event]:
    """The pulses that set a compartment, or a parameter that matters to a few cases."""
    values = [value for event in pulses(structure) for _, value in event.assignments]
    read = structure.needed([*_threshold_rates(structure), *values]) | {*structure.compartments}
    return [event for event in pulses(structure) if read & dict(event.assignments).keys()]


def _gaps(dynamics: Dynamics) -> list[tuple[Event, float]]:
    """Each such pulse with the time after which it repeats."""
    gaps = (
        (e, float(dynamics.constants(e.every)))
        for e in _threshold_pulses(dynamics.structure)
        if e.every
    )
    return [(event, gap) for event, gap in gaps if 0 < gap < math.inf]


def _known(model: Model) -> Model:
    return jax.lax.stop_gradient(model) if is_traced(model) else model


def _divides(period: float, whole: float) -> bool:
    return math.isclose(round(whole / period) * period, whole, rel_tol=1e-6)


def _course_of(model: Model) -> _Course:
    """All the rates that R0 depends on, taken together. Unknown values count as arbitrary ones."""
    structure = model.structure
    if not (structure.infected and (structure.depends_on_time or pulses(structure))):
        return _Course()
    with np.errstate(all="ignore"):
        model = _known(model)
        dynamics = generic_dynamics(structure) if is_traced(model) else Dynamics(model, np)
        if dynamics is None:
            return _Course()
        reader = _CourseReader(dynamics)
        nodes = [*_threshold_rates(structure)]
        nodes += [value for event in _threshold_pulses(structure) for _, value in event.assignments]
        beats = (
            _Course(periods=frozenset({gap}), irregular=bool(e.until)) for e, gap in _gaps(dynamics)
        )
        return _mixed([*map(reader, nodes), *beats])


def _mixed(parts: Sequence[_Course]) -> _Course:
    """Any function of these. A steady rise is then a change that never repeats."""
    level = [part for part in parts if not part.slope.any()]
    irregular = len(level) < len(parts) or any(part.irregular for part in parts)
    return _Course(periods=frozenset().union(*(x.periods for x in level)), irregular=irregular)


def _with_cycle(inner: _Course, turn: ArrayLike) -> _Course:
    """A function of `inner` that repeats each time that it has risen by `turn`."""
    periods = np.ravel(np.abs(np.divide(turn, inner.slope)))
    rounded = {float(f"{period:.13g}") for period in periods if 0 < period < math.inf}
    return _Course(periods=inner.periods | rounded, irregular=inner.irregular)


def _folds(op: str, exponent: np.ndarray | None, wave: Apply) -> bool:
    """Whether this is the size or an even power of a sine, which halves its period."""
    is_even = op == "**" and exponent is not None and not np.any(exponent % 2)
    return wave.op in ("sin", "cos") and (op == "abs" or is_even)


class _CourseReader:
    """Gives the course of an expression in time, with the state standing still."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.structure = dynamics, dynamics.structure
        tables = self.structure.table_of
        self.named = {x: _Course(irregular=bool(np.ptp(dynamics.values[x]))) for x in tables}
        for name, node in self.structure.derived:
            self.named[name] = self(node)

    def __call__(self, node: Expression) -> _Course:
        if isinstance(node, Time):
            return _Course(np.ones(()))
        if isinstance(node, Name | Element):
            return self.named.get(node.name, _Course())
        parts = [self(child) for child in children(node)]
        if not any(part.slope.any() or part.periods or part.irregular for part in parts):
            return _Course()
        if isinstance(node, PythonCall) and any(part.slope.any() for part in parts):
            return self._tried(node)
        return self._applied(node, parts) if isinstance(node, Apply) else _mixed(parts)

    def _applied(self, node: Apply, parts: list[_Course]) -> _Course:
        constant = self.dynamics.constants
        fixed = [None if self.structure.varies(x) else np.asarray(constant(x)) for x in node.args]
        first, last = parts[0], parts[-1]
        match node.op, fixed:
            case "+", _:
                slopes = np.array(np.broadcast_arrays(*(part.slope for part in parts)))
                slope = slopes.sum(0) * (abs(slopes.sum(0)) > 1e-6 * abs(slopes).sum(0))
                periods = frozenset[float]().union(*(part.periods for part in parts))
                return _Course(slope, periods, any(part.irregular for part in parts))
            case "neg", _:
                return first._replace(slope=-first.slope)
            case _ if node.regrouping:
                slope = node.regrouping(np, first.slope) if first.slope.any() else np.zeros(())
                return first._replace(slope=np.asarray(slope))
            case "*", [factor, None] | [None, factor] if factor is not None:
                other = first if fixed[0] is None else last
                return other._replace(slope=other.slope * factor) if factor.any() else _Course()
            case "/", [None, divisor] if divisor is not None:
                return first._replace(slope=first.slope / divisor)
            case "%", [None, modulus] if modulus is not None:
                return _with_cycle(first, modulus)
            case "if", [test, _, _] if test is not None and not test.ndim:
                return parts[1] if test else last
            case op, _ if isinstance(wave := node.args[0], Apply) and _folds(op, fixed[-1], wave):
                return _with_cycle(self(wave.args[0]), math.pi)
            case op, _ if op in _TURNS:
                return _with_cycle(first, _TURNS[op])
            case op, _ if op in ROUNDINGS:
                return _with_cycle(first, 1.0)._replace(slope=first.slope)
        return _mixed(parts)

    def _tried(self, call: PythonCall) -> _Course:
        values = (float(x) for x in self.dynamics.values.values() if not np.ndim(x) and x > 1)
        for period in sorted({*_USUAL_PERIODS, *values}):
            if _repeats(self.dynamics, [call], period):
                first, *rest = (_sample(self.dynamics, [call], x * period) for x in _PHASES)
                if not np.allclose(rest, first, rtol=1e-6, atol=0):
                    return _Course(periods=frozenset({period}))
        return _Course(irregular=True)


def _sample(dynamics: Dynamics, nodes: Sequence[Expression], t: float) -> np.ndarray:
    scope = dynamics.scope(t, np.ones(len(dynamics.structure.labels)))
    return np.concatenate([np.ravel(scope(node)) for node in nodes])


def _repeats(dynamics: Dynamics, nodes: Sequence[Expression], period: float) -> bool:
    """Whether expressions are the same a period later, at a few times."""
    with np.errstate(all="ignore"):
        pairs = ([_sample(dynamics, nodes, (x + k) * period) for k in (0, 1)] for x in _PHASES)
        return all(np.allclose(now, later, rtol=1e-6, atol=0) for now, later in pairs)
