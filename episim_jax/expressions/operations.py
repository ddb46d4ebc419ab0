"""What each operator and function of an expression does, on any array library."""

import functools
import operator
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.expressions.tree import PICK, REGROUP

Operations = Mapping[str, Callable[..., Any]]

_UNARY = {
    **{name: name for name in ("exp", "log", "log10", "sqrt", "abs", "floor", "ceil")},
    **{name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}

# The fewest and most arguments of each function.
FUNCTIONS: dict[str, tuple[int, float]] = {
    **dict.fromkeys(_UNARY, (1, 1)),
    **dict.fromkeys(("min", "max", "sum"), (1, np.inf)),
}


def _operations(xp: ModuleType) -> Operations:
    def as_number(test: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
        # Truth values are 0 and 1, so that `rate * (t < T)` works as modellers expect.
        return lambda *args: xp.where(test(*args), 1.0, 0.0)

    def extreme(
        pair: Callable[..., ArrayLike], whole: Callable[..., ArrayLike]
    ) -> Callable[..., ArrayLike]:
        return lambda *args: whole(args[0]) if len(args) == 1 else functools.reduce(pair, args)

    def add(*terms: ArrayLike) -> ArrayLike:
        return functools.reduce(operator.add, terms)

    def power(base: ArrayLike, exponent: Array | float) -> ArrayLike:
        whole = type(exponent) is float and exponent.is_integer() and 0 <= exponent <= 8
        return xp.power(base, int(exponent) if whole else exponent)

    return {
        **{name: getattr(xp, theirs) for name, theirs in _UNARY.items()},
        "+": add,
        "neg": operator.neg,
        "*": operator.mul,
        "/": xp.divide,
        "%": xp.mod,
        "**": power,
        "@": xp.matmul,
        "<": as_number(xp.less),
        "<=": as_number(xp.less_equal),
        ">": as_number(xp.greater),
        ">=": as_number(xp.greater_equal),
        "==": as_number(xp.equal),
        "!=": as_number(xp.not_equal),
        "and": as_number(xp.logical_and),
        "or": as_number(xp.logical_or),
        "not": as_number(xp.logical_not),
        "if": lambda test, yes, no: xp.where(test != 0, yes, no),
        PICK: lambda vector, position: vector[int(position)],
        REGROUP: lambda regrouping, x: regrouping(xp, x),
        "min": extreme(xp.minimum, xp.min),
        "max": extreme(xp.maximum, xp.max),
        "sum": lambda *args: add(*(xp.sum(arg) for arg in args)),
    }


JAX = _operations(jnp)
NUMPY = _operations(np)
