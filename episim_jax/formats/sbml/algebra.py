"""Builds expression trees, settling at once whatever is plain from their numbers."""

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from episim_jax.expressions import operations
from episim_jax.expressions.tree import COMPARISONS, Apply, Expression, Name, Number, Time

ZERO, ONE, NAN = Number(0.0), Number(1.0), Number(math.nan)


def make(op: str, *args: Expression) -> Expression:
    """`op` applied to `args`, or something simpler of the same value."""
    numbers = [arg.value for arg in args if isinstance(arg, Number)]
    if len(numbers) == len(args):
        with np.errstate(all="ignore"):
            return Number(float(operations.NUMPY[op](*numbers)))
    match op, args:
        case "+", _ if ZERO in args or len(args) == 1:
            terms = tuple(arg for arg in args if arg != ZERO)
            return terms[0] if len(terms) == 1 else Apply("+", terms)
        case ("*", (Number(1.0), other)) | ("*" | "/", (other, Number(1.0))):
            return other
        case "*", (Number(-1.0), other):
            return make("neg", other)
        case ("neg", (Apply("neg", (other,)),)) | ("min" | "max", (other,)):
            return other
        case "if", (Number(test), yes, no):
            return yes if test != 0 else no
        case ("and" | "or", (Number(test), other)) | ("and" | "or", (other, Number(test))):
            return truth(other) if (test != 0) == (op == "and") else Number(float(test != 0))
    return Apply(op, args)


def is_truth(node: Expression) -> bool:
    """Whether an expression is a comparison or a logical operation."""
    return isinstance(node, Apply) and node.op in {*COMPARISONS, "and", "or", "not"}


def truth(node: Expression) -> Expression:
    """1 where `node` is not zero, and otherwise 0."""
    return node if is_truth(node) else make("!=", node, ZERO)


def minus(a: Expression, b: Expression) -> Expression:
    """a - b."""
    return ZERO if a == b else make("+", a, make("neg", b))


def times(a: Expression, b: Expression) -> Expression:
    """a * b, for factors that are known to be finite."""
    if ZERO in (a, b):
        return ZERO
    if isinstance(a, Apply) and a.op == "/" and a.args[0] == ONE:
        return make("/", b, a.args[1])
    return make("*", a, b)


def every(tests: Iterable[Expression]) -> Expression:
    """Whether all of the tests hold."""
    return functools.reduce(functools.partial(make, "and"), [ONE, *tests])


def substituted(node: Expression, change: Callable[[Name | Time], Expression]) -> Expression:
    """`node` with each name, and time, replaced."""
    if isinstance(node, Apply):
        return make(node.op, *(substituted(arg, change) for arg in node.args))
    return change(node) if isinstance(node, Name | Time) else node
