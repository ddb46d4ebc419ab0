"""The shape and the names of a sweep's result, and the Dataset that holds it."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from episim_jax.model.model import Model
from episim_jax.solvers.settings import dates_of
from episim_jax.sweeps.designs import Design
from episim_jax.sweeps.failures import reasons_of

if TYPE_CHECKING:
    import xarray as xr

    from episim_jax.sweeps.engine import Engine

STATUS = "status"
_RESERVED = frozenset({"sample", "scenario", "time", "date", "ok", "failure", STATUS})

Arrays = Mapping[str, Any]


@dataclass(frozen=True)
class Layout:
    """All of a result but its numbers, in plain values that a store can keep.

    The numbers travel as flat arrays by name: each of `varied` is [sample]; the status and
    each of `outputs` are [scenario, sample], with a last axis of time for those among `series`.
    Without scenarios their axis is absent. `axes` holds the levels of a grid.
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
    attrs: dict[str, Any]

    @property
    def runs(self) -> int:
        """The number of solves."""
        return self.size * (len(self.scenarios) or 1)

    def dims(self, name: str) -> dict[str, int]:
        """The length of each axis of a flat array."""
        if name in self.varied:
            return {"sample": self.size}
        dims = {"scenario": len(self.scenarios)} if self.scenarios else {}
        dims["sample"] = self.size
        return dims | {"time": len(self.times)} if name in self.series else dims

    def index(self, scenario: int, start: int, count: int) -> tuple[Any, ...]:
        """Where a chunk of samples lies in a flat array of results."""
        rows = slice(start, start + count)
        return (scenario, rows) if self.scenarios else (rows,)

    def dtypes(self) -> dict[str, str]:
        """The type of each flat array. The status comes last, as it vouches for the others."""
        outputs = dict.fromkeys(self.outputs, self.dtype)
        return dict.fromkeys(self.varied, "float64") | outputs | {STATUS: "int8"}

    def nbytes(self) -> int:
        """The size of all the flat arrays."""
        return sum(
            np.dtype(dtype).itemsize * math.prod(self.dims(name).values())
            for name, dtype in self.dtypes().items()
        )


def output_name(label: str) -> str:
    """The name of an output in a result, which steps aside for the result's own names."""
    return f"{label} (output)" if label in _RESERVED else label


def layout_of(model: Model, design: Design, engine: "Engine", outputs: tuple[str, ...]) -> Layout:
    """The layout of a sweep that is about to run."""
    structure = model.structure
    taken = {*_RESERVED, *engine.series, *engine.scalars}

    def coordinate(label: str) -> str:
        name = f"{label}(0)" if label.partition("[")[0] in structure.compartments else label
        return f"{name} (varied)" if name in taken else name

    def rank(label: str) -> int:
        return outputs.index(label if label in outputs else label.rpartition("[")[0])

    varied = [coordinate(label) for label in design.labels]
    times = np.asarray(engine.times if engine.series else [], dtype=float)
    dates = dates_of(structure, times)
    attrs = {"model": model.name, "design": design.kind, "seed": design.seed}
    attrs |= {"solver": json.dumps(engine.settings), "time_unit": structure.time_unit}
    return Layout(
        size=design.size,
        varied=varied,
        outputs=[output_name(k) for k in sorted((*engine.series, *engine.scalars), key=rank)],
        series=[output_name(label) for label in engine.series],
        dtype=engine.settings["dtype"],
        times=times.tolist(),
        dates=[] if dates is None else np.datetime_as_string(dates).tolist(),
        scenarios=list(design.scenarios),
        axes=[list(span.levels) for span in design.ranges if design.kind == "grid"],
        attrs={key: value for key, value in attrs.items() if value is not None},
    )


def dataset(layout: Layout, arrays: Arrays) -> "xr.Dataset":
    """The result that users see, over the memory of `arrays`."""
    import xarray as xr

    coords: dict[str, Any] = {"scenario": layout.scenarios} if layout.scenarios else {}
    if layout.axes:
        coords |= zip(layout.varied, layout.axes, strict=True)
    elif layout.varied:
        coords["sample"] = range(layout.size)
    dims, shape = tuple(coords), tuple(len(axis) for axis in coords.values())

    def variable(array: Any, *more: str) -> xr.Variable:
        shaped = array.reshape(shape + (len(layout.times),) * len(more))
        return xr.Variable(dims + more, shaped, fastpath=True)

    if layout.series:
        coords["time"] = np.array(layout.times)
    if layout.dates:
        coords["date"] = "time", np.array(layout.dates, dtype="datetime64[s]")
    if not layout.axes:
        coords |= {k: xr.Variable(("sample",), arrays[k], fastpath=True) for k in layout.varied}
    coords["failure"] = variable(reasons_of(arrays[STATUS]))
    data = {k: variable(arrays[k], *["time"] * (k in layout.series)) for k in layout.outputs}
    data["ok"] = variable(np.asarray(arrays[STATUS] == 0))
    return xr.Dataset(data, coords, layout.attrs | {"varied": list(layout.varied)})
