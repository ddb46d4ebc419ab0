"""Plots of a sweep: bands, rank correlations over time, and maps over two parameters."""

import itertools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib import patheffects, ticker
from matplotlib.axes import Axes

from episim_jax.reports.plot import style
from episim_jax.support.errors import DataError, listed
from episim_jax.sweeps.statistics import selection
from episim_jax.sweeps.statistics.bands import bands as find_bands

if TYPE_CHECKING:
    import xarray as xr


class MapAxis(NamedTuple):
    """The values along one side of a map, and the label of that side."""

    values: np.ndarray
    label: str


def bands(result: "xr.Dataset", output: str, *, ax: Axes | None = None) -> Axes:
    """The median of an output over time, with the central 50% and 95% of the samples.

    With scenarios or lists of strata, each has its median and its 95% band. Choose among them with
    `result.sel`.
    """
    found = find_bands(result, output)
    if "time" not in found.dims:
        raise DataError(f'"{output}" is one number for each sample. Bands need a series over time.')
    ax = style.axes(ax)
    times = _times(ax, result)
    dims = [dim for dim in found.dims if dim not in ("quantile", "time")]
    cases = itertools.product(*(found[dim].values.tolist() for dim in dims))
    names = [", ".join(case) or None for case in cases]
    curves = found.transpose(*dims, "quantile", "time").values.reshape(len(names), -1, len(times))
    for name, curve, pen in zip(names, curves, style.pens(ax, len(names)), strict=True):
        lowest, low, median, high, highest = curve
        ax.plot(times, median, label="median" if name is None else style.plain(name, 28), **pen)
        fill = {"color": pen["color"], "linewidth": 0}
        if name is None:
            ax.fill_between(times, low, high, alpha=0.3, label="central 50%", **fill)
        ax.fill_between(
            times, lowest, highest, alpha=0.14, label="" if name else "central 95%", **fill
        )
    style.value_axis(ax, _label(result, output), [found.values.ravel()], "linear")
    style.legend(ax, "Median and 95%" if names[0] else None)
    return ax


def prcc(result: "xr.Dataset", output: str, *, most: int = 7, ax: Axes | None = None) -> Axes:
    """Partial rank correlations of an output with the `most` parameters that it follows best.

    They are curves over time, or bars for an output that is one number. The grey strip holds
    the coefficients that chance alone would give, at the 1% level.
    """
    from scipy import stats

    from episim_jax.sweeps.statistics.global_sensitivity import prcc as find_prcc

    table = find_prcc(_one_case(result, output), output)
    names = table["parameter"].values.tolist()
    values = table["prcc"].transpose("parameter", ...).values.reshape(len(names), -1)
    if np.isnan(values).all():
        raise DataError(f'"{output}" is the same in every sample, so it follows no parameter.')
    order = np.argsort(-np.nansum(values**2, axis=1), kind="stable")[: max(most, 1)]
    freedom = table.attrs["samples"] - len(names) - 1
    limit = (t := stats.t.ppf(0.995, freedom)) / np.sqrt(freedom + t**2)
    ax, chance = style.axes(ax), {"color": style.GREY, "alpha": 0.25, "linewidth": 0}
    title = f"PRCC with {style.plain(output, 36)}"
    if "time" not in table.dims:
        ax.axvspan(-limit, limit, **chance)  # type: ignore[arg-type]
        style.bars(ax, [names[k] for k in order], values[order, 0], 1.0)
        ax.set_xlabel(title)
        return ax
    times = _times(ax, result)
    ax.axhspan(-limit, limit, **chance)  # type: ignore[arg-type]
    for k, pen in zip(order, style.pens(ax, len(order)), strict=True):
        ax.plot(times, values[k], label=style.plain(names[k], 28), **pen)
    ax.set(ylim=(-1.03, 1.03), ylabel=title)
    style.numbered(ax.yaxis)
    style.legend(ax, f"{len(order)} of {len(names)}" if len(order) < len(names) else None)
    return ax


def parameter_map(result: "xr.Dataset", output: str = "r0", *, ax: Axes | None = None) -> Axes:
    """An output over a grid of two parameters, with the line R0 = 1 if the sweep has `r0`.

    A series over time must be taken at one time first, as in `result.sel(time=100)`.
    """
    dims = selection.sample_dims(_one_case(result, output))
    if output not in (outputs := selection.output_names(result)):
        raise DataError(f'this sweep has no output "{output}". It has {listed(outputs)}.')
    if len(dims) != 2 or min(result.sizes[dim] for dim in dims) < 2:
        raise DataError(
            'a map needs a grid over two parameters, as from design(model, {"beta": "0.1:1:40", '
            '"gamma": "0.05:0.5:40"}). Fix any third with result.sel.'
        )
    if "time" in result[output].dims:
        raise DataError(f'"{output}" changes over time. Choose one, as in result.sel(time=100).')
    result = result.sortby(list(dims))
    x, y = (MapAxis(result[dim].values, _label(result, dim)) for dim in dims)
    name = next((name for name in ("r0", "R0") if name in outputs), None)
    r0 = None if name is None else result[name].transpose(*dims).values
    label = "R₀" if output == name else _label(result, output)
    return draw_map(x, y, result[output].transpose(*dims).values, label, r0, ax)


def draw_map(
    x: MapAxis, y: MapAxis, values: np.ndarray, label: str, r0: np.ndarray | None, ax: Axes | None
) -> Axes:
    """`parameter_map` of plain arrays, which are [x, y]."""
    if not np.isfinite(values).any():
        raise DataError("the output has no value anywhere on this grid.")
    ax = style.axes(ax, (6.4, 4.0))
    ax.grid(False)
    levels = ticker.MaxNLocator(18, steps=[1, 2, 2.5, 5, 10])
    shades = ax.contourf(x.values, y.values, values.T, locator=levels, cmap="viridis")
    shades.set_edgecolor("face")
    bar = ax.figure.colorbar(shades, ax=ax, label=label)
    bar.ax.tick_params(labelsize=9)
    style.numbered(bar.ax.yaxis)
    ax.set(xscale=_scale(x.values), yscale=_scale(y.values), xlabel=x.label, ylabel=y.label)
    if r0 is not None and (r0 < 1).any() and (r0 > 1).any():
        line = ax.contour(x.values, y.values, r0.T, [1.0], colors="white", linewidths=2)
        outline = [patheffects.withStroke(linewidth=3.2, foreground=style.INK)]
        line.set_path_effects(outline)  # type: ignore[arg-type]
        path = np.asarray(line.get_paths()[0].vertices)
        across, up = path[len(path) // 2]
        box = {"boxstyle": "round,pad=0.25", "fc": "white", "ec": "none"}
        ax.text(across, up, "R₀ = 1", size=9, ha="center", va="center", bbox=box)
    style.numbered(ax.xaxis, ax.yaxis)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=5)
    return ax


def _scale(levels: np.ndarray) -> str:
    """Logarithmic for levels that are nearer to even in their logarithms, over a wide range."""
    if levels[0] <= 0 or levels[-1] < 20 * levels[0]:
        return "linear"
    return "log" if np.median(levels) < np.sqrt(levels[0] * levels[-1]) * 1.5 else "linear"


def _one_case(result: "xr.Dataset", output: str) -> "xr.Dataset":
    selection.sample_dims(result)
    if "scenario" in result.dims:
        first = result["scenario"].values[0]
        raise DataError(f'this sweep has scenarios. Choose one: result.sel(scenario="{first}").')
    if output in selection.output_names(result) and (dims := selection.list_dims(result, output)):
        choice = ", ".join(f'{dim}="{result[dim].values[0]}"' for dim in dims)
        raise DataError(
            f'"{output}" has a value for each stratum. Choose one, as in result.sel({choice}), '
            "or sweep a total, as with sum(I)."
        )
    return result


def _times(ax: Axes, result: "xr.Dataset") -> np.ndarray:
    days = result["date"].values if "date" in result.coords else None
    return style.labelled_times(ax, result["time"].values, days, result.attrs["time_unit"])


def _label(result: "xr.Dataset", name: str) -> str:
    return style.with_unit(name, result[name].attrs.get("units", ""))
