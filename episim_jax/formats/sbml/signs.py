"""Finds the states that may fall below zero, which SBML allows and our solvers guard against."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from episim_jax.expressions import operations
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import COMPARISONS, Expression, names_in
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model

# A value is a number where it is known, and otherwise the set of signs that it may have.
Signs = frozenset[int]
_ANY, _NOT_NEGATIVE = frozenset({-1, 0, 1}), frozenset({0, 1})


def signed_states(model: Model, species: Collection[str]) -> list[str]:
    """The states of `model`, but for the `species` that provably stay at zero or above.

    That holds for a set of them if none has a term that lowers it while it is empty.
    """
    structure = model.structure
    terms: dict[str, list[tuple[int, Expression]]] = {name: [] for name in structure.compartments}
    for name, rate in structure.equations:
        terms[name].append((1, rate))
    for flow in structure.flows:
        for sign, end in ((-1, flow.source), (1, flow.target)):
            if end is not None:
                terms[end].append((sign, flow.rate))

    rules = dict(structure.derived)
    rank = {name: k for k, name in enumerate(rules)}
    readers: dict[str, set[str]] = defaultdict(set)

    def stays(name: str) -> bool:
        read, waiting = set[str](), [rate for _, rate in terms[name]]
        while waiting:
            new = names_in(waiting.pop()) - read
            read |= new
            waiting += [rules[key] for key in new if key in rules and key not in constants]
        values: dict[str, Any] = {key: constants[key] for key in read if key in constants}
        for key in filter(terms.__contains__, read):
            values[key] = _NOT_NEGATIVE if key in safe else _ANY
            readers[key].add(name)
        scope = Scope(values | {name: frozenset({0})}, _NOT_NEGATIVE, {}, {}, _ALGEBRA)
        for key in sorted(read - values.keys(), key=rank.__getitem__):
            scope.values[key] = scope(rules[key])
        return all(-sign not in _signs(scope(rate)) for sign, rate in terms[name])

    with np.errstate(all="ignore"):
        dynamics = Dynamics(model, np)
        constants = dynamics.constants.values
        initial = dict(zip(terms, dynamics.initial_state(), strict=True))
        safe = {name for name in terms if name in species and initial[name] >= 0}
        doubted = set(safe)
        while doubted:
            if (name := doubted.pop()) in safe and not stays(name):
                safe.remove(name)
                doubted |= readers[name]
    return [name for name in terms if name not in safe]


def _signs(value: Any) -> Signs:
    if isinstance(value, frozenset):
        return value
    return frozenset({int(np.sign(value))}) if np.isfinite(value) else _ANY


def _rule(op: str, *args: Signs) -> Signs:
    match op, args:
        case "+" | "min" | "max", _:
            return frozenset().union(*args)
        case "neg", (x,):
            return frozenset(-sign for sign in x)
        case "*" | "/", (x, y) if op == "*" or y != {0}:
            return frozenset(a * b for a, b in itertools.product(x, y))
        case "**", (x, y) if -1 not in x:
            return x if y == {1} else _NOT_NEGATIVE
        case "sqrt" | "abs", (x,):
            return frozenset(map(abs, x))
        case "if", (_, yes, no):
            return yes | no
    return _NOT_NEGATIVE if op in {*COMPARISONS, "and", "or", "not", "exp"} else _ANY


def _evaluate(op: str, exact: Callable[..., Any], *args: Any) -> Any:
    if any(isinstance(arg, frozenset) for arg in args):
        return _rule(op, *map(_signs, args))
    return exact(*args)


_ALGEBRA = {op: functools.partial(_evaluate, op, exact) for op, exact in operations.NUMPY.items()}
