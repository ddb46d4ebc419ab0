"""A model's observed series and their Jacobian, as a function of the free values."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from episim_jax.fitting.programs import Grid, Task, in_a_block, in_turn, predict
from episim_jax.model import limits
from episim_jax.model.changes import locate
from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs, read_outputs
from episim_jax.solvers.derivatives import differentiable
from episim_jax.solvers.jumps import timing_names
from episim_jax.solvers.settings import Settings, check_output_size, check_step_count
from episim_jax.solvers.simulate import simulate
from episim_jax.solvers.tolerances import DEFAULT_RTOL

# Times are padded to a multiple of this, so that tables of like length share a program.
_PADDING = 32
# One program takes any number of trials up to this, or fewer if their Jacobians are large.
_BATCH = 8
_BATCH_VALUES = 2**16
# A block costs the same however many of its lanes are wanted.
_FEWEST_IN_A_BLOCK = 5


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
        usual = DEFAULT_RTOL if jax.dtypes.canonicalize_dtype(float) == np.float64 else 1e-5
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
        """The same for each row of `xs`, none spoiling another. A block counts no steps."""
        (arguments, static), width = self._arguments(grid), self._width(grid)
        found: list[tuple[Any, Any]] = []
        # Every batch is handed over before any is awaited, so the solver never waits for Python.
        for start in range(0, len(xs), width):
            count = min(width, len(xs) - start)
            batch = xs[np.minimum(np.arange(start, start + width), len(xs) - 1)]
            if self.runs_as_block(count, grid):
                found.append((in_a_block(batch, *arguments, **static), np.zeros(width, np.int32)))
            else:
                found.append(in_turn(batch, count, *arguments, **static))
        stacked, steps = (np.concatenate(parts)[: len(xs)] for parts in zip(*found, strict=True))
        return stacked.astype(float, copy=False), steps

    def runs_as_block(self, count: int, grid: Grid) -> bool:
        """Whether so many trials are solved as a block. Caputo runs share their steps anyway."""
        full = min(count, self._width(grid)) >= _FEWEST_IN_A_BLOCK
        return full and bool(self.model.structure.orders) and not self.sets_switches().any()

    def sets_switches(self) -> np.ndarray:
        """For each label, whether its value decides when a rate jumps or bends."""
        timing = timing_names(self.model.structure)
        return np.array([locate(self.model, label)[0] in timing for label in self.labels])

    def _width(self, grid: Grid) -> int:
        values = (1 + len(self.labels)) * len(self.outputs) * len(grid.ts)
        return min(max(_BATCH_VALUES // values, 1), _BATCH)

    def traced(self, x: Array, grid: Grid) -> Float[Array, "series time"]:
        """The series, for use under any JAX transformation."""
        arguments, static = self._arguments(grid)
        return differentiable(lambda x: predict(x, *arguments, **static))(x)[0]

    def explain(self, x: np.ndarray, grid: Grid) -> None:
        """Raise the error that says why a run with these values fails, if it does."""
        simulate(self.plan.counting(self.at(x)), grid.ts, **self.solving._asdict())

    def _arguments(self, grid: Grid) -> tuple[tuple[Any, ...], dict[str, Any]]:
        solver, step, _, atol = self.solving
        static = {"task": Task(self.labels, self.outputs, solver)}
        return (self.model, grid, (step, self.rtol, atol, self.budget)), static
