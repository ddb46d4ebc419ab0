"""A model's equations and its closed forms, as lines to typeset."""

from dataclasses import replace

import sympy

from episim_jax.analysis.symbolic.notation import Line, math_of, tree_of
from episim_jax.expressions.parser import POWER_OF
from episim_jax.expressions.tree import (
    Apply,
    Element,
    Expression,
    Name,
    Number,
    apply,
    map_children,
)
from episim_jax.expressions.typesetting import THIN, Math, Typesetter, bracket, row, sign
from episim_jax.model.flows import Flow, signed_flows
from episim_jax.model.structure import Structure

# A left side, and the parts of a right side, between which a line may break.
Equation = tuple[Math, list[Math]]

# About as many letters as a printed line holds.
_LINE = 48


def equation_lines(structure: Structure) -> list[Equation]:
    """The derivative of each compartment, with its terms in the order that the model gives."""
    typeset, orders = Typesetter(structure.shape_of), dict(structure.orders)
    flows = signed_flows(structure.flows)
    rates = structure.equations or [(c, _net(c, flows.get(c, []))) for c in structure.compartments]
    shown = ((c, _spelled_out(structure, rate)) for c, rate in rates)
    return [(typeset.derivative(c, orders.get(c)), _breakable(typeset, rate)) for c, rate in shown]


def _spelled_out(structure: Structure, node: Expression) -> Expression:
    """A rate with the sums and the choices of strata that the ends of its flow imply.

    `1[old]` is 1 in that stratum and 0 in the others. What the user wrote out stays as written.
    """
    if not isinstance(node, Apply) or (node.written is not None and node.written != node.args[0]):
        return node
    if node.regrouping is None:
        return map_children(replace(node, written=None), lambda x: _spelled_out(structure, x))

    def labels(fixed: tuple[tuple[str, int], ...]) -> tuple[str, ...]:
        return tuple(structure.lists.by_name[name].labels[at] for name, at in fixed)

    before, after = node.regrouping.before, node.regrouping.after
    inner = _spelled_out(structure, node.args[0])
    summed = [name for name in before.free if name not in after.free]
    if before.fixed and isinstance(inner, Name):
        inner = Element(inner.name, labels(before.fixed))
    elif before.fixed:
        inner = apply("*", Element("1", labels(before.fixed)), inner)
        summed += dict(before.fixed)
    if summed:
        inner = Apply("sum", (inner, *map(Name, structure.lists.written(tuple(summed)))))
    return apply("*", Element("1", labels(after.fixed)), inner) if after.fixed else inner


def derived_lines(structure: Structure) -> list[Equation]:
    """The derived names that the equations and the events use, and the sums of stages."""
    typeset, needed = Typesetter(structure.shape_of), structure.needed(structure.rates)
    needed |= structure.needed(node for event in structure.events for node in event.expressions)
    needed |= structure.stages_of.keys()
    return [(typeset.name(k), _breakable(typeset, x)) for k, x in structure.derived if k in needed]


def _net(name: str, flows: list[tuple[int, Flow]]) -> Expression:
    """Gains less losses, with the losses per head under one bracket."""
    gains = [flow.rate for side, flow in flows if side > 0]
    leaving = [flow for side, flow in flows if side < 0]
    losses = [flow.rate for flow in leaving if flow.per_capita is None]
    if per_head := [flow.per_capita for flow in leaving if flow.per_capita is not None]:
        losses.append(apply("*", _sum(per_head), Name(name)))
    return _sum([*gains, *(apply("neg", loss) for loss in losses)])


def _sum(terms: list[Expression]) -> Expression:
    return apply("+", *terms) if terms[1:] else terms[0] if terms else Number(0.0)


def closed_line(typeset: Typesetter, line: Line) -> Equation:
    """One line of `closed_forms`."""
    if isinstance(line.right, sympy.MatrixBase):
        return math_of(line.left, typeset), [math_of(line.right, typeset)]
    return math_of(line.left, typeset), _breakable(typeset, tree_of(line.right))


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
            inner[0] = row(bracket("("), inner[0])
            inner[-1] = row(inner[-1], bracket(")"))
        gap = sign("·") if parts and inner[0].text[:1].isdecimal() else THIN
        parts += [row(gap, inner[0]), *inner[1:]]
    return parts
