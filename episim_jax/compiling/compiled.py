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
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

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
    programs: OrderedDict[Hashable, Any] = OrderedDict()
    lock = threading.Lock()

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        static = {name: kwargs.pop(name) for name in sorted(names & kwargs.keys())}
        leaves, tree = jax.tree.flatten((args, kwargs))
        kinds = _kinds(leaves)
        if kinds is None or not _on_one_cpu():
            return jitted(*args, **kwargs, **static)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        key = tree, kinds, tuple(static.items()), x64
        if (program := programs.get(key)) is None:
            with lock:
                if (program := programs.get(key)) is None:
                    hints = _hints((args, kwargs))
                    portable = hints.storable and _is_portable(tuple(static.values()))
                    description = repr((function.__module__, function.__qualname__, key))
                    portable = portable and not re.search("<function | at 0x", description)
                    program = cache.fetch(description) if portable else None
                    if program is None:
                        donated = len(jax.tree.leaves(args[0])) if donates else 0
                        lowered = _lowered(jitted, leaves, tree, static, donated)
                        unrolls = hints.unrolls or not short_loops
                        program = xla.compile_lowered(lowered, unrolls, hints.compartments)
                        if portable:
                            cache.store(description, program)
                    programs[key] = program
                    if len(programs) > _MOST_PROGRAMS:
                        programs.popitem(last=False)
        return program(*leaves)

    return call


def _lowered(
    jitted: Any, leaves: list[Any], tree: Any, static: dict[str, Any], donated: int
) -> Any:
    def flat(*leaves: Any) -> Any:
        args, kwargs = tree.unflatten(leaves)
        return jitted(*args, **kwargs, **static)

    flat.__name__ = jitted.__name__
    return jax.jit(flat, donate_argnums=range(donated)).lower(*leaves)


def _kinds(leaves: list[Any]) -> tuple[Any, ...] | None:
    """What a program needs to know of its arguments, or None if any is being traced."""
    kinds: list[Any] = []
    for leaf in leaves:
        if isinstance(leaf, jax.core.Tracer):
            return None
        # A JAX array answers each question through its abstract value, which is quicker to ask.
        if hasattr(kind := getattr(leaf, "aval", leaf), "dtype"):
            kinds.append((kind.shape, kind.dtype, getattr(kind, "weak_type", False)))
        else:
            kinds.append(type(leaf))
    return tuple(kinds)


def _on_one_cpu() -> bool:
    """Elsewhere JAX must place each call, so it is left to `jax.jit`."""
    return _has_one_cpu() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


@functools.cache
def _has_one_cpu() -> bool:
    return [device.platform for device in jax.devices()] == ["cpu"]


def _hints(tree: Any) -> Hints:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: hasattr(node, "_compile_hints"))
    given = [node._compile_hints() for node in nodes if hasattr(node, "_compile_hints")]
    storable, unrolls, compartments = zip(Hints(), *given, strict=True)
    return Hints(all(storable), any(unrolls), max(compartments))


def _is_portable(value: Any) -> bool:
    """Whether a value's `repr` says all about it. A user's own code could change unseen."""
    if isinstance(value, tuple | frozenset):
        return all(map(_is_portable, value))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("episim_jax."):
        return all(_is_portable(getattr(value, field.name)) for field in dataclasses.fields(value))
    return isinstance(value, str | int | float | enum.Enum | datetime.date | None)
