"""A run under a user's own Diffrax adjoint, which needs Diffrax's own loop.

The classes here only adapt the block's methods and error control to Diffrax's interfaces.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.compiling.compiled import compiled
from episim_jax.solvers.backend import Block, Problem, Solution, Status, Values, ending_of
from episim_jax.solvers.blocks import one_lane
from episim_jax.solvers.ode.control import StepController
from episim_jax.solvers.ode.diffrax_steps import term_of
from episim_jax.solvers.ode.equations import Equations, share_of
from episim_jax.solvers.ode.loop import watched
from episim_jax.solvers.ode.methods import diffrax_solver, stepper_of
from episim_jax.solvers.ode.tableaus import Weights, weighted
from episim_jax.support.errors import ModelError

# Reverse passes keep checkpoints, whose number and compile time grow with the step limit.
_REVERSIBLE_STEPS = 16**4


@compiled
def solve_with_adjoint(problem: Problem) -> Solution:
    """The solution of one run by `diffeqsolve`, with values of NaN if it failed."""
    if problem.record.followed:
        kind = problem.record.followed[0].kind
        raise ModelError(f"{kind} is gathered during the solve. Leave adjoint out to get it.")
    equations, adjoint = Equations(one_lane(problem), Block(1)), problem.options.adjoint
    method = diffrax_solver(problem.options) or _Method(stepper_of(equations))
    term, sound = term_of(equations), equations.sound[0]
    ts = jnp.where(sound, equations.ts[:, 0], 0.0)
    # Diffrax stretches a step that ends within 100 roundings of the end, even across a jump.
    end = jnp.where(sound, ts[-1] + 64 * equations.margin[0], ts[-1])
    equations.end = end[None] + 4 * equations.margin
    control = StepController(equations, float(method.error_order(term) or 1))
    solution = diffrax.diffeqsolve(
        term,
        method,
        ts[0],
        end,
        None,
        equations.y0,
        saveat=diffrax.SaveAt(ts=ts, controller_state=True),
        stepsize_controller=_Controller(control),
        adjoint=adjoint,
        max_steps=None if isinstance(adjoint, diffrax.ForwardMode) else _REVERSIBLE_STEPS,
        throw=False,
    )
    last, structure = jax.lax.stop_gradient(solution.controller_state), equations.structure
    unfinished = (last.status == Status.OK) & (solution.result != diffrax.RESULTS.successful)
    status = jnp.where(
        sound, jnp.where(unfinished, Status.STEP_LIMIT, last.status), Status.BAD_INPUT
    )
    is_watched = jnp.isin(jnp.arange(len(last.y)), jnp.array(watched(structure), int))
    step = last.t, last.next_t, last.y[:, None], last.next_y[:, None]
    trough = last.trough * is_watched
    ending = ending_of(status, solution.stats["num_steps"], step, trough=trough[:, None])
    # A product, not a choice, so that the derivatives of a failed run are NaN as well.
    ys = solution.ys * jnp.where(status == Status.OK, 1.0, jnp.nan)
    kept = jnp.array(structure.indices(problem.record.kept), int)
    return Solution(
        Values(ys[:, kept], ys[-1], ys[0, :0]), jax.tree.map(lambda x: x[..., 0], ending)
    )


class _Curve(diffrax.AbstractLocalInterpolation):
    t0: Array  # type: ignore[misc]
    t1: Array  # type: ignore[misc]
    y0: Array
    k: Array
    dense: Callable[..., Weights]

    def evaluate(self, t0: PyTree, t1: object = None, left: bool = True) -> Array:
        return weighted(self.dense(share_of(t0, self.t0, self.t1)), self.k, self.y0)


class _Method(diffrax.AbstractAdaptiveSolver):
    stepper: PyTree
    term_structure: ClassVar[Any] = diffrax.ODETerm

    @property
    def interpolation_cls(self) -> PyTree:  # type: ignore[override]
        return lambda **step: _Curve(**step, dense=self.stepper.tableau.dense)

    def order(self, terms: diffrax.AbstractTerm) -> PyTree:
        return self.stepper.order

    def func(self, terms: diffrax.AbstractTerm, t0: PyTree, y0: Array, args: object) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: Array, args: object
    ) -> None:
        return None

    def step(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: Array, *_: object
    ) -> PyTree:  # type: ignore[override]
        t, next_t = jnp.reshape(t0, 1), jnp.reshape(t1, 1)
        y, errors, stages = self.stepper.step(t, next_t, y0, self.stepper.start(t, y0), None)
        error = sum(map(jnp.abs, jax.lax.stop_gradient(errors)))
        return y, error, {"y0": y0, "k": stages.k}, None, diffrax.RESULTS.successful


class _ControllerState(NamedTuple):
    """The controller's state, with the last step that was tried."""

    stop: Array
    length: Array
    arrives: Array
    status: Array
    effort: Array
    t: Array
    next_t: Array
    y: Array
    next_y: Array
    trough: Array


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    control: StepController
    rtol: Array
    atol: Array
    norm: Callable[..., Array] = eqx.field(static=True)

    def __init__(self, control: StepController) -> None:
        # An implicit solver hands the last three to its Newton iteration.
        allowed = control.equations.allowed
        self.control, self.rtol, self.atol = control, allowed.rtol.reshape(()), allowed.atol[0]
        self.norm = optimistix.max_norm

    def wrap(self, direction: ArrayLike) -> "_Controller":
        return self

    def init(
        self, terms: diffrax.AbstractTerm, t0: ArrayLike, t1: ArrayLike, y0: Array, *_: object
    ) -> PyTree:  # type: ignore[override]
        equations, t = self.control.equations, jnp.reshape(t0, 1)
        length = self.control.first_length()
        stop = equations.next_stop(t)
        next_t, arrives = equations.end_of_step(t, length, stop)
        zero, trough = jnp.zeros_like(t), (jnp.abs(y0) > self.control.floor).astype(y0.dtype)
        return next_t[0], _ControllerState(
            stop, length, arrives, zero, zero, zero, zero, y0, y0, trough
        )

    def adapt_step_size(self, *step: PyTree) -> PyTree:  # type: ignore[override]
        t0, t1, y, next_y, _, error, _, before = step
        control, equations = self.control, self.control.equations
        t, next_t = jnp.reshape(t0, 1), jnp.reshape(t1, 1)
        share = control.error_share(y, next_y, [jnp.zeros_like(y) if error is None else error])
        keep, length, stalled = control.next_length(t, next_t, before.length, before.arrives, share)
        is_over_budget = (before.effort + 1 >= equations.options.budget) & (not equations.fixed)
        causes = {Status.NEGATIVE: keep & control.is_negative(next_y), Status.STALLED: stalled}
        causes[Status.STEP_LIMIT] = is_over_budget
        status = jnp.select(list(causes.values()), [float(cause) for cause in causes], 0.0)
        jumped = keep & before.arrives
        start = jnp.where(keep, equations.resume(next_t, jumped), t)
        stop = jax.lax.cond(jumped[0], lambda: equations.next_stop(start), lambda: before.stop)
        end, arrives = equations.end_of_step(start, length, stop)
        trough = control.next_trough(before.trough, jnp.where(keep, next_y, y), slice(None))
        last = jax.lax.stop_gradient((t, next_t, y, next_y))
        after = _ControllerState(stop, length, arrives, status, before.effort + 1, *last, trough)
        result = diffrax.RESULTS.where(
            status[0] == 0, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        return keep[0], start[0], end[0], jumped[0], after, result
