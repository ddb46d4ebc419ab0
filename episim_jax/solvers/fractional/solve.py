"""One run of a Caputo model."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from episim_jax.model import limits
from episim_jax.model.errors import ModelError
from episim_jax.model.model import Model
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.derivatives import differentiable
from episim_jax.solvers.fractional.diagnosis import Ending, raise_failure
from episim_jax.solvers.fractional.marching import march
from episim_jax.solvers.fractional.methods import METHODS, settled
from episim_jax.solvers.fractional.refinement import Run, refine
from episim_jax.solvers.fractional.system import system_of
from episim_jax.solvers.settings import Settings, Times
from episim_jax.solvers.stepping import Status
from episim_jax.solvers.tolerances import DEFAULT_RTOL, tolerances
from episim_jax.solvers.trajectory import Trajectory


class _Problem(NamedTuple):
    model: Model
    ts: Array
    step: ArrayLike | None
    rtol: ArrayLike
    atol: ArrayLike | None


def simulate_fractional(model: Model, ts: Times, settings: Settings, adjoint: Any) -> Trajectory:
    """`simulate` for a model with a Caputo order."""
    if adjoint is not None:
        raise ModelError("adjoint is for ordinary models. Leave it out: every mode works without.")
    ys, ending = _checked_run(model, ts, settled(model.structure, settings))
    return Trajectory(jnp.asarray(ts), ys, ending.ok, ending.steps, model, ending.error)


def choose_step(model: Model, ts: Times, settings: Settings) -> Settings:
    """The settings with the solver, and a step with which this model meets rtol.

    Holding that step makes a loss smooth in the parameters, and saves the search on each call.
    """
    settings = settled(model.structure, settings)
    if settings.step is not None:
        return settings
    return settings._replace(step=float(_checked_run(model, ts, settings)[1].step))


def _checked_run(model: Model, ts: Times, settings: Settings) -> tuple[Array, Ending]:
    solver, step, rtol, atol = settings
    ys, ending = solve_fractional(model, ts, step, rtol, atol, solver=solver)
    if not isinstance(ending.ok, jax.core.Tracer) and not ending.ok:
        raise_failure(jax.lax.stop_gradient(model), ending, settings)
    return ys, ending


@compiled
def solve_fractional(
    model: Model, ts: Any, step: Any, rtol: Any, atol: Any, *, solver: str
) -> tuple[Float[Array, "time state"], Ending]:
    """The states at `ts`, all NaN if the run failed, and how it ended."""
    run = differentiable(functools.partial(_solve, solver=solver))
    ys, ending = run(_Problem(model, ts, step, rtol, atol))
    # A product, not a choice, so that the derivatives of a failed run are NaN as well.
    return ys * jnp.where(ending.ok, 1.0, jnp.nan), ending


def _solve(problem: _Problem, solver: str) -> tuple[Array, Ending]:
    model, ts, method = problem.model, problem.ts, METHODS[solver]
    step, rtol, atol = jax.lax.stop_gradient(problem[2:])
    sound = jnp.all(ts[1:] >= ts[:-1]) & jnp.all(jnp.isfinite(ts))
    ts = jnp.where(sound, ts, 0.0)
    system = system_of(model, ts[0], ts[-1])
    deepest = tolerances(model.structure, system.y0, DEFAULT_RTOL, atol).deepest
    sound &= jnp.all(system.y0 >= -deepest) & jnp.all((system.orders > 0) & (system.orders <= 1))
    for leaf in jax.tree.leaves(model):
        sound &= jnp.all(jnp.isfinite(leaf))

    def solve(step: Array, wanted: Array) -> Run:
        ys, last = march(system, method.scheme(system, step), ts, deepest, sound & wanted)
        return Run(ys, last.status, last)

    if step is None:
        run, step, error = refine(solve, model.structure, system, method, ts, rtol, atol)
    else:
        step = jnp.asarray(step, ts.dtype)
        run, error = solve(step, (step > 0) & (system.span <= step * limits.FIXED_STEPS)), None
    last = run.kept.step
    ending = Ending(
        run.status == Status.OK,
        run.status,
        run.kept.steps,
        step,
        error,
        last.t,
        last.points[0],
        last.next_t,
        last.points[-1],
        last.strain,
    )
    return run.ys, jax.lax.stop_gradient(ending)
