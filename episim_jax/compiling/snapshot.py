"""What a Python function computes at one moment, with all that it reads from outside.

JAX knows a function by its identity, and so misses a change to a global, a closure, a helper or
an attribute that it reads. Tracing it shows them all.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np
from jax._src.config import eager_constant_folding
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array, ArrayLike, PyTree


@dataclass(frozen=True)
class Snapshot:
    """A function of one array result, traced on arguments of the types in `arguments`.

    Two have the same `digest` if they compute the same. A copy in another process has no `program`.
    """

    digest: str
    arguments: PyTree
    x64: bool
    program: ClosedJaxpr | None

    def __reduce__(self) -> tuple:
        return Snapshot, (self.digest, self.arguments, self.x64, None)

    def __deepcopy__(self, _: dict) -> "Snapshot":
        return self

    def shows(self, function: Callable[..., Array]) -> bool:
        """Whether the function would still compute this, as far as can be told."""
        with jax.enable_x64(self.x64):
            now = snapshot_of(function, self.arguments)
        return now is None or now.digest == self.digest

    def replayed(self, *arguments: PyTree) -> Array | None:
        """What the function gave for these arguments, or None if it was traced on other types."""
        given, kinds = jax.tree.leaves(arguments), jax.tree.leaves(self.arguments)
        shapes = [[np.shape(x) for x in leaves] for leaves in (given, kinds)]
        if self.program is None or self.x64 != jax.enable_x64.value or shapes[0] != shapes[1]:
            return None
        given = [jax.numpy.asarray(x, kind.dtype) for x, kind in zip(given, kinds, strict=True)]
        return jax.core.eval_jaxpr(self.program.jaxpr, self.program.consts, *given)[0]


def snapshot_of(function: Callable[..., Array], arguments: PyTree) -> Snapshot | None:
    """The function as it is now, or None if it reads a traced value, which has no numbers."""
    # The caller's settings must not show in the program. And JAX is given a new function each
    # time, or it would answer from its cache.
    with jax.disable_jit(False), eager_constant_folding(False):
        program = jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    digest = hashlib.sha256(re.sub(r" at 0x\w+", "", str(program)).encode())
    for constant in _constants(program):
        if isinstance(constant, jax.core.Tracer):
            return None
        digest.update(_numbers(constant).tobytes())
    # A NumPy array could be changed in place later.
    consts = [x if _is_key(x) else np.array(x) for x in program.consts]
    program = ClosedJaxpr(program.jaxpr, consts)
    return Snapshot(digest.hexdigest(), arguments, jax.enable_x64.value, program)


def _constants(program: ClosedJaxpr) -> Iterator[ArrayLike]:
    """Every number in a program and in those that it calls. Its text leaves the arrays out."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    for read in (jaxpr.outvars, *(equation.invars for equation in jaxpr.eqns)):
        yield from (x.val for x in read if isinstance(x, Literal))
    for equation in jaxpr.eqns:
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple | list) else [value]:
                if hasattr(inner, "eqns"):
                    yield from _constants(inner)


def _is_key(x: ArrayLike) -> bool:
    return isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _numbers(x: ArrayLike) -> np.ndarray:
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(x) if _is_key(x) else x)
