"""Many parameter sets of a Caputo model in one solve, on one mesh, the sets on the last axis."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.fractional.marching import march
from episim_jax.solvers.fractional.methods import METHODS, settled
from episim_jax.solvers.fractional.refinement import Run, at_step
from episim_jax.solvers.fractional.system import Step, System, system_of
from episim_jax.solvers.lanes import gathered, over_lanes, own
from episim_jax.solvers.recording import LANES, Block, Recorder
from episim_jax.solvers.settings import Settings

# A summary reads the whole run, so its error is checked at this many times beside those saved.
_CHECKS = 65


@compiled
def solve_fractional_block(
    model: Model,
    values: Float[Array, "label lane"],
    ts: Float[Array, " solved"],
    rows: Array,
    step: Any,
    rtol: Any,
    atol: Any,
    *,
    labels: tuple[str, ...],
    outputs: tuple[str, ...],
    solver: str | None,
) -> Block:
    """`solve_block` for a Caputo model. With no step, a set that misses rtol is `STEP_LIMIT`."""
    settings = settled(model.structure, Settings(solver, step, rtol, atol))

    def solve(model: Model, plan: Outputs) -> Block:
        return _solve_lane(model, plan, ts, rows, settings)

    return over_lanes(solve, model, values, labels, outputs)


def _of_block(lane: System) -> System:
    """The equations of all lanes as one, which stops at the switches of each.

    The mesh is shared, so it carries no derivative in the time of a switch.
    """

    def first_jump(t: Array) -> Array:
        jump = jax.lax.stop_gradient(lane.next_jump(t)) if lane.next_jump else jnp.inf
        return jax.lax.pmin(jnp.where(lane.sound & (jump > t), jump, jnp.inf), LANES)

    return lane._replace(
        **{name: gathered(getattr(lane, name)) for name in ("y0", "orders", "deepest", "sound")},
        derivative=lambda t, y: gathered(lane.derivative(t, own(y))),
        next_jump=lane.next_jump and first_jump,
    )


def _solve_lane(model: Model, plan: Outputs, ts: Array, rows: Array, settings: Settings) -> Block:
    dynamics, start, end = Dynamics(model).hoisted(), ts[0], ts[-1]
    system = _of_block(system_of(model, start, end, settings.atol))
    recorder = Recorder(plan, dynamics)
    times = ts if recorder.kept else jnp.stack([start, end])
    saved: slice | Array = slice(None)
    if recorder.followed and settings.step is None:
        checks = jnp.linspace(start, end, _CHECKS)[1:-1]
        times = jnp.sort(jnp.concatenate([times, checks]))
        saved = jnp.searchsorted(times, ts)

    def solve(step: Array, wanted: Array) -> Run:
        scheme = METHODS[settings.solver].scheme(system, step)

        def follow(running: list[Any], step: Step) -> list[Any]:
            length = jnp.minimum(step.next_t, end) - step.t

            def within(share: Any) -> list[Array]:
                return dynamics.split(own(scheme.state_at(step, step.t + share * length)))

            return recorder.follow(running, step.t, length, within)

        first = recorder.start(start, dynamics.split(own(system.y0)))
        ys, progress, _ = march(system, scheme, times, wanted, first, follow)
        running = gathered(progress.running)
        pairs = zip(recorder.followed, running, strict=True)
        peaks = tuple(state.value for quantity, state in pairs if quantity.kind == "peak")
        return Run(ys, progress._replace(running=running), None, peaks)

    run = at_step(solve, plan.structure, system, times, settings).run
    shape = (len(run.ys), len(plan.structure.compartments), -1)
    buffers = {name: run.ys.reshape(shape)[saved, k] for name, k in recorder.kept.items()}
    status, _, running = own(run.progress)
    return recorder.finish(buffers, running, dynamics.split(own(run.ys[-1])), ts, rows, status)
