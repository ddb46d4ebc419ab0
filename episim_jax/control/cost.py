"""The cost of a schedule and its excess over each ceiling, with their gradient."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.observe import observed
from episim_jax.compiling.compiled import compiled
from episim_jax.control.lagrangian import MARGIN, Penalty
from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Apply, Expression, apply, map_children
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading import values
from episim_jax.model.reading.resolution import Place
from episim_jax.model.structure import Structure
from episim_jax.outputs.plan import Outputs
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.solvers.options import SolveOptions
from episim_jax.support.errors import ModelError

_CHECKS = 500


@dataclass(frozen=True)
class ControlProblem:
    """The parameters to schedule, the cost, and the outputs that have a ceiling.

    Ceilings are checked at the times of `events` too.
    """

    names: tuple[str, ...]
    cost: str
    capped: tuple[str, ...]
    events: tuple[float, ...]


def cost_text(structure: Structure, cost: object) -> str:
    """The cost, with each count of a flow taken at the end of the run."""

    def at_end(node: Expression) -> Expression:
        if isinstance(node, Apply) and node.op == "cumulative":
            return apply("final", node)
        summary = isinstance(node, Apply) and node.op in SUMMARIES
        return node if summary else map_children(node, at_end)

    place = Place("the cost")
    return unparse(at_end(place.parse(values.text_of(cost, place), structure.start)[0]))


@functools.lru_cache(maxsize=32)
def plan_of(structure: Structure, problem: ControlProblem) -> Outputs:
    """Outputs whose one scalar is the cost, and whose series have ceilings."""
    alone, place = read_outputs(structure, (problem.cost,)), Place(f'the cost "{problem.cost}"')
    if alone.series:
        place.fail("is no single number. Write total(x) for an integral, or final(x).")
    if len(alone.scalars) > 1:
        place.fail("has a value for each stratum. Add them up, as in total(sum(I)).")
    if alone.increments or any(quantity.kind != "final" for quantity in alone.quantities):
        place.fail(
            'may use total, final and cumulative. To limit a peak, give a ceiling: {"I": 100}.'
        )
    for text in problem.capped:
        capped = read_outputs(structure, (text,))
        if capped.scalars:
            raise ModelError(
                f'the ceiling on "{text}" needs an output over time, as in "I" or "cumulative(x)".'
            )
        if any(increment.window is None for increment in capped.increments):
            raise ModelError(f'the ceiling on "{text}" needs a window: incidence(flow, 7), say.')
    return read_outputs(structure, (problem.cost, *problem.capped))


def levels_of(structure: Structure, ceiling: Mapping[str, object]) -> dict[str, float]:
    """The ceiling of each series by its label: the lowest of those that cover its stratum."""
    levels: dict[str, float] = {}
    for text, entry in ceiling.items():
        place = Place(f'the ceiling on "{text}"')
        if (level := values.floats_of(entry, place)).ndim:
            place.fail("must be one number.")
        for label, _ in read_outputs(structure, (text,)).series:
            levels[label] = min(float(level), levels.get(label, np.inf))
    return levels


def event_times(model: Model, ts: np.ndarray) -> tuple[float, ...]:
    """The moments just before and at each timed event, where an output may peak in a corner."""
    value, found = Dynamics(model, np).constants, []
    for event in model.structure.events:
        last = ts[-1] if event.until is None else min(float(value(event.until)), ts[-1])
        every = 0.0 if event.every is None else float(value(event.every))
        for first in (float(value(node)) for node in event.at):
            if every > 0:
                first += every * max(np.ceil((ts[0] - first) / every), 0)
                count = np.clip((last - first) // every + 1, 0, _CHECKS)
                found += (first + every * np.arange(count)).tolist()
            else:
                found.append(first)
    lead = np.sqrt(np.finfo(jnp.result_type(float)).eps) * (ts[-1] - ts[0]) / 10
    moments = {time - back for time in found for back in (0.0, lead)}
    return tuple(sorted(float(time) for time in moments if ts[0] < time < ts[-1]))[: 2 * _CHECKS]


def ceiling_times(ts: np.ndarray, problem: ControlProblem) -> np.ndarray:
    """The times at which ceilings are checked. The knots are among them."""
    if not problem.capped:
        return ts[[0, -1]]
    counts = np.ceil(np.diff(ts) / (ts[-1] - ts[0]) * _CHECKS).astype(int)
    pieces = (np.linspace(ts[k], ts[k + 1], count + 1)[1:] for k, count in enumerate(counts))
    return np.unique(np.concatenate([ts[:1], *pieces, problem.events]))


@compiled
def merit_of(
    knots: Float[np.ndarray, "control time"],
    model: Model,
    levels: Float[np.ndarray, "ceiling 1"],
    penalty: Penalty,
    options: SolveOptions,
    *,
    problem: ControlProblem,
) -> tuple[Array, Array, Array, Array]:
    """The merit of a schedule and its gradient, then the cost and the excess over each ceiling."""
    plan = plan_of(model.structure, problem)
    ts = ceiling_times(np.array(model.structure.table_of[problem.names[0]].times), problem)

    def merit(knots: Array) -> tuple[Array, tuple[Array, Array]]:
        scheduled = model.replace(dict(zip(problem.names, knots, strict=True)))
        *capped, cost = observed(scheduled, ts, (problem.cost, *problem.capped), options).values()
        series = jnp.array(capped).reshape(len(plan.series), len(ts))
        excess = (series - levels) / jnp.where(levels == 0, 1.0, jnp.abs(levels))
        # The initial state is given, so it need not keep the margin.
        excess = excess.at[:, 0].add(-MARGIN)
        return penalty.merit(cost, excess), (cost, excess)

    (value, (cost, excess)), gradient = jax.value_and_grad(merit, has_aux=True)(knots)
    return value, gradient, cost, excess


def peak_excess(
    model: Model, ts: np.ndarray, options: SolveOptions, plan: Outputs, levels: np.ndarray
) -> np.ndarray:
    """As `worst_excess`, but at the true peaks, which an event on the state puts between checks."""
    texts = [f"peak({text})" for text, _ in plan.over[1:]]
    peaks: dict[str, Array] = {}
    found = observed(model, ts, tuple(texts), options)
    for (text, _), peak in zip(plan.over[1:], texts, strict=True):
        labels, tops = (read_outputs(model.structure, (x,)) for x in (text, peak))
        pairs = zip(dict(labels.series), dict(tops.scalars), strict=True)
        peaks |= {label: found[top] for label, top in pairs}
    heights = np.array([peaks[label] for label, _ in plan.series])
    return (heights - levels) / np.where(levels == 0, 1.0, np.abs(levels))


def worst_excess(excess: np.ndarray) -> np.ndarray:
    """The most by which each output passes its ceiling, as a share of it."""
    return np.maximum(excess[:, 0] + MARGIN, excess[:, 1:].max(axis=1))
