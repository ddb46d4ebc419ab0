"""The value of a tree in SymPy. No text is ever parsed by SymPy, which would run it as Python."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import chain

import numpy as np
import sympy
from sympy.printing.latex import LatexPrinter

from episim_jax.expressions.labels import label_of
from episim_jax.expressions.operations import FUNCTIONS, Operations
from episim_jax.expressions.regrouping import Regrouping
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    REGROUP,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    PythonCall,
)

Operation = Callable[..., sympy.Expr]


class MatrixProduct(sympy.Function):
    """`a @ b`, for names that stand for whole lists and matrices."""

    def _sympystr(self, printer: sympy.StrPrinter) -> str:
        return "({} @ {})".format(*(printer.parenthesize(arg, 50) for arg in self.args))

    def _latex(self, printer: LatexPrinter, exp: str | None = None) -> str:
        left, right = (printer.parenthesize(arg, 50) for arg in self.args)
        return rf"\left({left} \cdot {right}\right)" + (f"^{{{exp}}}" if exp else "")


def exact(value: float | sympy.Expr, tolerance: float = 0.0) -> sympy.Expr:
    """A float as a simple fraction or a short decimal that is within a relative `tolerance` of it.

    Anything symbolic stays as it is.
    """
    if isinstance(value, sympy.Basic):
        return value
    value = float(value)
    simple = Fraction(value).limit_denominator(10**6)
    decimals = (Fraction(f"{value:.{digits}e}") for digits in range(17))
    near = (x for x in chain([simple], decimals) if math.isclose(x, value, rel_tol=tolerance))
    return sympy.Rational(next(near))


def with_decimals(expression: sympy.Basic) -> sympy.Basic:
    """Long fractions, such as 1234567/10000000, as the decimals that a model gives."""
    long = (x for x in expression.atoms(sympy.Rational) if min(abs(x.p), x.q) >= 100)
    return expression.xreplace({x: sympy.Float(x, 15) for x in long})


def _truth(value: sympy.Expr) -> sympy.Basic:
    if isinstance(value, sympy.Piecewise) and [piece.expr for piece in value.args] == [1, 0]:
        return value.args[0].cond
    return sympy.Ne(value, 0)


def _as_number(test: Operation) -> Operation:
    return lambda *args: sympy.Piecewise((1, test(*args)), (0, True))


_RENAMED = {"abs": "Abs", "ceil": "ceiling", "min": "Min", "max": "Max"}
_SCALAR: dict[str, Operation] = {
    **{n: getattr(sympy, _RENAMED.get(n, n)) for n in FUNCTIONS if n not in ("sum", "log10")},
    **{
        op: _as_number(functools.partial(sympy.Rel, rop=op))
        for op in ("<", "<=", ">", ">=", "==", "!=")
    },
    "log10": lambda x: sympy.log(x, 10),
    "+": sympy.Add,
    "neg": operator.neg,
    "*": sympy.Mul,
    "/": operator.truediv,
    "%": sympy.Mod,
    "**": sympy.Pow,
    "and": _as_number(lambda *args: sympy.And(*map(_truth, args))),
    "or": _as_number(lambda *args: sympy.Or(*map(_truth, args))),
    "not": _as_number(lambda x: sympy.Not(_truth(x))),
    "if": lambda test, yes, no: sympy.Piecewise((yes, _truth(test)), (no, True)),
}


def each(function: Operation) -> Operation:
    """`function` on each element of arrays of expressions."""
    return lambda *args: np.vectorize(function, otypes=[object])(*args)[()]


def _extreme(pairwise: Operation, over_strata: Operation) -> Operation:
    """`min` or `max`: of several arguments, or with one argument over its strata."""
    return lambda *args: pairwise(*args) if args[1:] else over_strata(*args)


def _regrouped(how: Regrouping, x: sympy.Expr) -> sympy.Expr:
    # An axis for one lane keeps a single expression an array.
    lane = np.broadcast_to(np.asarray(x, object), how.before.shape)[..., None]
    return each(exact)(how(np, lane, lane_axes=1)[..., 0])


# For names that stand for whole lists and matrices, and for arrays with a symbol in each element.
WHOLE: Operations = _SCALAR | {
    "@": MatrixProduct,
    "sum": lambda *args: sympy.Add(*map(sympy.Function("sum"), args)),
    "min": _extreme(sympy.Min, sympy.Function("min")),
    "max": _extreme(sympy.Max, sympy.Function("max")),
}
ELEMENTWISE: Operations = {name: each(function) for name, function in _SCALAR.items()} | {
    "@": np.matmul,
    REGROUP: _regrouped,
    "sum": lambda *args: sympy.Add(*(x for arg in args for x in np.ravel(arg))),
    "min": _extreme(each(sympy.Min), lambda x: sympy.Min(*np.ravel(x))),
    "max": _extreme(each(sympy.Max), lambda x: sympy.Max(*np.ravel(x))),
}


@dataclass
class SymbolicScope(Scope):
    """A scope in which numbers are exact, and a Python rate is an unknown function.

    `strata` has the labels along each list, for names that stand for whole lists.
    """

    strata: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def __call__(self, node: Expression) -> sympy.Expr:
        match node:
            case Number(value, text):
                return sympy.pi if text in ("pi", "π") else exact(value)
            case PythonCall(key, args):
                function = sympy.Function(key.rpartition(".")[2])
                return function(*(x for arg in args for x in np.ravel(self(arg))))
            case Element(name, labels) if self.operations is WHOLE:
                return sympy.Symbol(label_of(name, labels))
            case Apply(_, (inner,), how, written) if how and self.operations is WHOLE:
                return (
                    self(written) if written and written != inner else self._moved(how, self(inner))
                )
            case Apply("sum", (inner, Name(name), *_)) if (
                name in self.strata.keys() - self.values.keys()
            ):
                lists = (sympy.Symbol(x.name) for x in node.args[1:] if isinstance(x, Name))
                return sympy.Function("sum")(self(inner), *lists)
        return super().__call__(node)

    def _moved(self, how: Regrouping, value: sympy.Expr) -> sympy.Expr:
        """`at(x, young)` is the value in one stratum, and `into(x, old)` is 0 in all but one."""
        picked, placed = ([self.strata[x][k] for x, k in s.fixed] for s in (how.before, how.after))
        summed = [name for name in how.before.free if name not in how.after.free]
        for function, words in (("at", picked), ("sum", summed), ("into", placed)):
            value = sympy.Function(function)(value, *map(sympy.Symbol, words)) if words else value
        return value
