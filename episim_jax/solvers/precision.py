"""Whether float32 can hold the times of a run.

A solver keeps a few roundings of time clear of each jump, and skips them. In float64 that is
nothing. In float32 it is minutes after ten years, and most of a day if time counts from the year 0.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from episim_jax.model.structure import Structure
from episim_jax.solvers.jumps import Jumps, has_jumps

# The largest share of a run that one rounding of time may be.
_ROUNDING_SHARE = 1e-5
# The largest share of the stretch between two jumps that may be skipped or misplaced.
_LOST_SHARE = 1e-3


def _is_coarse(start: Array, end: Array) -> Array:
    rounding = np.finfo(np.float32).eps * (abs(start) + abs(end)) / 2
    return (end > start) & (rounding > _ROUNDING_SHARE * (end - start))


def needs_float64(structure: Structure, ts: np.ndarray) -> bool:
    """Whether a run across these times has moments that float32 might misplace."""
    has_stops = has_jumps(structure) or bool(structure.events or structure.located)
    return has_stops or bool(_is_coarse(ts[0], ts[-1]))


def _stretches(times: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """The length of each stretch between [time, lane] that a run meets, or else 0, and its end."""
    times = jnp.sort(times, axis=0)
    is_met = (times[1:] > start) & (times[:-1] < end)
    return jnp.where(is_met, times[1:] - times[:-1], 0.0), times[1:]


def are_apart(start: Array, end: Array, firsts: Array, periods: Array) -> Bool[Array, " lane"]:
    """Whether the time between timed events is long beside its rounding. Both are [timer, lane]."""
    if start.dtype != jnp.float32:
        return jnp.ones(1, bool)
    (gaps, ends), eps = _stretches(firsts, start, end), np.finfo(np.float32).eps
    is_brief = (gaps > 0) & (gaps < eps * abs(ends) / _LOST_SHARE)
    is_frequent = periods < eps * jnp.maximum(abs(start), abs(end)) / _LOST_SHARE
    return ~is_brief.any(axis=0) & ~is_frequent.any(axis=0)


def is_resolved(start: Array, end: Array, jumps: Jumps | None) -> Bool[Array, " lane"]:
    """Whether each lane's run, and each stretch between its jumps, is long beside its rounding."""
    if start.dtype != jnp.float32:
        return jnp.ones(1, bool)
    resolved = ~_is_coarse(start, end)
    if jumps is None:
        return resolved
    margin, count = jumps.margin, jumps.staggered
    shortest = (2 + 4 * count) * margin / _LOST_SHARE
    gaps, _ = _stretches(jumps.exact, start, end)
    resolved &= ~((gaps > margin / 4) & (gaps < shortest)).any(axis=0)
    if not jumps.searched:
        return resolved

    def to_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t, fine = carry
        jump = jax.lax.stop_gradient(jumps.after(t + margin))
        # Switches that fall together are met one after the other, a few margins apart.
        is_short = (jump - t > 4 * margin * (count + 1)) & (jump - t < shortest)
        return jump, fine & ~(is_short & (t > start) & (jump < end))

    lanes = jnp.ones(max(jumps.lanes, resolved.size), bool)
    first = jax.lax.stop_gradient(start) * lanes, resolved & lanes
    return jax.lax.while_loop(lambda x: ((x[0] < end) & x[1]).any(), to_next, first)[1]
