"""The most that each connected population can hold: by proof, or else by sampled evidence."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from episim_jax.analysis.equilibria.balance import nonzero, whole_state
from episim_jax.analysis.equilibria.problem import problem_of
from episim_jax.analysis.events import event_names
from episim_jax.analysis.invariance.firings import raising
from episim_jax.analysis.invariance.ranges import degrees, range_scope
from episim_jax.expressions.intervals import NUMPY
from episim_jax.expressions.tree import Expression, apply
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.model.terms import linked, transfers
from episim_jax.solvers.simulate import simulate
from episim_jax.support.errors import EpisimWarning, ModelError, SolveError, listed

SAMPLES = 300
ROUNDING = 1e-12
# No ceiling is sought above this many times the first guess. What has none is sampled far beyond.
_REACH, _BOUNDLESS = 1e18, 1e40

Group = tuple[str, ...]
# A signed rate, and the compartment that it changes.
Term = tuple[Expression, str]


class Population(NamedTuple):
    """The most that a connected population can hold ever, and in the long run."""

    compartments: tuple[str, ...]
    bound: float | None
    limit: float | None
    proven: bool


@np.errstate(all="ignore")
def ceilings(model: Model, groups: Sequence[Group]) -> tuple[tuple[Population, ...], list[str]]:
    """Each group's bounds, and a sentence on each reason for which one is withheld.

    A population that another feeds, as hosts shed virus, is bounded once that one is.
    """
    structure, orders = model.structure, np.asarray(Dynamics(model, np).orders())
    # Compartments of different orders have no equation for their total.
    waiting = [group for group in groups if not np.ptp(orders[structure.indices(group)])]
    found: dict[Group, Population] = {}
    reasons, sampled = [], set()
    for group in tuple(waiting) if structure.events else ():
        events, is_sure = raising(model, group, _any_states(structure))
        read = structure.needed(node for node, _ in _border(structure, group))
        events += [
            e
            for e in structure.events
            if e not in events and read & dict(e.assignments).keys() & model.parameters.keys()
        ]
        if events:
            waiting.remove(group)
            reasons.append(
                f"None is claimed for {listed(group, 12)}, since {event_names(events)} "
                f"may raise that total, or the rate at which it grows."
            )
        sampled |= set() if is_sure else {group}

    def settle(bounded: Callable[[Group], Population | None]) -> list[Group]:
        while new := {g: part for g in waiting if g not in found and (part := bounded(g))}:
            # What rests on samples of an event, or on a total that does, is no proof.
            doubts = bool(sampled & found.keys())
            found.update(
                {
                    g: p._replace(proven=False) if doubts or g in sampled else p
                    for g, p in new.items()
                }
            )
        return [group for group in waiting if group not in found]

    if settle(lambda group: _proven(model, group, [*found.values()])):
        states = _states_at_rest(model)
        settle(lambda group: _sampled(model, group, groups, found, states))
    passed = _passed(model, [part for part in found.values() if not part.proven])
    if passed:
        names = listed((name for group in passed for name in group), 12)
        reasons.append(f"Sampled states suggested one for {names}, but a run did not keep to it.")
    kept = {group: part for group, part in found.items() if group not in passed}
    return tuple(kept.get(g, Population(g, None, None, False)) for g in groups), reasons


def _any_states(structure: Structure) -> Iterator[tuple[float, np.ndarray]]:
    """Times, and states of all sizes and shares."""
    random = np.random.default_rng(0)
    for t in sampled_times(structure):
        shares = random.gamma(random.choice([0.05, 1.0]), size=len(structure.labels)) + 1e-30
        yield t, shares * 10 ** random.uniform(-6, 12)


def _border(structure: Structure, group: Group) -> list[Term]:
    """The signed rates of the flows into and out of a population."""
    return [
        (flow.rate, flow.target)
        if flow.target in group
        else (apply("neg", flow.rate), str(flow.source))
        for flow, link in zip(transfers(structure), linked(structure), strict=True)
        if all((f.source in group) != (f.target in group) for f in (flow, link))
    ]


def _gains(dynamics: Dynamics, terms: Sequence[Term], t: float, state: np.ndarray) -> np.ndarray:
    scope = dynamics.scope(t, state)
    return np.hstack([[], *(dynamics.fill(scope(node), name) for node, name in terms)])


def _proven(model: Model, group: Group, others: list[Population]) -> Population | None:
    """Λ / μ if N' ≤ Λ - μ N, from the terms that are linear and the ranges of the rest."""
    structure, dynamics, scope = model.structure, Dynamics(model, np), range_scope(model)
    members, terms = structure.indices(group), _border(structure, group)
    initial = _total(np.asarray(dynamics.initial_state())[members])
    degree = degrees(structure)
    linear = [term for term in terms if degree(term[0]) <= 1]
    inflow = sum(
        dynamics.fill(NUMPY.interval(scope(node)).high, name).sum()
        for node, name in terms
        if degree(node) > 1
    )
    size, step = len(structure.labels), 2.0**60
    base = _gains(dynamics, linear, 0.0, np.zeros(size))
    # The step is huge, so that subtracting the constant terms costs the slopes no digits.
    slopes = np.array([_gains(dynamics, linear, 0.0, step * unit) - base for unit in np.eye(size)])
    net = slopes.sum(1)
    net = np.where(np.abs(net) <= 1e-15 * np.abs(slopes).sum(1), 0.0, net) / step
    inflows, loss = np.full(2, inflow + base.sum()), -net[members].max()
    for other in others:
        feeding = structure.indices(other.compartments)
        inflows += max(net[feeding].max(), 0.0) * np.array([other.bound, other.limit], float)
        net[feeding] = 0.0
    if net[structure.indices(structure.signed)].any() or not (net <= 0).all():
        return None
    if loss > 0 and inflows[0] < np.inf:
        ever, eventually = (np.maximum(inflows, 0.0) / loss).tolist()
        return Population(group, max(initial, ever), eventually, True)
    return Population(group, initial, initial, True) if inflows[0] <= 0 else None


def _total(values: np.ndarray) -> float:
    """A sum to 15 digits, so that shares typed as decimals add up to 1."""
    return float(f"{math.fsum(values):.15g}")


def _states_at_rest(model: Model) -> np.ndarray:
    """The initial state and every equilibrium, none of which a bound may lie below."""
    states = [np.asarray(Dynamics(model, np).initial_state())]
    with contextlib.suppress(ModelError):  # Equilibria are not sought in float32.
        found = problem_of(model).states()
        states += [np.asarray(whole_state(model.structure, x, xp=np)) for x in found]
    return np.array(states)


def _sampled(
    model: Model,
    group: Group,
    groups: Sequence[Group],
    bounded: Mapping[Group, Population],
    states: np.ndarray,
) -> Population | None:
    """The lowest total, above those of `states`, at which no sampled state grows."""
    dynamics, terms = Dynamics(model, np), _border(model.structure, group)
    members = np.isin(range(states.shape[1]), model.structure.indices(group))

    def grows(t: float, state: np.ndarray, total: float) -> bool:
        gains = _gains(dynamics, terms, t, np.where(members, total * state, state))
        return gains.sum() > ROUNDING * np.abs(gains).sum() or gains.sum() == np.inf

    tops = {other: bounded[other].bound if other in bounded else None for other in groups}
    samples = list(_surroundings(model.structure, group, tops))
    first = total = max(_total(state[members]) for state in states) or 1.0
    # Raising the total for one sample may make another grow, so the last pass must raise nothing.
    for _ in range(20):
        before = total
        for sample in samples:
            total = _lowest_total(functools.partial(grows, *sample), total, _REACH * first)
            if total == np.inf:
                return None
        if total == before:
            return Population(group, total, total, False)
    return None


def _surroundings(
    structure: Structure, group: Group, tops: Mapping[Group, float | None]
) -> Iterator[tuple[float, np.ndarray]]:
    """Times and states in which `group` sums to 1, and each other group to anything up to its top.

    Holding the others at their initial totals would miss two populations that drive each other up.
    """
    random, size = np.random.default_rng(0), len(structure.labels)
    signed = structure.indices(structure.signed)

    def boundless(count: int) -> np.ndarray:
        return random.choice([*10 ** random.uniform(-6, 12, 2), _BOUNDLESS], count)

    for t in sampled_times(structure):
        state = random.gamma(random.choice([0.003, 0.05, 1.0]), size=size) + 1e-200
        for other, top in tops.items():
            members = structure.indices(other)
            total = boundless(1) if top is None else top * random.choice([1, random.random(), 1e-9])
            state[members] *= (1 if other == group else total) / nonzero(state[members].sum())
        state[signed] = boundless(len(signed)) * random.choice([-1, 1], len(signed))
        yield t, state
        if structure.depends_on_time:
            yield t * float(boundless(1)[0]), state


def sampled_times(structure: Structure) -> list[float]:
    """Times through a run, and those at which a table gives a value."""
    knots = [time for _, table in structure.tables for time in table.times][:100]
    times = np.linspace(0, structure.days or 300, SAMPLES, endpoint=False)
    return [*times[: SAMPLES - len(knots)].tolist(), *knots]


def _lowest_total(grows: Callable[[float], bool], low: float, most: float) -> float:
    """The least total of six digits, from `low` to `most`, that does not grow. Else infinity."""
    high = low
    while grows(high):
        low, high = high, 1.25 * high
        if high > most:
            return np.inf
    if high == low:
        return low
    while high - low > 1e-8 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if grows(middle) else (low, middle)
    nearest = float(f"{high:.6g}")
    return float(f"{high * (1 + 1e-5):.6g}") if nearest < low or grows(nearest) else nearest


def _passed(model: Model, parts: Sequence[Population]) -> list[Group]:
    """The groups whose bound a run passes. If the run fails, it confirms none."""
    if not parts:
        return []
    structure = model.structure
    try:
        with warnings.catch_warnings(action="ignore", category=EpisimWarning):
            ys = np.asarray(simulate(model, np.linspace(0, structure.days or 300, 301)).ys)
    except SolveError:
        return [part.compartments for part in parts]
    peaks = (ys[:, structure.indices(part.compartments)].sum(1).max() for part in parts)
    pairs = zip(parts, peaks, strict=True)
    return [part.compartments for part, peak in pairs if peak > (1 + 1e-4) * (part.bound or 0)]
