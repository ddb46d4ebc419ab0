"""Reads `[strata]`, and settles which of its lists a value is over."""

import itertools
import math
import numbers
import re
from collections import Counter

import numpy as np

from episim_jax.expressions.parser import NAME
from episim_jax.model.axes import COLUMNS, Lists, Over, Shape, Strata
from episim_jax.model.reading import values
from episim_jax.model.reading.resolution import Place
from episim_jax.support import limits
from episim_jax.support.errors import hint


def lists_of(entry: object) -> Lists:
    """The lists of a `[strata]` table."""
    place = Place("[strata]", ("strata",))
    kinds = values.table_of(entry, place)
    if len(kinds) > limits.STRATA_LISTS:
        place.fail(f"has {len(kinds)} lists, past the limit of {limits.STRATA_LISTS}.")
    for name in kinds if len(kinds) > 1 else ():
        if not re.fullmatch(NAME, name):
            place.at(name).fail(f'has the list "{name}". Name it with letters, digits and "_".')
    lists = Lists(tuple(_strata(name, given, place.at(name)) for name, given in kinds.items()))
    if (size := math.prod(lists.sizes(lists.names))) > limits.COMPARTMENTS:
        place.fail(f"makes {size:,} strata in all, past the limit of {limits.COMPARTMENTS:,}.")
    return lists


def _strata(name: str, given: object, place: Place) -> Strata:
    given = np.asarray(given).tolist() if hasattr(given, "__array__") else given
    items = given if isinstance(given, list | tuple | range) else ()
    is_list = 0 < len(items) <= limits.COMPARTMENTS
    if not is_list or not all(isinstance(label, str | numbers.Real) for label in items):
        most = f"{limits.COMPARTMENTS:,}"
        place.fail(f'needs a list of 1 to {most} labels, as in {name} = ["young", "old"].')
    labels = tuple(str(label).strip() for label in items)
    if len(set(labels)) < len(labels):
        place.fail(f'has the label "{Counter(labels).most_common(1)[0][0]}" twice.')
    for label in labels:
        if not label or set(label) & set("[],'\""):
            place.fail(f'has the label "{label}". A label holds no brackets, commas or quotes.')
    return Strata(name, labels)


def over_of(entry: object, lists: Lists, place: Place, matrix: bool) -> Over:
    """The lists that the key `over` names. For a `matrix`, the last may be one named before."""
    names = [entry] if isinstance(entry, str) else entry
    if not isinstance(names, list | tuple):
        place.fail('needs "over" as a list of names from [strata], such as ["age"].')
    for name in names:
        if name not in lists.names:
            place.fail(f'is over "{name}", which is no list of [strata]. {hint(name, lists.names)}')
    over = tuple(names)
    if matrix and over[-1:] and over[-1] in over[:-1]:
        over = (*over[:-1], over[-1] + COLUMNS)
    if len(set(over)) < len(over):
        advice = "Only a parameter can be a matrix, with the list of its columns last."
        place.fail(f'names a list twice in "over". {advice}')
    return over


def readings(shape: Shape, lists: Lists) -> list[Over]:
    """What a parameter of this shape could be over. That of every list in order comes first."""
    plain = itertools.permutations(lists.names, len(shape))
    square = [(name, name + COLUMNS) for name in lists.names]
    return [over for over in (*plain, *square) if lists.sizes(over) == shape]


def inferred(shape: Shape, lists: Lists, place: Place) -> Over:
    """What a parameter without `over` is over, or an error if its shape does not tell."""
    found = readings(shape, lists)
    if not found:
        every = (lists.names, *((name,) for name in lists.names))
        square = ((name, name) for name in lists.names)
        check_shape(shape, [(), *map(lists.sizes, (*every, *square))], lists, place)
    if len(found) > 1 and found[0] != lists.names:
        options = " or ".join(f"over = {_listed(lists, over)}" for over in found[:6])
        place.fail(
            f"is {_described(shape)}, which could be read in several ways. "
            f"Write {{ value = [...], over = [...] }} with {options}."
        )
    return found[0]


def check_shape(shape: Shape, allowed: list[Shape], lists: Lists, place: Place) -> None:
    """Refuse a value whose shape is not among those allowed."""
    if shape in allowed:
        return
    wanted = " or ".join(dict.fromkeys(map(_described, allowed)))
    counts = [
        f"{len(x.labels)} strata" + f" of {x.name}" * bool(lists.names[1:]) for x in lists.strata
    ]
    place.fail(
        f"is {_described(shape)}, but must be {wanted}: "
        f"the model has {' and '.join(counts) or 'no [strata]'}."
    )


def _described(shape: Shape) -> str:
    if len(shape) > 1:
        return f"a {' by '.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"
    return f"a list of {shape[0]}" if shape else "a number"


def _listed(lists: Lists, over: Over) -> str:
    return "[" + ", ".join(f'"{name}"' for name in lists.written(over)) + "]"
