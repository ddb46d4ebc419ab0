"""Where a sweep's chunks go as they finish. This one is memory; files and Zarr build on it."""

import numpy as np
import xarray as xr

from episim_jax.outputs.unfinished import stage_counts
from episim_jax.sweeps.execution.engine import Chunk, Results
from episim_jax.sweeps.layout import STATUS, Layout, dataset, output_name


class Store:
    """The flat arrays of a layout, filled in chunks of `rows` samples.

    `finished` has the scenario and start of each chunk from an earlier run. `done` counts samples,
    and `stages` counts those written since by the `Stage` at which their outbreak ended.
    """

    def __init__(self, layout: Layout, rows: int) -> None:
        self.layout, self.rows, self.done = layout, rows, 0
        self.finished: set[tuple[int, int]] = set()
        self.arrays: dict = {}
        self.stages = stage_counts(np.zeros(0))

    def write(self, chunk: Chunk, results: Results) -> None:
        """Keep one chunk, its status last."""
        layout, index = self.layout, self.layout.index(chunk)
        parts = dict(zip(layout.varied, chunk.values.T, strict=True))
        parts |= {output_name(k): v for k, v in (results.series | results.scalars).items()}
        for name, part in (parts | {STATUS: results.status}).items():
            if name not in self.arrays:
                shape = tuple(layout.dims(name).values())
                self.arrays[name] = part if part.shape == shape else np.empty(shape, part.dtype)
            if self.arrays[name] is not part:
                self.arrays[name][index[-1] if name in layout.varied else index] = part
        self.done += len(chunk.values)
        if results.stages is not None:
            self.stages += stage_counts(results.stages)

    def finish(self) -> xr.Dataset:
        """The result, once every chunk is written."""
        return dataset(self.layout, self.arrays)
