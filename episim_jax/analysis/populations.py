"""The parts that compartments play, as far as the flows alone tell."""

import functools

from episim_jax.model.flows import Flow
from episim_jax.model.structure import Structure
from episim_jax.model.terms import connected, transfers
from episim_jax.support.errors import ModelError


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
