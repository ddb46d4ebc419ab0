"""Takes the steps of any scheme, and stops a run that goes wrong."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.outputs.summaries import Candidate
from episim_jax.solvers.backend import Status
from episim_jax.solvers.caputo.system import CaputoSystem, MeshStep, Scheme


class Progress(NamedTuple):
    """The status of each lane, the steps it has taken, and the running summaries of a block."""

    status: Array
    steps: Array
    running: list[Candidate]


_Marching = tuple[Progress, MeshStep]


def march(
    system: CaputoSystem,
    scheme: Scheme,
    ts: Array,
    wanted: Array,
    running: list[Candidate],
    follow: Callable[[list[Candidate], MeshStep], list[Candidate]],
) -> tuple[Array, Progress, MeshStep]:
    """The states at `ts`, how each lane ended, and the last step.

    `follow` is folded over the steps from `running`. A lane that is not `wanted` fails at once.
    """

    def advance(state: _Marching) -> _Marching:
        before, step = state[0], scheme.advance(state[1])
        alive = before.status == Status.OK
        status = jnp.where(alive, _status(system, scheme, step), before.status)
        if status.size > 1:
            # Newton's method gives up on NaN at once, so a failed lane holds up no other.
            step = step._replace(points=jnp.where(alive[None, None], step.points, jnp.nan))
        return Progress(status, before.steps + alive, follow(before.running, step)), step

    def reach(state: _Marching, t: Array) -> tuple[_Marching, Array]:
        def is_short(state: _Marching) -> Array:
            return (state[1].next_t + system.slack < t) & jnp.any(state[0].status == Status.OK)

        state = jax.lax.while_loop(is_short, advance, state)
        return state, scheme.state_at(state[1], t)

    status = jnp.where(wanted & system.sound, Status.OK, Status.BAD_INPUT).astype(jnp.int32)
    points = jnp.stack([system.y0] * len(scheme.shares))
    calm = jnp.zeros(status.shape, points.dtype)
    step = MeshStep(system.start - system.span, system.start, points, calm, scheme.carried)
    start = Progress(status, jnp.zeros_like(status), running), step
    (progress, step), ys = jax.lax.scan(reach, start, ts)
    return ys, progress, step


def _status(system: CaputoSystem, scheme: Scheme, step: MeshStep) -> Array:
    """`STEP_LIMIT` marks a step too long to be stable."""
    y = step.points[-1]
    if scheme.overshoots:
        # Past the end of the run the model is free to fail.
        y = scheme.state_at(step, jnp.minimum(step.next_t, system.end))
    faults = jnp.where(y < -system.deepest, Status.NEGATIVE, Status.OK)
    faults = jnp.where(jnp.isfinite(y), faults, Status.STALLED)
    unsolved, unstable = step.strain == jnp.inf, step.strain > 1
    status = jnp.where(unstable, Status.STEP_LIMIT, jnp.max(faults, axis=0))
    return jnp.where(unsolved, Status.STALLED, status).astype(jnp.int32)
