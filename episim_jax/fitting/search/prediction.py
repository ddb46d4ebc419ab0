"""A model's observed series and their Jacobian, as a function of the free values."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from episim_jax.fitting.search.programs import OutputGrid, series_of, with_jacobians
from episim_jax.model.changes import locate
from episim_jax.model.model import Model
from episim_jax.outputs.plan import Outputs, read_outputs
from episim_jax.solvers.backend import Problem
from episim_jax.solvers.jumps import timing_names
from episim_jax.solvers.options import SolveOptions
from episim_jax.solvers.simulate import run, with_step_chosen
from episim_jax.solvers.times import check_output_size, check_step_count
from episim_jax.solvers.tolerances import DEFAULT_RTOL
from episim_jax.solvers.transforms.primitive import solve

# Times are padded to a multiple of this, so that tables of like length share a program.
_PADDING = 32
# One program takes any number of trials up to this, or fewer if their Jacobians are large.
_BATCH = 8
_BATCH_VALUES = 2**16


class Predictor(NamedTuple):
    """A model's `outputs` as a function of the values of `labels`.

    A trial that turns out stiff goes to the stiff method if it `retries`, and otherwise fails.
    `starts_stiff` says that the run at the model's own values needs that method.
    """

    model: Model
    labels: tuple[str, ...]
    outputs: tuple[str, ...]
    options: SolveOptions
    chooses_step: bool
    retries: bool = True
    starts_stiff: bool = False

    @property
    def plan(self) -> Outputs:
        """The outputs, taken apart."""
        return read_outputs(self.model.structure, self.outputs)

    @property
    def rtol(self) -> float:
        """The relative error of a step."""
        usual = DEFAULT_RTOL if jax.dtypes.canonicalize_dtype(float) == np.float64 else 1e-5
        return self.options.rtol or usual

    def with_options(self, **changes: Any) -> "Predictor":
        """The predictor with other solver options."""
        return self._replace(options=replace(self.options, **changes))

    def at(self, x: Any) -> Model:
        """The model with these values."""
        return self.model.replace({label: x[k] for k, label in enumerate(self.labels)})

    def grid(self, times: np.ndarray, windows: np.ndarray, size: int | None = None) -> OutputGrid:
        """The grid for outputs at `times`, where `incidence(flow)` counts over `windows`."""
        spans = (windows if part.window is None else part.window for part in self.plan.increments)
        wanted = np.maximum(np.stack([times, *(times - span for span in spans)]), 0.0)
        ts = np.unique(np.append(wanted, 0.0))
        size = size or -(-max(len(ts), len(times)) // _PADDING) * _PADDING
        check_output_size(size * len(self.model.compartments) * (1 + len(self.labels)))
        check_step_count(ts, self.options.step)
        rows = np.zeros((len(wanted), size), dtype=np.int32)
        rows[:, : len(times)] = np.searchsorted(ts, wanted)
        return OutputGrid(np.append(ts, np.full(size - len(ts), ts[-1])), rows)

    def settled(self, x: np.ndarray, grid: OutputGrid) -> "Predictor":
        """For a Caputo model, with a step short enough at `x` as well. It then keeps that step."""
        if not self.model.structure.orders or not self.chooses_step:
            return self
        model = self.plan.counting(self.at(x))
        chosen = with_step_chosen(model, grid.ts, replace(self.options, step=None))
        step = min(chosen.step, self.options.step or np.inf)
        return (
            self if step == self.options.step else self._replace(options=replace(chosen, step=step))
        )

    def __call__(self, x: np.ndarray, grid: OutputGrid) -> tuple[np.ndarray, int]:
        """The series and then their derivatives, NaN if the run failed, and the steps it took."""
        stacked, steps = self.many(x[None], grid)
        return stacked[0], int(steps[0])

    def many(self, xs: np.ndarray, grid: OutputGrid) -> tuple[np.ndarray, np.ndarray]:
        """The same for each row of `xs`, none spoiling another."""
        options = replace(self.options, rtol=self.rtol)
        stacked, steps, is_stiff = self._solved(xs, grid, options)
        if options.may_switch and self.retries and is_stiff.any():
            stacked[is_stiff], steps[is_stiff], _ = self._solved(
                xs[is_stiff], grid, options.stiff()
            )
        return stacked, steps

    def _solved(
        self, xs: np.ndarray, grid: OutputGrid, options: SolveOptions
    ) -> tuple[np.ndarray, ...]:
        size, shape = len(self.labels), (len(self.outputs), grid.rows.shape[1])
        most = min(max(_BATCH_VALUES // (size * shape[0] * shape[1]), 1), _BATCH)
        static = {"labels": self.labels, "outputs": self.outputs}
        batches, found = range(0, len(xs), most), []
        # Every batch is handed over before any is awaited, so the solver never waits for Python.
        for start in batches:
            batch = xs[np.minimum(np.arange(start, start + most), len(xs) - 1)]
            count = min(most, len(xs) - start)
            found.append(with_jacobians(batch, count, self.model, grid, options, **static))
        stacked, counts = np.empty((len(xs), 1 + size, *shape)), np.empty((len(xs), 2), int)
        for start, results in zip(batches, found, strict=True):
            for whole, part in zip((stacked, counts), results, strict=True):
                whole[start : start + most] = np.asarray(part)[: len(xs) - start]
        return stacked, counts[:, 0], counts[:, 1] > 0

    def sets_switches(self) -> np.ndarray:
        """For each label, whether its value decides when a rate jumps or bends."""
        timing = timing_names(self.model.structure)
        return np.array([locate(self.model, label)[0] in timing for label in self.labels])

    def traced(self, x: Array, grid: OutputGrid) -> Float[Array, "series time"]:
        """The series, for use under any JAX transformation."""
        plan, options = self.plan, replace(self.options, rtol=self.rtol)
        model = plan.counting(self.at(x))
        states = solve(Problem(model, grid.ts, options, plan.record))[0].values.states
        return series_of(plan, self.outputs, model, grid, states)

    def explain(self, x: np.ndarray, grid: OutputGrid) -> None:
        """Raise the error that says why a run with these values fails, if it does."""
        options = replace(self.options, budget=SolveOptions.budget)
        run(self.plan.counting(self.at(x)), grid.ts, options, self.plan.record)
