"""`simulate`: a model and times in, a trajectory out."""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from episim_jax.model.changes import with_parts
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.model.running.extension import extended, running_structure
from episim_jax.outputs.plan import Record
from episim_jax.solvers import failures
from episim_jax.solvers.backend import Problem, Solution, Status, backend_of
from episim_jax.solvers.closures import with_closures_opened
from episim_jax.solvers.options import Adjoint, SolveOptions, Solver, checked_options
from episim_jax.solvers.switch_check import warn_of_idle_switches
from episim_jax.solvers.times import (
    GivenTimes,
    Times,
    check_output_size,
    check_step_count,
    checked_times,
)
from episim_jax.solvers.trajectory import Trajectory
from episim_jax.solvers.transforms.primitive import solve
from episim_jax.support import limits
from episim_jax.support.errors import ModelError, SolveError, warn

# So many times of each event are logged at first, and under a transformation no more.
_EVENT_TIMES = 128


def simulate(
    model: Model,
    times: GivenTimes,
    *,
    solver: Solver = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    adjoint: Adjoint = None,
) -> Trajectory:
    """Run a model from its initial values at `times[0]`, and save the state at each of `times`.

    Works under `jit`, `vmap`, `grad`, `hessian` and `shard_map`, in any combination. A batch from
    `vmap` is solved in blocks of vector lanes, as a sweep is.

    Args:
        times: Numbers that do not fall, or dates if the model has a start date.
        solver: Left unset, `tsit5`, and `rodas5p` for a run that turns out stiff. Or one of those,
            `dopri5`, `dopri8`, `rkf45`, `rk4`, `kvaerno5`, or any Diffrax solver. For Caputo
            models `pece`, `gl` or `implicit`.
        step: A fixed step, which turns error control off.
        rtol: The relative error allowed; 1e-8 for an ordinary model.
        atol: The absolute error allowed. Left unset, it follows the model's scale, and infected
            compartments keep their relative accuracy however small they become.
        adjoint: A Diffrax adjoint, in place of the default that serves every mode.

    Raises:
        SolveError: If the run fails. Under `jit` or `vmap` it comes back as NaN instead.
    """
    check_model(model)
    ts = checked_times(model.structure, times)
    options = checked_options(model.structure, solver, step, rtol, atol, adjoint)
    warn_of_idle_switches(model, ts[0], ts[-1])
    running, capacity = extended(model, running_structure(model.structure)), _EVENT_TIMES
    while True:
        record = Record(running.structure.compartments, (), capacity * bool(model.structure.events))
        (values, ending), saved = run(running, ts, options, record)
        if not record.event_times or is_traced(values) or capacity >= limits.EVENT_TIMES:
            break
        if np.isnan(np.asarray(values.summaries)[capacity - 1 :: capacity]).all():
            break
        capacity *= 8
    error = ending.error if model.structure.orders and step is None else None
    if not model.structure.events:
        return Trajectory(saved, values.states, ending.ok, ending.steps, model, error)
    ys, stepwise = jax.numpy.split(values.states, [len(model.compartments)], axis=1)
    return Trajectory(saved, ys, ending.ok, ending.steps, model, error, stepwise, values.summaries)


def run(model: Model, ts: Times, options: SolveOptions, record: Record) -> tuple[Solution, Array]:
    """One run with checked options, and its times in JAX. A failure is raised if it shows."""
    check_output_size(len(ts) * len(model.structure.indices(record.kept)))
    check_step_count(ts, options.step)
    problem = Problem(with_closures_opened(model), ts, options, record)
    if options.adjoint is None:
        solution, saved = solve(problem)
    else:
        from episim_jax.solvers.ode.diffrax_adjoint import solve_with_adjoint

        if is_traced(model) and model.structure.located:
            warn(
                "with adjoint, derivatives leave out how a switch on the state moves. Leave it out."
            )
        unlocated = with_parts(problem.model, structure=replace(model.structure, locates=False))
        problem = replace(problem, model=unlocated)
        solution, saved = solve_with_adjoint(problem), jax.numpy.asarray(ts)
    if is_traced(solution.ending.status):
        return solution, saved
    if np.asarray(solution.ending.status) != Status.OK:
        model, ending = jax.lax.stop_gradient((model, solution.ending))
        ending = jax.tree.map(np.asarray, ending)
        if ending.status == Status.BAD_INPUT:
            failures.refuse_input(model)
        with np.errstate(all="ignore"):
            raise SolveError(backend_of(problem).explain(model, ending, options))
    if not is_traced(solution.values.final):
        failures.warn_of_troughs(model, solution.ending)
    return solution, saved


def with_step_chosen(model: Model, ts: Times, options: SolveOptions) -> SolveOptions:
    """For a Caputo model, the options with the solver and a step with which it meets rtol.

    Holding that step makes a loss smooth in the parameters, and saves the search on each call.
    """
    from episim_jax.solvers.caputo.methods import settled

    options = settled(model.structure, options)
    if options.step is not None:
        return options
    ending = run(model, ts, options, Record(model.structure.compartments))[0].ending
    return replace(options, step=float(ending.step))


def check_model(model: object) -> None:
    """Refuse what is not a model, such as a model's name."""
    if not isinstance(model, Model):
        raise ModelError(f"expected a Model, not {model!r:.60}. Make one with load or Model.")
