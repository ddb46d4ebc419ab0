"""The flow diagram: a box for each compartment and an arrow for each flow."""

import textwrap
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import PythonCall, apply, walk
from episim_jax.expressions.typesetting import Math, Typesetter
from episim_jax.model.display import event_row, infects, lists_of
from episim_jax.model.flows import Flow
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.model.terms import transfers
from episim_jax.reports.plot import style
from episim_jax.reports.plot.placement import grid_places
from episim_jax.reports.plot.sheet import Sheet
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, hint, listed

Ends = tuple[str | None, str | None]

# Lengths are in inches and type in points, on a sheet that is then scaled to the axes.
_NAME, _RATE, _LINE, _MARGIN = 11.0, 9.0, 0.19, 0.09
_LONGEST_LABEL, _LONGEST_KEY, _MOST_KEYS = 15, 80, 16
_LEAST_SHARED, _MOST_OF_A_KIND = 4, 5


@dataclass
class _Drawing:
    sheet: Sheet
    arrows: list[tuple[np.ndarray, bool]] = field(default_factory=list)
    labels: list[tuple[np.ndarray, str, bool]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def corners(self) -> np.ndarray:
        """The lower left and upper right corners, with the notes beneath."""
        low, high = self.sheet.extent()
        widest = max((0.062 * min(len(note), _LONGEST_KEY) for note in self.notes), default=0.0)
        spare = max(widest - (high - low)[0], 0.0) / 2
        below = _LINE * (len(self.notes) + 0.5 * bool(self.notes))
        return np.array([low - (spare, below) - _MARGIN, high + np.array([spare, 0]) + _MARGIN])


def flow_diagram(model: Model, *, labels: str | None = "rates", ax: Axes | None = None) -> Axes:
    """Compartments and the flows between them. Infected ones and new infections are orange.

    Flows are read off the equations if the model has none. Strata and stages share one box. Notes
    beneath give moves between strata, events, and an outflow that most compartments have in common,
    such as death.

    Args:
        labels: What to write on the arrows: `rates`, `names` or None.
    """
    check_model(model)
    if labels not in ("rates", "names", None):
        raise ModelError(f'labels cannot be "{labels}". {hint(labels, ("rates", "names", None))}')
    drawing = _arranged(model.structure, labels)
    size = np.ptp(drawing.corners(), axis=0)
    ax = style.axes(ax, tuple(size + _MARGIN))
    inches = np.array(ax.figure.bbox.size) / ax.figure.dpi
    room = ax.get_position(original=True).size * inches
    if ax.figure.figure.get_layout_engine() and len(ax.figure.axes) == 1:
        room = inches - _MARGIN
    _draw(ax, model.structure, drawing, float(min(room / size)))
    return ax


def fitted_diagram(model: Model) -> Figure:
    """The diagram on a figure of just its size, of which pyplot knows nothing."""
    drawing = _arranged(model.structure, "rates")
    figure = Figure(figsize=tuple(np.ptp(drawing.corners(), axis=0)))
    _draw(figure.add_axes((0, 0, 1, 1)), model.structure, drawing, 1.0)
    return figure


def _arranged(structure: Structure, labels: str | None) -> _Drawing:
    names = structure.unstaged(structure.compartments)
    typeset = Typesetter(structure.shape_of, stacked=False)
    flows, notes = _without_shared(structure, typeset)
    notes += _box_notes(structure) + _move_notes(flows, labels, typeset)
    events = (
        f"Event {name}, {fires}: {sets}" for name, fires, sets in map(event_row, structure.events)
    )
    notes += _some([style.plain(text, _LONGEST_KEY) for text in events], "events")
    grouped: dict[Ends, list[Flow]] = defaultdict(list)
    for flow in flows:
        source, target = (end and name_of(end) for end in (flow.source, flow.target))
        if source != target:
            grouped[source, target].append(flow)
    rank = {name: k for k, name in enumerate(names)}
    links = tuple((rank[a], rank[b]) for a, b in grouped if a and b)
    texts = {ends: _label(group, labels, typeset) for ends, group in grouped.items()}
    long = [ends for ends, (_, length) in texts.items() if length > _LONGEST_LABEL]
    for k, ends in enumerate(long, start=1):
        text, length = texts[ends]
        if k <= _MOST_KEYS:
            short = text if length <= _LONGEST_KEY else _label(grouped[ends], "names", typeset)[0]
            notes.append(f"({k})  {short}")
        texts[ends] = (f"({k})", 3) if k <= _MOST_KEYS else ("", 0)

    widths = [max(0.5, 0.2 + 0.095 * max(map(len, _lines(name)))) for name in names]
    heights = [0.16 + 0.18 * len(_lines(name)) for name in names]
    longest = max((n for (a, b), (_, n) in texts.items() if a and b), default=0)
    pitch = (max(widths) + np.clip(0.068 * longest + 0.2, 0.6, 1.0), -max(heights) - 0.62)
    centres = np.array(grid_places(len(names), links)) * pitch
    drawing = _Drawing(Sheet(centres, np.array([widths, heights]).T / 2), notes=notes)
    curves = {}
    for source, target in sorted(grouped, key=lambda ends: None in ends):
        if source and target:
            curve = drawing.sheet.link(rank[source], rank[target], (target, source) in grouped)
        else:
            curve = drawing.sheet.stub(rank[str(source or target)], inward=source is None)
        curves[source, target] = curve
    for ends in sorted(curves, key=lambda ends: -texts[ends][1]):
        is_new = any(infects(structure, flow) for flow in grouped[ends])
        drawing.arrows.append((curves[ends], is_new))
        text, length = texts[ends]
        if text:
            half = np.array([0.034 * length + 0.02, 0.08])
            tip = None if all(ends) else 0 if ends[0] is None else -1
            drawing.labels.append((drawing.sheet.label(curves[ends], half, tip), text, is_new))
    return drawing


def _box_notes(structure: Structure) -> list[str]:
    """What a box stands for, where that is more than one number."""
    notes, alike = [], defaultdict(list)
    for name in structure.unstaged(structure.compartments) if structure.strata else ():
        alike[len(structure.labels_of(name)), lists_of(structure, name)].append(name)
    for (count, over), names in alike.items():
        boxes = "Each box" if len(alike) == 1 else listed(names, 5)
        verb = "stands" if len(alike) == 1 or len(names) == 1 else "each stand"
        what = f"{count} strata of {over or structure.strata_name}"
        what = what if structure.over_of[names[0]] else "one number"
        notes.append(f"{boxes} {verb} for {what}.")
    notes += [
        f"{name} is {len(stages)} stages in a row, and its arrow has the rate of the mean wait."
        for name, stages in structure.stages
    ]
    return _some([style.plain(note, _LONGEST_KEY) for note in notes], "boxes")


def _move_notes(flows: list[Flow], kind: str | None, typeset: Typesetter) -> list[str]:
    """A line for each flow that an arrow between two boxes does not tell in full."""
    notes = []
    for flow in flows:
        if any(name_of(end) != end for end, _ in flow.ends):
            source, target = (end or "outside" for end in (flow.source, flow.target))
            ends = style.plain(f"{source} → {target}", _LONGEST_KEY)
            text, length = _label([flow], kind, typeset)
            notes.append(f"{ends}:  {text}" if 0 < length <= _LONGEST_KEY // 2 else ends)
    return _some(notes, "flows of single strata")


def _some(notes: list[str], kind: str) -> list[str]:
    more = len(notes) - _MOST_OF_A_KIND
    return [*notes[:_MOST_OF_A_KIND], f"And {more} more {kind}."] if more > 1 else notes


def _without_shared(structure: Structure, typeset: Typesetter) -> tuple[list[Flow], list[str]]:
    """The flows to draw, and a note for each outflow that would crowd the diagram."""
    flows, notes = list(structure.written_flows or transfers(structure)), []
    names = structure.unstaged(structure.compartments)
    outflows = defaultdict(list)
    for flow in flows:
        if flow.target is None and flow.per_capita is not None:
            outflows[flow.per_capita].append(flow)
    for rate, group in outflows.items():
        sources = [name for name in names if name in {f.source for f in group}]
        rest = [name for name in names if name not in sources]
        shown = typeset(rate)
        if len(group) == len(sources) >= max(_LEAST_SHARED, len(rest)) and len(shown.text) < 30:
            but = f" but {style.plain(listed(rest, 5))}" if rest else ""
            notes.append(f"Not drawn: an outflow at {_tex(shown)} per head from every box{but}.")
            flows = [flow for flow in flows if flow not in group]
    return flows, notes


def _label(flows: list[Flow], kind: str | None, typeset: Typesetter) -> tuple[str, int]:
    """The text on an arrow, and about how many letters wide it is."""
    if kind is None:
        return "", 0
    if kind == "names" or any(map(_is_python, flows)):
        text = listed(dict.fromkeys(flow.name for flow in flows), 3)
        return style.plain(text, _LONGEST_KEY), min(len(text), _LONGEST_KEY)
    shown = typeset(apply("+", *(flow.rate for flow in flows)))
    return _tex(shown), len(shown.text)


def _is_python(flow: Flow) -> bool:
    return any(isinstance(node, PythonCall) for node in walk(flow.rate))


def _tex(formula: Math) -> str:
    # Matplotlib's mathematical font has Latin, Greek and Cyrillic letters only.
    foreign = any(c.isalpha() and c > "\u04ff" for c in formula.text)
    return style.plain(formula.text, _LONGEST_KEY) if foreign else f"${formula.tex}$"


def _lines(name: str) -> list[str]:
    """A long name, broken after its underscores."""
    lines = textwrap.wrap(name.replace("_", "_ "), 14, max_lines=3, placeholder="…")
    return [line.replace("_ ", "_") for line in lines]


def _draw(ax: Axes, structure: Structure, drawing: _Drawing, scale: float) -> None:
    sheet, (low, high) = drawing.sheet, drawing.corners()
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    for k, note in enumerate(reversed(drawing.notes)):
        x, y = low + _MARGIN + (0, _LINE * (k + 0.2))
        ax.text(x, y, note, size=8.5 * scale, color="#4B5563")
    names, infected = map(structure.unstaged, (structure.compartments, structure.infected))
    for name, centre, half in zip(names, sheet.centres, sheet.halves, strict=True):
        edge, fill = (style.RED, "#FBE5D6") if name in infected else (style.BLUE, "#E1EFF8")
        shape = "round,pad=0,rounding_size=0.06"
        (x, y), (width, height) = centre, 2 * half
        ax.add_artist(
            FancyBboxPatch(centre - half, width, height, shape, fc=fill, ec=edge, lw=scale)
        )
        text = "\n".join(map(style.plain, _lines(name)))
        ax.text(x, y, text, size=_NAME * scale, color=style.INK, ha="center", va="center")
    for curve, is_new in drawing.arrows:
        arrow = FancyArrowPatch(
            path=Path(curve, [Path.MOVETO, Path.CURVE3, Path.CURVE3]),
            arrowstyle="-|>",
            mutation_scale=10 * scale,
            color=style.RED if is_new else style.GREY,
            linewidth=(1.4 if is_new else 1.0) * scale,
        )
        ax.add_artist(arrow)
    for (x, y), text, is_new in drawing.labels:
        colour = "#A34700" if is_new else style.INK
        ax.text(x, y, text, size=_RATE * scale, color=colour, ha="center", va="center_baseline")
