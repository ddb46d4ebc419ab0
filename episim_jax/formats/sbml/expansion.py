"""A model as single numbers with SBML ids: strata written out, and tables as formulas."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable

import numpy as np

from episim_jax.expressions import operations
from episim_jax.expressions.labels import label_of
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Apply, Expression, Name, Number, Time, apply
from episim_jax.formats.sbml.system import unused
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Structure, Table

# MathML's piecewise, whose operands are value, test, value, test and so on, then a last value.
PIECEWISE = "#piecewise"
# A literal, one formula, or an array that holds a formula for each element.
Operand = float | Expression | np.ndarray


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
        sources = [flow.name for flow in structure.flows]
        self.reactions: list[tuple[Flow, list[str]]] = []
        for flow in structure.flows:
            name = flow.name if sources.count(flow.name) == 1 else f"{flow.name}_{flow.source}"
            labels = [label_of(name, [stratum]) for stratum in structure.strata] or [name]
            self.reactions.append((flow, [self.new_id(label) for label in labels]))

    def labels(self, name: str) -> tuple[str, ...]:
        """Our own label for each element of a name."""
        return (name,) if name in self.structure.table_of else self.structure.labels_of(name)

    def new_id(self, label: str) -> str:
        """A free SBML id that resembles `label`: `beta_young` for `β[young]`."""
        letters = "".join(map(_latin, unicodedata.normalize("NFKD", label.removesuffix("]"))))
        word = re.sub(r"\W", "_", letters, flags=re.ASCII)
        return unused(word if re.match("[A-Za-z_]", word) else f"_{word}", self.taken)

    def __call__(self, node: Expression, name: str | None = None) -> list[Expression]:
        """`node` for each element of `name`, or else for each stratum."""
        shape = self.structure.shape_of[name] if name else self.structure.compartment_shape
        return list(np.broadcast_to(_array(self._scope(node)), shape).flat)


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


_ALGEBRA: dict[str, Callable[..., Operand]] = {
    **{op: functools.partial(_each, op) for op in operations.NUMPY},
    **{op: functools.partial(_extreme, op) for op in ("min", "max")},
    "sum": functools.partial(_over_all, "+"),
    "@": _product,
}
