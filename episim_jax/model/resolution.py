"""Binds the names in a parsed expression to a model's, and checks its shapes."""

import datetime
import math
import numbers
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, cast

import numpy as np

from episim_jax.expressions import operations
from episim_jax.expressions.parser import POWER_OF, parse
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    PICK,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    PythonCall,
    Time,
    map_children,
    names_in,
)
from episim_jax.model.structure import Shape
from episim_jax.support.errors import Key, ModelError, hint

_KINDS = ("a number", "a list by stratum", "a matrix")


@dataclass(frozen=True)
class Place:
    """Where an expression stands: `words` for a message, `key` for a file reader."""

    words: str
    key: Key = ()
    text: str = ""

    def fail(self, cause: str, node: Expression | None = None) -> NoReturn:
        """Raise a `ModelError` about this place, pointing at `node` if there is one."""
        if node is None:
            raise ModelError(f"{self.words} {cause}", self.key)
        raise ModelError(f"{self.words} {cause}", self.key, self.text, node.span)

    def at(self, key: str) -> "Place":
        """The place of one key of this entry."""
        return Place(self.words, (*self.key, key))

    def parse(self, value: object, start: datetime.date | None) -> tuple[Expression, "Place"]:
        """The tree of a number or a text, and this place with that text."""
        if isinstance(value, str):
            return parse(value, self.words, self.key, start), replace(self, text=value)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            self.fail(f"must be a number or an expression in quotes, not {value!r:.60}.")
        if not -sys.float_info.max <= cast(float, value) <= sys.float_info.max:
            self.fail("must be a finite number.")
        return Number(float(value)), self


@dataclass(frozen=True)
class Vocabulary:
    """The names that an expression may use."""

    names: Collection[str]
    compartments: Collection[str] = ()
    strata: tuple[str, ...] = ()

    @cached_property
    def _rank(self) -> dict[str, int]:
        return {label: rank for rank, label in enumerate(self.strata)}

    def bind(self, node: Expression, place: Place) -> Expression:
        """`node` with `t`, `pi` and strata settled, or an error at the first unknown name."""
        # In `pi * S` a forgotten parameter is far likelier than the circle constant.
        circle = not any(name in self.compartments for name in names_in(node))
        circle &= place.key[2:] != ("per_capita",)
        return self._bind(node, place, circle)

    def _bind(self, node: Expression, place: Place, circle: bool) -> Expression:
        if isinstance(node, Name | Element) and node.name not in self.names:
            if isinstance(node, Name) and node.name == "t":
                return Time(span=node.span)
            if isinstance(node, Name) and node.name in ("pi", "π") and circle:
                return Number(math.pi, node.name, span=node.span)
            advice = hint(node.name, self.names)
            if node.name in ("pi", "π"):
                advice = 'Give it a value, or for 3.14159... write circle = "pi" under [derived].'
            place.fail(f'uses "{node.name}", which is not defined. {advice}', node)
        if isinstance(node, Element):
            return replace(node, positions=self._positions(node, place))
        if isinstance(node, Apply) and node.op not in (*POWER_OF, PICK):
            self._check_call(node, place)
            circle = circle or node.op in ("sin", "cos", "tan")
        return map_children(node, lambda child: self._bind(child, place, circle))

    def _positions(self, node: Element, place: Place) -> tuple[int, ...]:
        if not self.strata:
            place.fail(
                "has square brackets, but the model has no [strata]. Group terms with round ones.",
                node,
            )
        for label in node.labels:
            if label not in self._rank:
                place.fail(f'has "{label}", which is no stratum. {hint(label, self.strata)}', node)
        return tuple(self._rank[label] for label in node.labels)

    def _check_call(self, node: Apply, place: Place) -> None:
        if node.op not in operations.FUNCTIONS:
            advice = hint("log" if node.op == "ln" else node.op, operations.FUNCTIONS)
            if node.op in self.names:
                advice = f'For a product write "{node.op} * (...)"; for its value, "{node.op}".'
            place.fail(f'calls "{node.op}", which is not a function. {advice}', node)
        fewest, most = operations.FUNCTIONS[node.op]
        if not fewest <= len(node.args) <= most:
            place.fail(f"gives {node.op} {len(node.args)} arguments, but it takes one.", node)


def shape_of(
    node: Expression,
    shapes: Mapping[str, Shape],
    place: Place,
    python: Callable[[PythonCall, list[Shape]], Shape] | None = None,
) -> Shape:
    """The shape of an expression's value, or an error where shapes do not fit."""
    match node:
        case Number() | Time():
            return ()
        case Name(name):
            return shapes[name]
        case Element(name, labels):
            if len(labels) > len(shapes[name]):
                place.fail(f'indexes "{name}", which is {_KINDS[len(shapes[name])]}.', node)
            return shapes[name][len(labels) :]
    given = [shape_of(arg, shapes, place, python) for arg in node.args]
    if isinstance(node, PythonCall):
        return python(node, given) if python else shapes[f"#{node.key}"]
    if node.op in ("sum", PICK) or (node.op in ("min", "max") and len(given) == 1):
        return ()
    if node.op == "@":
        if not all(given):
            place.fail('uses "@" on a single number. Write "*", or give a matrix.', node)
        return given[0][:-1] + given[1][1:]
    if len(set(given) - {()}) > 1:
        place.fail('combines a matrix with a list element by element. Use "@".', node)
    return max(given, key=len)


def arithmetic(text: str, place: Place, start: datetime.date | None = None) -> float:
    """The value of arithmetic on numbers, such as `1/(70*365)`."""
    node, place = place.parse(text, start)
    for name in sorted(names_in(node) - {"pi", "π"}):
        if name.casefold() in ("nan", "inf", "infinity"):
            place.fail(f"is {name}, but must be a finite number.")
        place.fail(
            f'uses the name "{name}", but only arithmetic on numbers may stand here. '
            "An expression of other names belongs under [derived]."
        )
    node = Vocabulary(()).bind(node, place)
    shape_of(node, {}, place)
    with np.errstate(all="ignore"):
        value = float(Scope({}, operations=operations.NUMPY)(node))
    if not math.isfinite(value):
        place.fail(f'is "{text:.60}", which comes to {value}, not a finite number.')
    return value
