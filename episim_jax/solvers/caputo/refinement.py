"""Chooses a step that meets rtol, by solving with ever shorter ones until two runs agree.

An error made early is remembered for good, so the error of single steps says little here.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from episim_jax.model.structure import Structure
from episim_jax.solvers.backend import Status
from episim_jax.solvers.caputo.marching import Progress
from episim_jax.solvers.caputo.mesh import RAMP
from episim_jax.solvers.caputo.methods import METHODS, Method
from episim_jax.solvers.caputo.system import CaputoSystem
from episim_jax.solvers.jumps import longest_step
from episim_jax.solvers.options import SolveOptions

_FEWEST_STEPS = 64
# With this share of a solver's most steps, a failure is taken to be the model's own, and the trend
# of the error is trusted.
_AMPLE = 2**-10
# A run that is still unstable with this share of them is stiff, or grows without bound.
_STIFF = 2**-5
# Without an atol, values under this share of their compartment's peak are held to absolute error.
_FAINT = 1e-3
_SAFETY = 2.0


class Run(NamedTuple):
    """States with the axes (time, state, lane), and how each lane ended.

    `last` is the last step's t, next_t, y, next_y and strain. The `peaks` must meet rtol as well.
    """

    ys: Array
    progress: Progress
    last: tuple[Array, ...]
    peaks: tuple[Array, ...] = ()


class Refined(NamedTuple):
    """The last run, its step, and the estimate of each lane's relative error."""

    run: Run
    step: Array
    error: Array | float


def at_step(
    solve: Callable[[Array, Array], Run],
    structure: Structure,
    system: CaputoSystem,
    ts: Array,
    options: SolveOptions,
) -> Refined:
    """`solve(step, wanted)` at the given step, or else at one that meets rtol."""
    step, rtol, atol = jax.lax.stop_gradient((options.step, options.rtol, options.atol))
    method = METHODS[str(options.solver)]
    if step is None:
        return _refined(solve, structure, system, method, ts, rtol, atol)
    step = step[0].astype(ts.dtype)
    return Refined(solve(step, system.sound), step, jnp.nan)


def _refined(
    solve: Callable[[Array, Array], Run],
    structure: Structure,
    system: CaputoSystem,
    method: Method,
    ts: Array,
    rtol: ArrayLike,
    atol: ArrayLike | None,
) -> Refined:
    """Shorten the step until each lane meets `rtol` or cannot.

    A lane keeps the first run that settles it, and is not `wanted` in later ones. One that runs
    out of steps has the status `STEP_LIMIT`.
    """
    span, ts, orders = jax.lax.stop_gradient((system.span, ts, system.orders))
    order, most = jnp.min(orders, axis=0), method.most_steps
    power = _assured_convergence(structure, system, method, order)

    def attempt(state: tuple[Refined, Array, Array]) -> tuple[Refined, Array, Array]:
        before, step, wanted = state
        run, count = solve(step, wanted), span / step
        status, earlier = run.progress.status, before.run.progress.status
        compared = (status == Status.OK) & (earlier == Status.OK)
        gap = _difference(*jax.lax.stop_gradient((run, before.run)), rtol, atol)
        error = jnp.where(compared, _SAFETY * gap / ((before.step / step) ** power - 1), jnp.inf)
        met, finer = error <= rtol, (error / rtol) ** (1 / method.convergence(order))

        ample = run.progress.steps >= _AMPLE * most
        faulty = (status == earlier) & (status != Status.OK) & (status != Status.STEP_LIMIT)
        hopeless = (ample & (faulty | (compared & (count * finer > 8 * most)))) | (2 * count > most)
        hopeless |= status == Status.BAD_INPUT
        hopeless |= (status == Status.STEP_LIMIT) & (count > _STIFF * most)
        status = jnp.where((status == Status.OK) & ~met & hopeless, Status.STEP_LIMIT, status)
        run = run._replace(progress=run.progress._replace(status=status.astype(earlier.dtype)))
        now = Refined(run, jnp.full_like(error, step), error)
        if wanted.size > 1:
            now = jax.tree.map(lambda new, old: jnp.where(wanted, new, old), now, before)
        wanted &= ~met & ~hopeless
        far = jnp.any(wanted & jnp.where(compared, finer > 2.5, status != Status.OK))
        return now, step / jnp.where(far & (4 * count <= most), 4, 2), wanted

    first = _first_step(structure, method, ts, span)
    wanted = jnp.ones(system.sound.shape, dtype=bool)
    # The loop holds the only copy of the solver, which keeps the program small.
    shapes = jax.eval_shape(solve, first, wanted)
    blank = jax.tree.map(lambda x: jnp.full(x.shape, -1, x.dtype), shapes)
    unknown = jnp.full(wanted.shape, jnp.inf, first.dtype)
    start = Refined(blank, unknown, unknown), first, wanted
    return jax.lax.while_loop(lambda state: jnp.any(state[2]), attempt, start)[0]


def _assured_convergence(
    structure: Structure, system: CaputoSystem, method: Method, order: Array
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


def _difference(run: Run, other: Run, rtol: ArrayLike, atol: ArrayLike | None) -> Array:
    """The largest relative difference between two runs, for each lane."""

    def relative(ys: Array, others: Array) -> Array:
        size, floats = jnp.abs(ys), jnp.finfo(ys.dtype)
        peaks = jnp.max(size, axis=0, keepdims=True)
        rounding = floats.eps * jnp.max(peaks, axis=1, keepdims=True) + floats.tiny
        floor = (_FAINT * peaks if atol is None else atol / rtol) + rounding / rtol
        return jnp.max(jnp.abs(ys - others) / (size + floor), axis=(0, 1))

    gap = relative(run.ys, other.ys)
    for peak, before in zip(run.peaks, other.peaks, strict=True):
        gap = jnp.fmax(gap, relative(peak[None, None], before[None, None]))
    return gap
