"""A model's expressions over all states and times at once, to settle a sign or a bound."""

import itertools
from collections.abc import Callable

import numpy as np

from episim_jax.expressions.intervals import NOT_NEGATIVE, NUMPY, UNBOUNDED, Interval
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import REGROUP, Apply, Element, Expression, Name
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure, Varies


def range_scope(model: Model, empty: int | None = None) -> Scope:
    """Every name over all times from 0 and all states, with the coordinate `empty` at zero.

    A parameter that events set has every value that they can give it.
    """
    structure, dynamics = model.structure, Dynamics(model, np)
    values = dynamics.values | {n: NUMPY.hull(*dynamics.values[n]) for n in structure.table_of}
    low, high = (np.full(len(structure.labels), end) for end in NOT_NEGATIVE)
    low[structure.indices(structure.signed)] = -np.inf
    if empty is not None:
        high[empty] = 0.0
    parts = map(Interval, dynamics.split(low), dynamics.split(high))
    values |= zip(structure.compartments, parts, strict=True)

    def unknown(key: str) -> Callable[..., Interval]:
        return lambda *_: Interval(*(np.full(structure.shape_of[f"#{key}"], e) for e in UNBOUNDED))

    functions = {key: unknown(key) for key in model.functions}
    settings = [x for e in structure.events for x in e.assignments if x[0] in model.parameters]
    scope = Scope(values, NOT_NEGATIVE, functions, {}, NUMPY.operations)
    if settings and empty is not None:
        whole = range_scope(model).values
        values |= {name: whole[name] for name, _ in settings}
        settings = []
    for turn in itertools.count():
        for name, node in structure.derived:
            values[name] = scope(node)
        if not sum(_widened(scope, *setting, to_the_end=turn > 2) for setting in settings):
            break
    return scope


def _widened(scope: Scope, name: str, node: Expression, to_the_end: bool) -> bool:
    """Let a name have the values of `node` too, and tell whether any of them is new.

    With `to_the_end` an end that moves goes on to 0 or to infinity, so that it soon stops.
    """
    old, new = NUMPY.interval(scope.values[name]), NUMPY.interval(scope(node))
    low, high = (
        np.where(np.isnan(new.low), -np.inf, new.low),
        np.where(np.isnan(new.high), np.inf, new.high),
    )
    falls, rises = low < old.low, high > old.high
    if to_the_end:
        low, high = np.where(low >= 0, 0.0, -np.inf), np.full_like(high, np.inf)
    scope.values[name] = Interval(np.where(falls, low, old.low), np.where(rises, high, old.high))
    return bool(np.any(falls | rises))


def degrees(structure: Structure) -> Callable[[Expression], float]:
    """The degree of an expression in the state, or infinity if it is no fixed polynomial."""
    derived = dict(structure.derived)
    known: dict[Expression, float] = {}

    def degree(node: Expression) -> float:
        if node not in known:
            known[node] = 0 if structure.varies(node) is Varies.NEVER else of_varying(node)
        return known[node]

    def of_varying(node: Expression) -> float:
        match node:
            case Name(name) | Element(name) if name in derived:
                return degree(derived[name])
            case Name(name) | Element(name) if name in structure.compartments:
                return 1
            case Apply("+" | "neg" | "sum", args):
                return max(map(degree, args))
            case Apply(op, (inner,)) if op == REGROUP:
                return degree(inner)
            case Apply("*" | "@", args):
                return sum(map(degree, args))
            case Apply("/", (above, below)) if degree(below) == 0:
                return degree(above)
        return np.inf

    return degree
