"""Settings of the XLA compiler."""

import contextlib
import functools
import os

import jax
from jax.stages import Compiled, Lowered

# The older emitters compile in half the time, and XLA would leave the widest vectors unused.
_CPU_OPTIONS: dict = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}
# At level 3 LLVM unrolls a short, cheap loop before it vectorises, and then cannot vectorise it.
# But a Caputo kernel is up to five times slower at level 2, so each program chooses.
_LESS_UNROLLING: dict = {"xla_backend_optimization_level": 2}
# XLA tells LLVM which arrays of a loop cannot overlap, at a cost that outgrows their number. That
# speeds up a small model, but would be most of the wait for a large one.
_NO_OVERLAP_HINTS: dict = {"xla_llvm_enable_noalias_metadata": False}
_MOST_HINTED_COMPARTMENTS = 16

_FLAG = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def compile_loops_whole() -> None:
    """Have XLA compile each CPU loop as one function, instead of dispatching every operation.

    On JAX 0.10 that makes a solve over ten times faster. The user's own flags stay, and an XLA
    that lacks the option ignores it. It must be set before JAX first computes anything.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if _OPTION in flags or (flags and not flags.lstrip().startswith("-")):
        return
    ours = f"{_FLAG}{_OPTION}=100000000"
    merged = flags.replace(_FLAG, f"{ours},") if _FLAG in flags else f"{flags} {ours}"
    os.environ["XLA_FLAGS"] = merged.strip()


def compile_lowered(lowered: Lowered, unrolls: bool = True, compartments: int = 0) -> Compiled:
    """Compile a program for the CPU, with each of our options that this XLA knows."""
    wanted = _CPU_OPTIONS if unrolls else _CPU_OPTIONS | _LESS_UNROLLING
    if compartments > _MOST_HINTED_COMPARTMENTS:
        wanted = wanted | _NO_OVERLAP_HINTS
    return lowered.compile({name: wanted[name] for name in wanted.keys() & _known_options()})


@functools.cache
def _known_options() -> set[str]:
    known, flags = set(), os.environ.get("XLA_FLAGS", "")
    probe = jax.jit(lambda: None).lower()
    for name, value in (_CPU_OPTIONS | _LESS_UNROLLING | _NO_OVERLAP_HINTS).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if name not in flags:
                probe.compile({name: value})
                known.add(name)
    return known
