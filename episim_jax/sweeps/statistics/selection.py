"""Takes a sweep's Dataset apart for the statistics that run over its samples."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from episim_jax.expressions.labels import label_of
from episim_jax.support.errors import DataError, hint

if TYPE_CHECKING:
    import xarray as xr

_SLAB_VALUES = 2**24


def sample_dims(result: "xr.Dataset") -> tuple[str, ...]:
    """The dimensions that run over samples: `sample`, or the axes of a grid."""
    import xarray as xr

    if not isinstance(result, xr.Dataset) or "ok" not in result or "varied" not in result.attrs:
        given = type(result).__name__
        raise DataError(f"expected the whole Dataset that sweep returns, but this {given} is not.")
    return tuple(str(dim) for dim in result["ok"].dims if dim not in ("scenario", "time"))


def output_names(result: "xr.Dataset") -> list[str]:
    """The outputs that a result holds."""
    return [str(name) for name in result.data_vars if name != "ok"]


def list_dims(result: "xr.Dataset", output: str) -> list[str]:
    """The dimensions of an output that are lists of strata."""
    return [str(dim) for dim in result[output].dims if dim not in (*result["ok"].dims, "time")]


def by_stratum(result: "xr.Dataset") -> "xr.Dataset":
    """The result with a variable for each stratum, such as `I[young,north]`, in place of lists."""
    import xarray as xr

    if not (lists := {dim for name in output_names(result) for dim in list_dims(result, name)}):
        return result
    variables = {}
    for name in map(str, result.data_vars):
        dims, whole = list_dims(result, name), result[name].variable
        labels = [result[dim].values.tolist() for dim in dims]
        for at in np.ndindex(*map(len, labels)):
            label = label_of(name, (each[k] for each, k in zip(labels, at, strict=True)))
            variables[label] = whole.isel(dict(zip(dims, at, strict=True)))
    return xr.Dataset(variables, result.drop_dims(lists).coords, result.attrs)


def varied_names(result: "xr.Dataset") -> list[str]:
    """The coordinates that still vary, after any selection the user has made."""
    names = np.atleast_1d(result.attrs["varied"]).tolist()
    return [name for name in names if name in result.coords and result[name].ndim]


def over_samples(
    result: "xr.Dataset", output: str, statistic: Callable[[np.ndarray], np.ndarray], *dims: str
) -> "xr.DataArray":
    """A statistic of one output, for each scenario, time and stratum that the result has.

    `statistic` takes [case, sample] and gives [case, *dims]. A store is read a slab at a time.
    """
    import xarray as xr

    samples = sample_dims(result)
    if not isinstance(output, str) or output not in output_names(result):
        advice = hint(output, output_names(result))
        raise DataError(f'this sweep has no output "{output!s:.60}". {advice}')
    array = result[output]
    kept = [dim for dim in array.dims if dim not in samples]
    count = int(np.prod([array.sizes[dim] for dim in samples]))
    if not array.size:
        raise DataError("this selection of the sweep holds no samples.")
    data = array.variable.transpose(*kept, *samples).data
    data, step = data if kept else data[None], max(_SLAB_VALUES // count, 1)
    slabs = (
        np.asarray(data[(*outer, slice(start, start + step))], dtype=float).reshape(-1, count)
        for outer in np.ndindex(*(array.sizes[dim] for dim in kept[:-1]))
        for start in range(0, array.sizes[kept[-1]] if kept else 1, step)
    )
    found = np.concatenate([statistic(slab) for slab in slabs])
    found = found.reshape(*(array.sizes[dim] for dim in kept), *found.shape[1:])
    named = dict.fromkeys(("scenario", "time", "date", *kept))
    labels = {k: array[k].variable for k in named if k in array.coords}
    return xr.DataArray(found, labels, (*kept, *dims), output, dict(array.attrs))
