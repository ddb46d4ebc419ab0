"""Finds the states that may fall below zero, which SBML allows and our solvers guard against."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from episim_jax.expressions.intervals import NOT_NEGATIVE, NUMPY, UNBOUNDED, Interval
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Expression, names_in
from episim_jax.formats.sbml.system import reachable
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.flows import signed_flows
from episim_jax.model.model import Model
from episim_jax.model.running.extension import extended, running_structure


def signed_states(model: Model, species: Collection[str]) -> list[str]:
    """The states of `model`, but for the `species` that provably stay at zero or above.

    That holds for a set of them if none has a term that lowers it while it is empty, and no event
    can make one negative. A parameter that events set is judged in the same way.
    """
    states, structure = model.structure.compartments, running_structure(model.structure)
    candidates = {*species, *structure.stepwise}
    assigned: dict[str, list[tuple[int, Expression]]] = defaultdict(list)
    for name, value in (pair for event in structure.events for pair in event.assignments):
        assigned[name].append((1, value))
    flows = signed_flows(structure.flows)
    terms = {c: [(sign, f.rate) for sign, f in flows.get(c, ())] for c in structure.compartments}
    terms |= {name: [(1, rate)] for name, rate in structure.equations}
    rules = dict(structure.derived)
    rank = {name: k for k, name in enumerate(rules)}
    readers: dict[str, set[str]] = defaultdict(set)

    def stays(name: str) -> bool:
        is_empty = {name: Interval(0.0, 0.0)}
        return only_add(name, terms[name], is_empty) and only_add(name, assigned[name], {})

    def only_add(
        name: str, parts: list[tuple[int, Expression]], given: dict[str, Interval]
    ) -> bool:
        direct = (key for _, rate in parts for key in names_in(rate))
        read = reachable(direct, lambda k: names_in(rules[k]) if k in varying else ())
        values = {key: constants[key] for key in read if key in constants}
        for key in filter(terms.__contains__, read):
            values[key] = NOT_NEGATIVE if key in safe else UNBOUNDED
            readers[key].add(name)
        scope = Scope(values | given, NOT_NEGATIVE, {}, {}, NUMPY.operations)
        for key in sorted(read - values.keys(), key=rank.__getitem__):
            scope.values[key] = scope(rules[key])
        ranges = ((sign, NUMPY.interval(scope(rate))) for sign, rate in parts)
        return all(x.low >= 0 if sign > 0 else x.high <= 0 for sign, x in ranges)

    with np.errstate(all="ignore"):
        dynamics = Dynamics(extended(model, structure), np)
        constants = dynamics.constants.values
        varying = rules.keys() - constants.keys()
        initial = dict(zip(terms, dynamics.initial_state(), strict=True))
        safe = {name for name in terms if name in candidates and initial[name] >= 0}
        doubted = set(safe)
        while doubted:
            if (name := doubted.pop()) in safe and not stays(name):
                safe.remove(name)
                doubted |= readers[name]
    return [name for name in states if name not in safe]
