"""The parts that compartments play, as far as the flows alone tell."""

import functools
from itertools import combinations
from typing import NamedTuple

from episim_jax.expressions.tree import Number
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Structure
from episim_jax.model.terms import connected, transfers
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
    """Uninfected compartments, such as deaths, that nothing leaves and no rate reads."""
    active = structure.needed(structure.rates) | {flow.source for flow in transfers(structure)}
    return tuple(c for c in structure.compartments if c not in {*active, *structure.infected})


@functools.lru_cache(maxsize=64)
def populations(structure: Structure) -> tuple[tuple[str, ...], ...]:
    """The groups of compartments that people move between, such as hosts and vectors.

    A tally belongs to the first group that feeds it, and joins no two.
    """
    flows, counted = transfers(structure), tallies(structure)
    first = {flow.target: flow for flow in reversed(flows) if flow.source is not None}
    joining = (f for f in flows if f.target not in counted or f is first.get(f.target))
    return connected(structure.compartments, joining)


@functools.lru_cache(maxsize=64)
def species(structure: Structure) -> tuple[Species, ...]:
    """The hosts first, then any vectors, reservoirs and lone counters, each apart.

    Groups that people travel between are one. So are groups of one form in which each infects
    both itself and the other, as children and adults do. The hosts are the first that catch
    infection and recover from it, which vectors and bacteria do not.
    """
    flows, groups, infected = transfers(structure), populations(structure), {*structure.infected}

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
    sources = {flow.source for flow in transfers(structure) if is_catching(structure, flow)}
    return tuple(c for c in structure.compartments if c in sources and c not in structure.infected)


@functools.lru_cache(maxsize=64)
def relapses(structure: Structure) -> tuple[Flow, ...]:
    """Flows by which the recovered fall ill again without meeting anyone infected."""
    flows, infected = transfers(structure), {*structure.infected}
    recovered = {flow.target for flow in flows if flow.source in infected}
    recovered -= {None, *infected, *susceptible(structure)}
    returning = (flow for flow in flows if flow.source in recovered and flow.target in infected)
    return tuple(flow for flow in returning if not structure.needed([flow.rate]) & infected)
