"""The one way in which the package compiles a function."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jax.jit` for a module-level function.

    Positional arguments are trees of arrays, such as models. Keyword-only arguments are static:
    they must be hashable, and have a `repr` that tells them apart.
    """
    arguments = inspect.signature(function).parameters.values()
    static = [argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY]
    jitted = jax.jit(function, static_argnames=static)
    return cast("Callable[Arguments, Result]", functools.wraps(function)(jitted))
