"""A model's observed series and their Jacobian, as a function of the free values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from episim_jax.fitting.search.programs import OutputGrid, PackedModel, series_of, with_jacobians
from episim_jax.model.changes import locate
from episim_jax.model.model import Model
from episim_jax.model.structure import Varies
from episim_jax.outputs.plan import Outputs
from episim_jax.outputs.reading import read_outputs
from episim_jax.solvers.jumps import timing_names
from episim_jax.solvers.options import SolveOptions
from episim_jax.solvers.simulate import run, with_step_chosen
from episim_jax.solvers.times import check_output_size, check_step_count
from episim_jax.solvers.tolerances import default_rtol

# Times are padded to a multiple of this, so that tables of like length share a program.
_PADDING = 32
# One program takes any number of trials up to this, or fewer if their Jacobians are large.
_BATCH = 8
_BATCH_VALUES = 2**16


@dataclass(frozen=True)
class Predictor:
    """A model's `outputs` as a function of the values of `labels`.

    It `chooses_step` for a Caputo model unless the user gave one. A trial that turns out stiff is
    solved again by the stiff method if it `retries_stiff`, and otherwise fails.
    """

    model: Model
    packed: PackedModel
    labels: tuple[str, ...]
    outputs: tuple[str, ...]
    options: SolveOptions
    chooses_step: bool
    retries_stiff: bool = True

    @property
    def plan(self) -> Outputs:
        """The outputs, taken apart."""
        return read_outputs(self.model.structure, self.outputs)

    @cached_property
    def rtol(self) -> float:
        """The relative error of a step."""
        return self.options.rtol or default_rtol("fit")

    def with_options(self, **changes: Any) -> "Predictor":
        """The predictor with other solver options."""
        return replace(self, options=replace(self.options, **changes))

    def at(self, x: Sequence[float] | np.ndarray | Array) -> Model:
        """The model with these values."""
        return self.model.replace({label: x[k] for k, label in enumerate(self.labels)})

    def grid(
        self,
        times: np.ndarray,
        span_of: Callable[[float | None], np.ndarray | float],
        size: int | None = None,
    ) -> OutputGrid:
        """The grid for outputs at `times`. `span_of` gives how far back an `incidence` counts."""
        spans = (span_of(part.window) for part in self.plan.increments)
        wanted = np.maximum(np.stack([times, *(times - span for span in spans)]), 0.0)
        ts = np.unique(np.append(wanted, 0.0))
        size = size or -(-max(len(ts), len(times)) // _PADDING) * _PADDING
        check_output_size(size * len(self.model.compartments) * (1 + len(self.labels)))
        check_step_count(ts, self.options.step)
        rows = np.zeros((len(wanted), size), dtype=np.int32)
        rows[:, : len(times)] = np.searchsorted(ts, wanted)
        return OutputGrid(np.append(ts, np.full(size - len(ts), ts[-1])), rows)

    def with_step_for(self, x: np.ndarray, grid: OutputGrid) -> "Predictor":
        """For a Caputo model, with a fixed step that is short enough at the values `x` too."""
        if not self.model.structure.orders or not self.chooses_step:
            return self
        model = self.plan.counting(self.at(x))
        chosen = with_step_chosen(model, grid.ts, replace(self.options, step=None))
        step = min(chosen.step, self.options.step or np.inf)
        unchanged = step == self.options.step
        return self if unchanged else replace(self, options=replace(chosen, step=step))

    def many(self, xs: np.ndarray, grid: OutputGrid) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `xs`, the series and then their derivatives, and the steps taken.

        A run that fails gives NaN, and spoils no other.
        """
        options = replace(self.options, rtol=self.rtol)
        stacked, steps, stiff = self._solved(xs, grid, options)
        if self.retries_stiff and options.may_switch and stiff.any():
            stacked[stiff], steps[stiff], _ = self._solved(xs[stiff], grid, options.stiff())
        return stacked, steps

    def series(self, x: np.ndarray, grid: OutputGrid) -> Float[np.ndarray, "series time"]:
        """The series alone, at one set of values."""
        return self.many(x[None], grid)[0][0, 0]

    def _solved(
        self, xs: np.ndarray, grid: OutputGrid, options: SolveOptions
    ) -> tuple[np.ndarray, ...]:
        size, cells = len(self.labels), len(self.outputs) * grid.rows.shape[1]
        most = min(max(_BATCH_VALUES // (size * cells), 1), _BATCH)
        static = {"labels": self.labels, "outputs": self.outputs}
        found = []
        # Every batch is handed over before any is awaited, so the solver never waits for Python.
        for start in range(0, len(xs), most):
            batch = xs.take(range(start, start + most), axis=0, mode="clip")
            count = min(most, len(xs) - start)
            found.append(with_jacobians(batch, count, self.packed, grid, options, **static))
        stacked, endings = (np.concatenate(parts)[: len(xs)] for parts in zip(*found, strict=True))
        return stacked.astype(float, copy=False), endings[:, 0], endings[:, 1] > 0

    def sets_switches(self) -> np.ndarray:
        """For each label, whether its value is a time at which a rate jumps or an event fires."""
        structure = self.model.structure
        timing = timing_names(structure)
        for event in structure.events:
            tests = structure.parts([event.when] if event.when else [])
            clocked = (x for x in tests if structure.varies(x) is Varies.WITH_TIME)
            timing |= structure.needed([*event.at, *filter(None, [event.until]), *clocked])
        return np.array([locate(self.model, label)[0] in timing for label in self.labels])

    @cached_property
    def jumps(self) -> dict[str, str]:
        """The outputs that jump at a time which the free values move, each with that event."""
        structure, free = self.plan.structure, {locate(self.model, x)[0] for x in self.labels}
        moved = [e for e in structure.events if e.when or structure.needed(e.timing) & free]
        return {
            text: event.name
            for text, node in self.plan.series
            for event in moved
            if structure.needed([node]) & dict(event.assignments).keys()
        }

    @cached_property
    def walled(self) -> np.ndarray:
        """For each label, whether an output may jump as its value moves."""
        return self.sets_switches() & bool(self.jumps)

    def traced(self, x: Array, grid: OutputGrid) -> Float[Array, "series time"]:
        """The series, for use under any JAX transformation."""
        plan, options = self.plan, replace(self.options, rtol=self.rtol)
        model = plan.counting(self.at(x))
        states = run(model, grid.ts, options, plan.record)[0].values.states
        return series_of(plan, self.outputs, model, grid, states)

    def explain(self, x: np.ndarray, grid: OutputGrid) -> None:
        """Raise the error that says why a run with these values fails, if it does."""
        options = replace(self.options, budget=SolveOptions.budget)
        run(self.plan.counting(self.at(x)), grid.ts, options, self.plan.record)
