"""Interval arithmetic: bounds on an expression over a whole range of its names, in NumPy or JAX.

The bounds hold wherever the expression is defined.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.expressions import operations
from episim_jax.expressions.regrouping import Regrouping
from episim_jax.expressions.tree import PICK, REGROUP

End = Array | np.ndarray | float
_RISING = ("+", "sum", "min", "max", "exp", "floor", "ceil", "sinh", "tanh", "atan", "asinh")


@dataclass(frozen=True)
class Interval:
    """Every value lies from `low` to `high`."""

    low: End
    high: End

    def __iter__(self) -> Iterator[End]:
        return iter((self.low, self.high))

    def __getitem__(self, index: int | tuple[int, ...]) -> "Interval":
        return Interval(*(end[index] for end in self))  # type: ignore[index]


UNBOUNDED, NOT_NEGATIVE = Interval(-np.inf, np.inf), Interval(0.0, np.inf)


class IntervalAlgebra:
    """`operations` takes intervals or plain values, and gives the latter if it gets only those.

    `points` are the operations on plain values, whose arrays end in `lane_axes` further axes.
    """

    def __init__(self, xp: ModuleType, points: operations.Operations, lane_axes: int = 0) -> None:
        self.xp, self.points, self.lane_axes = xp, points, lane_axes
        rising, truth, negation = self._rising, self._truth, self._not
        rules: dict[str, Callable[..., Interval]] = {
            **{op: functools.partial(rising, op) for op in (*_RISING, "asin", "acosh", "atanh")},
            **{op: functools.partial(self._from_zero, op) for op in ("sqrt", "log", "log10")},
            "neg": lambda x: Interval(-x.high, -x.low),
            "acos": lambda x: Interval(xp.arccos(x.high), xp.arccos(x.low)),
            "*": self._times,
            "/": self._divided,
            "%": self._remainder,
            "**": self._power,
            "@": self._matmul,
            "abs": self._magnitude,
            "cosh": lambda x: rising("cosh", self._magnitude(x)),
            "sin": functools.partial(self._wave, "sin", np.pi / 2),
            "cos": functools.partial(self._wave, "cos", 0.0),
            "tan": lambda x: self._unless(self._passes(x, np.pi / 2, np.pi), rising("tan", x)),
            "<": lambda x, y: truth(x.high < y.low, x.low < y.high),
            "<=": lambda x, y: truth(x.high <= y.low, x.low <= y.high),
            ">": lambda x, y: truth(x.low > y.high, x.high > y.low),
            ">=": lambda x, y: truth(x.low >= y.high, x.high >= y.low),
            "==": self._equal,
            "!=": lambda x, y: negation(self._equal(x, y)),
            "not": negation,
            "and": lambda *xs: rising("min", *(negation(negation(x)) for x in xs)),
            "or": lambda *xs: rising("max", *(negation(negation(x)) for x in xs)),
            "if": self._choice,
        }
        self.operations: operations.Operations = {
            **{op: functools.partial(self._apply, op, rule) for op, rule in rules.items()},
            PICK: lambda x, at: self.interval(x)[int(at)],
            REGROUP: self._regrouped,
        }

    def _regrouped(self, how: Regrouping, x: Interval | ArrayLike) -> Interval | ArrayLike:
        regroup = functools.partial(self.points[REGROUP], how)
        return Interval(regroup(x.low), regroup(x.high)) if isinstance(x, Interval) else regroup(x)

    def interval(self, value: Interval | ArrayLike) -> Interval:
        """A value as an interval."""
        if isinstance(value, Interval):
            return value
        point = self.xp.asarray(value, dtype=float)
        return Interval(point, point)

    def hull(self, *values: End) -> Interval:
        """The least interval that holds these values."""
        return Interval(*(functools.reduce(f, values) for f in (self.xp.minimum, self.xp.maximum)))

    def _apply(self, op: str, rule: Callable[..., Interval], *args: Interval | End) -> object:
        if not any(isinstance(arg, Interval) for arg in args):
            return self.points[op](*args)
        low, high = bounds = rule(*map(self.interval, args))
        # NumPy serves proofs, for which an end that is NaN is unknown. JAX serves the search for
        # jumps, which would crawl through a stretch where an unused branch is unbounded.
        return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf)) if self.xp is np else bounds

    def _unless(self, unbounded: ArrayLike, x: Interval) -> Interval:
        return Interval(*(self.xp.where(unbounded, *e) for e in zip(UNBOUNDED, x, strict=True)))

    def _rising(self, op: str, *xs: Interval) -> Interval:
        return Interval(*(self.points[op](*ends) for ends in zip(*xs, strict=True)))

    def _from_zero(self, op: str, x: Interval) -> Interval:
        return self._rising(op, Interval(self.xp.clip(0.0, *x), x.high))

    def _corners(self, function: Callable[..., End], x: Interval, y: Interval) -> Interval:
        first, second = ([z.low] if z.low is z.high else z for z in (x, y))
        return self.hull(*(function(a, b) for a in first for b in second))

    def _times(self, x: Interval, y: Interval) -> Interval:
        return self._corners(lambda a, b: self.xp.where((a == 0) | (b == 0), 0.0, a * b), x, y)

    def _divided(self, x: Interval, y: Interval) -> Interval:
        """A divisor that only touches 0, as N does in S / N, leaves the quotient its sign."""
        xp = self.xp
        sided = Interval(xp.where(y.low == 0, 0.0, y.low), xp.where(y.high == 0, -0.0, y.high))
        ends = self._corners(
            lambda a, b: xp.where((a == 0) | xp.isinf(b), 0.0, xp.divide(a, b)), x, sided
        )
        crosses = (y.low < 0) & (y.high > 0) & ((x.low != 0) | (x.high != 0))
        return self._unless(crosses | ((y.low == 0) & (y.high == 0)), ends)

    def _remainder(self, x: Interval, y: Interval) -> Interval:
        taken = self._times(self._rising("floor", self._divided(x, y)), y)
        return Interval(x.low - taken.high, x.high - taken.low)

    def _power(self, x: Interval, y: Interval) -> Interval:
        xp = self.xp
        ends = self.hull(*(xp.power(a, b) for a in (*x, xp.clip(0.0, *x)) for b in y))
        odd_pole = (x.high >= 0) & (y.low < 0) & (y.low % 2 != 0)
        return self._unless((x.low < 0) & ((y.low < y.high) | odd_pole), ends)

    def _matmul(self, x: Interval, y: Interval) -> Interval:
        xp = self.xp
        inner = xp.ndim(x.low) - 1 - self.lane_axes
        if xp.ndim(y.low) - self.lane_axes == 2:
            x = Interval(*(xp.expand_dims(end, inner + 1) for end in x))
        return Interval(*(xp.sum(end, inner) for end in self._times(x, y)))

    def _magnitude(self, x: Interval) -> Interval:
        return Interval(abs(self.xp.clip(0.0, *x)), self.xp.maximum(-x.low, x.high))

    def _passes(self, x: Interval, phase: float, period: float) -> Array:
        return self.xp.floor((x.high - phase) / period) >= self.xp.ceil((x.low - phase) / period)

    def _wave(self, op: str, crest: float, x: Interval) -> Interval:
        ends = self.hull(*map(self.points[op], x))
        return Interval(
            self.xp.where(self._passes(x, crest + np.pi, 2 * np.pi), -1.0, ends.low),
            self.xp.where(self._passes(x, crest, 2 * np.pi), 1.0, ends.high),
        )

    def _truth(self, surely: ArrayLike, possibly: ArrayLike) -> Interval:
        return Interval(self.xp.where(surely, 1.0, 0.0), self.xp.where(possibly, 1.0, 0.0))

    def _equal(self, x: Interval, y: Interval) -> Interval:
        surely = (x.low == y.high) & (x.high == y.low)
        return self._truth(surely, (x.low <= y.high) & (y.low <= x.high))

    def _not(self, x: Interval) -> Interval:
        return self._equal(x, self.interval(0.0))

    def _choice(self, test: Interval, yes: Interval, no: Interval) -> Interval:
        false, where = self._not(test), self.xp.where
        ends = zip(yes, no, self.hull(*yes, *no), strict=True)
        return Interval(*(where(false.low, n, where(false.high, e, y)) for y, n, e in ends))


NUMPY = IntervalAlgebra(np, operations.NUMPY)
