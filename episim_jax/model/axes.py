"""The axes that a name's values lie along, and the labels of its elements.

A value is `Over` some of a model's lists of strata. In an expression it is one flat vector, with
the last list running fastest; only a square matrix along one list keeps its two axes.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from episim_jax.expressions.labels import label_of

Shape = tuple[int, ...]
# The names of lists. A matrix has one list twice, and its columns carry this mark.
Over = tuple[str, ...]
COLUMNS = "#"


class Axis(Protocol):
    """One dimension of a value. `Structure.axes_of` says which a name has."""

    @property
    def labels(self) -> tuple[str, ...]:
        """What stands between the brackets for each place along it."""


@dataclass(frozen=True)
class Strata:
    """A list of groups, such as ages, in each of which a name has a value."""

    name: str
    labels: tuple[str, ...]

    @cached_property
    def rank(self) -> dict[str, int]:
        """The position of each label."""
        return {label: rank for rank, label in enumerate(self.labels)}


@dataclass(frozen=True)
class Table:
    """The times at which a parameter's values are given. The first and last hold beyond them."""

    times: tuple[float, ...]
    interpolate: str

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"{time:.12g}" for time in self.times)


@dataclass(frozen=True)
class Lists:
    """A model's lists of strata, in their order."""

    strata: tuple[Strata, ...] = ()

    @cached_property
    def names(self) -> Over:
        """What a compartment is over, unless it says otherwise."""
        return tuple(strata.name for strata in self.strata)

    @cached_property
    def by_name(self) -> dict[str, Strata]:
        """Each list by its name, also as the columns of a matrix."""
        return {x.name + mark: x for mark in ("", COLUMNS) for x in self.strata}

    def axes(self, over: Over) -> tuple[Strata, ...]:
        """The lists of these names."""
        return tuple(self.by_name[name] for name in over)

    def sizes(self, over: Over) -> Shape:
        """The shape of a value as users give it and get it, with an axis for each list."""
        return tuple(len(strata.labels) for strata in self.axes(over))

    def shape(self, over: Over) -> Shape:
        """The shape of a value in an expression."""
        return (
            self.sizes(over) if len(over) < 2 or is_square(over) else (math.prod(self.sizes(over)),)
        )

    def ordered(self, names: Iterable[str]) -> Over:
        """These lists in the model's order, with a matrix's two axes last."""
        names = set(names)
        last = [x for name in self.names if name + COLUMNS in names for x in (name, name + COLUMNS)]
        return tuple(x for x in (*(n for n in self.names if n not in last), *last) if x in names)

    def written(self, over: Over) -> list[str]:
        """These lists as `over` names them in a model file."""
        return [strata.name for strata in self.axes(over)]


def is_square(over: Over) -> bool:
    """Whether a value is a matrix along one list, and over no other."""
    return len(over) == 2 and over[1] == over[0] + COLUMNS


def labels_along(name: str, axes: Sequence[Axis]) -> tuple[str, ...]:
    """The label of each element of `name`, flattened with the last axis fastest."""
    return tuple(label_of(name, place) for place in itertools.product(*(x.labels for x in axes)))
