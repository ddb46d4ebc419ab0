"""A sweep in a Zarr store, written a chunk at a time so that it can stop at any moment.

Zarr replaces each of its files whole. A chunk's status is written after its numbers, so a chunk
with a status is complete, and any other is run again. It needs the `dask` extra.
"""

import contextlib
import shutil
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from episim_jax.support.errors import DataError, require, warn
from episim_jax.support.files import written_whole
from episim_jax.support.notices import notice
from episim_jax.sweeps.execution.engine import ALIGNMENT, Chunk, Engine, Results
from episim_jax.sweeps.failures import NOT_RUN
from episim_jax.sweeps.layout import STATUS, Layout, dataset, output_name
from episim_jax.sweeps.memory import SMALL, size_in_words
from episim_jax.sweeps.stores.damage import KEEPS_EMPTY_CHUNKS, SoundChunks, sound_status
from episim_jax.sweeps.stores.manifest import ATTRIBUTE, Manifest, check_same, read_manifest
from episim_jax.sweeps.stores.store import Store

_VALUES_PER_FILE = 2**19


class ZarrStore(Store):
    """A store on disk that is new, or that holds part of the same sweep."""

    def __init__(
        self, path: Path, manifest: Manifest, layout: Layout, rows: int, engines: Sequence[Engine]
    ) -> None:
        super().__init__(layout, rows)
        self.path, found = path, manifest
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            found = check_same(_manifest, manifest, path, partial(_is_reproduced, path, engines))
        else:
            _check_space(path, layout.nbytes())
            _create(path, manifest, layout, rows)
        self.arrays, status = _opened(path, found, "r+", checksums=True)
        self.rows, ran = self.arrays[STATUS].chunks[-1], np.atleast_2d(status) != NOT_RUN
        self.finished = {(k, n * self.rows) for k, n in np.argwhere(ran[:, :: self.rows]).tolist()}
        self.done = int(ran.sum())
        if self.done == layout.runs:
            notice(f"{path}: already holds this sweep, so nothing is run.")
        elif self.done:
            notice(f"{path}: resuming after {self.done:,} of {layout.runs:,} samples.")
            if found["versions"] != manifest["versions"]:
                then = ", ".join(f"{name} {number}" for name, number in found["versions"].items())
                warn(f"{path} was begun with {then}. The rest may differ in its last digits.")

    def write(self, chunk: Chunk, results: Results) -> None:
        try:
            super().write(chunk, results)
        except OSError as error:
            raise DataError(
                f"{self.path}: cannot be written: {error.strerror or error}. The {self.done:,} "
                "samples finished so far are kept. Mend that, and run the same sweep to resume."
            ) from None

    def finish(self) -> xr.Dataset:
        return read(self.path)


def _is_reproduced(path: Path, engines: Sequence[Engine], manifest: Manifest) -> bool:
    """Whether solving the first finished samples of each scenario again gives their numbers."""
    layout, (arrays, status) = Layout(**manifest["layout"]), _opened(path, manifest, "r", True)
    for k, (engine, ran) in enumerate(zip(engines, np.atleast_2d(status) != NOT_RUN, strict=True)):
        if not ran.any():
            continue
        rows = slice(start := int(ran.argmax()), start + ALIGNMENT)
        values = np.array([arrays[name][rows] for name in layout.varied])
        chunk = Chunk(k, start, values.reshape(len(values), len(ran[rows])).T)
        results, rtol = engine.run(chunk.values), 100 * np.finfo(layout.dtype).eps + 1e-7
        for label, now in (results.series | results.scalars).items():
            then = arrays[output_name(label)][layout.index(chunk)]
            atol = 1e-12 * np.abs(then[np.isfinite(then)]).max(initial=0)
            if not np.allclose(now, then, rtol, atol, equal_nan=True):
                return False
    return True


def _check_space(path: Path, size: int) -> None:
    if size > (free := shutil.disk_usage(path.resolve().parent).free):
        raise DataError(
            f"{path}: this sweep needs {size_in_words(size)} of disk, and {size_in_words(free)} "
            "is free. Write it elsewhere, or take fewer samples, times or outputs."
        )


def _create(path: Path, manifest: Manifest, layout: Layout, rows: int) -> None:
    most = {"scenario": 1, "sample": rows, "time": max(_VALUES_PER_FILE // rows, 1)}
    with written_whole(path) as scratch:
        group = zarr.create_group(scratch, zarr_format=3, attributes={ATTRIBUTE: manifest})
        for name, dtype in layout.dtypes().items():
            dims = layout.dims(name)
            group.create_array(
                manifest["arrays"][name],
                shape=tuple(dims.values()),
                chunks=tuple(min(most[dim], length) for dim, length in dims.items()),
                dtype=dtype,
                fill_value=NOT_RUN if name == STATUS else np.nan,
                # Such numbers barely compress, and trying would take longer than solving.
                compressors=Crc32cCodec(),
                dimension_names=tuple(dims),
                attributes={"long_name": name, KEEPS_EMPTY_CHUNKS: True},
            )
        if layout.series:
            times = np.array(layout.times)
            group.create_array("time", data=times, fill_value=np.nan, dimension_names=("time",))


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = f"{type(error).__name__}: {error}".partition("\n")[0].rstrip(".")
        raise DataError(f"{path}: is not a readable Zarr store of a sweep: {cause}.") from None


def _manifest(path: Path) -> Manifest:
    with _reading(path):
        attributes: dict = zarr.open_group(path, mode="r").attrs.asdict()
        return read_manifest(attributes.get(ATTRIBUTE, ""), path)


def _opened(
    path: Path, manifest: Manifest, mode: Literal["r", "r+"], checksums: bool
) -> tuple[dict, np.ndarray]:
    """The arrays on disk, and the status of each sample, with any damage counted as not run."""
    with _reading(path):
        group = zarr.open_group(folder := SoundChunks(path, read_only=mode == "r"), mode=mode)
        # With every chunk written, one that is absent is known to be lost.
        stored: dict = {name: group[key] for name, key in manifest["arrays"].items()}
        arrays = {k: v.with_config({"write_empty_chunks": True}) for k, v in stored.items()}
        return arrays, sound_status(folder, Layout(**manifest["layout"]), arrays, checksums)


def read(path: Path) -> xr.Dataset:
    """The sweep in a store. The arrays of a large one stay on disk until they are used."""
    manifest = _manifest(path)
    layout = Layout(**manifest["layout"])
    arrays, status = _opened(path, manifest, "r", checksums=layout.nbytes() <= SMALL)
    if layout.nbytes() <= SMALL:
        with _reading(path):
            arrays = {name: array[...] for name, array in arrays.items()} | {STATUS: status}
    else:
        lazy, sources = require("dask.array", "dask"), arrays | {STATUS: status}
        arrays = {k: lazy.from_array(sources[k], v.chunks, name=False) for k, v in arrays.items()}
    if (status == NOT_RUN).any():
        # A chunk that was cut short or damaged may hold some of its outputs and not others.
        ran = arrays[STATUS] != NOT_RUN
        for name in layout.outputs:
            mask = ran[..., None] if name in layout.over_time else ran
            arrays[name] = np.where(mask, arrays[name], np.nan)
    return dataset(layout, arrays)
