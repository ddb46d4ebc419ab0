"""One run of a Caputo model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from episim_jax.model.errors import ModelError
from episim_jax.model.model import Model
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.derivatives import differentiable, warn_of_switches
from episim_jax.solvers.fractional.diagnosis import Ending, raise_failure
from episim_jax.solvers.fractional.marching import march
from episim_jax.solvers.fractional.methods import METHODS, settled
from episim_jax.solvers.fractional.refinement import Run, at_step
from episim_jax.solvers.fractional.system import system_of
from episim_jax.solvers.settings import Settings, Times
from episim_jax.solvers.stepping import Status
from episim_jax.solvers.trajectory import Trajectory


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
    forward = functools.partial(_solve, solver=solver)
    run = differentiable(forward, notice=lambda: warn_of_switches(model))
    ys, ending = run((model, ts, step, rtol, atol))
    # A product, not a choice, so that the derivatives of a failed run are NaN as well.
    return ys * jnp.where(ending.ok, 1.0, jnp.nan), jax.lax.stop_gradient(ending)


def _solve(problem: tuple[Any, ...], solver: str) -> tuple[Array, Ending]:
    model, ts, *options = problem
    settings = Settings(solver, *options)
    sound = jnp.all(ts[1:] >= ts[:-1]) & jnp.all(jnp.isfinite(ts))
    ts = jnp.where(sound, ts, 0.0)
    system = system_of(model, ts[0], ts[-1], settings.atol)

    def solve(step: Array, wanted: Array) -> Run:
        return Run(*march(system, METHODS[solver].scheme(system, step), ts, sound & wanted))

    (ys, (status, steps, _), last, _), step, error = at_step(
        solve, model.structure, system, ts, settings
    )
    return ys, Ending(status == Status.OK, status, steps, step, error, last)
