"""Pseudo-arclength continuation of an equilibrium in one parameter.

Positive coordinates are followed by their logarithms. A branch on which some reach zero, as the
endemic one does at R0 = 1, then runs off to infinity instead of crossing another branch.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from episim_jax.analysis.equilibria.balance import layout_of, linearised, nonzero, rate_scales
from episim_jax.analysis.equilibria.problem import EquilibriumProblem, problem_of
from episim_jax.analysis.equilibria.search import BALANCED, imbalance
from episim_jax.analysis.equilibria.spectrum import Spectrum
from episim_jax.model.changes import changed, locate
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.support.errors import warn
from episim_jax.support.newton import newton

# The arclength of the parameter's whole span. A factor of e in a compartment has length 1.
LENGTH = 10.0
POINTS = 80
_MOST_STEPS = 3000
_Guess = tuple[np.ndarray, float, float]


class Node(NamedTuple):
    """An equilibrium `x` at the parameter's `value`, and the unit tangent of its branch."""

    x: np.ndarray
    value: float
    spectrum: Spectrum
    tangent: np.ndarray


class ParameterPath:
    """A model as one parameter runs from `low` to `high`, on a log scale if they are far apart."""

    def __init__(self, model: Model, parameter: str, low: float, high: float) -> None:
        self.model, self.parameter, self.low, self.high = model, parameter, low, high
        self.logarithmic = 0 < 100 * low < high
        structure, (name, position) = model.structure, locate(model, parameter)
        marks = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), model.parameters)
        marks[name].flat[position or 0] = True
        self.chosen = np.concatenate([mark.ravel() for mark in jax.tree.leaves(marks)])
        rules = (node for _, node in (*structure.initial_rules, *structure.orders))
        self.moves_start = name in structure.needed(rules)
        # Laws are sought at an arbitrary value: a special one, such as a rate of 0, would add some.
        self.base = problem_of(self.model_at(self.moved(low, 0.4321 * LENGTH)))

    def model_at(self, value: float) -> Model:
        """The model with the parameter at `value`."""
        return changed(self.model, {self.parameter: value})

    def at(self, value: float) -> EquilibriumProblem:
        """What a search or a spectrum needs at `value`, but for the disease-free state."""
        linearise = functools.partial(linearised, self.model, chosen=self.chosen, value=value)
        problem = self.base._replace(linearise=linearise, disease_free=None)
        if not self.moves_start:
            return problem
        dynamics, kept = Dynamics(self.model_at(value), np), layout_of(self.model.structure).kept
        balance = problem.balance._replace(start=dynamics.initial_state()[kept])
        return problem._replace(balance=balance, orders=np.asarray(dynamics.orders())[kept])

    def moved(self, value: float, distance: float) -> float:
        """The value that lies `distance` on from `value`."""
        if self.logarithmic:
            return value * (self.high / self.low) ** (distance / LENGTH)
        return value + (self.high - self.low) * distance / LENGTH

    def speed(self, value: float) -> float:
        """The derivative of `moved` in the distance."""
        span = value * np.log(self.high / self.low) if self.logarithmic else self.high - self.low
        return span / LENGTH

    def shifted(self, x: np.ndarray, value: float, step: np.ndarray) -> tuple[np.ndarray, float]:
        """The state and value after a step, whose last element is the parameter's."""
        balance = self.base.balance
        x = np.where(balance.signed, x + balance.sizes * step[:-1], x * np.exp(step[:-1]))
        return x, self.moved(value, step[-1])

    def chord(self, a: Node, b: Node) -> np.ndarray:
        """The step from one node to another with the same empty coordinates."""
        balance, ratio = self.base.balance, np.log(nonzero(b.x) / nonzero(a.x))
        along = np.log(b.value / a.value) * a.value if self.logarithmic else b.value - a.value
        step = np.where(balance.signed, (b.x - a.x) / balance.sizes, ratio)
        return np.append(step, along / self.speed(a.value))

    def equations(self, x: np.ndarray, value: float) -> tuple[np.ndarray, np.ndarray, float]:
        """The per-capita rates and totals: their slopes in a step, their values, the imbalance."""
        problem = self.at(value)
        balance = problem.balance
        f, jacobian, slope = (part[0] for part in problem.linearise(x[None]))
        weights, laws = np.where(balance.signed, balance.sizes, x), balance.laws
        alive, drift = weights > 0, np.zeros(len(x))
        if self.moves_start and laws.any():
            nudge = 1e-7 * (abs(value) or self.speed(value))
            drift[:] = (balance.start - self.at(value + nudge).balance.start) / nudge
        rates = np.where(alive, jacobian, 0.0) * weights - np.diag(f * ~balance.signed)
        matrix = np.column_stack(
            [np.vstack([rates, laws * weights]), self.speed(value) * np.r_[slope, laws @ drift]]
        )
        scale = np.r_[rate_scales(f, jacobian, weights, balance), nonzero(np.abs(laws) @ weights)]
        matrix, residual = matrix / scale[:, None], np.r_[f, laws @ (x - balance.start)] / scale
        empty = np.flatnonzero(~alive)
        matrix[empty], residual[empty] = np.eye(len(x) + 1)[empty], 0.0
        return matrix, residual, float(imbalance(x, (f, jacobian), balance))

    def corrected(self, x: np.ndarray, value: float, normal: np.ndarray) -> Node | None:
        """The equilibrium that Newton's method reaches in the plane with this normal."""

        def step(_: int, now: _Guess) -> tuple[_Guess | Node | None, bool]:
            x, value, error_before = now
            matrix, residual, error = self.equations(x, value)
            if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
                return None, True
            if error < BALANCED and (error < 1e-15 or error_before < 1e-8):
                tangent = np.linalg.svd(matrix)[2][-1]
                tangent = tangent if tangent @ normal > 0 else -tangent
                return Node(x, value, self.at(value).spectrum(x), tangent), True
            change = np.linalg.lstsq(np.vstack([matrix, normal]), -np.append(residual, 0.0))[0]
            if np.abs(change).max() > 1:
                return None, True
            change[-1] *= normal[:-1].any()
            return (*self.shifted(x, value, change), error), False

        end = newton(step, (x, value, np.inf), 10, xp=np)
        return end if isinstance(end, Node) else None

    def fixed(self, x: np.ndarray, value: float, sign: float = 1.0) -> Node | None:
        """The equilibrium near `x` at exactly this value."""
        return self.corrected(x, value, sign * np.eye(len(x) + 1)[-1])

    def middle(self, a: Node, b: Node) -> Node | None:
        """The node of the branch halfway between two neighbours."""
        normal = a.tangent + b.tangent
        return self.corrected(*self.shifted(a.x, a.value, self.chord(a, b) / 2), normal)


def follow(path: ParameterPath, first: Node, heights: np.ndarray) -> list[Node]:
    """The nodes from `first` on: to the end of the span, to a zero coordinate, or round a loop.

    `heights` are the largest values that the coordinates are known to take.
    """
    nodes, length, stalled = [first], 0.05, 0
    signed = path.base.balance.signed
    while len(nodes) < _MOST_STEPS and length > 1e-9:
        last = nodes[-1]
        heights = np.maximum(heights, np.abs(last.x))
        shares = np.where(signed, 1.0, last.x / nonzero(heights))
        limits = np.append(np.maximum(2, 20 * shares), POINTS / LENGTH)
        length = min(length, 1 / np.abs(last.tangent * limits).max())
        node = _step(path, last, length)
        # A kink in a rate turns the branch at once, however short the step.
        if node is None or (node.tangent @ last.tangent < 0.98 and length > 1e-5):
            length /= 3
            continue
        if node.value == last.value and last.value in (path.low, path.high):
            return nodes
        nodes.append(node)
        if node.value in (path.low, path.high):
            return nodes
        if len(nodes) > 5 and passes(path, last, node, first):
            return [*nodes[:-1], first]
        still = abs(node.value - last.value) < 1e-6 * abs(node.value)
        still |= abs(node.value) < 1e-9 * path.speed(node.value)
        stalled = stalled + 1 if still and length > 0.04 else 0
        if stalled == 3:
            return nodes + _boundary_end(path, node)
        length *= 1.6
    warn(f'a branch could not be followed past "{path.parameter}" = {nodes[-1].value:.8g}.')
    return nodes


def _step(path: ParameterPath, last: Node, length: float) -> Node | None:
    x, value = path.shifted(last.x, last.value, length * last.tangent)
    if path.low <= value <= path.high:
        node = path.corrected(x, value, last.tangent)
        if node is None or path.low <= node.value <= path.high:
            return node
        x, value = node.x, node.value
    edge = path.low if value < path.low else path.high
    x = last.x + (x - last.x) * (edge - last.value) / (value - last.value)
    return path.fixed(x, edge, np.sign(value - edge))


def _boundary_end(path: ParameterPath, node: Node) -> list[Node]:
    """The limit of a branch along which some coordinates vanish. Nothing if any grows instead."""
    rates = node.tangent[:-1] / np.abs(node.tangent[:-1]).max()
    if rates.max() > 0.1:
        return []
    vanishing = rates < -0.1
    step = node.tangent / -node.tangent[:-1][vanishing].max()
    x, value = path.shifted(node.x, node.value, step)
    value = float(np.clip(value, path.low, path.high))
    return [node._replace(x=np.where(vanishing, 0.0, x), value=value)]


def passes(path: ParameterPath, a: Node, b: Node, node: Node) -> bool:
    """Whether `node` lies on the branch between two neighbours."""
    if not np.array_equal(a.x == 0, node.x == 0):
        return False
    chord, offset = path.chord(a, b), path.chord(a, node)
    if not np.array_equal(a.x == 0, b.x == 0):
        return bool(abs(offset[-1]) <= 2 * abs(chord[-1]) and (node.x <= 1.001 * a.x).all())
    share = offset @ chord / nonzero(chord @ chord)
    if not -0.01 <= share <= 1.01 or np.linalg.norm(offset - share * chord) > 0.1:
        return False
    found = path.corrected(*path.shifted(a.x, a.value, share * chord), chord)
    return found is not None and bool(np.abs(path.chord(found, node)).max() < 1e-5)


def changes(
    a: Node, b: Node, middle: Callable[[Node, Node], Node | None], halvings: int = 44
) -> Iterator[Node]:
    """The nodes between two at which the number of growing modes changes, by bisection."""
    if a.spectrum.growing == b.spectrum.growing:
        return
    node = middle(a, b) if halvings else None
    if node is None:
        yield min(a, b, key=lambda end: end.spectrum.growing)
        return
    yield from changes(a, node, middle, halvings - 1)
    yield from changes(node, b, middle, halvings - 1)
