"""The shape and the names of a sweep's result, and the Dataset that holds it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import PICK, REGROUP, Apply, Element, Expression, Name
from episim_jax.model.model import Model
from episim_jax.outputs.plan import Outputs
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.solvers.times import dates_of
from episim_jax.sweeps.designs.design import Design
from episim_jax.sweeps.execution.engine import Chunk, Engine
from episim_jax.sweeps.failures import reasons_of

STATUS = "status"
_RESERVED = frozenset({"sample", "scenario", "time", "date", "ok", "failure", STATUS})
# The dimensions that statistics add to a result's own.
_STATISTICS = ("quantile", "parameter", "field", "prcc", "p_value", "first", "total", "constant")

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Layout:
    """All of a result but its numbers, in plain values that a store can keep.

    The numbers travel as flat arrays by name: each of `varied` is [sample]; the status and
    each of `outputs` are [scenario, sample], with a last axis of time for those among `series`.
    Without scenarios their axis is absent. `axes` holds the levels of a grid.

    With several lists of strata, `lists` has their labels. `gathered` then has each output as it
    was asked for, with the lists that it is `over` and the flat arrays of its `elements`.
    """

    size: int
    varied: list[str]
    outputs: list[str]
    series: list[str]
    dtype: str
    times: list[float]
    dates: list[str]
    scenarios: list[str]
    axes: list[list[float]]
    attrs: dict[str, object]
    units: dict[str, str]
    lists: dict[str, list[str]] = field(default_factory=dict)
    gathered: dict[str, dict[str, list[str]]] = field(default_factory=dict)

    def elements(self) -> dict[str, list[str]]:
        """The flat arrays behind each output of the result."""
        found = {name: entry["elements"] for name, entry in self.gathered.items()}
        return found or {name: [name] for name in self.outputs}

    @property
    def runs(self) -> int:
        """The number of solves."""
        return self.size * (len(self.scenarios) or 1)

    @property
    def copies(self) -> int:
        """How many times the numbers are in memory while the result is made."""
        return 2 if any(entry["over"] for entry in self.gathered.values()) else 1

    @cached_property
    def over_time(self) -> frozenset[str]:
        """`series`, for looking up: a model with strata can have thousands."""
        return frozenset(self.series)

    def dims(self, name: str) -> dict[str, int]:
        """The length of each axis of a flat array."""
        if name in self.varied:
            return {"sample": self.size}
        dims = {"scenario": len(self.scenarios)} if self.scenarios else {}
        dims["sample"] = self.size
        return dims | {"time": len(self.times)} if name in self.over_time else dims

    def index(self, chunk: Chunk) -> tuple[int | slice, ...]:
        """Where a chunk of samples lies in a flat array of results."""
        rows = slice(chunk.start, chunk.start + len(chunk.values))
        return (chunk.scenario, rows) if self.scenarios else (rows,)

    def dtypes(self) -> dict[str, str]:
        """The type of each flat array. The status comes last, since it marks a chunk as whole."""
        outputs = dict.fromkeys(self.outputs, self.dtype)
        return dict.fromkeys(self.varied, "float64") | outputs | {STATUS: "int8"}

    def nbytes(self) -> int:
        """The size of all the flat arrays."""
        return sum(
            np.dtype(dtype).itemsize * math.prod(self.dims(name).values())
            for name, dtype in self.dtypes().items()
        )


def output_name(label: str) -> str:
    """The name of an output in a result, with a suffix if the result uses that name itself."""
    return f"{label} (output)" if label in _RESERVED else label


def layout_of(model: Model, design: Design, engine: Engine, outputs: tuple[str, ...]) -> Layout:
    """The layout of a sweep that is about to run."""
    structure = model.structure
    taken = {*_RESERVED, *engine.series, *engine.scalars}
    is_gathered = len(structure.lists.names) > 1
    taken |= {*outputs} if is_gathered else set()

    def coordinate(label: str) -> str:
        name = f"{label}(0)" if name_of(label) in (*structure.rank, *structure.stages_of) else label
        return f"{name} (varied)" if name in taken else name

    def rank(label: str) -> int:
        # An output with a value for each stratum has that stratum's label after its own text.
        return outputs.index(label if label in outputs else label.rpartition("[")[0])

    def dimension(name: str) -> str:
        return f"{name} (strata)" if name in {*taken, *varied, *_STATISTICS} else name

    varied = [coordinate(label) for label in design.labels]
    gathered = {
        output_name(text): {"over": list(map(dimension, over)), "elements": _elements(model, text)}
        for text, over in (engine.plan.over if is_gathered else ())
    }
    flat = [label for entry in gathered.values() for label in entry["elements"]]
    flat = flat or [output_name(k) for k in sorted((*engine.series, *engine.scalars), key=rank)]
    lists = {dimension(strata.name): list(strata.labels) for strata in structure.lists.strata}
    times = np.asarray(engine.times if engine.series else [], dtype=float)
    dates = dates_of(structure, times)
    units = {name: structure.note(k).unit for name, k in zip(varied, design.labels, strict=True)}
    for label, node in (*engine.plan.series, *engine.plan.scalars):
        units[output_name(label)] = _unit(node, engine.plan)
    attrs = {"model": model.name, "design": design.kind, "seed": design.seed}
    attrs |= {"solver": json.dumps(engine.settings), "time_unit": structure.time_unit}
    return Layout(
        size=design.size,
        varied=varied,
        outputs=list(dict.fromkeys(flat)),
        series=[output_name(label) for label in engine.series],
        dtype=engine.dtype.name,
        times=times.tolist(),
        dates=[] if dates is None else np.datetime_as_string(dates).tolist(),
        scenarios=list(design.scenarios),
        axes=[list(span.levels) for span in design.ranges if design.kind == "grid"],
        attrs={key: value for key, value in attrs.items() if value is not None},
        units={name: unit for name, unit in units.items() if unit},
        lists=lists if is_gathered else {},
        gathered=gathered,
    )


def _elements(model: Model, text: str) -> list[str]:
    """The name of an output in each of its strata, with the last list running fastest."""
    plan = read_outputs(model.structure, (text,))
    return [output_name(label) for label, _ in (*plan.series, *plan.scalars)]


def _unit(node: Expression, plan: Outputs) -> str:
    """The unit of a compartment, a sum of them, or a summary. Other outputs go without."""
    structure = plan.structure
    if isinstance(node, Apply) and node.op in ("+", "sum", PICK, REGROUP):
        units = {_unit(arg, plan) for arg in (node.args[:1] if node.op == PICK else node.args)}
        return units.pop() if len(units) == 1 else ""
    if not isinstance(node, Name | Element):
        return ""
    for quantity in (q for q in plan.quantities if q.name == node.name):
        if quantity.kind in SUMMARIES and SUMMARIES[quantity.kind].is_time:
            return structure.time_unit
        return "" if quantity.kind == "total" else _unit(quantity.of, plan)
    counted = {*structure.compartments, *structure.stages_of} - {*structure.stepwise}
    is_compartment = node.name in counted and not node.name.startswith("#")
    return structure.note(node.name).unit or structure.unit * is_compartment


def dataset(layout: Layout, arrays: Arrays) -> xr.Dataset:
    """The result that users see, over the memory of `arrays` but for what is gathered."""

    def variable(name: str, dims: tuple[str, ...], data: np.ndarray) -> xr.Variable:
        attrs = {"units": layout.units[name]} if name in layout.units else None
        return xr.Variable(dims, data, attrs, fastpath=True)

    def per_run(name: str, array: np.ndarray) -> xr.Variable:
        lengths = sizes | {"time": len(layout.times)} if name in layout.over_time else sizes
        return variable(name, tuple(lengths), array.reshape(tuple(lengths.values())))

    def output(name: str, elements: list[str]) -> xr.Variable:
        first = per_run(elements[0], arrays[elements[0]])
        if not (over := layout.gathered.get(name, {}).get("over")):
            return first
        shape = (*(len(layout.lists[dim]) for dim in over), *first.shape)
        stacked = np.stack([arrays[element] for element in elements]).reshape(shape)
        whole = variable(elements[0], (*over, *map(str, first.dims)), stacked)
        return whole.transpose(..., *over)

    coords: dict = {"scenario": layout.scenarios} if layout.scenarios else {}
    if layout.axes:
        axes = zip(layout.varied, layout.axes, strict=True)
        coords |= {name: variable(name, (name,), np.array(levels)) for name, levels in axes}
    elif layout.varied:
        coords["sample"] = pd.RangeIndex(layout.size)
    sizes = {dim: len(axis) for dim, axis in coords.items()}
    if layout.series:
        coords["time"] = np.array(layout.times)
    if layout.dates:
        coords["date"] = "time", np.array(layout.dates, dtype="datetime64[s]")
    if not layout.axes:
        coords |= {name: variable(name, ("sample",), arrays[name]) for name in layout.varied}
    coords["failure"] = per_run("failure", reasons_of(arrays[STATUS]))
    used = {dim for entry in layout.gathered.values() for dim in entry["over"]}
    coords |= {dim: labels for dim, labels in layout.lists.items() if dim in used}
    data = {name: output(name, elements) for name, elements in layout.elements().items()}
    data["ok"] = per_run("ok", np.asarray(arrays[STATUS] == 0))
    return xr.Dataset(data, coords, layout.attrs | {"varied": list(layout.varied)})
