"""`open_sweep`, and sweeps in single files: CSV and NetCDF."""

import io
import json
import math
import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from episim_jax.support import limits
from episim_jax.support.csv_out import inert
from episim_jax.support.errors import DataError, require
from episim_jax.support.files import FilePath, read_bytes, written_whole
from episim_jax.sweeps.failures import reasons_of, report_failures
from episim_jax.sweeps.layout import STATUS, Arrays, Layout, dataset
from episim_jax.sweeps.memory import check_memory
from episim_jax.sweeps.stores.manifest import (
    ATTRIBUTE,
    Manifest,
    array_names,
    check_same,
    read_manifest,
)
from episim_jax.sweeps.stores.store import Store

_SUFFIXES = (".csv", ".nc", ".zarr")
# A CSV file has a row for each combination, the last axis moving fastest.
_CSV_AXES = ("scenario", "sample", "time")
_ROWS_AT_A_TIME = 100_000


def open_sweep(path: FilePath) -> xr.Dataset:
    """The result that `sweep(..., out=path)` gave, from its CSV file, NetCDF file or Zarr store.

    A large Zarr store is read only as it is used. In one that is not finished, the samples still
    to come are NaN, with `ok` False. So are those of a chunk that is lost or damaged.
    """
    path = _named_path(path)
    if not path.exists():
        read_bytes(path, 0)
    if is_zarr(path):
        require("zarr", "dask")
        from episim_jax.sweeps.stores.zarr_store import read

        result = read(path)
    else:
        manifest = _manifest(path)
        layout = Layout(**manifest["layout"])
        check_memory(
            layout.nbytes() * layout.copies, f"{path}", "Read it in parts, with pandas or xarray."
        )
        try:
            arrays = (
                _read_csv(path, layout) if _is_csv(path) else _read_netcdf(path, manifest, layout)
            )
            result = dataset(layout, arrays)
        except (OSError, ValueError, KeyError, IndexError) as error:
            raise DataError(
                f"{path}: has been changed or damaged since the sweep wrote it: {error}"
            ) from None
    report_failures(result)
    return result


def is_zarr(path: Path) -> bool:
    """Whether a path names a Zarr store."""
    return path.suffix.lower() == ".zarr"


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"


def _named_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in _SUFFIXES:
        raise DataError(f"{path}: the name of a sweep must end in .csv, .nc (NetCDF) or .zarr.")
    return Path(path).expanduser()


def checked_path(out: FilePath) -> Path:
    """Where a sweep is to go, checked before the work is done."""
    path = _named_path(out)
    try:
        folder = path.resolve().parent
        if not folder.is_dir():
            raise DataError(f"{path}: cannot be written: there is no folder {path.parent}.")
        if not os.access(path if path.is_dir() else folder, os.W_OK):
            raise DataError(f"{path}: cannot be written: its folder is read-only.")
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: cannot be written: {error}.") from None
    return path


class FileStore(Store):
    """A CSV or NetCDF file, written whole or not at all once the sweep is in memory."""

    def __init__(self, path: Path, manifest: Manifest, layout: Layout, rows: int) -> None:
        super().__init__(layout, rows)
        self.path, self.manifest = path, manifest
        self._check_replaceable()
        if not _is_csv(path):
            check_memory(
                (layout.copies + 1) * layout.nbytes(),
                f"writing {path}",
                "Write to .zarr, which streams.",
            )

    def _check_replaceable(self) -> None:
        """Refuse to replace anything but an earlier run of the same sweep."""
        if self.path.exists() and (self.path.is_dir() or self.path.stat().st_size):
            check_same(_manifest, self.manifest, self.path)
        elif _is_csv(self.path) and _companion(self.path).exists():
            _manifest(self.path)

    def finish(self) -> xr.Dataset:
        self._check_replaceable()
        result = super().finish()
        with written_whole(self.path) as scratch:
            if _is_csv(self.path):
                _write_csv(scratch, self.layout, self.arrays)
                with written_whole(_companion(self.path)) as beside:
                    beside.write_text(json.dumps(self.manifest, indent=1), encoding="utf-8")
            else:
                _write_netcdf(scratch, self.manifest, self.layout, self.arrays)
        return result


def _companion(path: Path) -> Path:
    """The file with a CSV's manifest. Inside the CSV it would trip every reader of plain tables."""
    return path.with_name(f"{path.name}.json")


def _manifest(path: Path) -> Manifest:
    if _is_csv(path):
        if not (companion := _companion(path)).is_file():
            raise DataError(f"{path}: is not known as a sweep, for it has no {companion.name}.")
        return read_manifest(read_bytes(companion, 10 * limits.FILE_BYTES), companion)
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return read_manifest(file.attrs.get(ATTRIBUTE), path)
    except OSError:
        raise DataError(f"{path}: is not a readable NetCDF-4 file.") from None


def _write_netcdf(path: Path, manifest: Manifest, layout: Layout, arrays: Arrays) -> None:
    result = dataset(layout, arrays).drop_vars("failure")
    result[STATUS] = result["ok"].copy(data=arrays[STATUS].reshape(result["ok"].shape))
    keys = _netcdf_names(manifest, layout)
    for name in keys.keys() & result.variables.keys():
        result[name].attrs["long_name"] = name
    result = result.rename({k: key for k, key in keys.items() if k != key and k in result})
    result.attrs = layout.attrs | {ATTRIBUTE: json.dumps(manifest)}
    # HDF5 crashes the process when it closes a file after a failed write, so it is given memory.
    content = io.BytesIO()
    result.to_netcdf(content, engine="h5netcdf")
    path.write_bytes(content.getbuffer())


def _netcdf_names(manifest: Manifest, layout: Layout) -> dict[str, str]:
    """The stored name of each variable. An output over lists of strata is one, as in the result."""
    if not layout.gathered:
        return manifest["arrays"]
    return array_names([STATUS, *layout.varied, *layout.gathered, *layout.lists])


def _read_netcdf(path: Path, manifest: Manifest, layout: Layout) -> Arrays:
    keys = _netcdf_names(manifest, layout)
    with xr.open_dataset(path, engine="h5netcdf", decode_cf=False) as stored:
        arrays = {name: stored[keys[name]].to_numpy() for name in (*layout.varied, STATUS)}
        for name, elements in layout.elements().items():
            flat = stored[keys[name]].to_numpy().reshape(-1, len(elements))
            arrays |= zip(elements, flat.T, strict=True)
    return arrays


def _csv_shape(layout: Layout) -> tuple[int, int, int]:
    return len(layout.scenarios) or 1, layout.size, len(layout.times) or 1


def _table(layout: Layout, arrays: Arrays, numbers: np.ndarray) -> pd.DataFrame:
    at = dict(zip(_CSV_AXES, np.unravel_index(numbers, _csv_shape(layout)), strict=True))
    labels: dict[str, list] = {"scenario": [inert(name) for name in layout.scenarios]}
    labels |= {"time": layout.times, "date": [d.removesuffix("T00:00:00") for d in layout.dates]}
    columns: dict = {"scenario": None, "sample": at["sample"]}
    columns |= {k: np.array(v)[at.get(k, at["time"])] for k, v in labels.items() if v}
    columns |= {k: arrays[k][tuple(at[dim] for dim in layout.dims(k))] for k in layout.dtypes()}
    columns |= {"ok": columns[STATUS] == 0, "failure": reasons_of(columns[STATUS])}
    return pd.DataFrame({inert(name): v for name, v in columns.items() if v is not None})


def _write_csv(path: Path, layout: Layout, arrays: Arrays) -> None:
    rows = math.prod(_csv_shape(layout))
    with path.open("w", encoding="utf-8", newline="") as file:
        for first in range(0, rows, _ROWS_AT_A_TIME):
            table = _table(layout, arrays, np.arange(first, min(first + _ROWS_AT_A_TIME, rows)))
            table.to_csv(file, index=False, header=not first)


def _read_csv(path: Path, layout: Layout) -> Arrays:
    # Before 3.1, pandas' default parser can get the last digit of a number wrong.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    options = {"float_precision": "round_trip"} if is_old else {}
    table = pd.read_csv(path, low_memory=False, **options)
    shape = _csv_shape(layout)
    _, samples, times = np.indices(shape).reshape(3, -1)
    in_order = np.array_equal(table["sample"], samples)
    if not in_order or (layout.series and any(table["time"] != np.array(layout.times)[times])):
        raise ValueError("its rows are not those of the design, in their order.")
    arrays = {}
    for name, dtype in layout.dtypes().items():
        dims, cube = layout.dims(name), table[inert(name)].to_numpy(dtype).reshape(shape)
        index = tuple(slice(None) if dim in dims else 0 for dim in _CSV_AXES)
        arrays[name] = cube[index].copy()
    return arrays
