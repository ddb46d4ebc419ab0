"""A model's right-hand side as the peers want it: symbolic, or a plain Python function."""

import functools
import operator

import numpy as np

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.scope import Scope

_ARITHMETIC = {
    "+": lambda *terms: functools.reduce(operator.add, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "@": operator.matmul,
}


def symbolic(model, state, varied):
    """The derivative of each coordinate, over a peer's own symbols for the state and `varied`."""
    structure = model.structure
    values = {name: np.asarray(value) for name, value in model.parameters.items()}
    values = {name: value if value.ndim else float(value) for name, value in values.items()}
    width = len(structure.strata)

    def as_array(symbols):
        array = np.empty(width, dtype=object)
        array[:] = symbols
        return array

    for name in structure.compartments:
        symbols = [state[k] for k in structure.indices([name])]
        values[name] = as_array(symbols) if width else symbols[0]
    values |= {name: as_array([x] * width) if width else x for name, x in varied.items()}
    scope = Scope(values, operations=_ARITHMETIC)
    for name, node in structure.derived:
        values[name] = scope(node)
    net = dict.fromkeys(structure.compartments, 0.0)
    for flow in structure.flows:
        rate = scope(flow.rate)
        if flow.source:
            net[flow.source] = net[flow.source] - rate
        if flow.target:
            net[flow.target] = net[flow.target] + rate
    return [x for change in net.values() for x in (change if width else [change])]


def python_function(model):
    """`f(t, y, parameters)` on floats, as tight as one written by hand. For built-in models."""
    structure = model.structure
    lines = [
        "def slope(t, y, parameters):",
        f"{', '.join(structure.compartments)}, = y.tolist()",
        f"{', '.join(model.parameters)}, = parameters",
        *(f"{name} = {unparse(node)}" for name, node in structure.derived),
        *(f"_{k} = {unparse(flow.rate)}" for k, flow in enumerate(structure.flows)),
    ]
    changes = [
        "".join(
            f"{'+' if name == flow.target else '-'}_{k}"
            for k, flow in enumerate(structure.flows)
            if name in (flow.source, flow.target)
        )
        for name in structure.compartments
    ]
    namespace = {}
    exec("\n    ".join([*lines, f"return [{', '.join(changes)}]"]), namespace)
    return namespace["slope"]
