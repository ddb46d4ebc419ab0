"""Chooses a step that meets rtol, by solving with ever shorter ones until two runs agree.

An error made early is remembered for good, so the error of single steps says little here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from episim_jax.model.structure import Structure
from episim_jax.solvers.fractional.mesh import RAMP
from episim_jax.solvers.fractional.methods import Method
from episim_jax.solvers.fractional.system import System
from episim_jax.solvers.stepping import Status, longest_step

_FEWEST_STEPS = 64
# With this many steps a failure is the model's own, and the trend of the error can be trusted.
_AMPLE_STEPS = 2**15
# Without an atol, values under this share of their compartment's peak are held to absolute error.
_FAINT = 1e-3
_SAFETY = 2.0


class Run(NamedTuple):
    """States with the axes (time, state, *sets), each set's status, and whatever else is kept."""

    ys: Array
    status: Array
    kept: Any


class Refined(NamedTuple):
    """The last run, its step, and the estimate of each set's relative error."""

    run: Run
    step: Array
    error: Array


def refine(
    solve: Callable[[Array, Array], Run],
    structure: Structure,
    system: System,
    method: Method,
    ts: Array,
    rtol: ArrayLike,
    atol: ArrayLike | None,
) -> Refined:
    """Call `solve(step, wanted)` until each set meets `rtol` or cannot.

    A set keeps the first run that settles it, and is not `wanted` in later ones. One that runs
    out of steps has the status `STEP_LIMIT`.
    """
    span, ts, orders = jax.lax.stop_gradient((system.span, ts, system.orders))
    power = _assured_convergence(structure, system, method, jnp.min(orders, axis=0))

    def attempt(state: tuple[Refined, Array, Array]) -> tuple[Refined, Array, Array]:
        before, step, wanted = state
        run = solve(step, wanted)
        ok, count = run.status == Status.OK, span / step
        gap = _difference(*jax.lax.stop_gradient((run.ys, before.run.ys)), rtol, atol)
        error = _SAFETY * gap / ((before.step / step) ** power - 1)
        compared = ok & (before.run.status == Status.OK)
        error = jnp.where(compared, error, jnp.inf)
        met, finer = error <= rtol, (error / rtol) ** (1 / power)
        far = compared & (count * finer > 8 * method.most_steps)
        faulty = ~ok & (run.status != Status.STEP_LIMIT)
        hopeless = ((far | faulty) & (count >= _AMPLE_STEPS)) | (2 * count > method.most_steps)
        hopeless |= run.status == Status.BAD_INPUT
        status = jnp.where(ok & ~met & hopeless, Status.STEP_LIMIT, run.status).astype(jnp.int32)
        now = Refined(run._replace(status=status), jnp.full_like(error, step), error)
        if wanted.ndim:
            now = jax.tree.map(lambda new, old: jnp.where(wanted, new, old), now, before)
        wanted &= ~met & ~hopeless
        leap = jnp.any(wanted & (finer > 2) & (compared | ~ok)) & (4 * count <= method.most_steps)
        return now, step / jnp.where(leap, 4, 2), wanted

    first = _first_step(structure, method, ts, span)
    wanted = jnp.ones(system.y0.shape[1:], dtype=bool)
    # The loop holds the only copy of the solver, which keeps the program small.
    blank = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(solve, first, wanted)
    )
    unknown = jnp.full(wanted.shape, jnp.inf, first.dtype)
    none = Refined(blank._replace(status=blank.status + Status.STALLED), unknown, unknown)
    return jax.lax.while_loop(lambda state: jnp.any(state[2]), attempt, (none, first, wanted))[0]


def _assured_convergence(
    structure: Structure, system: System, method: Method, order: Array
) -> Array:
    """A power of the step that the error follows even before steps are very short."""
    if structure.switches_on_state or (method.grading == 1 and system.next_jump is not None):
        return order
    return jnp.minimum(method.convergence(order), 3.0)


def _first_step(structure: Structure, method: Method, ts: Array, span: Array) -> Array:
    """A power of two, so that whole days lie on the grid.

    Two runs that both cover the first output time in one step agree without being right.
    """
    elapsed = ts - ts[0]
    earliest = jnp.min(jnp.where(elapsed > 1e-12 * span, elapsed, span))
    ramp = RAMP * span
    resolving = method.grading * ramp * (earliest / ramp) ** (1 / method.grading) / 2
    step = jnp.minimum(jnp.minimum(span / _FEWEST_STEPS, resolving), longest_step(structure, ts))
    _, exponent = jnp.frexp(jnp.maximum(step, 2 * span / method.most_steps))
    return jnp.ldexp(jnp.ones_like(step), exponent - 1)


def _difference(ys: Array, others: Array, rtol: ArrayLike, atol: ArrayLike | None) -> Array:
    """The largest relative difference between two runs, for each set."""
    size, limits = jnp.abs(ys), jnp.finfo(ys.dtype)
    peaks = jnp.max(size, axis=0, keepdims=True)
    rounding = limits.eps * jnp.max(peaks, axis=1, keepdims=True) + limits.tiny
    floor = (_FAINT * peaks if atol is None else atol / rtol) + rounding / rtol
    return jnp.max(jnp.abs(ys - others) / (size + floor), axis=(0, 1))
