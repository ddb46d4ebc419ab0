"""What a fit may change, within which bounds, and in which coordinates it searches."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from episim_jax.expressions.labels import split_label
from episim_jax.expressions.parser import NAME, normal_name
from episim_jax.expressions.tree import Element, Name, names_in
from episim_jax.model.changes import locate, rebuilt, value_of
from episim_jax.model.definition import definition
from episim_jax.model.model import Model
from episim_jax.model.reading import values
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.resolution import Place
from episim_jax.support.errors import ModelError, hint

Box = tuple[np.ndarray, np.ndarray]

# Below this order a Caputo model barely moves after its first instant.
_LEAST_ORDER = 0.05


@dataclass(frozen=True)
class Unknowns:
    """The free values. The search runs over `z = asinh(x / scale)`.

    That is the logarithm of `x` where it is large, so steps are relative and units do not matter.
    Unlike a logarithm it reaches 0, so a value can start there or end there.
    """

    labels: tuple[str, ...]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """The point of the search at which the values are `x`."""
        return np.arcsinh(x / self.scale)

    @cached_property
    def box(self) -> Box:
        """The bounds, in the coordinates of the search."""
        return self.coordinates(self.low), self.coordinates(self.high)

    def values(self, z: np.ndarray) -> np.ndarray:
        """The values at a point of the search. At a bound they are that bound exactly."""
        x = np.where(z <= self.box[0], self.low, self.scale * np.sinh(z))
        return np.where(z >= self.box[1], self.high, x)

    def dx_dz(self, z: np.ndarray) -> np.ndarray:
        """The slope of each value in its coordinate."""
        return self.scale * np.cosh(z)

    def sized(self, typical: np.ndarray) -> "Unknowns":
        """With coordinates that suit values of this size."""
        return replace(self, scale=typical * np.where(self.low < 0, 1.0, 0.01))

    def position(self, label: str) -> int:
        """Where a free value stands."""
        if label not in self.labels:
            raise ModelError(f'"{label}" is not free in this fit. {hint(label, self.labels)}')
        return self.labels.index(label)


def freed(
    model: Model, free: Sequence[str], bounds: Mapping[str, object], outputs: Sequence[str]
) -> tuple[Model, Unknowns]:
    """The unknowns, and the model with a leaf for each: some may be rules, or new to it."""
    model = _with_new_names(model, free, bounds, outputs)
    found: dict[tuple[str, int], str] = {}
    for given in free:
        name, positions = elements(model, given)
        labels = model.structure.labels_of(name)
        for k in positions:
            if (name, k) in found:
                raise ModelError(f'free lists "{labels[k]}" twice.')
            found[name, k] = given if given == "order" and len(labels) == 1 else labels[k]
    for name in dict.fromkeys(name for name, _ in found):
        if name not in model.parameters and name not in model.initial:
            value = np.asarray(value_of(model, name))
            model = model.replace({name: np.maximum(value, 0) if _unsigned(model, name) else value})

    leaves = model.parameters | model.initial
    start = np.array([np.asarray(leaves[name]).flat[k] for name, k in found], dtype=float)
    ends = {key: _usual_bounds(model, key[0], x) for key, x in zip(found, start, strict=True)}
    # An element's bounds come last, to override those of its name.
    for given in sorted(bounds, key=lambda label: len(split_label(label)[1])):
        name, positions = elements(model, given)
        keys = [(name, k) for k in positions if (name, k) in found]
        if not keys:
            raise ModelError(f'bounds are given for "{given}", which is not free. Add it to free.')
        ends |= dict.fromkeys(keys, _pair(model, given, bounds[given]))
    low, high = np.array([_possible(model, key[0], *pair) for key, pair in ends.items()]).T
    start = np.clip(start, low, high)
    unknowns = Unknowns(tuple(found.values()), start, low, high, np.ones_like(start))
    return model, unknowns.sized(np.where(start == 0, 1.0, np.abs(start)))


def elements(model: Model, label: str) -> tuple[str, list[int]]:
    """The name in a label, and the flat positions that it covers. `I[young]` keeps other lists."""
    structure, (given, parts) = model.structure, split_label(str(label))
    name, _ = locate(model, given)
    if not parts:
        return name, list(range(len(structure.labels_of(name))))
    if len(over := structure.over_of[name]) < 2:
        return name, [locate(model, label)[1] or 0]
    element = Element(name, tuple(part.strip("'\"") for part in parts))
    fixed = Alignment.of(structure).fixed(over, element, Place(f'"{label}"'))
    positions = np.arange(len(structure.labels_of(name))).reshape(structure.leaf_shape(name))
    return name, positions[tuple(fixed.get(k, slice(None)) for k in over)].reshape(-1).tolist()


def _is_signed(model: Model, name: str) -> bool:
    return name in model.structure.unstaged(model.structure.signed)


def _unsigned(model: Model, name: str) -> bool:
    return name not in model.parameters and not _is_signed(model, name)


def _with_new_names(
    model: Model, free: Sequence[str], bounds: Mapping[str, object], outputs: Sequence[str]
) -> Model:
    """The model with an order, and the fractions that only the observed expressions name."""
    structure = model.structure
    new = [name for name in map(normal_name, free) if name not in structure.shape_of]
    if "order" in new and not structure.orders:
        model = model.replace(order=1.0)
    new = [name for name in new if name != "order" and re.fullmatch(NAME, name)]
    if not new:
        return model
    nodes = [Place(f'output "{text}"').parse(text, structure.start)[0] for text in outputs]
    read = set().union(*map(names_in, nodes)) - {flow.name for flow in structure.written_flows}
    added = {}
    for name in filter(read.__contains__, new):
        low, high = _pair(model, name, bounds.get(name, (0, 1)))
        value = (low + high) / 2 if np.isfinite(high - low) else float(np.clip(1.0, low, high))
        added[name] = {"value": value, "bounds": [low, high], "about": "part of what is observed"}
    parameters = definition(model).get("parameters", {})
    return rebuilt(model, parameters=parameters | added) if added else model


def _pair(model: Model, label: str, entry: object) -> tuple[float, float]:
    if isinstance(entry, list | tuple | np.ndarray) and np.ndim(np.array(entry, dtype=object)) == 1:
        entry = list(entry)
        for k, open_end in enumerate((-np.inf, np.inf)[: len(entry)]):
            entry[k] = open_end if entry[k] is None else entry[k]
    place = Place(f'"{label}"', ("fit", "bounds", label))
    return values.note_of({"bounds": entry}, place, model.structure.start).bounds or (0, np.inf)


def _usual_bounds(model: Model, name: str, value: float) -> tuple[float, float]:
    signed = value < 0 or _is_signed(model, name)
    return model.structure.note(name).bounds or (-np.inf if signed else 0.0, np.inf)


def _possible(model: Model, name: str, low: float, high: float) -> tuple[float, float]:
    """The part of these bounds in which a model can be solved."""
    least, most = (0.0 if _unsigned(model, name) else -np.inf), np.inf
    if any(node == Name(name) for _, node in model.structure.orders):
        least, most = (low if low > 0 else _LEAST_ORDER), 1.0
    if not max(low, least) < min(high, most):
        raise ModelError(f'the bounds [{low:g}, {high:g}] leave "{name}" no value it can take.')
    return max(low, least), min(high, most)
