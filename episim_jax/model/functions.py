"""Python functions and Equinox modules that stand in for a rate."""

import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.model.resolution import Place
from episim_jax.model.structure import Shape


class PythonRate(eqx.Module):
    """A callable split so that its floating-point arrays are the only leaves.

    A model therefore stays a tree of floats, fit for plain `jax.jit`, `jax.grad` and Optax,
    even when it holds a network with an activation function inside.
    """

    weights: PyTree
    rest: "_Constants" = eqx.field(static=True)

    def __init__(self, function: Callable[..., ArrayLike]) -> None:
        self.weights, rest = eqx.partition(function, eqx.is_inexact_array)
        self.rest = _Constants(rest)

    @property
    def function(self) -> Callable[..., ArrayLike]:
        """The callable as it was given, with its present weights."""
        return eqx.combine(self.weights, self.rest.tree)

    def __call__(self, *args: ArrayLike) -> Array:
        return jnp.asarray(self.function(*(jnp.asarray(arg) for arg in args)), dtype=float)


class _Constants:
    """A tree compared by value, though it may hold integer arrays, which do not hash."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self.tree))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Constants):
            return False
        with jax.ensure_compile_time_eval():
            return self is other or bool(eqx.tree_equal(self.tree, other.tree))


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
    """The shape that a Python rate returns, found without running it on numbers."""
    try:
        shape = jax.eval_shape(lambda: rate(*(jnp.zeros(shape) for shape in given))).shape
    except Exception as error:
        reason = str(error).partition("\n")[0]
        place.fail(f"is a function that JAX cannot trace. {type(error).__name__}: {reason}")
    if shape not in ((), width, width * 2):
        place.fail(f"is a function that returns the shape {shape}, where {width} is needed.")
    return shape
