"""`observe`: outputs of one run, such as weekly new infections."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import ModelError
from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs, read_outputs
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.settings import checked_times
from episim_jax.solvers.simulate import check_model, simulate


def observe(
    model: Model, times: Any, outputs: Sequence[str], **options: Any
) -> dict[str, Float[Array, " time"]]:
    """The value of each output at each of `times`. Differentiable, like `simulate`.

    `cumulative(flow)` counts from `times[0]`. `incidence(flow)` is the count since the previous
    time, and `incidence(flow, 7)` that of the last 7 days. `options` go to `simulate`.
    """
    check_model(model)
    texts = (outputs,) if isinstance(outputs, str) else tuple(outputs)
    plan = read_outputs(model.structure, texts)
    for label, _ in plan.scalars:
        raise ModelError(f'"{label}" is one number for a whole run. Ask sweep for it.')
    ts = checked_times(model.structure, times)
    solved, rows = window_times(plan, ts)
    run = simulate(plan.counting(model), solved, **options)
    values = _series(run.model, run.ts, run.ys, rows, base=model.structure, texts=texts)
    return {label: value for (label, _), value in zip(plan.series, values, strict=True)}


def window_times(plan: Outputs, ts: Any) -> tuple[Any, Any]:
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


def series_values(plan: Outputs, model: Model, ts: Array, ys: Array, rows: Array) -> list[Array]:
    """Each of `plan.series` at the output times, from the states of the counting model."""
    dynamics, names = Dynamics(model), model.structure.compartments

    def at(t: Array, states: Array) -> list[Array]:
        scope = dynamics.scope(t, states[0])
        for increment, earlier in zip(plan.increments, states[1:], strict=True):
            before = dynamics.split(earlier)[names.index(increment.counter)]
            scope.values[increment.name] = scope.values[increment.counter] - before
        failed = jnp.where(jnp.isnan(states[0, 0]), jnp.nan, 1.0)
        return [scope(node) * failed for _, node in plan.series]

    return jax.vmap(at, in_axes=(0, 1))(ts[rows[0]], ys[rows])


@compiled
def _series(
    model: Model, ts: Array, ys: Array, rows: Any, *, base: Any, texts: tuple[str, ...]
) -> list[Array]:
    return series_values(read_outputs(base, texts), model, ts, ys, rows)
