"""The axes that a name's values lie along, and the labels of its elements."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from episim_jax.expressions.labels import label_of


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


@dataclass(frozen=True)
class Table:
    """The times at which a parameter's values are given. The first and last hold beyond them."""

    times: tuple[float, ...]
    interpolate: str

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"{time:.12g}" for time in self.times)


def labels_along(name: str, axes: Sequence[Axis]) -> tuple[str, ...]:
    """The label of each element of `name`, flattened with the last axis fastest."""
    return tuple(label_of(name, place) for place in itertools.product(*(x.labels for x in axes)))
