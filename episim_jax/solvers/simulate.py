"""`simulate`: a model and times in, a trajectory out."""

from typing import Any

import jax
import numpy as np

from episim_jax.model.errors import ModelError
from episim_jax.model.model import Model
from episim_jax.solvers import failures
from episim_jax.solvers.ordinary import solve_ordinary
from episim_jax.solvers.settings import (
    check_output_size,
    check_step_count,
    checked_settings,
    checked_times,
)
from episim_jax.solvers.stepping import Status
from episim_jax.solvers.switch_check import warn_of_idle_switches
from episim_jax.solvers.tolerances import DEFAULT_RTOL
from episim_jax.solvers.trajectory import Trajectory


def simulate(
    model: Model,
    times: Any,
    *,
    solver: Any = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    adjoint: Any = None,
) -> Trajectory:
    """Run a model from its initial values at `times[0]`, and save the state at each of `times`.

    Works under `jit`, `vmap`, `grad` and `jacfwd`. For many parameter sets use `sweep`, which is
    far faster than `vmap`.

    Args:
        times: Numbers that do not fall, or dates if the model has a start date.
        solver: `tsit5` (the default), `dopri5`, `dopri8`, `rkf45`, `rk4`, `kvaerno5` for stiff
            models, or any Diffrax solver. For Caputo models `pece`, `gl` or `implicit`.
        step: A fixed step, which turns error control off.
        rtol: The relative error allowed; 1e-8 for an ordinary model.
        atol: The absolute error allowed. Left unset, it follows the model's scale, and infected
            compartments keep their relative accuracy however small they become.
        adjoint: A Diffrax adjoint, in place of the default that serves every mode.

    Raises:
        SolveError: If the run fails. Under a JAX transformation it comes back as NaN instead.
    """
    check_model(model)
    ts = checked_times(model.structure, times)
    settings = checked_settings(model.structure, solver, step, rtol, atol)
    check_output_size(len(ts) * len(model.compartments))
    check_step_count(ts, settings.step)
    if isinstance(ts, np.ndarray):
        warn_of_idle_switches(model, ts[0], ts[-1])
    if model.structure.orders:
        from episim_jax.solvers.fractional import simulate_fractional

        return simulate_fractional(model, ts, settings, adjoint)
    rtol = DEFAULT_RTOL if settings.rtol is None else settings.rtol
    ys, ending = solve_ordinary(
        model, ts, settings.step, rtol, settings.atol, solver=settings.solver, adjoint=adjoint
    )
    if not isinstance(ending.status, jax.core.Tracer):
        if int(ending.status) != Status.OK:
            failures.raise_failure(jax.lax.stop_gradient(model), ending, settings)
        if not isinstance(ys, jax.core.Tracer):
            failures.warn_of_troughs(model, ending)
    return Trajectory(ending.ts, ys, ending.ok, ending.steps, model)


def check_model(model: object) -> None:
    """Refuse what is not a model, such as a model's name."""
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {model!r:.60}. Make one with load or Model.")
