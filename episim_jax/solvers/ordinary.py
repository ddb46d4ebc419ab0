"""One run of an ordinary model, on Diffrax."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from episim_jax.model import limits
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import ModelError
from episim_jax.model.model import Model
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.derivatives import Solve, differentiable, warn_of_switches
from episim_jax.solvers.jumps import Jumps, has_jumps, rounding_margin
from episim_jax.solvers.stepping import Status, longest_step
from episim_jax.solvers.tolerances import tolerances

# Reverse passes keep checkpoints, whose number and compile time grow with the step limit.
_REVERSIBLE_STEPS = 16**4


class Ending(NamedTuple):
    """How a run ended, and its last step, from which a failure is explained."""

    ts: Array
    ok: Array
    status: Array
    steps: Array
    t: Array
    y: Array
    next_t: Array
    next_y: Array
    depth: Array


class _Problem(NamedTuple):
    model: Model
    ts: Array
    step: ArrayLike | None
    rtol: ArrayLike
    atol: ArrayLike | None
    budget: ArrayLike


@compiled
def solve_ordinary(
    model: Model,
    ts: Any,
    step: ArrayLike | None,
    rtol: ArrayLike,
    atol: ArrayLike | None,
    budget: ArrayLike = limits.ADAPTIVE_STEPS,
    *,
    solver: Any = "tsit5",
    adjoint: Any = None,
    columns: bool = False,
) -> tuple[Float[Array, "time state"], Ending]:
    """The states at `ts`, all NaN if the run failed, and how it ended.

    An adaptive run fails once it has tried `budget` steps. `columns` says that the caller takes
    derivatives through `differentiable` or `with_jacobian` itself.
    """
    import diffrax

    solve = functools.partial(_solve, solver=solver)
    forward = functools.partial(solve, adjoint=diffrax.ForwardMode(), columns=True)
    run: Solve
    if columns:
        run = forward
    elif adjoint is None:
        reverse = functools.partial(solve, adjoint=diffrax.DirectAdjoint())
        run = differentiable(forward, reverse, lambda: warn_of_switches(model))
    elif isinstance(adjoint, diffrax.AbstractAdjoint):
        run = functools.partial(solve, adjoint=adjoint)
    else:
        raise ModelError(f"adjoint must be a Diffrax adjoint, not {adjoint!r:.60}.")
    ys, ending = run(_Problem(model, ts, step, rtol, atol, budget))
    # A product, not a choice, so that the derivatives of a failed run are NaN as well.
    return ys * jnp.where(ending.ok, 1.0, jnp.nan), ending._replace(ts=jnp.asarray(ts))


def _solve(
    problem: _Problem, solver: Any, adjoint: Any, columns: bool = False
) -> tuple[Array, Ending]:
    import diffrax

    from episim_jax.solvers.controller import Controller
    from episim_jax.solvers.forward import Forward
    from episim_jax.solvers.methods import method_of
    from episim_jax.solvers.stages import Stages, is_fsal

    model, ts, step, rtol, atol, budget = problem
    step, rtol, atol = jax.lax.stop_gradient((step, rtol, atol))
    structure, dynamics = model.structure, Dynamics(model).hoisted()
    method = method_of(solver, fixed=step is not None)
    if type(adjoint) is diffrax.ForwardMode and is_fsal(method):
        method = Stages(method)

    y0 = dynamics.initial_state()
    allowed = tolerances(structure, y0, rtol, atol)
    sound = jnp.all(ts[1:] >= ts[:-1]) & jnp.all(jnp.isfinite(ts))
    ts = jnp.where(sound, ts, 0.0)
    sound &= jnp.all(y0 >= -allowed.deepest) & (step is None or jnp.greater(step, 0))
    for leaf in jax.tree.leaves(model):
        sound &= jnp.all(jnp.isfinite(leaf))
    margin = rounding_margin(ts[0], ts[-1])
    # Diffrax stretches a step that ends within 100 roundings of the end, even across a jump.
    end = jnp.where(sound, ts[-1] + 64 * margin, ts[-1])
    longest = longest_step(structure, jax.lax.stop_gradient(ts)) if step is None else step
    budget = jnp.asarray(budget if step is None else 2 * limits.FIXED_STEPS, jnp.int32)
    controller = Controller(
        allowed, jnp.asarray(longest, ts.dtype), margin, budget, step is not None, columns
    )
    jumps = Jumps(dynamics, end, margin) if has_jumps(structure) else None

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_derivative),
        method,
        ts[0],
        end,
        None,
        jnp.where(sound, y0, jnp.nan),
        args=(dynamics, jumps),
        saveat=diffrax.SaveAt(ts=ts, controller_state=True),
        stepsize_controller=controller,
        adjoint=Forward(ts) if type(adjoint) is diffrax.ForwardMode else adjoint,
        max_steps=None if isinstance(adjoint, diffrax.ForwardMode) else _REVERSIBLE_STEPS,
        throw=False,
    )
    last = jax.lax.stop_gradient(solution.controller_state)
    unfinished = (last.status == Status.OK) & (solution.result != diffrax.RESULTS.successful)
    status = jnp.where(unfinished, Status.STEP_LIMIT, last.status)
    status = jnp.where(sound, status, Status.BAD_INPUT).astype(jnp.int32)
    steps = solution.stats["num_steps"]
    where = last.t, last.y, last.next_t, last.next_y, last.depth
    return solution.ys, Ending(ts, status == Status.OK, status, steps, *where)


def _derivative(t: Any, y: Array, args: tuple[Dynamics, Jumps | None]) -> Array:
    dynamics, jumps = args
    return (dynamics if jumps is None else jumps).derivative(t, y)
