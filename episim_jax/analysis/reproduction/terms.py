"""Which terms of a model are new infections, and which are other movement of the infected."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import replace

from episim_jax.analysis.populations import check_infected, is_catching, susceptible
from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Apply, Expression, Name, apply
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Named, Structure
from episim_jax.model.terms import transfers
from episim_jax.support.errors import ModelError


@functools.lru_cache(maxsize=64)
def infection_terms(structure: Structure) -> tuple[Named, Named]:
    """The terms of new infections into each infected compartment, and of its other net losses."""
    check_infected(structure)
    infected = structure.infected
    if new := infections_in_equations(structure):
        losses = ((n, apply("neg", node)) for n, node in structure.equations if n in infected)
        return new, (*new, *losses)
    flows = transfers(structure)
    catching = [f for f in flows if f.target in infected and structure.is_infection(f)]
    new = tuple((str(flow.target), flow.rate) for flow in catching)
    moves = net_losses(structure, (replace(f, target=None) if f in catching else f for f in flows))
    if not new:
        raise ModelError(
            "no flow leads from an uninfected compartment into an infected one. Check "
            '"infected", or write infection = true on the flows of new infections.',
            ("infected",),
        )
    return new, tuple(moves)


def net_losses(structure: Structure, flows: Iterable[Flow]) -> Iterator[tuple[str, Expression]]:
    """What each infected compartment loses by these flows. A gain is a negative loss."""
    for flow in flows:
        for name, sign in flow.ends:
            if name in structure.infected:
                yield name, flow.rate if sign < 0 else apply("neg", flow.rate)


@functools.lru_cache(maxsize=64)
def infections_in_equations(structure: Structure) -> Named:
    """The new infections of `[equations]`. It is empty where the flows between them tell those.

    Equations in proportions have no compartment for new infections to leave. There they are the
    gains that are a product of cases and of those left to infect, as `b * y * (1 - x)` is.
    """
    if structure.new_infections or not structure.equations:
        return structure.new_infections
    flows, infected = transfers(structure), {*structure.infected}
    healthy = {*structure.compartments} - infected
    entering = (flow.rate for flow in flows if flow.source is None and flow.target in infected)
    if not structure.needed(entering) & healthy and any(is_catching(structure, f) for f in flows):
        return ()
    equations = [(name, node) for name, node in structure.equations if name in infected]
    terms = [(name, *term) for name, node in equations for term in _terms(structure, node)]
    # A term that another infected compartment loses is progression.
    lost = {term for _, sign, term in terms if sign < 0}
    gains = [(name, term) for name, sign, term in terms if sign > 0 and term not in lost]
    gains = [(name, term) for name, term in gains if structure.needed([term]) & infected]
    new = tuple(gain for gain in gains if _is_contact(structure, gain[1]))
    unclear = [gain for gain in gains if gain not in new and structure.needed([gain[1]]) & healthy]
    if not (new or unclear) and any(structure.is_infection(flow) for flow in flows):
        return ()  # Infection comes only through a compartment that is not listed as infected.
    if unclear or not new:
        name, term = (unclear or gains or [(structure.infected[0], Name("..."))])[0]
        raise ModelError(
            "the equations do not show which terms are new infections. Give those under "
            f'[new_infections], as in {name} = "{unparse(term):.200}" if that term is one.',
            ("equations",),
        )
    return new


def _opened(structure: Structure, node: Expression) -> Expression:
    """What a derived name of the state stands for. Any other expression stays as it is."""
    derived = dict(structure.derived)
    while isinstance(node, Name) and node.name in derived and structure.varies(node):
        node = derived[node.name]
    return node


def _terms(structure: Structure, node: Expression) -> Iterator[tuple[int, Expression]]:
    """The terms of a sum, each with its sign. Products are not multiplied out."""
    match node := _opened(structure, node):
        case Apply("+", terms):
            yield from (part for term in terms for part in _terms(structure, term))
        case Apply("neg", (inner,)):
            yield from ((-sign, term) for sign, term in _terms(structure, inner))
        case Apply("*" | "/", (first, second)):
            # The parser gives the minus of `-a * b` to `a`.
            (sign, plain), *others = _terms(structure, first)
            yield (1, node) if others or sign > 0 else (-1, apply(node.op, plain, second))
        case _:
            yield 1, node


def _factors(structure: Structure, node: Expression) -> Iterator[Expression]:
    match node := _opened(structure, node):
        case Apply("*", factors):
            yield from (part for factor in factors for part in _factors(structure, factor))
        case Apply("/", (numerator, _)):
            yield from _factors(structure, numerator)
        case _:
            yield node


def _is_contact(structure: Structure, term: Expression) -> bool:
    """Whether a product has the susceptible, as `S` or `1 - i - r`, and otherwise cases."""
    infected = {*structure.infected}

    def is_susceptible(factor: Expression) -> bool:
        if isinstance(factor, Name):
            return factor.name in susceptible(structure)
        parts = [(sign, structure.needed([x]) & infected) for sign, x in _terms(structure, factor)]
        with_cases = {sign for sign, cases in parts if cases}
        return with_cases == {-1} and any(sign > 0 for sign, _ in parts)

    factors = list(_factors(structure, term))
    others = [factor for factor in factors if not is_susceptible(factor)]
    return len(others) < len(factors) and bool(structure.needed(others) & infected)
