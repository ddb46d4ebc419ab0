"""A model's expressions in SymPy, built from the trees: no text is ever parsed by SymPy."""

import functools
import operator
from collections.abc import Callable
from fractions import Fraction
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy

from episim_jax.expressions.operations import FUNCTIONS
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Element, Expression, Number, PythonCall
from episim_jax.model.dynamics import Dynamics, Known
from episim_jax.model.model import Model
from episim_jax.model.structure import Varies

TIME = sympy.Symbol("t")


class MatrixProduct(sympy.Function):
    """`a @ b`, for names that stand for whole lists and matrices."""

    def _sympystr(self, printer: Any) -> str:
        return "({} @ {})".format(*(printer.parenthesize(arg, 50) for arg in self.args))

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        left, right = (printer.parenthesize(arg, 50) for arg in self.args)
        return rf"\left({left} \cdot {right}\right)" + (f"^{{{exp}}}" if exp else "")


def exact(value: Any) -> Any:
    """A float as the simplest fraction that rounds to it. Anything symbolic stays as it is."""
    if isinstance(value, sympy.Basic):
        return value
    simple = Fraction(float(value)).limit_denominator(10**6)
    return sympy.Rational(simple if float(simple) == value else Fraction(repr(float(value))))


def _truth(value: Any) -> Any:
    if isinstance(value, sympy.Piecewise) and [piece.expr for piece in value.args] == [1, 0]:
        return value.args[0].cond
    return sympy.Ne(value, 0)


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: sympy.Piecewise((1, test(*args)), (0, True))


_RENAMED = {"abs": "Abs", "ceil": "ceiling", "min": "Min", "max": "Max"}
_SCALAR: dict[str, Callable[..., Any]] = {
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


def _each(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` on each element of arrays of expressions."""
    return lambda *args: np.vectorize(function, otypes=[object])(*args)[()]


def _over_strata(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: function(*args) if args[1:] else sympy.Function(name)(*args)


def _extreme(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: _each(function)(*args) if args[1:] else function(*np.ravel(args[0]))


_WHOLE: dict[str, Any] = _SCALAR | {
    "@": MatrixProduct,
    "sum": lambda *args: sympy.Add(*map(sympy.Function("sum"), args)),
    **{name: _over_strata(name, _SCALAR[name]) for name in ("min", "max")},
}
_ELEMENTWISE: dict[str, Any] = {name: _each(function) for name, function in _SCALAR.items()} | {
    "@": np.matmul,
    "sum": lambda *args: sympy.Add(*(x for arg in args for x in np.ravel(arg))),
    **{name: _extreme(_SCALAR[name]) for name in ("min", "max")},
}


class _SymbolicScope(Scope):
    def __call__(self, node: Expression) -> Any:
        match node:
            case Number(value, text):
                return sympy.pi if text in ("pi", "π") else exact(value)
            case PythonCall(key, args):
                function = sympy.Function(key.rpartition(".")[2])
                return function(*(x for arg in args for x in np.ravel(self(arg))))
            case Element(name, labels) if self.operations is _WHOLE:
                return sympy.Symbol(f"{name}[{','.join(labels)}]")
        return super().__call__(node)


def as_written(model: Model) -> Scope:
    """A scope in which each name is its own symbol, even one for a whole list or matrix."""
    structure = model.structure
    symbols = {name: sympy.Symbol(name) for name in structure.shape_of}
    return _SymbolicScope(symbols, TIME, operations=_WHOLE if structure.strata else _ELEMENTWISE)


class SymbolicDynamics(Dynamics):
    """`Dynamics` on arrays of expressions, with a symbol for each element of each parameter.

    A table is one symbol, which stands for its value at time 0. The parameters in `zeros` are 0.
    """

    def __init__(self, model: Model, zeros: frozenset[str] = frozenset()) -> None:
        self.model, self.structure = model, model.structure
        self.xp = SimpleNamespace(
            asarray=lambda value, dtype=None: np.asarray(_each(exact)(value), dtype=object),
            maximum=_each(sympy.Max),
            where=np.where,
            broadcast_to=np.broadcast_to,
            stack=np.stack,
        )
        self.values = {}
        self.numbers: dict[Any, float] = {}
        present = Dynamics(model, np).clock(0.0).values
        for name in model.parameters:
            labels = (name,) if name in self.structure.table_of else self.structure.labels_of(name)
            symbols = [sympy.S.Zero if x in zeros else sympy.Symbol(x) for x in labels]
            self.numbers |= zip(map(sympy.Symbol, labels), np.ravel(present[name]), strict=True)
            self.values[name] = np.array(symbols).reshape(np.shape(present[name]))[()]
        self.constants = _SymbolicScope(dict(self.values), sympy.S.Zero, operations=_ELEMENTWISE)
        for name, node in self.structure.derived:
            if self.structure.variation[name] is not Varies.WITH_STATE:
                self.constants.values[name] = self.constants(node)

    def clock(self, t: Any, known: Known = None) -> Scope:
        """The names that do not depend on the state, always at time 0."""
        return _SymbolicScope(dict(self.constants.values), sympy.S.Zero, operations=_ELEMENTWISE)
