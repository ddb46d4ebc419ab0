"""Finds the tests for an empty group, as in `I / N if N > 0 else 0`, that never turn in a run.

A group that loses its members at a rate proportional to its size never empties. Such a test is
then no switch on the state: it needs no short steps, and derivatives lose nothing by it. A group
that loses a fixed number a day does empty, and its test stays a switch.
"""

import math

from episim_jax.expressions.tree import (
    COMPARISONS,
    REGROUP,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    walk,
)
from episim_jax.model.structure import Structure, Varies
from episim_jax.model.terms import transfers

# People write `N > 1e-12` for `N > 0`. For the infected, such a level is a cut-off that runs meet.
_NEGLIGIBLE = 1e-9


def emptiness_tests(structure: Structure) -> tuple[Expression, ...]:
    """The tests that guard a division by a sum of compartments which cannot run out."""
    choices = (x for x in structure.parts(structure.rates) if isinstance(x, Apply) and x.op == "if")
    guards = (
        test
        for choice in choices
        for test in walk(choice.args[0])
        if isinstance(test, Apply)
        and test.op in COMPARISONS
        and _never_turns(structure, test, choice)
    )
    return tuple(dict.fromkeys(guards))


def _never_turns(structure: Structure, test: Apply, choice: Apply) -> bool:
    level, size = test.args if isinstance(test.args[0], Number) else test.args[::-1]
    if not isinstance(level, Number) or not 0 <= level.value <= _NEGLIGIBLE:
        return False
    group = _summands(structure, size)
    divisors = (
        x.args[-1]
        for x in structure.parts([choice])
        if isinstance(x, Apply) and x.op in ("/", "log")
    )
    if not any(group and group == structure.needed([x]) & {*structure.rank} for x in divisors):
        return False
    if group & {*structure.signed} or (level.value and group <= {*structure.infected}):
        return False
    orders: dict[str, float] = dict.fromkeys(group, 1.0)
    for name, node in structure.derived:
        orders[name] = _order(node, orders)
    leaving = (f for f in transfers(structure) if f.source in group and f.target not in group)
    return all(_order(flow.rate, orders) >= 1 for flow in leaving)


def _summands(structure: Structure, node: Expression) -> set[str]:
    """The compartments that an expression is the sum of; none if it is anything else."""
    if isinstance(node, Name | Element):
        if structure.varies(node) is not Varies.WITH_STATE:
            return set()
        rule = dict(structure.derived).get(node.name)
        return {node.name} if rule is None else _summands(structure, rule)
    if not isinstance(node, Apply) or node.op not in ("+", "sum", REGROUP):
        return set()
    terms = [_summands(structure, term) for term in node.args]
    return set().union(*terms) if all(terms) else set()


def _order(node: Expression, orders: dict[str, float]) -> float:
    """The power of the group's size that an expression shrinks with, as the group empties."""
    match node:
        case Number(value):
            return 0.0 if value else math.inf
        case Name(name):
            return orders.get(name, 0.0)
        case Apply("**", (base, Number(value))):
            return value * _order(base, orders)
        case Apply("/", (top, Apply("sum", (total,)) | total)):
            return _order(top, orders) - _order(total, orders)
        case Apply("*", args):
            return sum(_order(arg, orders) for arg in args)
        case Apply(op, args) if op in ("+", "neg", "if", REGROUP):
            return min(_order(arg, orders) for arg in args[op == "if" :])
        case Apply("min", args) if len(args) > 1:
            return max(_order(arg, orders) for arg in args)
        case Apply(_, args):
            # A function of what stays finite is taken to stay finite, and so are other strata.
            return min(0.0, *(_order(arg, orders) for arg in args))
    return 0.0
