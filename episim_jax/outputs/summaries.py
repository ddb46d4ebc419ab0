"""Summaries: one number from a whole run, such as its peak. `SUMMARIES` is their table.

A summary that depends on what happens between the output times has a `Follower`, which a solver
shows each of its steps. It keeps the step that matters most so far, and reads its answer off that
one at the end. A follower's arrays are [lane].
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Expression
from episim_jax.outputs.quartic import NODES, crossing, may_reach, summit

# From a share of a step to the first and second derivatives of an expression in time.
Slopes = Callable[[Array], tuple[Array, Array]]


class Candidate(NamedTuple):
    """A step as a summary sees it: the values at the nodes, and the highest between them.

    `shift` corrects the time of that peak. `turn` is the solver's own number for the step, which
    lets an adjoint find it again, and -1 before any step is kept.
    """

    t: Array
    length: Array
    values: Sequence[Array]
    top: Array
    shift: Array
    turn: Array


class Follower:
    """Follows the peak of the expression `of`, which is `rough` if it may jump or bend."""

    def __init__(self, of: Expression, level: ArrayLike, rough: bool) -> None:
        self.of, self.level, self.rough = of, level, rough

    def start(self, lanes: Array) -> Candidate:
        """What is kept before any step. `lanes` is an array of zeros."""
        return Candidate(lanes, lanes, [lanes] * len(NODES), lanes - jnp.inf, lanes, lanes - 1)

    def sample(self, scope_at: Callable[[float], Scope], lanes: Array) -> list[Array]:
        """The values at the nodes of a step, given the names at each share of it."""
        return [lanes + scope_at(node)(self.of) for node in NODES]

    def may_win(self, kept: Candidate, values: Sequence[Array]) -> Array:
        """A cheap test that holds wherever this step could replace the one kept."""
        return self.wins(may_reach(values), kept)

    def follow(
        self,
        kept: Candidate,
        t: Array,
        length: Array,
        values: Sequence[Array],
        counts: ArrayLike = True,
        turn: ArrayLike = 0,
        slopes: Slopes | None = None,
    ) -> Candidate:
        """What is kept after one more step, in the lanes where that step `counts`."""
        top, _ = summit(jax.lax.stop_gradient(values), self.rough)
        shift, wins = self.shift(length, values, slopes), counts & self.wins(top, kept)
        new = Candidate(t, length, list(values), top, shift, jnp.asarray(turn, top.dtype))
        return jax.tree.map(lambda new, old: jnp.where(wins, new, old), new, kept)

    def wins(self, top: Array, kept: Candidate) -> Array:
        """Whether a step that reaches this height replaces the one kept."""
        return (top > kept.top) | jnp.isnan(top)

    def shift(self, length: Array, values: Sequence[Array], slopes: Slopes | None) -> Array:
        """A correction to the time of a step's peak."""
        return jnp.zeros_like(values[0])

    def answer(self, kept: Candidate) -> Array:
        """The summary, from the step that was kept."""
        return jnp.where(kept.turn < 0, -jnp.inf, summit(kept.values, self.rough)[0])


class _PeakTime(Follower):
    def shift(self, length: Array, values: Sequence[Array], slopes: Slopes | None) -> Array:
        """A Newton step on the slopes that the model itself gives.

        The quartic places the peak well. But the derivative of that place rests on the quartic's
        curvature, which is right to only four digits or so.
        """
        if slopes is None:
            return jnp.zeros_like(values[0])
        slope, curvature = slopes(summit(values, self.rough)[1])
        is_smooth = jnp.abs(slope) < -0.01 * length * curvature
        return jnp.where(is_smooth, -slope, 0.0) / jnp.where(is_smooth, curvature, 1.0)

    def answer(self, kept: Candidate) -> Array:
        top, share = summit(kept.values, self.rough)
        return jnp.where(jnp.isnan(top), jnp.nan, kept.t + share * kept.length + kept.shift)


class _LastFall(Follower):
    """Keeps the last step that reaches the level. The answer is minus infinity if none does."""

    def wins(self, top: Array, kept: Candidate) -> Array:
        return top >= self.level

    def answer(self, kept: Candidate) -> Array:
        share = crossing(kept.values, summit(kept.values, self.rough)[1], self.level)
        return jnp.where(kept.turn < 0, -jnp.inf, kept.t + share * kept.length)


class EndOfRun(NamedTuple):
    """A run's times, the follower's `answer` or else the `last` value, and the summary's level."""

    ts: Array
    answer: Array
    last: Array
    level: Array


class Summary(NamedTuple):
    """One kind of summary.

    `of_samples(ts, x, level)` takes it from values that exist only at the output times, as counts
    per interval do, in NumPy or JAX. Of any other expression it is `of_run`. With `of_integral`,
    the expression is integrated over time, and the summary of that name is taken of the integral.
    A summary that `has_level` takes it as a second argument. For one that `may_be_nan`, NaN is an
    answer: what it waits for never came.
    """

    of_samples: Callable[..., Array]
    follower: type[Follower] | None = None
    of_run: Callable[[EndOfRun], Array] = lambda end: end.answer
    of_integral: str | None = None
    has_level: bool = False
    is_time: bool = False
    may_be_nan: bool = False


def _first_sample_below(ts: Array, x: Array, level: Array) -> Array:
    above, following = x >= level, jnp.append(ts[1:], jnp.nan)
    return jnp.where(above.any(), following[len(ts) - 1 - above[::-1].argmax()], ts[0])


def _time_below(end: EndOfRun) -> Array:
    time = jnp.where(end.answer == -jnp.inf, end.ts[0], end.answer)
    return jnp.where(end.last < end.level, time, jnp.nan)


SUMMARIES = {
    "peak": Summary(lambda ts, x, *_: x.max(axis=0), Follower),
    "peak_time": Summary(lambda ts, x, *_: ts[x.argmax(axis=0)], _PeakTime, is_time=True),
    "final": Summary(lambda ts, x, *_: x[-1]),
    "total": Summary(lambda ts, x, *_: x.sum(axis=0), of_integral="final"),
    "time_below": Summary(
        _first_sample_below, _LastFall, _time_below, has_level=True, is_time=True, may_be_nan=True
    ),
    "event_count": Summary(lambda ts, x, *_: x[-1]),
    "event_time": Summary(
        lambda ts, x, *_: x[-1],
        of_run=lambda end: jnp.where(end.last == -jnp.inf, jnp.nan, end.last),
        is_time=True,
        may_be_nan=True,
    ),
}
