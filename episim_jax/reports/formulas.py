"""A model's equations and its closed forms, as lines to typeset."""

from typing import Any

import sympy

from episim_jax.expressions.parser import POWER_OF
from episim_jax.expressions.tree import Apply, Expression, Name, Number, apply
from episim_jax.model.structure import Structure
from episim_jax.reports import typesetting
from episim_jax.reports.typesetting import THIN, Math, Typesetter, row, sign, word

Line = tuple[Math, list[Math]]

_OPERATORS = {"And": "and", "Or": "or", "Not": "not", "Mod": "%", "MatrixProduct": "@"}
_FUNCTIONS = {"Abs": "abs", "Min": "min", "Max": "max", "ceiling": "ceil"}
# About as many letters as a printed line holds.
_LINE = 48


def equation_lines(structure: Structure) -> list[Line]:
    """The derivative of each compartment, with its terms in the order that the model gives."""
    typeset, orders = Typesetter(structure.shape_of), dict(structure.orders)
    rates = dict(structure.equations) or {c: _net(structure, c) for c in structure.compartments}
    lines = []
    for name, rate in rates.items():
        symbol, d = typeset.name(name), word("d", upright=True)
        if name in orders:
            left = row(typesetting.raised(word("D"), typeset(orders[name])), THIN, symbol)
        else:
            left = typesetting.fraction(row(d, symbol), row(d, word("t")))
        lines.append((left, _breakable(typeset, rate)))
    return lines


def derived_lines(structure: Structure) -> list[Line]:
    """The derived names that the equations use."""
    typeset, needed = Typesetter(structure.shape_of), structure.needed(structure.rates)
    return [(typeset.name(k), _breakable(typeset, x)) for k, x in structure.derived if k in needed]


def _net(structure: Structure, name: str) -> Expression:
    gains = [flow.rate for flow in structure.flows if flow.target == name]
    leaving = [flow for flow in structure.flows if flow.source == name]
    losses = [flow.rate for flow in leaving if flow.per_capita is None]
    if per_head := [flow.per_capita for flow in leaving if flow.per_capita is not None]:
        losses.append(apply("*", _sum(per_head), Name(name)))
    return _sum([*gains, *(apply("neg", loss) for loss in losses)])


def _sum(terms: list[Expression]) -> Expression:
    return apply("+", *terms) if terms[1:] else terms[0] if terms else Number(0.0)


def closed_line(typeset: Typesetter, left: Any, right: Any) -> Line:
    """One line of `closed_forms`."""
    if isinstance(right, sympy.MatrixBase):
        cells = [[typeset(_tree(entry)) for entry in entries] for entries in right.tolist()]
        return typeset(_tree(left)), [typesetting.matrix(cells)]
    return typeset(_tree(left)), _breakable(typeset, _tree(right))


def _breakable(typeset: Typesetter, node: Expression) -> list[Math]:
    """The parts of a formula. A fraction too long for a line has its numerator set beside it."""
    if not isinstance(node, Apply) or len(typeset(node).text) <= _LINE:
        return typeset.terms(node)
    if node.op == "/" and len(typeset(node.args[0]).text) > _LINE:
        node = apply("*", apply("/", Number(1.0), node.args[1]), node.args[0])
    if node.op == "if":
        test, yes, no = node.args
        first = row(typeset(yes, POWER_OF["if"]), sign("if"), typeset(test, POWER_OF["if"]))
        return [row(first, sign("else")), *_breakable(typeset, no)]
    if node.op != "*":
        return typeset.terms(node)
    parts: list[Math] = []
    for factor in node.args:
        op = factor.op if isinstance(factor, Apply) else None
        if op in ("+", "*", "/"):
            inner = _breakable(typeset, factor)
        else:
            inner = [typeset(factor, POWER_OF["*"])]
        if op == "+":
            inner[0] = row(typesetting.bracket("("), inner[0])
            inner[-1] = row(inner[-1], typesetting.bracket(")"))
        gap = sign("·") if parts and inner[0].text[:1].isdecimal() else THIN
        parts += [row(gap, inner[0]), *inner[1:]]
    return parts


def _tree(value: Any) -> Expression:
    """A SymPy expression as one of ours, so that all formulas of a page are set alike."""
    if value.is_Symbol:
        return Name(value.name)
    if value.is_Add:
        terms = sorted(value.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
        return apply("+", *map(_tree, terms))
    if isinstance(value, sympy.Expr) and value.as_coeff_Mul()[0].is_negative:
        return apply("neg", _tree(-value))
    if value.is_Number:
        return Number(float(value))
    if value.is_Mul or value.is_Pow:
        return _product(value)
    if isinstance(value, sympy.Piecewise):
        node = _tree(value.args[-1].expr)
        for piece in reversed(value.args[:-1]):
            node = apply("if", _tree(piece.cond), _tree(piece.expr), node)
        return node
    if not value.args:
        return Number(0.0, str(value).replace("E", "e"))
    name = value.rel_op if value.is_Relational else type(value).__name__
    return apply((_OPERATORS | _FUNCTIONS).get(name, name), *map(_tree, value.args))


def _product(value: Any) -> Expression:
    above: list[Expression] = []
    below: list[Expression] = []
    for factor in value.as_ordered_factors():
        base, power = factor.args if factor.is_Pow else (factor, sympy.S.One)
        side, power = (below, -power) if power.could_extract_minus_sign() else (above, power)
        if power == sympy.S.Half:
            side.append(apply("sqrt", _tree(base)))
        else:
            side.append(_tree(base) if power == 1 else apply("**", _tree(base), _tree(power)))
    top, bottom = (apply("*", *s) if s[1:] else s[0] if s else Number(1.0) for s in (above, below))
    return apply("/", top, bottom) if below else top
