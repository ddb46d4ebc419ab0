"""The derivative of each compartment with like terms collected, for use inside a solver's loop.

Four flows out of `I` at constant rates are four products at every stage of every step. Collected,
they are one, by a coefficient that is worked out before the loop.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from episim_jax.expressions.tree import Apply, Expression, Number, apply
from episim_jax.model.flows import signed_flows
from episim_jax.model.structure import Structure

Factors = tuple[Expression, ...]


class Collected(NamedTuple):
    """An expression for each compartment, and the constant `coefficients` within them."""

    changes: tuple[Expression, ...]
    coefficients: tuple[Expression, ...]


@functools.lru_cache(maxsize=64)
def collected(structure: Structure) -> Collected:
    """The model's derivative. Nothing is multiplied out, so no new cancellation arises."""
    sums = {name: [rate] for name, rate in structure.equations} or {
        name: [flow.rate if sign > 0 else apply("neg", flow.rate) for sign, flow in touching]
        for name, touching in signed_flows(structure.flows).items()
    }
    changes, coefficients = [], []
    for name in structure.compartments:
        alike: dict[Factors, list[Expression]] = {}
        for term in (term for rate in sums.get(name, ()) for term in _terms(rate)):
            factors = list(_factors(term))
            varying = tuple(factor for factor in factors if structure.varies(factor))
            constant = tuple(factor for factor in factors if factor not in varying)
            alike.setdefault(varying, []).append(_product(constant))
        terms = []
        for varying, constants in alike.items():
            coefficients.append(coefficient := _sum(constants))
            terms.append(_product((coefficient, *varying)))
        changes.append(_sum(terms))
    return Collected(tuple(changes), tuple(dict.fromkeys(coefficients)))


def _terms(node: Expression) -> Iterator[Expression]:
    if isinstance(node, Apply) and node.op == "+":
        for term in node.args:
            yield from _terms(term)
    else:
        yield node


def _factors(node: Expression) -> Iterator[Expression]:
    if not isinstance(node, Apply) or node.op not in ("*", "neg"):
        yield node
        return
    if node.op == "neg":
        yield Number(-1.0)
    for factor in node.args:
        yield from _factors(factor)


def _product(factors: Factors) -> Expression:
    return functools.reduce(functools.partial(apply, "*"), factors) if factors else Number(1.0)


def _sum(terms: list[Expression]) -> Expression:
    return apply("+", *terms) if len(terms) > 1 else terms[0] if terms else Number(0.0)
