"""Python rates that close over traced values, which a solve must be handed as leaves."""

import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from episim_jax.model.changes import with_parts
from episim_jax.model.expression import PythonCall, names_in, walk
from episim_jax.model.functions import PythonRate
from episim_jax.model.model import Model
from episim_jax.model.values import is_traced

# The static parts of the rates that were seen to close over nothing traced, by their identity.
_PLAIN: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class _Opened(eqx.Module):
    """A rate as a traced program, with what it closed over beside its weights."""

    weights: PyTree
    closed: list[Array]
    program: Callable[..., list[Array]]

    def __call__(self, *args: Array) -> Array:
        return self.program(self.closed, *jax.tree.leaves(self.weights), *args)[0]


def with_closures_opened(model: Model) -> Model:
    """The same model, in which each traced value that a Python rate closes over is a leaf."""
    unseen = {key for key, rate in model.functions.items() if id(rate.rest) not in _PLAIN}
    if not unseen:
        return model
    structure, functions = model.structure, model.functions.copy()
    nodes = (*structure.rates, *dict(structure.derived).values())
    for call in {part for node in nodes for part in walk(node) if isinstance(part, PythonCall)}:
        if call.key in unseen:
            names = (min(names_in(arg), default=None) for arg in call.args)
            shapes = (structure.shape_of[name] if name else () for name in names)
            functions[call.key] = _opened(model.functions[call.key], *shapes)
    return with_parts(model, functions=functions)


def _opened(rate: PythonRate, *shapes: tuple[int, ...]) -> PythonRate:
    args = (jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float)) for shape in shapes)
    traced = jax.make_jaxpr(lambda rate, *args: rate(*args))(rate, *args)
    if not is_traced(traced.consts):
        _PLAIN[id(rate.rest)] = rate.rest
        return rate
    jaxpr, kinds = traced.jaxpr, [jax.typeof(x).dtype for x in traced.consts]

    def program(closed: list[Array], *args: Array) -> list[Array]:
        return jax.core.eval_jaxpr(
            jaxpr, [x.astype(k) for x, k in zip(closed, kinds, strict=True)], *args
        )

    # Only floats are leaves of a rate.
    closed = [jax.numpy.asarray(x, dtype=float) for x in traced.consts]
    return PythonRate(_Opened(rate.weights, closed, program))
