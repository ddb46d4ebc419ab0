"""From what one run recorded to the values of its outputs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from episim_jax.expressions.tree import Expression
from episim_jax.model.model import Model
from episim_jax.model.running.guarded import Guarded
from episim_jax.outputs.plan import Outputs
from episim_jax.outputs.summaries import SUMMARIES, EndOfRun


def window_times(plan: Outputs, ts: np.ndarray | Array) -> tuple[Any, Any]:
    """The times to solve at, and the rows among them of `ts` and of each increment's start."""
    xp = np if isinstance(ts, np.ndarray) else jnp
    previous = xp.concatenate([ts[:1], ts[:-1]])
    starts = [
        previous if increment.window is None else xp.maximum(ts - increment.window, ts[0])
        for increment in plan.increments
    ]
    wanted = xp.stack([ts, *starts])
    if all(increment.window is None for increment in plan.increments):
        solved = ts
    else:
        solved = np.unique(wanted) if xp is np else jnp.sort(wanted.reshape(-1))
    return solved, xp.searchsorted(solved, wanted)


def unless_failed(model: Model, ok: Array) -> Model:
    """The model for the outputs of a run to read. If that failed, it passes on no derivative.

    An output of a failed run is NaN, and so is 0 times its slope in a parameter that others share.
    """
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jax.lax.stop_gradient(leaf)), model)


def over_time(
    plan: Outputs,
    nodes: Sequence[Expression],
    model: Model,
    ts: Float[Array, " solved"],
    rows: Int[Array, "window time"],
    states: Float[Array, "solved kept"],
) -> list[Float[Array, " time"]]:
    """Each expression at the output times, from the recorded states of the counting model."""
    dynamics, structure, kept = Guarded(model), plan.structure, plan.record.kept
    absent = {name: jnp.zeros(structure.shape_of[name]) for name in structure.compartments}

    def at(t: Array, windows: Array) -> list[Array]:
        parts = jax.vmap(lambda y: dynamics.split(y, kept))(windows) if kept else []
        saved = dict(zip(kept, parts, strict=True))
        now = [saved[name][0] if name in saved else zero for name, zero in absent.items()]
        scope = dynamics.scope(t, now)
        for k, increment in enumerate(plan.increments, start=1):
            counted = saved[increment.counter]
            scope.values[increment.name] = counted[0] - counted[k]
        return [jnp.asarray(scope(node), dtype=float) for node in nodes]

    return jax.vmap(at, in_axes=(0, 1))(ts[rows[0]], states[rows]) if nodes else []


def summary_values(
    plan: Outputs, model: Model, ts: Array, rows: Array, recorded: Sequence[Array]
) -> dict[str, Array]:
    """Each summary of a run by its quantity's name. `recorded` is a solution's `Values`."""
    states, final, followed = recorded
    dynamics, counts = Guarded(model), plan.summaries_of_counts
    series = over_time(plan, [quantity.of for quantity in counts], model, ts, rows, states)
    sampled = dict(zip(counts, series, strict=True))
    answers = dict(zip(plan.record.followed, followed, strict=True))
    at_end, found = dynamics.scope(ts[-1], final), {}
    for quantity in (q for q in plan.quantities if q.kind in SUMMARIES):
        summary, level = SUMMARIES[quantity.kind], dynamics.constants(quantity.level)
        if quantity in sampled:
            found[quantity.name] = summary.of_samples(ts[rows[0]], sampled[quantity], level)
        else:
            last = jnp.asarray(at_end(quantity.of), dtype=float)
            end = EndOfRun(ts, answers.get(quantity, last), last, level)
            found[quantity.name] = summary.of_run(end)
    return found
