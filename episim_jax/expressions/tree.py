"""The tree of a parsed expression."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from episim_jax.expressions.regrouping import Regrouping
from episim_jax.support.errors import Span


@dataclass(frozen=True)
class _Node:
    span: Span = field(default=(0, 0), compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Number(_Node):
    """A literal. `text` keeps the spelling of a date or of `pi`."""

    value: float
    text: str = ""


@dataclass(frozen=True)
class Name(_Node):
    """A parameter, a compartment or a derived name."""

    name: str


@dataclass(frozen=True)
class Time(_Node):
    """The independent variable, `t`."""


@dataclass(frozen=True)
class Element(_Node):
    """One stratum of a name, as in `I[young]`, or one cell, as in `C[young, old]`."""

    name: str
    labels: tuple[str, ...]
    positions: tuple[int, ...] = ()


@dataclass(frozen=True)
class Apply(_Node):
    """An operator or a built-in function.

    `+` takes any number of terms and `a - b` is `a + neg(b)`, which keeps long sums shallow.
    `if` takes the condition first, then the two values. `REGROUP` applies its `regrouping`, and
    stands for what was `written`, such as a sum over one list of strata.
    """

    op: str
    args: tuple["Expression", ...]
    regrouping: Regrouping | None = None
    written: "Expression | None" = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class PythonCall(_Node):
    """A call of `model.functions[key]` on the names that its arguments ask for."""

    key: str
    args: tuple["Expression", ...]


Expression: TypeAlias = Number | Name | Time | Element | Apply | PythonCall

INEQUALITIES = frozenset({"<", "<=", ">", ">="})
COMPARISONS = INEQUALITIES | {"==", "!="}
ROUNDINGS = frozenset({"floor", "ceil"})
KINKS = frozenset({"abs", "min", "max"})
# One stratum of any expression. Outputs make it; it cannot be typed.
PICK = "#pick"
REGROUP = "#regroup"


def apply(op: str, *args: Expression) -> Apply:
    """Shorthand for building a node."""
    return Apply(op, args)


def is_root(node: Apply) -> bool:
    """Whether this is a power whose exponent may not be a whole number."""
    last = node.args[-1]
    is_whole = isinstance(last, Number) and float(last.value).is_integer()
    return node.op == "sqrt" or (node.op == "**" and not is_whole)


def children(node: Expression) -> tuple[Expression, ...]:
    """The direct operands of a node."""
    return node.args if isinstance(node, Apply | PythonCall) else ()


def walk(node: Expression) -> Iterator[Expression]:
    """Every node of a tree, operands before the operator that takes them."""
    for child in children(node):
        yield from walk(child)
    yield node


def names_in(node: Expression) -> set[str]:
    """The names that an expression reads directly."""
    return {part.name for part in walk(node) if isinstance(part, Name | Element)}


def map_children(node: Expression, change: Callable[[Expression], Expression]) -> Expression:
    """The same node over changed operands."""
    if isinstance(node, Apply | PythonCall):
        return replace(node, args=tuple(change(child) for child in node.args))
    return node
