"""The compiled programs of a fit: the observed series and their Jacobians, for several trials."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.model.model import Model
from episim_jax.model.outputs import read_outputs
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.derivatives import with_jacobian
from episim_jax.solvers.observe import series_values
from episim_jax.solvers.ordinary import solve_ordinary
from episim_jax.solvers.recording import series_in

Stacked = Float[Array, "trial derivative series time"]


class Grid(NamedTuple):
    """The times to solve at, and among them the rows of each output and of each count's start."""

    ts: np.ndarray
    rows: np.ndarray


class Task(NamedTuple):
    """What is static in a prediction."""

    labels: tuple[str, ...]
    outputs: tuple[str, ...]
    solver: Any


def predict(
    x: Array, model: Model, grid: Grid, accuracy: tuple[Any, ...], task: Task
) -> tuple[Float[Array, "series time"], Array]:
    """The series at the values `x`, NaN if the run failed, and the steps it took.

    Differentiate it only through `with_jacobian` or `differentiable`.
    """
    labels, outputs, solver = task
    plan, ts = read_outputs(model.structure, outputs), jnp.asarray(grid.ts)
    model = plan.counting(model.replace({label: x[k] for k, label in enumerate(labels)}))
    ending: Any
    if model.structure.orders:
        from episim_jax.solvers.fractional.solve import solve_fractional

        ys, ending = solve_fractional(model, ts, *accuracy[:3], solver=solver)
    else:
        ys, ending = solve_ordinary(model, ts, *accuracy, solver=solver, columns=True)
    values = series_values(plan, model, ts, ys, jnp.asarray(grid.rows))
    series = dict(zip(dict(plan.series), values, strict=True))
    return jnp.stack([series[text] for text in outputs]), ending.steps


@functools.partial(compiled, short_loops=True)
def in_turn(
    xs: Any, count: Any, model: Model, grid: Grid, accuracy: tuple[Any, ...], *, task: Task
) -> tuple[Stacked, Array]:
    """The series, Jacobians and steps of the first `count` rows of `xs`, and zeros for the rest."""

    def series(x: Array) -> tuple[Array, Array]:
        return predict(x, model, grid, accuracy, task)

    def trial(x: Array) -> tuple[Array, Array]:
        values, jacobian, steps = with_jacobian(series, x)
        return jnp.concatenate([values[None], jacobian]), steps.astype(jnp.int32)

    def idle(x: Array) -> tuple[Array, Array]:
        return jnp.zeros((1 + len(x), len(task.outputs), grid.rows.shape[1])), jnp.int32(0)

    # Not a while loop, in which JAX would keep Diffrax's unused host callbacks.
    return jax.lax.map(lambda k: jax.lax.cond(k < count, trial, idle, xs[k]), jnp.arange(len(xs)))


@compiled
def in_a_block(
    xs: Any, model: Model, grid: Grid, accuracy: tuple[Any, ...], *, task: Task
) -> Stacked:
    """The same series and Jacobians of a Caputo model, each row of `xs` in a vector lane.

    The rows share one mesh, so none of the values may move a switch.
    """
    from episim_jax.solvers.fractional.blocks import solve_fractional_block

    plan, (ts, rows) = read_outputs(model.structure, task.outputs), map(jnp.asarray, grid)

    def series(values: Array) -> Array:
        block = solve_fractional_block(model, values, ts, rows, *accuracy[:3], **task._asdict())
        found = jnp.concatenate(series_in(block, plan, rows[0]), axis=1).swapaxes(0, 1)
        by_label = dict(zip(dict(plan.series), found, strict=True))
        stacked = jnp.stack([by_label[text] for text in task.outputs])
        return stacked * jnp.where(block.status == 0, 1.0, jnp.nan)

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(series, (xs.T,), (jnp.broadcast_to(direction, xs.shape).T,))

    values, jacobian = jax.vmap(along, out_axes=(None, 0))(jnp.eye(xs.shape[1]))
    return jnp.moveaxis(jnp.concatenate([values[None], jacobian]), -1, 0)
