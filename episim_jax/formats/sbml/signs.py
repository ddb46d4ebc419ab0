"""Finds the states that may fall below zero, which SBML allows and our solvers guard against."""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from episim_jax.expressions.intervals import NOT_NEGATIVE, NUMPY, UNBOUNDED, Interval
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import names_in
from episim_jax.formats.sbml.system import reachable
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.flows import signed_flows
from episim_jax.model.model import Model


def signed_states(model: Model, species: Collection[str]) -> list[str]:
    """The states of `model`, but for the `species` that provably stay at zero or above.

    That holds for a set of them if none has a term that lowers it while it is empty.
    """
    structure = model.structure
    flows = signed_flows(structure.flows)
    terms = {c: [(sign, f.rate) for sign, f in flows.get(c, ())] for c in structure.compartments}
    terms |= {name: [(1, rate)] for name, rate in structure.equations}
    rules = dict(structure.derived)
    rank = {name: k for k, name in enumerate(rules)}
    readers: dict[str, set[str]] = defaultdict(set)

    def stays(name: str) -> bool:
        direct = (key for _, rate in terms[name] for key in names_in(rate))
        read = reachable(direct, lambda k: names_in(rules[k]) if k in varying else ())
        values = {key: constants[key] for key in read if key in constants}
        for key in filter(terms.__contains__, read):
            values[key] = NOT_NEGATIVE if key in safe else UNBOUNDED
            readers[key].add(name)
        scope = Scope(values | {name: Interval(0.0, 0.0)}, NOT_NEGATIVE, {}, {}, NUMPY.operations)
        for key in sorted(read - values.keys(), key=rank.__getitem__):
            scope.values[key] = scope(rules[key])
        ranges = ((sign, NUMPY.interval(scope(rate))) for sign, rate in terms[name])
        return all(x.low >= 0 if sign > 0 else x.high <= 0 for sign, x in ranges)

    with np.errstate(all="ignore"):
        dynamics = Dynamics(model, np)
        constants = dynamics.constants.values
        varying = rules.keys() - constants.keys()
        initial = dict(zip(terms, dynamics.initial_state(), strict=True))
        safe = {name for name in terms if name in species and initial[name] >= 0}
        doubted = set(safe)
        while doubted:
            if (name := doubted.pop()) in safe and not stays(name):
                safe.remove(name)
                doubted |= readers[name]
    return [name for name in terms if name not in safe]
