"""Python functions and Equinox modules that stand in for a rate."""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.compiling.snapshot import Snapshot, snapshot_of
from episim_jax.model.axes import Shape
from episim_jax.model.reading.resolution import Place
from episim_jax.support.errors import ModelError, warn

_CHANGED = "a Python rate reads a value that has changed since its model was built."
_REMEDY = "Build the Model again, or make that value a parameter."


class PythonRate(eqx.Module):
    """A callable split so that its floating-point arrays are the only leaves.

    A model therefore stays a tree of floats, fit for plain `jax.jit`, `jax.grad` and Optax,
    even when it holds a network with an activation function inside.
    """

    weights: PyTree
    rest: "_StaticPart" = eqx.field(static=True)

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        self.weights, rest = eqx.partition(function, eqx.is_inexact_array)
        self.rest = _StaticPart(rest)

    @property
    def function(self) -> Callable[..., ArrayLike]:
        """The callable as it was given, with its present weights."""
        return eqx.combine(self.weights, self.rest.tree)

    def __call__(self, *args: ArrayLike) -> Array:
        """The rate as it was when the model was built, even if what it reads has changed since.

        Programs are cached under that snapshot, and must not differ by when they were compiled.
        """
        if (then := self.rest.snapshot) is None:
            return self.rest(self.weights, *args)
        is_traced = any(isinstance(x, jax.core.Tracer) for x in args)
        if not is_traced and (value := then.replayed(self.weights, *args)) is not None:
            return value
        if then.shows(self.rest):
            return self.rest(self.weights, *args)
        if (value := then.replayed(self.weights, *args)) is None:
            raise ModelError(f"{_CHANGED} {_REMEDY}")
        warn(f"{_CHANGED} The model keeps the earlier value. {_REMEDY}")
        return value


class _StaticPart:
    """All of a callable but its weights. JAX's caches compare it, to tell one rate from another.

    The tree may hold integer arrays, which do not hash. `snapshot` covers what the callable reads
    from outside itself, and is None if some of that is traced.
    """

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree
        self.snapshot: Snapshot | None = None

    def __call__(self, weights: PyTree, *args: ArrayLike) -> Array:
        function = eqx.combine(weights, self.tree)
        return jnp.asarray(function(*(jnp.asarray(arg) for arg in args)), dtype=float)

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self.tree))

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, _StaticPart):
            return self is other
        if not (self.snapshot and other.snapshot and self.snapshot.digest == other.snapshot.digest):
            return False
        with jax.ensure_compile_time_eval():
            return bool(eqx.tree_equal(self.tree, other.tree))


def argument_names(function: Callable[..., ArrayLike], place: Place) -> list[str]:
    """The names that a callable asks for: those of its arguments that have no default."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        place.fail("is a callable without a signature. Wrap it, as in lambda t, S: ...")
    required = [a for a in arguments if a.default is a.empty and a.kind is not a.VAR_KEYWORD]
    if any(a.kind in (a.VAR_POSITIONAL, a.KEYWORD_ONLY) for a in required):
        place.fail("must take plain arguments named after what it reads, as in lambda t, S: ...")
    return [argument.name for argument in required]


def result_shape(rate: PythonRate, given: list[Shape], width: Shape, place: Place) -> Shape:
    """The shape that a Python rate returns, found without running it on numbers.

    The first call also takes the rate's snapshot.
    """
    try:
        if rate.rest.snapshot is None:
            kinds = jax.eval_shape(lambda: (rate.weights, *map(jnp.zeros, given)))
            rate.rest.snapshot = snapshot_of(rate.rest, kinds)
        shape = jax.eval_shape(lambda: rate(*map(jnp.zeros, given))).shape
    except ModelError:
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0]
        place.fail(f"is a function that JAX cannot trace. {type(error).__name__}: {reason}")
    if shape not in ((), width, width * 2):
        place.fail(f"is a function that returns the shape {shape}, where {width} is needed.")
    return shape
