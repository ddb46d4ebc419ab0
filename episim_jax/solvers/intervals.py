"""Interval arithmetic: bounds on an expression over a whole stretch of time, in each lane."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from episim_jax.expressions import operations
from episim_jax.expressions.tree import PICK
from episim_jax.solvers.lanes import IN_LANES as _POINT


class Interval(NamedTuple):
    """Every value lies from `low` to `high`."""

    low: Array
    high: Array


def interval(value: Interval | ArrayLike) -> Interval:
    """A value as an interval."""
    if isinstance(value, Interval):
        return value
    return Interval(jnp.asarray(value, dtype=float), jnp.asarray(value, dtype=float))


def hull(*values: Array) -> Interval:
    """The least interval that holds these values."""
    return Interval(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _unless(unbounded: Array, x: Interval) -> Interval:
    return Interval(jnp.where(unbounded, -jnp.inf, x.low), jnp.where(unbounded, jnp.inf, x.high))


def _rising(op: str) -> Callable[..., Interval]:
    return lambda *xs: Interval(_POINT[op](*(x.low for x in xs)), _POINT[op](*(x.high for x in xs)))


def _corners(op: str, x: Interval, y: Interval) -> Interval:
    return hull(*(_POINT[op](a, b) for a in x for b in y))


def _holds(x: Interval, value: ArrayLike) -> Array:
    return (x.low <= value) & (value <= x.high)


def _passes(x: Interval, phase: float, period: float) -> Array:
    return jnp.floor((x.high - phase) / period) >= jnp.ceil((x.low - phase) / period)


def _wave(op: str, crest: float) -> Callable[[Interval], Interval]:
    def bounds(x: Interval) -> Interval:
        ends = hull(*map(_POINT[op], x))
        return Interval(
            jnp.where(_passes(x, crest + jnp.pi, 2 * jnp.pi), -1.0, ends.low),
            jnp.where(_passes(x, crest, 2 * jnp.pi), 1.0, ends.high),
        )

    return bounds


def _magnitude(x: Interval) -> Interval:
    ends = hull(*map(jnp.abs, x))
    return Interval(jnp.where(_holds(x, 0.0), 0.0, ends.low), ends.high)


def _power(x: Interval, y: Interval) -> Interval:
    nearest_zero = jnp.clip(0.0, x.low, x.high)
    return hull(*(jnp.power(a, b) for a in (*x, nearest_zero) for b in y))


def _remainder(x: Interval, y: Interval) -> Interval:
    wraps = _rising("floor")(_unless(_holds(y, 0.0), _corners("/", x, y)))
    taken = _corners("*", wraps, y)
    return Interval(x.low - taken.high, x.high - taken.low)


def _matmul(x: Interval, y: Interval) -> Interval:
    (a, da), (b, db) = (((z.low + z.high) / 2, (z.high - z.low) / 2) for z in (x, y))
    times = _POINT["@"]
    middle, radius = times(a, b), times(jnp.abs(a) + da, db) + times(da, jnp.abs(b))
    return Interval(middle - radius, middle + radius)


def _truth(surely: Array, possibly: Array) -> Interval:
    return Interval(jnp.where(surely, 1.0, 0.0), jnp.where(possibly, 1.0, 0.0))


def _equal(x: Interval, y: Interval) -> Interval:
    return _truth((x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high))


def _not(x: Interval) -> Interval:
    return _equal(x, interval(0.0))


def _choice(test: Interval, yes: Interval, no: Interval) -> Interval:
    false, either = _not(test), hull(*yes, *no)
    ends = zip(yes, no, either, strict=True)
    return Interval(*(jnp.where(false.low, n, jnp.where(false.high, e, y)) for y, n, e in ends))


_RISING = ("+", "sum", "min", "max", "exp", "log", "log10", "sqrt", "floor", "ceil", "sinh", "tanh")
_RULES: dict[str, Callable[..., Interval]] = {
    **{op: _rising(op) for op in (*_RISING, "asin", "atan", "asinh", "acosh", "atanh")},
    "neg": lambda x: Interval(-x.high, -x.low),
    "acos": lambda x: Interval(jnp.arccos(x.high), jnp.arccos(x.low)),
    "*": functools.partial(_corners, "*"),
    "/": lambda x, y: _unless(_holds(y, 0.0), _corners("/", x, y)),
    "%": _remainder,
    "**": _power,
    "@": _matmul,
    "abs": _magnitude,
    "cosh": lambda x: _rising("cosh")(_magnitude(x)),
    "sin": _wave("sin", jnp.pi / 2),
    "cos": _wave("cos", 0.0),
    "tan": lambda x: _unless(_passes(x, jnp.pi / 2, jnp.pi), _rising("tan")(x)),
    "<": lambda x, y: _truth(x.high < y.low, x.low < y.high),
    "<=": lambda x, y: _truth(x.high <= y.low, x.low <= y.high),
    ">": lambda x, y: _truth(x.low > y.high, x.high > y.low),
    ">=": lambda x, y: _truth(x.low >= y.high, x.high >= y.low),
    "==": _equal,
    "!=": lambda x, y: _not(_equal(x, y)),
    "not": _not,
    "and": lambda x, y: _rising("min")(_not(_not(x)), _not(_not(y))),
    "or": lambda x, y: _rising("max")(_not(_not(x)), _not(_not(y))),
    "if": _choice,
}


def _lifted(op: str) -> Callable[..., Any]:
    def rule(*args: Any) -> Any:
        if not any(isinstance(arg, Interval) for arg in args):
            return _POINT[op](*args)
        return _RULES[op](*map(interval, args))

    return rule


INTERVALS: operations.Operations = {
    **{op: _lifted(op) for op in _RULES},
    PICK: lambda x, position: Interval(*(end[int(position)] for end in interval(x))),
}
