"""The look that all plots share. It is set on each axes, and never on Matplotlib as a whole."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps, dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

from episim_jax.model.structure import Structure
from episim_jax.reports.wording import number, plural
from episim_jax.solvers.times import dates_of
from episim_jax.support.errors import ModelError, hint
from episim_jax.support.escaping import printable

# Keyword arguments of a Matplotlib artist, each of its own type.
Look = dict[str, Any]

# Okabe and Ito's palette for colour-blind readers, without its yellow, which is faint on white.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY, INK = COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#222222"),
)
GREY, FAINT = "#6B7280", "#E5E7EB"
SIZE = (7.0, 3.6)
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)))
_MOST_IN_LEGEND = 16
# Beyond this ratio of sizes the smaller curve would lie flat on a linear axis.
_WIDE = 50.0


def plain(text: object, most: int = 60) -> str:
    """A user's text as a label. Matplotlib reads `$` as mathematics and hides a leading `_`."""
    shown = printable(text)
    shown = (shown if len(shown) <= most else f"{shown[: most - 1]}…").replace("$", r"\$")
    return f"\u200b{shown}" if shown.startswith("_") else shown


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """`ax`, or those of a new pyplot figure, with a light frame and grid."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        raise ModelError(f"ax must be one Matplotlib axes, not {ax!r:.60}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY, labelsize=9)
    ax.grid(color=FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def pens(ax: Axes, count: int) -> list[Look]:
    """A colour and a dash for each of `count` more curves. Very many shade into each other."""
    if count > 2 * len(COLOURS):
        shades = colormaps["viridis"](np.linspace(0, 0.9, count))
        return [{"color": shade, "linewidth": 1.1} for shade in shades]
    first = len(ax.get_legend_handles_labels()[0])
    places = (divmod(k, len(COLOURS)) for k in range(first, first + count))
    return [
        {"color": COLOURS[k], "linestyle": _DASHES[turn % len(_DASHES)], "linewidth": 1.7}
        for turn, k in places
    ]


def legend(ax: Axes, title: str | None = None) -> None:
    """A legend beside the axes if the figure makes room for it. Of very many it names a few."""
    handles, labels = ax.get_legend_handles_labels()
    if len(labels) > _MOST_IN_LEGEND:
        shown = np.linspace(0, len(labels) - 1, 9).round().astype(int)
        title = f"{len(shown)} of {len(labels)}"
        handles, labels = [handles[k] for k in shown], [labels[k] for k in shown]
    figure = ax.figure.figure
    beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1.0), "borderaxespad": 0.0}
    place: Look = beside if figure.get_layout_engine() else {"loc": "best"}
    if labels:
        sizes: Look = {"fontsize": 9, "title_fontsize": 9, "labelspacing": 0.35}
        ax.legend(handles, labels, title=title, frameon=False, alignment="left", **sizes, **place)


def with_unit(name: str, unit: str) -> str:
    """The label of an axis."""
    return plain(name) + (f" ({plain(unit)})" if unit else "")


def time_axis(ax: Axes, structure: Structure, ts: ArrayLike) -> np.ndarray:
    """Label the horizontal axis, and give the places on it of the times `ts`."""
    return labelled_times(ax, ts, dates_of(structure, ts), structure.time_unit)


def labelled_times(ax: Axes, ts: ArrayLike, days: ArrayLike | None, unit: str) -> np.ndarray:
    """`time_axis`, for a result that holds its own dates, or None for them."""
    ax.margins(x=0)
    if days is None:
        ax.set_xlabel(with_unit("Time", plural(unit)))
        numbered(ax.xaxis)
        return np.asarray(ts, dtype=float)
    locator = dates.AutoDateLocator(minticks=4, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    ax.set_xlabel("Date")
    return np.asarray(days)


def numbered(*axes: Axis) -> None:
    """Write each tick in full, with no offset or power in a corner."""
    for axis in axes:
        axis.set_major_formatter(ticker.FuncFormatter(partial(_tick_text, axis)))
        axis.set_minor_locator(ticker.NullLocator())
        if axis.get_scale() == "linear":
            axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))


def _tick_text(axis: Axis, value: float, _: int) -> str:
    low, high = axis.get_view_interval()
    is_zero = axis.get_scale() == "linear" and abs(value) < 1e-9 * abs(high - low)
    return number(0.0 if is_zero else value, 10)


def once(ax: Axes, label: str) -> str:
    """`label`, or none if the legend would name it already."""
    return "" if label in ax.get_legend_handles_labels()[1] else label


def verdict(kind: str, stable: bool) -> str:
    """The label of an equilibrium, or of a branch of them."""
    return f"{kind}, {'stable' if stable else 'unstable'}"


def bars(ax: Axes, names: list[str], values: np.ndarray, reach: float) -> None:
    """A horizontal bar for each name, the first on top, coloured by its sign."""
    colours = [RED if value > 0 else BLUE for value in values]
    labels = [plain(name, 28) for name in names]
    ax.barh(range(len(names)), values, 0.7, color=colours, tick_label=labels)
    ax.set(xlim=(-reach, reach), ylim=(len(names) - 0.4, -0.6), ylabel="Parameter")
    numbered(ax.xaxis)


def value_axis(ax: Axes, label: str, curves: list[np.ndarray], scale: str) -> None:
    """Label the vertical axis. Scale `auto` is logarithmic where the curves differ much in size."""
    if scale not in (scales := ("auto", "linear", "log")):
        raise ModelError(f'there is no scale "{scale}". {hint(scale, scales)}')
    finite = [curve[np.isfinite(curve)] for curve in curves]
    peaks = [curve.max() for curve in finite if curve.size and curve.max() > 0]
    signed = any(curve.min(initial=0) < -1e-6 * np.abs(curve).max(initial=0) for curve in finite)
    wide = bool(peaks) and max(peaks) > _WIDE * min(peaks) and not signed
    if peaks and (scale == "log" or (scale == "auto" and wide)):
        least = min(curve[curve > 0].min(initial=np.inf) for curve in finite)
        # A decay would take up the whole axis, unless the caller asked to see it.
        floor = max(min(peaks) / 100, max(peaks) * 1e-12) if scale == "auto" else least
        ax.set_yscale("log", nonpositive="clip")
        ax.set_ylim(max(least, floor) / 1.5, max(max(peaks) * 1.5, least * 20))
    elif not signed and peaks:
        ax.update_datalim([(0, 0)], updatex=False)
        ax.lines[-1].sticky_edges.y.append(0)
        ax.autoscale_view()
    numbered(ax.yaxis)
    ax.set_ylabel(label)
