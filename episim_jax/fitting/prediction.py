"""The one compiled program of a fit: the observed series and their Jacobian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.model import limits
from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs, read_outputs
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.derivatives import differentiable
from episim_jax.solvers.observe import series_values
from episim_jax.solvers.ordinary import solve_ordinary
from episim_jax.solvers.settings import Settings, check_output_size, check_step_count
from episim_jax.solvers.simulate import simulate
from episim_jax.solvers.tolerances import DEFAULT_RTOL

# Times are padded to a multiple of this, so that tables of like length share a program.
_PADDING = 32
# One program takes any number of trials up to this, or fewer if their Jacobians are large.
_BATCH = 8
_BATCH_VALUES = 2**16


class Grid(NamedTuple):
    """The times to solve at, and among them the rows of each output and of each count's start."""

    ts: np.ndarray
    rows: np.ndarray


class Predictor(NamedTuple):
    """A model's `outputs` as a function of the values of `labels`.

    A run that needs more than `budget` steps fails, so a stiff trial costs little.
    """

    model: Model
    labels: tuple[str, ...]
    outputs: tuple[str, ...]
    solving: Settings
    chooses_step: bool
    budget: int = limits.ADAPTIVE_STEPS

    @property
    def plan(self) -> Outputs:
        """The outputs, taken apart."""
        return read_outputs(self.model.structure, self.outputs)

    @property
    def rtol(self) -> float:
        """The relative error of a step."""
        usual = DEFAULT_RTOL if jnp.result_type(float) == np.float64 else 1e-5
        return self.solving.rtol or usual

    def at(self, x: Any) -> Model:
        """The model with these values."""
        return self.model.replace({label: x[k] for k, label in enumerate(self.labels)})

    def grid(self, times: np.ndarray, windows: np.ndarray, size: int | None = None) -> Grid:
        """The grid for outputs at `times`, where `incidence(flow)` counts over `windows`."""
        spans = (windows if part.window is None else part.window for part in self.plan.increments)
        wanted = np.maximum(np.stack([times, *(times - span for span in spans)]), 0.0)
        ts = np.unique(np.append(wanted, 0.0))
        size = size or -(-max(len(ts), len(times)) // _PADDING) * _PADDING
        check_output_size(size * len(self.model.compartments) * (1 + len(self.labels)))
        check_step_count(ts, self.solving.step)
        rows = np.zeros((len(wanted), size), dtype=np.int32)
        rows[:, : len(times)] = np.searchsorted(ts, wanted)
        return Grid(np.append(ts, np.full(size - len(ts), ts[-1])), rows)

    def settled(self, x: np.ndarray, grid: Grid) -> "Predictor":
        """For a Caputo model, with a step short enough at `x` as well. It then keeps that step."""
        if not self.model.structure.orders or not self.chooses_step:
            return self
        from episim_jax.solvers.fractional import choose_step

        model = self.plan.counting(self.at(x))
        chosen = choose_step(model, grid.ts, self.solving._replace(step=None))
        step = min(chosen.step or np.inf, self.solving.step or np.inf)
        return (
            self if step == self.solving.step else self._replace(solving=chosen._replace(step=step))
        )

    def __call__(self, x: np.ndarray, grid: Grid) -> tuple[np.ndarray, int]:
        """The series and then their derivatives, NaN if the run failed, and the steps it took."""
        stacked, steps = self.many(x[None], grid)
        return stacked[0], int(steps[0])

    def many(self, xs: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The same for each row of `xs`. Each takes its own steps, so none spoils another."""
        arguments, static = self._arguments(grid)
        values = (1 + len(self.labels)) * len(self.outputs) * len(grid.ts)
        width = min(max(_BATCH_VALUES // values, 1), _BATCH)
        stacked, steps = [], []
        for start in range(0, len(xs), width):
            count, batch = min(width, len(xs) - start), np.zeros((width, xs.shape[1]))
            batch[:count] = xs[start : start + count]
            found = _with_jacobians(batch, count, *arguments, **static)
            stacked.append(np.asarray(found[0])[:count])
            steps.append(np.asarray(found[1])[:count])
        return np.concatenate(stacked, dtype=float), np.concatenate(steps)

    def traced(self, x: Array, grid: Grid) -> Float[Array, "series time"]:
        """The series, for use under any JAX transformation."""
        arguments, static = self._arguments(grid)
        return differentiable(lambda x: _predict(x, *arguments, **static))(x)[0]

    def explain(self, x: np.ndarray, grid: Grid) -> None:
        """Raise the error that says why a run with these values fails, if it does."""
        simulate(self.plan.counting(self.at(x)), grid.ts, **self.solving._asdict())

    def _arguments(self, grid: Grid) -> tuple[tuple[Any, ...], dict[str, Any]]:
        solver, step, _, atol = self.solving
        static = {"task": _Task(self.labels, self.outputs, solver)}
        return (self.model, grid, (step, self.rtol, atol, self.budget)), static


class _Task(NamedTuple):
    """What is static in a prediction."""

    labels: tuple[str, ...]
    outputs: tuple[str, ...]
    solver: Any


def _predict(
    x: Array, model: Model, grid: Grid, accuracy: tuple[Any, ...], task: _Task
) -> tuple[Float[Array, "series time"], Array]:
    labels, outputs, solver = task
    plan, ts = read_outputs(model.structure, outputs), jnp.asarray(grid.ts)
    model = plan.counting(model.replace({label: x[k] for k, label in enumerate(labels)}))
    ending: Any
    if model.structure.orders:
        from episim_jax.solvers.fractional.solve import solve_fractional

        ys, ending = solve_fractional(model, ts, *accuracy[:3], solver=solver)
    else:
        from diffrax import ForwardMode

        ys, ending = solve_ordinary(model, ts, *accuracy, solver=solver, adjoint=ForwardMode())
    values = series_values(plan, model, ts, ys, jnp.asarray(grid.rows))
    series = dict(zip(dict(plan.series), values, strict=True))
    return jnp.stack([series[text] for text in outputs]), ending.steps


@compiled
def _with_jacobians(
    xs: Any, count: Any, model: Model, grid: Grid, accuracy: tuple[Any, ...], *, task: _Task
) -> tuple[Float[Array, "trial derivative series time"], Array]:
    """The predictions for the first `count` rows of `xs`, and zeros for the rest."""

    def predict(x: Array) -> tuple[Array, Array]:
        return _predict(x, model, grid, accuracy, task)

    def trial(x: Array) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array, Array]:
            return jax.jvp(predict, (x,), (direction,), has_aux=True)

        values, jacobian, steps = jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(len(x)))
        return jnp.concatenate([values[None], jacobian]), steps.astype(jnp.int32)

    def idle(x: Array) -> tuple[Array, Array]:
        return jnp.zeros((1 + len(x), len(task.outputs), grid.rows.shape[1])), jnp.int32(0)

    # Not a while loop, in which JAX would keep Diffrax's unused host callbacks.
    return jax.lax.map(lambda k: jax.lax.cond(k < count, trial, idle, xs[k]), jnp.arange(len(xs)))
