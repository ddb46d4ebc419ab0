"""A Diffrax step-size controller that knows about jumps, negative compartments and troughs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array

from episim_jax.solvers.derivatives import derivative_error
from episim_jax.solvers.jumps import Jumps
from episim_jax.solvers.stepping import Status, growth, shortest_step
from episim_jax.solvers.tolerances import Tolerances


class Progress(NamedTuple):
    """Where a run stands. After a failure, `t` and `y` are the start of the step that failed.

    `depth` marks each coordinate: 1 once resolved, 2 once sunk below its tolerance since, and 3
    once back from there.
    """

    stop: Array
    length: Array
    status: Array
    t: Array
    y: Array
    next_t: Array
    next_y: Array
    depth: Array
    tries: Array


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Holds the error of every coordinate to its tolerance, or takes `fixed` steps of `longest`.

    It stops just short of each jump and resumes just past it. Those two times carry the gradient
    of the jump's time, and no other step length is differentiated.
    """

    allowed: Tolerances
    longest: Array
    margin: Array
    budget: Array
    rtol: Array
    atol: Array
    norm: Callable[..., Any]
    fixed: bool = eqx.field(static=True)
    watches_derivatives: bool = eqx.field(static=True)

    def __init__(
        self,
        allowed: Tolerances,
        longest: Array,
        margin: Array,
        budget: Array,
        fixed: bool,
        watches_derivatives: bool,
    ) -> None:
        self.allowed, self.longest, self.margin, self.fixed = allowed, longest, margin, fixed
        self.budget, self.watches_derivatives = budget, watches_derivatives
        # An implicit solver hands these three to its Newton iteration.
        self.rtol, self.atol, self.norm = allowed.rtol, allowed.atol, optimistix.max_norm

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> tuple[Array, Progress]:
        first = self.longest if self.fixed else jnp.minimum(1e-4 * (t1 - t0), self.longest)
        length = jax.lax.stop_gradient(jnp.maximum(first, self.margin))
        stop = self._stop(args[1], t0)
        t, y = jax.lax.stop_gradient((t0, y0))
        depth = (jnp.abs(y) > self.allowed.floor).astype(jnp.int8)
        progress = Progress(stop, length, jnp.int32(Status.OK), t, y, t, y, depth, jnp.int32(0))
        return _end_of_step(t0, length, stop), progress

    def _stop(self, jumps: Jumps | None, t: Array) -> Array:
        return jnp.full_like(t, jnp.inf) if jumps is None else jumps.after(t) - self.margin

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Progress,
    ) -> tuple[Array, Array, Array, Any, Progress, Any]:
        before, allowed = controller_state, self.allowed
        start, end, y, next_y = jax.lax.stop_gradient((t0, t1, y0, y1_candidate))
        error = jnp.zeros_like(y) if y_error is None else jax.lax.stop_gradient(y_error)
        size = jnp.maximum(jnp.abs(y), jnp.abs(next_y))
        shares = jnp.abs(error) / (allowed.floor + allowed.rtol * size)
        share = jnp.max(jnp.where(jnp.isfinite(next_y) & ~jnp.isnan(shares), shares, jnp.inf))
        if self.fixed:
            keep = jnp.isfinite(share)
            length, stalled = before.length, ~keep
        else:
            if self.watches_derivatives:
                rounding = 500 * jnp.finfo(y.dtype).eps * size.sum() + allowed.atol
                theirs = derivative_error(y_error, y1_candidate, 10 * allowed.rtol, rounding)
                share = jnp.maximum(share, jax.lax.stop_gradient(theirs))
            keep = share <= 1
            length = jnp.minimum((end - start) * growth(share, error_order), self.longest)
            length = jnp.where(keep & (t1 >= before.stop), before.length, length)
            stalled = length < shortest_step(start, self.margin)
        negative = keep & jnp.any(next_y < -allowed.deepest)
        tries = before.tries + 1
        status = jnp.where(tries >= self.budget, Status.STEP_LIMIT, Status.OK)
        status = jnp.where(negative, Status.NEGATIVE, jnp.where(stalled, Status.STALLED, status))

        t, stop = jnp.where(keep, t1, t0), before.stop
        jumped: Any = False
        if args[1] is not None:
            jumped = keep & (t1 >= stop)
            t = jnp.where(jumped, t + 2 * self.margin, t)
            stop = jax.lax.cond(jumped, lambda: self._stop(args[1], t), lambda: stop)

        sunk = (before.depth == 1) & (jnp.abs(next_y) < allowed.floor)
        risen = (before.depth % 2 == 0) & (jnp.abs(next_y) > 1e3 * allowed.floor)
        depth = before.depth + (keep & (sunk | risen)).astype(jnp.int8)
        progress = Progress(
            stop, length, status.astype(jnp.int32), start, y, end, next_y, depth, tries
        )
        result = diffrax.RESULTS.where(
            status == Status.OK, diffrax.RESULTS.successful, diffrax.RESULTS.dt_min_reached
        )
        return keep, t, _end_of_step(t, length, stop), jumped, progress, result


def _end_of_step(t: Array, length: Array, stop: Array) -> Array:
    return jnp.where(t + length < stop, t + length, jnp.where(stop > t, stop, t))
