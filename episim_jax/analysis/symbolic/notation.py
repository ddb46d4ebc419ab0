"""SymPy formulas in a paper's order, as text or as trees for the typesetter."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import NamedTuple

import sympy
from sympy.printing.printer import Printer

from episim_jax.expressions import typesetting
from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import Expression, Name, Number, apply
from episim_jax.expressions.typesetting import Math, Typesetter
from episim_jax.support.escaping import printable

_OPERATORS = {"And": "and", "Or": "or", "Not": "not", "MatrixProduct": "@"}
_FUNCTIONS = {"Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod", "ceiling": "ceil"}
_LARGEST_DENOMINATOR = 10**6


class Line(NamedTuple):
    """One formula, `left = right`, and the heading that it stands under."""

    section: str
    left: sympy.Basic
    right: sympy.Basic


class Rate(sympy.Function):
    """The derivative of a compartment: `Rate(S)`, or `Rate(S, order)` for a Caputo one."""

    def _sympystr(self, printer: Printer) -> str:
        name, *order = (printer.parenthesize(arg, 60) for arg in self.args)
        return f"D^{order[0]} {name}" if order else f"d{name}/dt"

    def _latex(self, printer: Printer) -> str:
        name, *order = map(printer.doprint, self.args)
        return f"D^{{{order[0]}}} {name}" if order else rf"\frac{{d{name}}}{{dt}}"


class _TextPrinter(sympy.StrPrinter):
    def _print_Piecewise(self, expression: sympy.Basic) -> str:
        """As a model file writes it."""
        pieces = (
            self._print(value) + ("" if test == sympy.true else f" if {self._print(test)}")
            for value, test in expression.args
        )
        return f"({' else '.join(pieces)})"


def _arranged(expression: sympy.Basic) -> sympy.Basic:
    """The same value in a paper's order: gains before losses, and rates before compartments."""
    if isinstance(expression, sympy.MatrixBase):
        return expression.applyfunc(_arranged)
    if expression.is_Add:
        terms = sorted(map(_arranged, expression.as_ordered_terms()), key=_is_loss)
        return sympy.Add(*terms, evaluate=False)
    if expression.is_Mul:
        number, factors = expression.as_coeff_mul()
        arranged = []
        for factor in factors:
            flipped = factor.is_Add and all(map(_is_loss, factor.args))
            number *= -1 if flipped else 1
            arranged.append(_arranged(-factor if flipped else factor))
        arranged.sort(key=lambda x: (any(s.name[0].isupper() for s in x.free_symbols), x.is_Add))
        return sympy.Mul(*[number] * (number != 1), *arranged, evaluate=False)
    if expression.is_Pow:
        return sympy.Pow(*map(_arranged, expression.args), evaluate=False)
    if isinstance(expression, sympy.Max):
        return sympy.Max(*map(_arranged, expression.args), evaluate=False)
    return expression


def _is_loss(term: sympy.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def text_of(expression: sympy.Basic) -> str:
    """One expression as text, a matrix row by row."""
    printer, arranged = _TextPrinter({"order": "none"}), _arranged(expression)
    is_matrix = isinstance(arranged, sympy.MatrixBase)
    return arranged.table(printer, align="right") if is_matrix else printer.doprint(arranged)


def tree_of(expression: sympy.Basic) -> Expression:
    """A SymPy expression as a tree for the typesetter, in a paper's order."""
    return _tree(_arranged(expression))


def _tree(value: sympy.Basic) -> Expression:
    if value.is_Symbol:
        return Name(value.name)
    if value.is_Add:
        return apply("+", *map(_tree, value.args))
    if value.is_Mul or value.is_Pow or value.is_Number:
        return _quotient(sympy.Mul.make_args(value))
    if isinstance(value, sympy.Piecewise):
        node = _tree(value.args[-1].expr)
        for piece in reversed(value.args[:-1]):
            node = apply("if", _tree(piece.cond), _tree(piece.expr), node)
        return node
    if not value.args:
        return Number(0.0, str(value).replace("E", "e"))
    name = value.rel_op if value.is_Relational else type(value).__name__
    return apply((_OPERATORS | _FUNCTIONS).get(name, name), *map(_tree, value.args))


def _quotient(factors: Iterable[sympy.Expr]) -> Expression:
    """A product with its sign in front, and its negative powers as a denominator."""
    above: list[Expression] = []
    below: list[Expression] = []
    negative = False
    for factor in factors:
        base, power = factor.args if factor.is_Pow else (factor, sympy.S.One)
        side, power = (below, -power) if power.could_extract_minus_sign() else (above, power)
        if factor.is_Number:
            negative ^= bool(factor.is_negative)
            # 1/3 stays a fraction, as its decimals would not be exact.
            repeats = factor.is_Rational and factor.q <= _LARGEST_DENOMINATOR and 10**20 % factor.q
            top, bottom = (factor.p, factor.q) if repeats or factor == sympy.S.Half else (factor, 1)
            above += [Number(abs(float(top)))] if abs(top) != 1 else []
            below += [Number(float(bottom))] if bottom != 1 else []
        elif power == sympy.S.Half:
            side.append(apply("sqrt", _tree(base)))
        else:
            side.append(_tree(base) if power == 1 else apply("**", _tree(base), _tree(power)))
    top, bottom = (apply("*", *s) if s[1:] else s[0] if s else Number(1.0) for s in (above, below))
    quotient = apply("/", top, bottom) if below else top
    return apply("neg", quotient) if negative else quotient


def math_of(expression: sympy.Basic, typeset: Typesetter) -> Math:
    """One side of a `Line`, typeset."""
    if isinstance(expression, sympy.MatrixBase):
        rows = expression.tolist()
        return typesetting.matrix([[typeset(tree_of(entry)) for entry in row] for row in rows])
    if isinstance(expression, Rate):
        compartment, *order = expression.args
        return typeset.derivative(compartment.name, *map(tree_of, order))
    return typeset(tree_of(expression))


def latex_of(expression: sympy.Basic) -> str:
    """One expression as LaTeX."""
    return math_of(expression, Typesetter()).tex


def as_latex(lines: Sequence[Line]) -> str:
    """An `align*` environment for each section, which needs the package amsmath."""
    symbols = (x for line in lines for x in line.left.free_symbols | line.right.free_symbols)
    typeset, blocks = Typesetter(name_of(symbol.name) for symbol in symbols), []
    for section, group in groupby(lines, key=lambda line: line.section):
        sides = ((math_of(x.left, typeset).tex, math_of(x.right, typeset).tex) for x in group)
        rows = " \\\\\n".join(f"  {left} &= {right}" for left, right in sides)
        blocks.append(f"% {printable(section)}\n\\begin{{align*}}\n{rows}\n\\end{{align*}}")
    return "\n".join(blocks)


def as_text(lines: Iterable[Line]) -> str:
    """The formulas under their headings."""

    def shown(line: Line) -> str:
        start = f"  {line.left} = "
        return start + text_of(line.right).replace("\n", "\n" + " " * len(start))

    groups = groupby(lines, key=lambda line: line.section)
    return "\n\n".join(
        "\n".join([printable(section), *map(shown, group)]) for section, group in groups
    )
