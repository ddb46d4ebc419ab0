"""The one way in which the package compiles a function."""

import dataclasses
import datetime
import enum
import functools
import inspect
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
from jax.stages import Compiled
from jaxtyping import ArrayLike, PyTree

from episim_jax.compiling import cache, xla

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Each program holds memory maps, of which a process may have only so many.
_MOST_PROGRAMS = 128


class Hints(NamedTuple):
    """What an argument tells the compiler, through a method `_compile_hints`.

    A program is `storable` on disk unless it holds a user's own code, which could change unseen,
    or gives a warning while it is traced. `unrolls` asks LLVM to write out short loops.
    """

    storable: bool = True
    unrolls: bool = False
    compartments: int = 0


def compiled(
    function: Callable[Arguments, Result], *, donates: bool = False, short_loops: bool = False
) -> Callable[Arguments, Result]:
    """`jax.jit` for a module-level function, with its programs kept on disk between processes.

    Positional arguments are trees of arrays, such as models. Keyword-only arguments are static:
    they must be hashable, and have a `repr` that tells them apart. If it `donates`, the first
    argument gives its memory to the result, and must not be used again. `short_loops` says that
    an ordinary model spends its time here in short, cheap loops, which are best not unrolled.
    """
    arguments = inspect.signature(function).parameters.values()
    names = {argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY}
    jitted = jax.jit(function, static_argnames=sorted(names), donate_argnums=(0,) * donates)
    programs: OrderedDict[Hashable, Compiled] = OrderedDict()
    lock = threading.Lock()

    def fetched_or_compiled(given: PyTree, static: dict, key: Hashable) -> Compiled:
        hints, description = _hints(given), repr((function.__module__, function.__qualname__, key))
        portable = hints.storable and _is_portable(tuple(static.values()))
        portable = portable and not re.search("<function | at 0x", description)
        if portable and (program := cache.fetch(description)) is not None:
            return program
        leaves, tree = jax.tree.flatten(given)

        def flat(*leaves: ArrayLike) -> Result:
            args, kwargs = jax.tree.unflatten(tree, leaves)
            return jitted(*args, **kwargs, **static)

        flat.__name__ = function.__name__
        donated = len(jax.tree.leaves(given[0][0])) if donates else 0
        lowered = jax.jit(flat, donate_argnums=range(donated)).lower(*leaves)
        program = xla.compile_lowered(lowered, hints.unrolls or not short_loops, hints.compartments)
        if portable:
            cache.store(description, program)
        return program

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> Result:
        static = {name: kwargs.pop(name) for name in sorted(names & kwargs.keys())}
        leaves, tree = jax.tree.flatten((args, kwargs))
        kinds = _kinds(leaves)
        if kinds is None or not _has_one_cpu() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return jitted(*args, **kwargs, **static)
        key = tree, kinds, tuple(static.items()), jax.enable_x64.value
        if (program := programs.get(key)) is None:
            with lock:
                if (program := programs.get(key)) is None:
                    program = programs[key] = fetched_or_compiled((args, kwargs), static, key)
                    if len(programs) > _MOST_PROGRAMS:
                        programs.popitem(last=False)
        return program(*leaves)

    return call


def _kinds(leaves: list[PyTree]) -> tuple[tuple | type, ...] | None:
    """What a program needs to know of its arguments, or None if any is being traced."""
    kinds: list[tuple | type] = []
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            return None
        # A JAX array forwards shape and dtype to its abstract value, so ask that directly.
        if hasattr(kind := getattr(leaf, "aval", leaf), "dtype"):
            kinds.append((kind.shape, kind.dtype, getattr(kind, "weak_type", False)))
        else:
            kinds.append(type(leaf))
    return tuple(kinds)


@functools.cache
def _has_one_cpu() -> bool:
    """With other devices JAX must choose one for each call, which only `jax.jit` does."""
    return [device.platform for device in jax.devices()] == ["cpu"]


def _hints(tree: PyTree) -> Hints:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "_compile_hints"))
    given = [node._compile_hints() for node in nodes if hasattr(node, "_compile_hints")]
    storable, unrolls, compartments = zip(Hints(), *given, strict=True)
    return Hints(all(storable), any(unrolls), max(compartments))


def _is_portable(value: object) -> bool:
    """Whether a value's `repr` says all about it. A user's own code could change unseen."""
    if isinstance(value, tuple | frozenset):
        return all(map(_is_portable, value))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("episim_jax."):
        return all(_is_portable(getattr(value, field.name)) for field in dataclasses.fields(value))
    return isinstance(value, str | int | float | enum.Enum | datetime.date | None)
