"""Interval arithmetic on a model's expressions, to settle a sign for all states at once.

A range is an array whose last axis holds the lowest and the highest value.
"""

import functools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from episim_jax.expressions import operations
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import COMPARISONS, PICK
from episim_jax.model.model import Model

_ANY = np.array([-np.inf, np.inf])
_TRUTH = np.array([0.0, 1.0])


def range_scope(model: Model, empty: int | None = None) -> Scope:
    """Every name over all times from 0 and all states, with the coordinate `empty` at zero."""
    structure = model.structure
    values = {}
    for name, leaf in model.parameters.items():
        value = np.asarray(leaf)
        is_table = name in structure.table_of
        values[name] = _between(value.min(), value.max()) if is_table else _between(value, value)
    states = np.tile([0.0, np.inf], (len(structure.labels), 1))
    states[structure.indices(structure.signed)] = _ANY
    if empty is not None:
        states[empty] = 0.0
    parts = states.reshape(-1, *structure.compartment_shape, 2)
    values |= zip(structure.compartments, parts, strict=True)
    shapes = {key: (*structure.shape_of[f"#{key}"], 2) for key in model.functions}
    unknown = {key: lambda *_, s=shape: np.broadcast_to(_ANY, s) for key, shape in shapes.items()}
    scope = Scope(values, np.array([0.0, np.inf]), unknown, {}, _OPERATIONS)
    for name, node in structure.derived:
        scope.values[name] = as_range(scope(node))
    return scope


def as_range(value: Any) -> np.ndarray:
    """A literal as a range, and a range as it is."""
    return np.array([value, value]) if np.ndim(value) == 0 else value


def _between(low: Any, high: Any) -> np.ndarray:
    ends = np.stack(np.broadcast_arrays(low, high), axis=-1)
    return np.where(np.isnan(ends), _ANY, ends)


def _hull(corners: np.ndarray) -> np.ndarray:
    return _between(corners.min((-2, -1)), corners.max((-2, -1)))


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a[..., :, None], b[..., None, :]
    return _hull(np.where((a == 0) | (b == 0), 0.0, a * b))


def _divided(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where the quotient is defined. A ratio such as S / N is only known not to be negative."""
    one_sided = ((b[..., :1] >= 0) & (b[..., 1:] > 0)) | (b[..., 1:] < 0)
    return _times(a, np.where(one_sided, 1 / (b[..., ::-1] + 0.0), _ANY))


def _power(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    fixed = (a[..., :1] == a[..., 1:]) & (b[..., :1] == b[..., 1:])
    even = (b[..., :1] == b[..., 1:]) & (b[..., :1] % 2 == 0)
    a = np.where(even, _absolute(a), a)
    corners = _hull(a[..., :, None] ** b[..., None, :])
    return np.where(fixed | (a[..., :1] >= 0), corners, _ANY)


def _absolute(a: np.ndarray) -> np.ndarray:
    return _between(np.maximum(np.maximum(a[..., 0], -a[..., 1]), 0), np.abs(a).max(-1))


def _matrix_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return _times(a, b).sum(-2) if b.ndim == 2 else _times(a[..., None, :], b).sum(-3)


def _choice(test: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    either = _between(np.minimum(yes, no)[..., 0], np.maximum(yes, no)[..., 1])
    surely = (test[..., :1] > 0) | (test[..., 1:] < 0)
    return np.where(surely, yes, np.where(test.any(-1, keepdims=True), either, no))


def _comparison(op: str, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    corners = _hull(operations.NUMPY[op](a[..., :, None], b[..., None, :]))
    return np.broadcast_to(_TRUTH, corners.shape) if op in ("==", "!=") else corners


def _extreme(pair: Any) -> Callable[..., np.ndarray]:
    return lambda *args: functools.reduce(pair, args if args[1:] else args[0].reshape(-1, 2))


def _within(ends: np.ndarray) -> Callable[..., np.ndarray]:
    return lambda *args: np.broadcast_to(ends, np.broadcast_shapes(*(a.shape for a in args)))


def _on_ranges(rule: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    def operation(*args: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            ends = rule(*map(as_range, args))
        return np.where(np.isnan(ends), _ANY, ends)

    return operation


_RISING = ("exp", "log", "log10", "sqrt", "floor", "ceil", "sinh", "tanh", "atan", "asinh", "+")
_RULES: dict[str, Callable[..., np.ndarray]] = {
    **{op: operations.NUMPY[op] for op in _RISING},
    **{op: functools.partial(_comparison, op) for op in COMPARISONS},
    **dict.fromkeys(("and", "or", "not"), _within(_TRUTH)),
    **dict.fromkeys(("sin", "cos"), _within(np.array([-1.0, 1.0]))),
    "neg": lambda a: -a[..., ::-1],
    "*": _times,
    "/": _divided,
    "**": _power,
    "@": _matrix_product,
    "abs": _absolute,
    "if": _choice,
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "sum": lambda *args: sum(a.reshape(-1, 2).sum(0) for a in args) + np.zeros(2),
    PICK: lambda vector, position: vector[int(position[0])],
}
_OPERATIONS = defaultdict(
    lambda: _on_ranges(_within(_ANY)), {op: _on_ranges(rule) for op, rule in _RULES.items()}
)
