"""Plots of a fit: the curve among the data, its residuals, and profiles of the likelihood."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from episim_jax.reports.plot import style
from episim_jax.reports.plot.runs import output_unit
from episim_jax.reports.wording import number, percent
from episim_jax.support.errors import ModelError, hint

if TYPE_CHECKING:
    import pandas as pd

    from episim_jax.fitting.result import Fit

_SMOOTH_POINTS = 90


def fit(
    result: "Fit",
    column: str | None = None,
    *,
    days: float = 0,
    level: float = 0.95,
    residuals: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """One observed series with the fitted curve and its bands, and the residuals beneath.

    The inner band allows for uncertainty in the estimates, and the outer for noise as well.

    Args:
        column: The series to draw. The default is the first.
        days: How far to carry the curve beyond the data.
    """
    _check(result)
    column = next(iter(result.observe)) if column is None else column
    if column not in result.observe:
        raise ModelError(f'the fit observes no column "{column}". {hint(column, result.observe)}')
    data, curve = result.observed[column], result.forecast(days, level=level)[column]
    if len(curve) < _SMOOTH_POINTS / 2:
        first, last = curve.index.to_numpy()[[0, -1]]
        times = first + (last - first) * np.linspace(0, 1, _SMOOTH_POINTS)
        curve = result.forecast(times=times, level=level)[column]
    ax, share = style.axes(ax, (style.SIZE[0], 4.4 if residuals else 3.6)), percent(level)
    fitted = len(data) - result.holdout
    dots: style.Look = {"color": style.INK, "ms": 4 if len(data) < 100 else 2, "zorder": 3}
    ax.plot(data.iloc[:fitted], "o", label="observed", **dots)
    if result.holdout:
        ax.plot(data.iloc[fitted:], "o", mfc="white", label="held out", **dots)
    ax.plot(curve["fitted"], color=style.BLUE, linewidth=1.8, label="fitted")
    for prefix, alpha, label in (("", 0.35, "the curve"), ("noisy_", 0.14, "new data")):
        ends = curve[f"{prefix}low"], curve[f"{prefix}high"]
        ax.fill_between(
            curve.index, *ends, color=style.BLUE, alpha=alpha, lw=0, label=f"{share}, {label}"
        )
    structure = result.model.structure
    unit = output_unit(structure, result.observe[column])
    style.value_axis(ax, style.with_unit(column, unit), [curve.to_numpy().ravel()], "linear")
    style.legend(ax)
    lowest = _residuals(ax, result.residuals[column], dots) if residuals else ax
    index = data.index
    in_units = structure.time_unit if index.name == "time" else str(index.name)
    style.labelled_times(lowest, [], index if index.dtype.kind == "M" else None, in_units)
    for each in (ax, lowest):
        each.margins(x=0.02)
    return ax


def profile(result: "Fit", name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The profile of the likelihood along a free name or `r0`, with its interval shaded."""
    _check(result)
    table, (low, high) = result.profile(name, level), result.interval(name, level)
    ax, cutoff = style.axes(ax, (5.6, 3.2)), table["cutoff"].iloc[0]
    ax.plot(table["value"], table["deviance"], color=style.BLUE, linewidth=1.8, label="profile")
    ax.axhline(
        cutoff, color=style.RED, linestyle="--", linewidth=1, label=f"{percent(level)} limit"
    )
    if not np.isnan([low, high]).any():
        shown = np.clip([low, high], table["value"].min(), table["value"].max())
        label = f"{number(low)} to {number(high)}"
        ax.axvspan(*shown, color=style.BLUE, alpha=0.12, linewidth=0, label=label)
    values = table["value"]
    if values.max() > 100 * values.min() > 0:
        ax.set_xscale("log")
    unit = result.model.structure.note(name).unit
    ax.set_xlabel(style.with_unit(name, unit) if name in result.estimates else "R₀")
    ax.set(ylabel="Deviance", ylim=(min(table["deviance"].min(), 0), 2 * cutoff))
    style.numbered(ax.xaxis)
    ax.locator_params(axis="x", **{"numticks" if ax.get_xscale() == "log" else "nbins": 5})  # type: ignore[arg-type]
    style.legend(ax)
    return ax


def _residuals(ax: Axes, values: "pd.Series", dots: style.Look) -> Axes:
    strip = style.axes(ax.inset_axes((0, -0.36, 1, 0.3), sharex=ax))
    strip.axhline(0, color=style.GREY, linewidth=0.8)
    strip.plot(values, "o", **dots)
    reach = 1.2 * max(values.abs().fillna(0).max(), 2.0)
    strip.set(ylim=(-reach, reach), ylabel="Residual (SD)")
    ax.tick_params(labelbottom=False)
    ax.xaxis.get_offset_text().set_visible(False)
    return strip


def _check(result: object) -> None:
    from episim_jax.fitting.result import Fit

    if not isinstance(result, Fit):
        raise ModelError(f"expected the result of fit, not {result!r:.60}.")
