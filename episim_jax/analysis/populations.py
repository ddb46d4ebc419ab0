"""The parts that compartments play, as far as the flows alone tell."""

import functools
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from episim_jax.expressions.tree import Apply, Number
from episim_jax.model.axes import Over
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Structure
from episim_jax.model.terms import connected, linked, transfers
from episim_jax.support.errors import ModelError


class Species(NamedTuple):
    """Compartments that count the same kind of thing, and so may be added up."""

    compartments: tuple[str, ...]
    infected: tuple[str, ...]


def check_infected(structure: Structure) -> None:
    """Refuse a model that does not say which compartments carry infection."""
    if not structure.infected:
        raise ModelError(
            'the model does not say which compartments are infected. List them as "infected", '
            'as in infected = ["E", "I"], or pass --infected E,I.',
            ("infected",),
        )


@functools.lru_cache(maxsize=64)
def tallies(structure: Structure) -> tuple[str, ...]:
    """Uninfected compartments, such as deaths, that nothing leaves and nothing else reads."""
    active = structure.needed(structure.rates) | {flow.source for flow in linked(structure)}
    for name, value in (entry for event in structure.events for entry in event.assignments):
        active |= structure.needed([value]) - {name}
    return tuple(c for c in structure.compartments if c not in {*active, *structure.infected})


@functools.lru_cache(maxsize=64)
def populations(structure: Structure) -> tuple[tuple[str, ...], ...]:
    """The groups of compartments that people move between, such as hosts and vectors.

    A tally belongs to the first group that feeds it, and joins no two.
    """
    return connected(structure.compartments, _joining(structure))


def _joining(structure: Structure) -> list[Flow]:
    flows, counted = (*linked(structure), *_moved_by_events(structure)), tallies(structure)
    first = {flow.target: flow for flow in reversed(flows) if flow.source is not None}
    return [f for f in flows if f.target not in counted or f is first.get(f.target)]


def _moved_by_events(structure: Structure) -> Iterator[Flow]:
    """An event moves people where it sets two compartments, and one from the other."""
    for event in structure.events:
        values = {name: value for name, value in event.assignments if name in structure.rank}
        for target, value in values.items():
            for source in sorted(structure.needed([value]) & values.keys() - {target}):
                yield Flow(event.name, source, target, Number(0.0))


@functools.lru_cache(maxsize=64)
def subpopulations(structure: Structure) -> np.ndarray:
    """For each coordinate, the first of those that people move between.

    Without flows between strata these are one population in one stratum.
    """
    halves = list(zip(transfers(structure), linked(structure), strict=True))
    # The half that enters follows the half that leaves.
    entering = {
        id(link): halves[k + 1][0]
        for k, (own, link) in enumerate(halves)
        if own.target != link.target
    }
    later = {id(link) for own, link in halves if own.source != link.source}
    edges = []
    for flow in _joining(structure):
        if flow.source and flow.target and id(flow) not in later:
            other = entering.get(id(flow))
            ends = (flow.source, other and flow), (flow.target, other)
            edges.append(np.broadcast_arrays(*(_touched(structure, *end) for end in ends)))
    first, before = np.arange(len(structure.labels)), None
    while before is None or (first != before).any():
        before = first.copy()
        for sources, targets in edges:
            np.minimum.at(first, sources, first[targets])
            np.minimum.at(first, targets, first[sources])
    return first


def _touched(structure: Structure, name: str, half: Flow | None) -> np.ndarray:
    """The coordinates at one end of a flow, with an axis for each of the model's lists."""
    node = half and (half.per_capita or half.rate)
    fixed = dict(node.regrouping.after.fixed) if isinstance(node, Apply) and node.regrouping else {}
    over, names = structure.over_of[name], structure.lists.names
    found = np.reshape(structure.span_of[name], structure.lists.sizes(over))
    found = found.transpose([over.index(x) for x in names if x in over])
    found = np.expand_dims(found, [k for k, x in enumerate(names) if x not in over])
    return found[tuple(slice(fixed[x], fixed[x] + 1) if x in fixed else slice(None) for x in names)]


def shared_lists(structure: Structure, names: tuple[str, ...]) -> Over:
    """The lists of strata that all these compartments are over."""
    return tuple(x for x in structure.lists.names if all(x in structure.over_of[n] for n in names))


def places(structure: Structure, names: tuple[str, ...], over: Over) -> np.ndarray:
    """For each coordinate of these compartments, its place among the strata of the lists `over`."""
    found = []
    for name in names:
        own = structure.over_of[name]
        grid = dict(zip(own, np.indices(structure.lists.sizes(own)), strict=True))
        place = np.zeros(structure.lists.sizes(own), int)
        for along, size in zip(over, structure.lists.sizes(over), strict=True):
            place = place * size + grid[along]
        found.append(place.ravel())
    return np.concatenate(found)


@functools.lru_cache(maxsize=64)
def species(structure: Structure) -> tuple[Species, ...]:
    """The hosts first, then any vectors, reservoirs and lone counters, each apart.

    Groups that people travel between are one. So are groups of one form in which each infects
    both itself and the other, as children and adults do. The hosts are the first that catch
    infection and recover from it, which vectors and bacteria do not.
    """
    flows, groups, infected = linked(structure), populations(structure), {*structure.infected}

    def infects(sources: tuple[str, ...], targets: tuple[str, ...]) -> bool:
        entering = (f.rate for f in flows if f.target in targets and is_catching(structure, f))
        return bool(structure.needed(entering) & infected & {*sources})

    def rank(group: tuple[str, ...]) -> tuple[bool, ...]:
        recovers = any(f.source in infected and f.target in {*group} - infected for f in flows)
        return bool(infected & {*group}), bool({*susceptible(structure)} & {*group}), recovers

    mixing = [
        Flow("", a[0], b[0], Number(0.0))
        for a, b in combinations(groups, 2)
        if len(a) == len(b) and all(infects(x, y) for x in (a, b) for y in (a, b))
    ]
    links = (Flow("", group[0], name, Number(0.0)) for group in groups for name in group)
    joined = sorted(connected(structure.compartments, [*links, *mixing]), key=rank, reverse=True)
    return tuple(Species(g, tuple(name for name in g if name in infected)) for g in joined)


def is_catching(structure: Structure, flow: Flow) -> bool:
    """Whether a flow is new infections that the infected cause, unlike an import or a relapse."""
    caused = structure.needed([flow.rate]) & {*structure.infected}
    return structure.is_infection(flow) and bool(caused)


@functools.lru_cache(maxsize=64)
def susceptible(structure: Structure) -> tuple[str, ...]:
    """The uninfected compartments that new infections come from."""
    sources = {flow.source for flow in linked(structure) if is_catching(structure, flow)}
    return tuple(c for c in structure.compartments if c in sources and c not in structure.infected)


@functools.lru_cache(maxsize=64)
def relapses(structure: Structure) -> tuple[Flow, ...]:
    """Flows by which the recovered fall ill again without meeting anyone infected."""
    flows, infected = linked(structure), {*structure.infected}
    recovered = {flow.target for flow in flows if flow.source in infected}
    recovered -= {None, *infected, *susceptible(structure)}
    returning = (flow for flow in flows if flow.source in recovered and flow.target in infected)
    return tuple(flow for flow in returning if not structure.needed([flow.rate]) & infected)
