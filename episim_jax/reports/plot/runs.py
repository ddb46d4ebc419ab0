"""Plots of single runs: over time, side by side, and in the phase plane."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from episim_jax.analysis.equilibria.points import Equilibrium
from episim_jax.analysis.observe import observe
from episim_jax.expressions.labels import name_of
from episim_jax.model.display import coordinates
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.outputs.reading import read_outputs
from episim_jax.reports.plot import style
from episim_jax.reports.populations import hosts, infected_label, unit_of
from episim_jax.solvers.simulate import simulate
from episim_jax.solvers.times import Times, checked_times, dates_of, regular_times
from episim_jax.solvers.trajectory import Trajectory
from episim_jax.support.errors import ModelError

_EVENT_DASHES = ((0, (4, 2)), (0, (1, 2)), (0, (6, 2, 1, 2)), (0, (9, 3)))
# An event that fires more often gets ticks, since its lines would hide the curves.
_MOST_LINES = 20


def trajectories(
    run: Trajectory,
    outputs: Sequence[str] | str | None = None,
    *,
    scale: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """Each compartment over time, summed over any strata and stages, with a line at each event.

    Args:
        outputs: Compartments or expressions to draw instead. With strata, `I` gives a curve for
            each stratum and `sum(I)` their total.
        scale: `linear`, `log`, or `auto` for log where the curves differ much in size.
    """
    structure = _checked(run).model.structure
    if outputs is None:
        return draw_totals(run, structure.unstaged(structure.compartments), scale, ax)
    texts = [outputs] if isinstance(outputs, str) else list(outputs)
    curves = {label: y for text in texts for label, y in _curves(run, text).items()}
    if not curves:
        raise ModelError("outputs is empty, so there is nothing to draw.")
    if len(texts) == 1:
        label = _label(structure, texts[0])
    else:
        sizes = [_counted(structure, text) for text in texts]
        unit = unit_of(structure, [name for names in sizes for name in names])
        label = style.with_unit("Size", unit) if all(sizes) else "Value"
    return _over_time(run, curves, label, scale, ax)


def draw_totals(run: Trajectory, names: Sequence[str], scale: str, ax: Axes | None) -> Axes:
    """These compartments over time, each summed over any strata."""
    structure = run.model.structure
    label = style.with_unit(
        "Size, all strata" if structure.strata else "Size", unit_of(structure, names)
    )
    return _over_time(run, {name: total_of(run, [name]) for name in names}, label, scale, ax)


def _over_time(
    run: Trajectory, curves: dict[str, np.ndarray], label: str, scale: str, ax: Axes | None
) -> Axes:
    ax = style.axes(ax)
    times = style.time_axis(ax, run.model.structure, run.ts)
    for (name, curve), pen in zip(curves.items(), style.pens(ax, len(curves)), strict=True):
        ax.plot(times, curve, label=style.plain(name, 28), **pen)
    style.value_axis(ax, label, list(curves.values()), scale)
    _mark_events(ax, run)
    style.legend(ax)
    return ax


def _mark_events(ax: Axes, run: Trajectory) -> None:
    fired = {name: np.asarray(times) for name, times in run.events.items() if len(times)}
    for k, (name, times) in enumerate(fired.items()):
        dates, is_named = dates_of(run.model.structure, times), len(fired) <= len(_EVENT_DASHES)
        ax.vlines(
            times if dates is None else dates,
            0,
            1 if len(times) <= _MOST_LINES else 0.03,
            transform=ax.get_xaxis_transform(),
            colors=style.GREY,
            linewidth=0.9,
            linestyles=_EVENT_DASHES[k * is_named],
            label=style.once(ax, style.plain(name, 28) if is_named else "events"),
        )


def scenarios(
    cases: Model | Mapping[str, Model | Trajectory],
    output: str | None = None,
    *,
    times: ArrayLike | None = None,
    scale: str = "auto",
    ax: Axes | None = None,
) -> Axes:
    """One output under several scenarios, side by side.

    Args:
        cases: A model, for its own scenarios, or a mapping from labels to models or runs.
        output: Any output of `observe`, summed over strata. The default is the infected hosts.
        times: Those at which models are run. The default is the first model's `days`.
    """
    if isinstance(cases, Model):
        cases = {name: cases.scenario(name) for name in cases.scenarios}
    if not isinstance(cases, Mapping) or not cases:
        raise ModelError("scenarios takes a model, or a mapping from labels to models or runs.")
    models = [case if isinstance(case, Model) else _checked(case).model for case in cases.values()]
    structure = models[0].structure
    if output is None and not structure.infected:
        example = f'output="{structure.unstaged(structure.compartments)[-1]}"'
        raise ModelError(f'the model lists nothing as "infected". Say what to draw, as {example}.')
    ts = regular_times(structure, None) if times is None else checked_times(structure, times)
    curves = [_course(case, output, ts) for case in cases.values()]
    ax = style.axes(ax)
    for label, (ts, curve), pen in zip(cases, curves, style.pens(ax, len(cases)), strict=True):
        ax.plot(style.time_axis(ax, structure, ts), curve, label=style.plain(label, 28), **pen)
    label = _label(structure, output) if output else infected_axis(structure)
    style.value_axis(ax, label, [curve for _, curve in curves], scale)
    style.legend(ax)
    return ax


def phase_portrait(
    runs: Trajectory | Sequence[Trajectory] | Mapping[str, Trajectory],
    x: str,
    y: str,
    *,
    equilibria: Sequence[Equilibrium] = (),
    ax: Axes | None = None,
) -> Axes:
    """`y` against `x` along one run or several, with arrows for the direction of time.

    Args:
        x, y: Compartments or expressions, summed over any strata.
        equilibria: Items of `equilibria(model)` to mark: filled if stable, and open if not.
    """
    if isinstance(runs, Mapping):
        named = [(style.plain(label, 28), run) for label, run in runs.items()]
    else:
        named = [("", run) for run in (runs if isinstance(runs, Sequence) else [runs])]
    if not named:
        raise ModelError("there are no runs to draw.")
    paths = [np.array([_summed(_checked(run), text) for text in (x, y)]) for _, run in named]
    ax, model = style.axes(ax, (6.4, 4.0)), named[0][1].model
    reach = np.ptp(np.hstack(paths), axis=1, keepdims=True)
    for (label, _), path, pen in zip(named, paths, style.pens(ax, len(paths)), strict=True):
        pen = pen if label else {"color": style.BLUE, "linewidth": 1.4}
        ax.plot(*path, label=label, marker="s", markevery=[0], markersize=4, **pen)
        _arrows(ax, path, np.where(reach > 0, reach, 1.0), pen["color"])
    for point in equilibria:
        state = np.array([[point.state.get(label, np.nan) for label in model.compartments]])
        resting = Trajectory(np.zeros(1), state, named[0][1].ok, named[0][1].steps, model)  # type: ignore[arg-type]
        label = style.once(ax, style.verdict(point.kind, point.stable))
        fill = style.INK if point.stable else "white"
        place = (_summed(resting, text) for text in (x, y))
        ax.plot(*place, "o", color=style.INK, mfc=fill, label=label)
    ax.set(xlabel=_label(model.structure, x), ylabel=_label(model.structure, y))
    style.numbered(ax.xaxis, ax.yaxis)
    ax.locator_params(axis="x", nbins=5)
    style.legend(ax)
    return ax


def total_of(run: Trajectory, compartments: Sequence[str]) -> np.ndarray:
    """The sum of these compartments over time, all strata and stages together."""
    return np.asarray(run.ys)[:, coordinates(run.model.structure, compartments)].sum(axis=1)


def _arrows(ax: Axes, path: np.ndarray, reach: np.ndarray, colour: ColorType) -> None:
    travelled = np.cumsum(np.hypot(*(np.diff(path) / reach)))
    if travelled.size and travelled[-1] > 0.05:
        head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "linewidth": 0}
        for k in np.searchsorted(travelled, travelled[-1] * np.array([0.25, 0.7])):
            tail, tip = map(tuple, path.T[k : k + 2])
            ax.annotate("", tip, tail, arrowprops=head | {"mutation_scale": 15})


def _checked(run: object) -> Trajectory:
    if not isinstance(run, Trajectory):
        raise ModelError(f"expected a run from simulate, not {run!r:.60}.")
    if run.ys.ndim > 2:
        raise ModelError("this holds several runs, from vmap. Draw one, or use sweep and bands.")
    return run


def _named_compartments(structure: Structure, text: str) -> list[str] | None:
    """The terms of an expression that is a plain sum of compartments."""
    names = [part.strip() for part in text.split("+")]
    return names if set(names) <= {*structure.compartments, *structure.stages_of} else None


def _curves(run: Trajectory, text: str) -> dict[str, np.ndarray]:
    structure = run.model.structure
    names = _named_compartments(structure, text) if isinstance(text, str) else None
    if names and len({structure.over_of[name] for name in names}) == 1:
        # Indexing a run would compile each operation.
        shape = len(run.ts), -1, len(structure.labels_of(names[0]))
        values = np.asarray(run.ys)[:, coordinates(structure, names)].reshape(shape).sum(axis=1)
    else:
        values = np.asarray(run[text])
    columns = np.reshape(values, (len(run.ts), -1)).T
    labels = list(dict(read_outputs(structure, (text,)).series)) if len(columns) > 1 else [text]
    return dict(zip(labels, columns, strict=True))


def _summed(run: Trajectory, text: str) -> np.ndarray:
    if isinstance(text, str) and (names := _named_compartments(run.model.structure, text)):
        return total_of(run, names)
    return np.sum(list(_curves(run, text).values()), axis=0)


def _course(case: Model | Trajectory, output: str | None, ts: Times) -> tuple[Times, np.ndarray]:
    if isinstance(case, Model):
        if output and not _named_compartments(case.structure, output):
            return ts, np.sum(list(observe(case, ts, [output]).values()), axis=0)
        case = simulate(case, ts)
    return case.ts, _summed(case, output) if output else total_of(
        case, hosts(case.model.structure).infected
    )


def _counted(structure: Structure, text: str) -> list[str]:
    """The compartments of which an output is the size; none if it is anything else."""
    text = re.sub(r"\bsum\(([^(),]*)(?:,[^()]*)?\)", r"\1", text)
    is_element = re.fullmatch(r"\w+\[[^][]*\]", text)
    return _named_compartments(structure, name_of(text) if is_element else text) or []


def output_unit(structure: Structure, text: str) -> str:
    """The unit of an output, which is known only for compartments and their sums."""
    return unit_of(structure, _counted(structure, text))


def infected_axis(structure: Structure) -> str:
    """The label of an axis that shows the infected hosts."""
    unit = unit_of(structure, hosts(structure).infected)
    return style.with_unit(infected_label(structure, "Infected"), unit)


def _label(structure: Structure, text: str) -> str:
    return style.with_unit(text, output_unit(structure, text))
