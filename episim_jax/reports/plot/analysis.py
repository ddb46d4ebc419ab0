"""Plots of sensitivity indices, eigenvalues and bifurcations."""

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from numpy.typing import ArrayLike

from episim_jax.analysis.equilibria.bifurcation import Bifurcation
from episim_jax.analysis.equilibria.bifurcation import bifurcation as follow
from episim_jax.analysis.equilibria.points import Equilibrium
from episim_jax.analysis.equilibria.points import equilibria as find_equilibria
from episim_jax.analysis.reproduction.frozen import reproduction
from episim_jax.analysis.sensitivity import sensitivity as find_indices
from episim_jax.expressions.labels import name_of
from episim_jax.model.changes import changed, locate, value_of
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.reports.plot import style
from episim_jax.reports.plot.runs import infected_axis
from episim_jax.reports.populations import hosts, unit_of
from episim_jax.reports.wording import number
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, hint

_POINTS = {
    "transcritical": ("o", "R₀ = 1"),
    "fold": ("s", "fold"),
    "hopf": ("^", "Hopf point"),
    "nonsmooth": ("D", "kink"),
}


def sensitivity(
    indices: Model | Mapping[str, ArrayLike],
    *,
    of: str = "",
    most: int = 20,
    ax: Axes | None = None,
) -> Axes:
    """A bar for each of the `most` largest sensitivity indices, the largest on top.

    Args:
        indices: What `sensitivity` returns for one number, or a model for the indices of its R0.
            The bar of a list or a matrix is for a rise in all of its elements together.
        of: What they are indices of, for the label.
    """
    if isinstance(indices, Model):
        indices, of = find_indices(indices), "R₀"
    elif not isinstance(indices, Mapping) or all(np.ndim(index) for index in indices.values()):
        raise ModelError("a bar needs one index for each name, such as those of r0 or of peak(I).")
    totals = {name: float(np.sum(np.asarray(index))) for name, index in indices.items()}
    ranked = sorted(
        (k for k in totals if np.isfinite(totals[k])), key=lambda k: -round(abs(totals[k]), 9)
    )
    if not (names := ranked[: max(most, 0)]):
        raise ModelError("there are no indices to draw: none is a finite number.")
    values = np.array([totals[name] for name in names])
    ax = style.axes(ax, (style.SIZE[0], 0.8 + 0.21 * max(len(names), 4)))
    style.bars(ax, names, values, 1.05 * np.abs(values).max() or 1.0)
    for row, value in enumerate(values):
        # The number stands across the axis from its bar, where there is always room.
        shift, side = (-4, "right") if value > 0 else (4, "left")
        text = f"{value:+.2f}".replace("-", "−") if round(value, 2) else "0.00"
        place: style.Look = {"textcoords": "offset points", "ha": side, "va": "center"}
        ax.annotate(text, (0, row), (shift, 0), size=8, **place)
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set_xlabel(f"Change in {style.plain(of or 'the result')} for a rise of 1% (%)")
    ax.set_ylabel("Parameter" + f" ({len(names)} of {len(totals)})" * (len(names) < len(totals)))
    ax.locator_params(axis="x", nbins=6)
    ax.grid(False, axis="y")
    ax.tick_params(axis="y", length=0)
    return ax


def eigenvalues(
    model: Model,
    equilibria: Equilibrium | Sequence[Equilibrium] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The eigenvalues at each equilibrium, over the region in which one makes it unstable.

    That region is Matignon's wedge, |arg λ| < order π/2, which at order 1 is the right half-plane.
    It is left out where compartments differ in order, since no wedge decides then.
    """
    check_model(model)
    if equilibria is None:
        equilibria = find_equilibria(model)
    points = [equilibria] if isinstance(equilibria, Equilibrium) else list(equilibria)
    spectra = [np.asarray(point.eigenvalues) for point in points]
    if not any(np.isfinite(values).any() for values in spectra):
        raise ModelError("there is no equilibrium with eigenvalues to draw.")
    ax = style.axes(ax, (style.SIZE[0], 3.0))
    for k, (point, values) in enumerate(zip(points, spectra, strict=True)):
        label, colour = (
            style.verdict(point.kind, point.stable),
            style.COLOURS[k % len(style.COLOURS)],
        )
        ax.plot(
            values.real, values.imag, "ox^sdv"[k % 6], label=label, c=colour, mfc="none", mew=1.3
        )
    values = np.concatenate(spectra)
    values = values[np.isfinite(values)]
    size = np.abs(values).max() or 1.0
    left, right = min(values.real.min(), 0) - 0.08 * size, max(values.real.max(), 0) + 0.2 * size
    top = max(1.3 * np.abs(values.imag).max(), 0.1 * size)
    if np.ptp(orders := Dynamics(model, np).orders()) == 0:
        edge = 10 * size * np.exp(0.5j * np.pi * orders[0] * np.array([1, 0.5, 0, -0.5, -1]))
        label = "unstable: " + (
            "Re λ > 0" if orders[0] == 1 else f"|arg λ| < {number(orders[0])} π/2"
        )
        corners = [(0, 0), *zip(edge.real, edge.imag, strict=True)]
        ax.add_patch(Polygon(corners, fc=(style.RED, 0.12), ec=(style.RED, 0.6), label=label))
    for line in (ax.axhline, ax.axvline):
        line(0, color=style.GREY, linewidth=0.7, zorder=1)
    ax.set(xlim=(left, right), ylim=(-top, top))
    power = "" if (orders == 1).all() else "ᵅ"
    unit = f"per {model.structure.time_unit}{power}"
    ax.set(xlabel=style.with_unit("Re λ", unit), ylabel=style.with_unit("Im λ", unit))
    style.numbered(ax.xaxis, ax.yaxis)
    style.legend(ax)
    return ax


def bifurcation(
    model: Model,
    parameter: str | Bifurcation,
    compartments: Sequence[str] | str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Equilibria against a parameter: solid where they are stable, and dashed where not.

    Args:
        parameter: Its name, or what `bifurcation(model, name, span)` returned.
        compartments: Those whose sum is drawn. The default is the infected hosts.
    """
    check_model(model)
    found = parameter if isinstance(parameter, Bifurcation) else follow(model, parameter)
    structure = model.structure
    names = [compartments] if isinstance(compartments, str) else compartments
    names = names or hosts(structure).infected
    stages = [stage for name in names for stage in structure.stages_of.get(name, (name,))]
    columns = _columns(found.compartments, stages)
    ax = style.axes(ax)
    for branch in found.branches:
        heights = np.asarray(branch.states)[:, columns].sum(axis=1)
        colour = style.BLUE if branch.kind == "disease-free" else style.RED
        for first, last, stable in _stretches(np.asarray(branch.stable)):
            label = style.once(ax, style.verdict(branch.kind, stable))
            line = branch.values[first:last], heights[first:last], "-" if stable else "--"
            ax.plot(*line, color=colour, linewidth=2.0 if stable else 1.3, label=label)
    for point in found.points:
        height = sum(point.state[found.compartments[k]] for k in columns)
        marker, label = _POINTS[point.kind]
        if point.kind == "transcritical" and not _is_threshold(model, found.parameter, point.value):
            marker, label = "x", "branches cross"
        label = style.once(ax, label)
        ax.plot(point.value, height, marker, color=style.INK, markersize=5, label=label)
    low, high = ax.get_xlim()
    if low <= (present := float(value_of(model, found.parameter))) <= high:
        ax.axvline(present, color=style.GREY, linestyle=":", label="present value")
    unit = structure.note(locate(model, found.parameter)[0]).unit
    ax.set_xlabel(style.with_unit(found.parameter, unit))
    named = style.with_unit(" + ".join(names), unit_of(structure, map(name_of, names)))
    ax.set_ylabel(named if compartments else infected_axis(structure))
    style.numbered(ax.xaxis, ax.yaxis)
    ax.locator_params(axis="x", nbins=6)
    style.legend(ax)
    return ax


def _is_threshold(model: Model, parameter: str, value: float) -> bool:
    """Branches also cross where a weaker strain's own number is 1, and R0 is not."""
    with contextlib.suppress(ModelError):
        return abs(float(reproduction(changed(model, {parameter: value})).value) - 1) < 1e-4
    return False


def _columns(labels: Sequence[str], names: Sequence[str]) -> list[int]:
    wholes = [name_of(label) for label in labels]
    if not names:
        raise ModelError('the model lists nothing as "infected". Name the compartments to draw.')
    for name in set(names) - {*labels, *wholes}:
        raise ModelError(
            f'"{name}" is no compartment that settles. {hint(name, dict.fromkeys(wholes))}'
        )
    return [k for k, label in enumerate(labels) if label in names or wholes[k] in names]


def _stretches(stable: np.ndarray) -> list[tuple[int, int, bool]]:
    """The slices of a branch that are alike in stability, each joined to the one before."""
    starts = [0, *np.flatnonzero(stable[1:] != stable[:-1]) + 1]
    ends = [*starts[1:], len(stable)]
    # A lone point at a bifurcation is undecided, which counts as unstable.
    return [(max(a - 1, 0), b, bool(stable[a])) for a, b in zip(starts, ends, strict=True) if b > 1]
