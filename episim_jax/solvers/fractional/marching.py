"""Takes the steps of any scheme, and stops a run that goes wrong."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.solvers.fractional.system import Scheme, Step, System
from episim_jax.solvers.stepping import Status


class Progress(NamedTuple):
    """The latest step, the number taken, and the status of each set."""

    step: Step
    steps: Array
    status: Array


def begin(system: System, scheme: Scheme, sound: Array) -> Progress:
    """A step that ends at the start. Sets that are not `sound` have failed already."""
    points = jnp.stack([system.y0] * len(scheme.shares))
    strain = jnp.zeros(sound.shape, points.dtype)
    step = Step(system.start - system.span, system.start, points, strain, scheme.carried)
    status = jnp.where(sound, Status.OK, Status.BAD_INPUT).astype(jnp.int32)
    return Progress(step, jnp.int32(0), status)


def take_step(system: System, scheme: Scheme, deepest: Array, before: Progress) -> Progress:
    """One more step. `STEP_LIMIT` marks one that was too long, which a shorter one may mend."""
    step = scheme.advance(before.step)
    y = step.points[-1]
    if len(scheme.shares) == 2:
        # The last of a run's equal steps may end past it, where the model is free to fail.
        over = jnp.maximum(step.next_t - system.end, 0.0) / (step.next_t - step.t)
        y = y + over * (step.points[0] - y)
    finite, negative = jnp.all(jnp.isfinite(y), axis=0), jnp.any(y < -deepest, axis=0)
    status = jnp.where(finite, jnp.where(negative, Status.NEGATIVE, Status.OK), Status.STALLED)
    unstable = (step.strain > 1) & jnp.isfinite(step.strain)
    status = jnp.where(jnp.isinf(step.strain), Status.STALLED, status)
    status = jnp.where(unstable, Status.STEP_LIMIT, status)
    status = jnp.where(before.status == Status.OK, status, before.status).astype(jnp.int32)
    return Progress(step, before.steps + 1, status)


def is_short_of(system: System, progress: Progress, t: Array) -> Array:
    """Whether some set has yet to reach `t`."""
    return (progress.step.next_t + system.slack < t) & jnp.any(progress.status == Status.OK)


def march(
    system: System, scheme: Scheme, ts: Array, deepest: Array, sound: Array
) -> tuple[Array, Progress]:
    """The states at `ts`, and the last step without its memory."""

    def reach(progress: Progress, t: Array) -> tuple[Progress, Array]:
        progress = jax.lax.while_loop(
            lambda now: is_short_of(system, now, t),
            lambda now: take_step(system, scheme, deepest, now),
            progress,
        )
        return progress, scheme.state_at(progress.step, t)

    last, ys = jax.lax.scan(reach, begin(system, scheme, sound), ts)
    return ys, last._replace(step=last.step._replace(carried=None))
