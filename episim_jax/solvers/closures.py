"""What a solve must know of Python rates: the traced values they close over, and their choices."""

import copy
import weakref
from collections.abc import Callable, Collection

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, PyTree

from episim_jax.expressions.tree import Name, PythonCall, walk
from episim_jax.model.changes import with_parts
from episim_jax.model.functions import PythonRate
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced

# The static parts of the rates that were seen to close over nothing traced, by their identity.
_PLAIN: weakref.WeakValueDictionary[int, object] = weakref.WeakValueDictionary()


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
    functions = copy.copy(model.functions)
    for key, traced in _programs(model, unseen).items():
        functions[key] = _opened(functions[key], traced)
    return with_parts(model, functions=functions)


def chooses_in_python(model: Model) -> bool:
    """Whether a Python rate holds a `where`, whose other branch a reverse derivative also meets."""
    return any("select_n" in str(x) for x in _programs(model, model.functions).values())


def _programs(model: Model, keys: Collection[str]) -> dict[str, ClosedJaxpr]:
    """The jaxpr of each of these rates, as a function of its weights and its arguments."""
    structure, dtype, found = model.structure, jax.dtypes.canonicalize_dtype(float), {}
    nodes = (*structure.rates, *dict(structure.derived).values()) if keys else ()
    for call in {part for node in nodes for part in walk(node) if isinstance(part, PythonCall)}:
        if call.key in keys:
            shapes = (structure.shape_of[x.name] if isinstance(x, Name) else () for x in call.args)
            args = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
            found[call.key] = jax.make_jaxpr(PythonRate.__call__)(model.functions[call.key], *args)
    return found


def _opened(rate: PythonRate, traced: ClosedJaxpr) -> PythonRate:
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
