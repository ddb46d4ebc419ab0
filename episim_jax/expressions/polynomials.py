"""Expressions multiplied out into sums of products, so that like terms can be found."""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Apply, Expression, Name, Number, apply

# Whatever is neither a sum nor a product is one factor, here with its whole power.
Monomial = frozenset[tuple[Expression, int]]
Polynomial = dict[Monomial, float]

_MOST_TERMS = 500
_ROUNDING = 1e-14


def expanded(node: Expression, known: Mapping[str, Polynomial]) -> Polynomial:
    """`node` multiplied out, with the names in `known` replaced."""
    match node:
        case Number(value):
            return {frozenset(): value} if value else {}
        case Name(name) if name in known:
            return known[name]
        case Apply("+", terms):
            return total(expanded(term, known) for term in terms)
        case Apply("neg", (inner,)):
            return scaled(expanded(inner, known), -1.0)
        case Apply("*", (left, right)):
            first, second = expanded(left, known), expanded(right, known)
            if len(first) * len(second) <= _MOST_TERMS:
                return _product(first, second)
        case Apply("/", (left, right)):
            return _product(expanded(left, known), _power(right, -1, known))
        case Apply("**", (base, Number(value))) if value in (1, 2, 3, 4):
            return _power(base, int(value), known)
    return {frozenset({(node, 1)}): 1.0}


def total(parts: Iterable[Polynomial]) -> Polynomial:
    """The sum, without the terms that cancel."""
    result: Polynomial = {}
    for part in parts:
        for monomial, weight in part.items():
            result[monomial] = result.get(monomial, 0.0) + weight
            if abs(result[monomial]) <= _ROUNDING * abs(weight):
                del result[monomial]
    return result


def scaled(polynomial: Polynomial, factor: float) -> Polynomial:
    """The polynomial times a number."""
    return {monomial: weight * factor for monomial, weight in polynomial.items()}


def collected(coefficient: Polynomial, monomial: Monomial) -> Expression:
    """The tree of `coefficient * monomial`, with the factors that all terms share taken out."""
    if len(coefficient) == 1:
        ((only, weight),) = coefficient.items()
        return _term(weight, [*_sorted(only), *_sorted(monomial)])
    shared = frozenset.intersection(*coefficient)
    terms = sorted(coefficient.items(), key=lambda term: term[1] < 0)
    rest = apply("+", *(_term(weight, _sorted(factors - shared)) for factors, weight in terms))
    return _term(1.0, [(rest, 1), *_sorted(shared), *_sorted(monomial)])


def _product(first: Polynomial, second: Polynomial) -> Polynomial:
    def times(left: Monomial, right: Monomial) -> Monomial:
        powers = Counter(dict(left))
        powers.update(dict(right))
        return frozenset(factor for factor in powers.items() if factor[1])

    return total({times(a, b): u * v} for a, u in first.items() for b, v in second.items())


def _power(base: Expression, exponent: int, known: Mapping[str, Polynomial]) -> Polynomial:
    inner = expanded(base, known)
    if len(inner) != 1:
        return {frozenset({(base, exponent)}): 1.0}
    ((monomial, weight),) = inner.items()
    return {frozenset((node, power * exponent) for node, power in monomial): weight**exponent}


def _sorted(monomial: Monomial) -> list[tuple[Expression, int]]:
    return sorted(monomial, key=lambda factor: unparse(factor[0]))


def _term(weight: float, factors: list[tuple[Expression, int]]) -> Expression:
    def raised(node: Expression, power: int) -> Expression:
        return node if power == 1 else apply("**", node, Number(float(power)))

    above = [raised(node, power) for node, power in factors if power > 0]
    if abs(weight) != 1 or not above:
        above.insert(0, Number(abs(weight)))
    result = functools.reduce(lambda left, right: apply("*", left, right), above)
    for node, power in factors:
        if power < 0:
            result = apply("/", result, raised(node, -power))
    return apply("neg", result) if weight < 0 else result
