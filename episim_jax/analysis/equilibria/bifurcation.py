"""`bifurcation`: the branches of equilibria along a parameter, and where they change."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from episim_jax.analysis.display import Shown
from episim_jax.analysis.equilibria.balance import layout_of
from episim_jax.analysis.equilibria.continuation import (
    LENGTH,
    POINTS,
    Node,
    ParameterPath,
    changes,
    follow,
    passes,
)
from episim_jax.analysis.equilibria.problem import (
    disease_free_coordinates,
    known_values,
    warn_of_assumptions,
)
from episim_jax.analysis.equilibria.spectrum import margins
from episim_jax.analysis.events import between_events
from episim_jax.analysis.threshold import search_span, threshold
from episim_jax.model.changes import locate, value_of
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, SolveError, warn
from episim_jax.support.tables import Table

_SEARCHES = 8


@dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria in their order along one curve. `values` turn back at a fold."""

    kind: str
    values: np.ndarray
    states: np.ndarray
    stable: np.ndarray

    def __repr__(self) -> str:
        span = f"{self.values.min():.6g} to {self.values.max():.6g}"
        return f"<Branch: {self.kind}, {len(self.values)} points over {span}>"


@dataclass(frozen=True)
class BifurcationPoint:
    """Where stability changes: `transcritical`, `fold`, `hopf`, or `nonsmooth` at a rate's kink.

    `direction` is `forward` or `backward` where a branch leaves a transcritical point. `period`
    is that of the oscillation born at a Hopf point of an ordinary model.
    """

    kind: str
    value: float
    state: dict[str, float]
    direction: str | None = None
    period: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Bifurcation(Shown):
    """Branches, the disease-free one first, and points by rising value.

    `direction` is that of the first endemic branch to leave the disease-free one, as at R0 = 1.
    """

    parameter: str
    compartments: tuple[str, ...]
    branches: tuple[Branch, ...]
    points: tuple[BifurcationPoint, ...]
    direction: str | None
    summary: str

    def _table(self) -> Table:
        rows = [
            (count, branch.kind, float(value), *state.tolist(), bool(stable))
            for count, branch in enumerate(self.branches)
            for value, state, stable in zip(
                branch.values, branch.states, branch.stable, strict=True
            )
        ]
        return ("branch", "kind", self.parameter, *self.compartments, "stable"), rows

    def _shown(self) -> Table:
        rows = [(point.kind, point.value, *point.state.values()) for point in self.points]
        return ("point", self.parameter, *self.compartments), rows


class _Event(NamedTuple):
    """`side` is the sign of the change in the parameter that makes one more mode grow."""

    kind: str
    node: Node
    side: float
    period: float | None


def bifurcation(model: Model, parameter: str, span: Sequence[float] | None = None) -> Bifurcation:
    """Follow every equilibrium as `parameter` runs over `span`, through folds.

    The default span is the parameter's bounds, or else one that holds its present value and the
    value at which R0 is 1. Branches start from searches at several values and beside each
    transcritical point, so a small closed one can be missed.
    """
    model = known_values(model, "bifurcation")
    with np.errstate(all="ignore"):
        path = ParameterPath(model, parameter, *_span(model, parameter, span))
        warn_of_assumptions(path.base)
        curves, events = _curves(path)
    if not curves:
        if path.base.growing is not None:
            path.base.checked_disease_free()
        raise SolveError(f'no equilibrium was found at any "{parameter}" in that span.')
    state, kind = path.base.state, path.base.kind
    points = [
        BifurcationPoint(
            e.kind, float(e.node.value), state(e.node.x), _direction(e, curves), e.period
        )
        for e in sorted(events, key=lambda event: event.node.value)
    ]
    branches = tuple(
        Branch(
            kind(nodes[len(nodes) // 2].x),
            np.array([node.value for node in nodes]),
            np.array([node.x for node in nodes]),
            np.array([node.spectrum.stable for node in nodes]),
        )
        for nodes in curves
    )
    free = (p for p in points if kind(np.array([*p.state.values()])) == "disease-free")
    direction = next((point.direction for point in free if point.direction), None)
    labels = layout_of(model.structure).labels
    return Bifurcation(
        parameter, labels, branches, tuple(points), direction, _summary(path, points)
    )


def _span(model: Model, parameter: str, span: Sequence[float] | None) -> tuple[float, float]:
    name, _ = locate(model, parameter)
    if name not in model.parameters:
        raise ModelError(
            f'"{name}" is a compartment. To vary its initial value, write that as a parameter.'
        )
    low, high = search_span(model, parameter, span)
    if np.isfinite(high - low):
        is_order = name in model.structure.needed(node for _, node in model.structure.orders)
        return (1e-2 * high if low == 0 and is_order else low), high
    marks = [float(value_of(model, parameter))]
    if span is None and model.infected:
        try:
            marks.append(threshold(model, parameter) or 0.0)
        except (ModelError, SolveError):
            marks = marks[:1]
    ends = [mark * factor for mark in marks for factor in (0.05, 2) if mark]
    if span is not None or not ends:
        raise ModelError(f'give "{parameter}" a span of two finite numbers, as in span=(0, 1).')
    return max(min(ends), low), min(max(ends), high)


def _curves(path: ParameterPath) -> tuple[list[list[Node]], list[_Event]]:
    curves: list[list[Node]] = []
    events: list[_Event] = []

    def add(nodes: list[Node], middle: Callable[[Node, Node], Node | None]) -> list[float]:
        """Keep a branch, and give the values beside which another may leave it."""
        curve, found = _with_events(path, nodes, middle)
        curves.append(curve)
        events.extend(found)
        crossings = (event.node.value for event in found if event.kind == "transcritical")
        beside = (v + sign * 1e-3 * (abs(v) or 1) for v in crossings for sign in (-1, 1))
        return [value for value in beside if path.low < value < path.high]

    values = [path.moved(path.low, LENGTH * (k + 0.47) / _SEARCHES) for k in range(_SEARCHES)]
    present = float(value_of(path.model, path.parameter))
    values += [present] * (path.low < present < path.high)
    for nodes in _disease_free_runs(path):
        values += add(nodes, lambda a, b: _disease_free_node(path, (a.value + b.value) / 2))
    first_endemic = len(curves)
    while values:
        seeds, values = [seed for value in values for seed in _seeds(path, value)], []
        for seed in seeds:
            pairs = (pair for curve in curves[first_endemic:] for pair in _segments(curve))
            if any(passes(path, a, b, seed) for a, b in pairs):
                continue
            heights = np.abs([seed.x for seed in seeds]).max(0)
            nodes = follow(path, seed, heights)
            if len(nodes) == 1 or nodes[-1] is not seed:
                back = follow(path, seed._replace(tangent=-seed.tangent), heights)
                nodes = [node._replace(tangent=-node.tangent) for node in back[:0:-1]] + nodes
            values += add(nodes, path.middle)
    return curves, events


def _segments(curve: list[Node]) -> list[tuple[Node, Node]]:
    """Pairs of neighbours, the one with more zero coordinates second."""
    return [(a, b) if (a.x != 0).sum() >= (b.x != 0).sum() else (b, a) for a, b in pairwise(curve)]


def _disease_free_node(path: ParameterPath, value: float) -> Node | None:
    if (x := disease_free_coordinates(path.model_at(value))) is None:
        return None
    if (problem := path.at(value)).drift_rate(x):
        return None
    local = problem.spectrum(x)
    return Node(x, value, local, np.ones(1)) if np.isfinite(local.jacobian).all() else None


def _disease_free_runs(path: ParameterPath) -> list[list[Node]]:
    """The disease-free branch, in pieces if some values have no such state."""
    runs: list[list[Node]] = [[]]
    values = [path.moved(path.low, LENGTH * k / POINTS) for k in range(POINTS)]
    for value in [*values, path.high] if path.model.infected else ():
        if node := _disease_free_node(path, value):
            runs[-1].append(node)
        else:
            runs.append([])
    return [run for run in runs if len(run) > 1]


def _seeds(path: ParameterPath, value: float) -> list[Node]:
    problem, free = path.at(value), _disease_free_node(path, value) if path.model.infected else None
    nodes = []
    for x in problem._replace(model=path.model_at(value), disease_free=free and free.x).others():
        if not problem.is_isolated(problem.spectrum(x)):
            warn("some equilibria form a continuum, which is no branch. They are left out.")
        elif node := path.fixed(x, value):
            nodes.append(node)
    return nodes


def _with_events(
    path: ParameterPath, nodes: list[Node], middle: Callable[[Node, Node], Node | None]
) -> tuple[list[Node], list[_Event]]:
    curve, events = nodes[:1], []
    for a, b in pairwise(nodes):
        # As a branch nears a zero coordinate, one eigenvalue tends to 0 and its sign is noise.
        still = abs(b.value - a.value) < 1e-5 * abs(a.value) and a.tangent[-1] * b.tangent[-1] > 0
        still &= np.abs(path.chord(a, b)).max() > 0.04
        side = np.sign((b.spectrum.growing - a.spectrum.growing) * (b.value - a.value))
        for node in () if still else changes(a, b, middle):
            kind, period = _classified(path, node, a, b)
            if kind == "transcritical" and _leads_below_zero(path, node):
                continue
            events.append(_Event(kind, node, side, period))
            curve.append(node)
        curve.append(b)
    return curve, events


def _leads_below_zero(path: ParameterPath, node: Node) -> bool:
    """Whether the mode that starts to grow here has negative cases, as most do with strata.

    The point is then unstable on both sides, and no branch of real states meets it.
    """
    empty = (node.x == 0) & path.base.balance.infected
    values, vectors = np.linalg.eig(node.spectrum.jacobian[np.ix_(empty, empty)])
    critical = np.abs(values) <= 1e-9 * np.abs(values).max(initial=0)
    if critical.sum() != 1:
        return False
    mode = vectors[:, critical].real
    return bool(mode.min() < -1e-6 and mode.max() > 1e-6 and node.spectrum.growing)


def _classified(path: ParameterPath, node: Node, *ends: Node) -> tuple[str, float | None]:
    turns = ends[0].tangent[-1] * ends[1].tangent[-1] < 0
    values, orders = node.spectrum.eigenvalues, path.at(node.value).orders
    values = values[np.argsort(np.abs(values))[node.spectrum.neutral :]]
    small = 1e-10 * max(np.abs(end.spectrum.eigenvalues).max() for end in ends)
    if not len(values) or abs(values[0]) <= small:
        return "fold" if turns else "transcritical", None
    nearest = values[np.argmin(np.abs(margins(values, orders[0])))]
    if np.ptp(orders) == 0 and abs(margins(nearest, orders[0])) > small:
        return "fold" if turns else "nonsmooth", None
    return "hopf", float(2 * np.pi / abs(nearest.imag)) if orders.min() == 1 else None


def _direction(event: _Event, curves: list[list[Node]]) -> str | None:
    """Forward if the branch that ends at this point lies where its parent is the less stable."""
    at = functools.partial(np.allclose, rtol=1e-4, atol=0)
    for nodes in curves if event.kind == "transcritical" else ():
        for end, inner in ((nodes[0], nodes[1:2]), (nodes[-1], nodes[-2:-1])):
            leaves = inner and (inner[0].x != 0).sum() > (end.x != 0).sum()
            if leaves and at(end.value, event.node.value) and at(end.x, event.node.x):
                side = np.sign(inner[0].value - end.value)
                return "forward" if side == event.side else "backward"
    return None


def _summary(path: ParameterPath, points: list[BifurcationPoint]) -> str:
    names = {"hopf": "Hopf point", "fold": "fold", "nonsmooth": "change of stability at a kink"}
    several = sum(point.kind == "transcritical" for point in points) > 1

    def phrase(point: BifurcationPoint) -> str:
        name = names.get(point.kind) or f"{point.direction or point.kind} bifurcation"
        if several and point.kind == "transcritical" and path.model.infected:
            name += f" of the {path.base.kind(np.array([*point.state.values()]))} state"
        return f"a {name} at {point.value:.7g}"

    phrases = map(phrase, points)
    span = f"As {path.parameter} runs from {path.low:.6g} to {path.high:.6g}"
    span += ", with the rates held as at time 0" * path.model.structure.depends_on_time
    found = ", ".join(phrases) or "no change of stability was found"
    return f"{span}: {found}.{between_events(path.model.structure)}"
