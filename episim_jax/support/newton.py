"""Newton's method: for systems, whose caller solves for each step, and for single equations."""

from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree


def newton(
    step: Callable[..., PyTree], start: PyTree, most: int, rows: int = 0, xp: ModuleType = jnp
) -> PyTree:
    """Repeat `step(count, x)`, which gives the next `x` and whether to stop, up to `most` times.

    With `rows`, the arrays of `x` hold that many separate problems along their first axis, and
    each stops at its own flag. NumPy then passes only the rows that have not stopped.
    """
    if xp is np:
        x, moving = jax.tree.map(np.array, start) if rows else start, np.arange(rows or 1)
        for count in range(most):
            if rows:
                moved, done = step(count, jax.tree.map(lambda a, at=moving: a[at], x))
                jax.tree.map(lambda a, new, at=moving: a.__setitem__(at, new), x, moved)
            else:
                x, done = step(count, x)
            if not len(moving := moving[~np.broadcast_to(done, moving.shape)]):
                break
        return x

    def advance(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        count, x, stopped = carry
        moved, done = step(count, x)
        if rows:
            moved = jax.tree.map(lambda old, new: jnp.where(stopped, old.T, new.T).T, x, moved)
        return count + 1, moved, stopped | done

    first = jnp.int32(0), start, jnp.zeros(rows or (), bool)
    return jax.lax.while_loop(lambda now: (now[0] < most) & ~now[2].all(), advance, first)[1]


def scalar_newton(
    equation: Callable[[Array], tuple[ArrayLike, ArrayLike, ArrayLike]],
    x: Array,
    steps: int = 2,
    within: tuple[float, float] | None = None,
) -> Array:
    """Take `steps` steps in each element. `equation(x)` gives value, slope and where to step.

    Started at a root that was found without derivatives, two steps give it three orders of them.
    """

    def step(_: ArrayLike, x: Array) -> Array:
        value, slope, usable = equation(x)
        # The inner `where` keeps a zero slope from putting NaN into a reverse derivative.
        moved = x - jnp.where(usable, value, 0.0) / jnp.where(usable, slope, 1.0)
        if within is None:
            return moved
        return jnp.where(
            moved < within[0], within[0], jnp.where(moved > within[1], within[1], moved)
        )

    # Two steps are written out, so that outside `jit` there is no loop to compile.
    return step(1, step(0, x)) if steps == 2 else jax.lax.fori_loop(0, steps, step, x)
