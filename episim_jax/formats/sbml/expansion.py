"""A model as single numbers with SBML ids: strata written out, and tables as formulas."""

import functools
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from episim_jax.expressions import operations
from episim_jax.expressions.labels import label_of, name_of, split_label
from episim_jax.expressions.regrouping import Regrouping
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    REGROUP,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    Time,
    apply,
)
from episim_jax.formats.sbml.system import unused
from episim_jax.model.axes import Over, Shape
from episim_jax.model.reading.alignment import Alignment, Fixed
from episim_jax.model.reading.resolution import Place
from episim_jax.model.reading.stages import in_stages
from episim_jax.model.structure import Structure, Table

# MathML's piecewise, whose operands are value, test, value, test and so on, then a last value.
PIECEWISE = "#piecewise"
# A literal, one formula, or an array that holds a formula for each element.
Operand = float | Expression | np.ndarray


class Reaction(NamedTuple):
    """One element of a flow, between species."""

    id: str
    source: str | None
    target: str | None
    rate: Expression
    infection: bool | None


class Expansion:
    """The SBML id of each element of each name, and expressions in terms of those ids."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.taken = structure, set[str]()
        names = [*structure.compartments, *dict(structure.parameters), *dict(structure.derived)]
        self.ids: dict[str, list[str]] = {}
        # A name that is an id as it stands has the first claim to that id.
        for name in sorted(names, key=lambda n: bool(structure.shape_of[n]) or not n.isascii()):
            self.ids[name] = [self.new_id(label) for label in self.labels(name)]
        values = {
            name: np.array([Name(id_) for id_ in ids]).reshape(structure.shape_of[name])
            for name, ids in self.ids.items()
        }
        self._scope = Scope(values, Time(), operations=_ALGEBRA)

    def reactions(self) -> Iterator[Reaction]:
        """A reaction for each stage and each stratum of each flow. It takes new ids: ask once."""
        structure, align = self.structure, Alignment.of(self.structure)
        steps = [
            x for flow in structure.written_flows for x in in_stages(flow, structure.stages_of)
        ]
        namesakes = Counter(step.name for step in steps)
        for flow, (_, amount) in zip(steps, structure.amounts, strict=True):
            name = flow.name if namesakes[flow.name] == 1 else f"{flow.name}_{flow.source}"
            source, target = ends = [name_of(end or "") for end in (flow.source, flow.target)]
            leaves, enters = (_fixed(end, align) for end in (flow.source, flow.target))
            # People stay in their stratum along each list that the target does not name.
            fixed = [leaves, leaves | enters]
            free = structure.lists.ordered(
                x
                for end, at in zip(ends, fixed, strict=True)
                if end
                for x in structure.over_of[end]
                if x not in at
            )
            over = align(amount, Place(""))[1]
            rates = self._spread(amount, structure.lists.shape(over))
            for index in np.ndindex(structure.lists.sizes(free)):
                place = dict(zip(free, index, strict=True))
                labels = [structure.lists.by_name[x].labels[k] for x, k in place.items()]
                yield Reaction(
                    self.new_id(label_of(name, labels)),
                    self._id_at(source, place | fixed[0]),
                    self._id_at(target, place | fixed[1]),
                    rates[self._position(over, fixed[1] | place)],
                    flow.infection,
                )

    def _position(self, over: Over, place: Fixed) -> int:
        position = 0
        for name, size in zip(over, self.structure.lists.sizes(over), strict=True):
            position = position * size + place[name]
        return position

    def _id_at(self, name: str, place: Fixed) -> str | None:
        return self.ids[name][self._position(self.structure.over_of[name], place)] if name else None

    def labels(self, name: str) -> tuple[str, ...]:
        """Our own label for each element of a name."""
        return (name,) if name in self.structure.table_of else self.structure.labels_of(name)

    def new_id(self, label: str) -> str:
        """A free SBML id that resembles `label`: `beta_young` for `β[young]`."""
        letters = "".join(map(_latin, unicodedata.normalize("NFKD", label.removesuffix("]"))))
        word = re.sub(r"\W", "_", letters, flags=re.ASCII)
        return unused(word if re.match("[A-Za-z_]", word) else f"_{word}", self.taken)

    def __call__(self, node: Expression, name: str | None = None) -> list[Expression]:
        """`node` for each element of `name`, or else as the one number that it is."""
        return self._spread(node, self.structure.shape_of[name] if name else ())

    def _spread(self, node: Expression, shape: Shape) -> list[Expression]:
        return list(np.broadcast_to(_array(self._scope(node)), shape).flat)


def _fixed(end: str | None, align: Alignment) -> dict[str, int]:
    """The place along each list that the end of a flow names."""
    name, labels = split_label(end or "")
    return align.fixed(align.over[name], Element(name, labels), Place("")) if labels else {}


def _latin(character: str) -> str:
    words = unicodedata.name(character, "").split()
    if words[:1] != ["GREEK"]:
        return "" if unicodedata.combining(character) else character
    letter = words[-1].lower().replace("lamda", "lambda")
    return letter.title() if character.isupper() else letter


def table_formula(table: Table, values: list[float]) -> Expression:
    """A table as a piecewise function of time."""
    parts: list[Expression] = [Number(values[0]), apply("<", Time(), Number(table.times[0]))]
    for (start, low), (end, high) in itertools.pairwise(zip(table.times, values, strict=True)):
        value: Expression = Number(low)
        if table.interpolate == "linear":
            elapsed = apply("+", Time(), apply("neg", Number(start)))
            value = apply("+", value, apply("*", Number((high - low) / (end - start)), elapsed))
        parts += [value, apply("<", Time(), Number(end))]
    return apply(PIECEWISE, *parts, Number(values[-1]))


def _array(value: Operand) -> np.ndarray:
    return np.asarray(Number(value) if isinstance(value, float) else value, dtype=object)


def _each(op: str, *args: Operand) -> np.ndarray:
    arrays = np.broadcast_arrays(*map(_array, args))
    nodes = [Apply(op, cell) for cell in zip(*(array.flat for array in arrays), strict=True)]
    return np.array(nodes).reshape(arrays[0].shape)


def _over_all(op: str, *args: Operand) -> Expression:
    return Apply(op, tuple(cell for arg in args for cell in _array(arg).flat))


def _extreme(op: str, *args: Operand) -> Operand:
    return _over_all(op, *args) if len(args) == 1 else _each(op, *args)


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    rows, columns = a.reshape(-1, a.shape[-1]), b.reshape(len(b), -1).T
    cells = [_over_all("+", _each("*", row, column)) for row in rows for column in columns]
    return np.array(cells).reshape(a.shape[:-1] + b.shape[1:])


def _regrouped(regrouping: Regrouping, value: Operand) -> np.ndarray:
    before, after = regrouping.before, regrouping.after
    cells = np.broadcast_to(_array(value), before.shape).reshape(before.sizes)[(*before.index, ...)]
    result = np.full(after.sizes, Number(0.0), dtype=object)
    used = result[(*after.index, ...)]
    for index in np.ndindex(used.shape):
        place = dict(zip(after.free, index, strict=True))
        terms = cells[(*(place.get(name, slice(None)) for name in before.free), ...)]
        used[index] = terms.item() if terms.size == 1 else _over_all("+", terms)
    return result.reshape(after.shape)


_ALGEBRA: dict[str, Callable[..., Operand]] = {
    **{op: functools.partial(_each, op) for op in operations.NUMPY},
    **{op: functools.partial(_extreme, op) for op in ("min", "max")},
    "sum": functools.partial(_over_all, "+"),
    "@": _product,
    REGROUP: _regrouped,
}
