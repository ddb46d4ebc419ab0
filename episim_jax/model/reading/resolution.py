"""Binds the names in a parsed expression to a model's."""

import datetime
import math
import numbers
import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NoReturn, cast

import numpy as np

from episim_jax.expressions import operations
from episim_jax.expressions.parser import POWER_OF, parse
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    PICK,
    REGROUP,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    Time,
    map_children,
    names_in,
    walk,
)
from episim_jax.support.errors import Key, ModelError, hint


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
    lists: Collection[str] = ()

    def bind(self, node: Expression, place: Place) -> Expression:
        """`node` with `t` and `pi` settled, or an error at the first unknown name."""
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
        if isinstance(node, Apply) and node.op == "sum" and node.args:
            is_list = [
                k > 0 and getattr(x, "name", "") in self.lists for k, x in enumerate(node.args)
            ]
            args = (
                x if kept else self._bind(x, place, circle)
                for x, kept in zip(node.args, is_list, strict=True)
            )
            return replace(node, args=tuple(args))
        if isinstance(node, Apply) and node.op not in (*POWER_OF, PICK, REGROUP):
            self._check_call(node, place)
            circle = circle or node.op in ("sin", "cos", "tan")
        return map_children(node, lambda child: self._bind(child, place, circle))

    def _check_call(self, node: Apply, place: Place) -> None:
        if node.op not in operations.FUNCTIONS:
            advice = hint("log" if node.op == "ln" else node.op, operations.FUNCTIONS)
            if node.op in self.names:
                advice = f'For a product write "{node.op} * (...)"; for its value, "{node.op}".'
            place.fail(f'calls "{node.op}", which is not a function. {advice}', node)
        fewest, most = operations.FUNCTIONS[node.op]
        if not fewest <= len(node.args) <= most:
            place.fail(f"gives {node.op} {len(node.args)} arguments, but it takes one.", node)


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
    if any(isinstance(part, Apply) and part.op == "@" for part in walk(node)):
        place.fail('uses "@" on a single number. Write "*", or give a matrix.', node)
    with np.errstate(all="ignore"):
        value = float(Scope({}, operations=operations.NUMPY)(node))
    if not math.isfinite(value):
        place.fail(f'is "{text:.60}", which comes to {value}, not a finite number.')
    return value
