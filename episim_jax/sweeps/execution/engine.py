"""Turns rows of parameter values into outputs: blocks, second tries, and outputs of the model."""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, DTypeLike

from episim_jax.analysis.observe import analysed, scalar_values
from episim_jax.compiling.compiled import compiled
from episim_jax.expressions.tree import Name, names_in
from episim_jax.model.changes import locate, value_of
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.outputs.values import window_times
from episim_jax.solvers.backend import Block, Problem, Status
from episim_jax.solvers.blocks import block_of, varied_leaves, widest_block
from episim_jax.solvers.options import SolveOptions, Solver, checked_options
from episim_jax.solvers.precision import needs_float64
from episim_jax.solvers.times import check_step_count, checked_times
from episim_jax.solvers.tolerances import default_rtol
from episim_jax.support.errors import ModelError
from episim_jax.support.progress import Advance
from episim_jax.support.threads import in_background, in_threads, workers
from episim_jax.sweeps.execution import reuse
from episim_jax.sweeps.execution.batches import (
    STAGE,
    Batch,
    blocks_per_batch,
    empty_batch,
    in_blocks,
    out_of_blocks,
    series_in,
    solve_batch,
    summary_names,
)

# Samples give the same bits however they are split, if each part starts at a multiple of this.
ALIGNMENT = 1024


class Chunk(NamedTuple):
    """Samples from `start` on, to be run under the scenario of this position."""

    scenario: int
    start: int
    values: np.ndarray


class Results(NamedTuple):
    """Outputs by label, with the samples first. A sample whose run failed is NaN.

    `stages` has the `Stage` of each outbreak at the end, if an output depends on that.
    """

    series: dict[str, np.ndarray]
    scalars: dict[str, np.ndarray]
    status: np.ndarray
    stages: np.ndarray | None = None


class Engine:
    """The outputs of one model as functions of the values named in `labels`."""

    def __init__(
        self,
        model: Model,
        labels: Sequence[str],
        times: ArrayLike | None,
        outputs: Sequence[str],
        solver: Solver = None,
        step: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        dtype: DTypeLike = "float64",
    ) -> None:
        if is_traced(model):
            raise ModelError("a sweep cannot be traced by JAX. Use vmap over simulate there.")
        if dtype not in ("float32", "float64", np.float32, np.float64):
            raise ModelError(f'dtype must be "float64" or "float32", not {dtype!r}.')
        self.dtype = np.dtype(dtype if jnp.result_type(float) == np.float64 else np.float32)
        self.labels, self.outputs = tuple(labels), tuple(outputs)
        model = _with_leaves(model, self.labels)
        self.plan = plan = read_outputs(model.structure, self.outputs)
        self.series, self.scalars = tuple(dict(plan.series)), tuple(dict(plan.scalars))
        if times is None and self.plan.needs_run:
            raise ModelError("these outputs need times: range(301), say.")
        self.times = (
            np.zeros(0) if times is None else np.asarray(checked_times(plan.structure, times))
        )
        # The outputs have `dtype`. They are computed in float64 if float32 would lose time.
        is_timed = plan.needs_run and needs_float64(plan.structure, self.times)
        self.precision = np.dtype(jnp.result_type(float) if is_timed else self.dtype)
        self.model = jax.tree.map(lambda leaf: np.asarray(leaf, self.precision), model)
        if self.dtype == np.float32 and rtol is not None and rtol < 1e-6:
            raise ModelError(f"rtol is {rtol:g}, but float32 cannot reach below 1e-06.")
        options = checked_options(model.structure, solver, step, rtol, atol)
        if rtol is None and (self.dtype == np.float32 or not model.structure.orders):
            options = replace(options, rtol=default_rtol("sweep", self.dtype))
        self.options = options
        if self.plan.needs_run:
            check_step_count(self.times, options.step)
            solved, self.rows = window_times(plan, self.times)
            self.solved = solved.astype(self.precision)
        name = options.solver if isinstance(options.solver, str | None) else repr(options.solver)
        self.settings = {"solver": name, "step": options.step, "rtol": options.rtol}
        self.settings |= {"atol": options.atol, "dtype": self.dtype.name}

    def run(self, values: np.ndarray, progress: Advance | None = None) -> Results:
        """The outputs for each row of `values`. `progress` hears of each batch that ends."""
        values = np.asarray(values, self.precision)
        count, plan = len(values), self.plan
        status = np.where(np.isfinite(values).all(axis=1), Status.OK, Status.BAD_INPUT)
        # [series, time, sample] has the order of a block, so storing one needs no transpose.
        series = reuse.empty((len(self.series), len(self.times), count), self.dtype)
        quantities = {name: np.empty(count, self.dtype) for name in summary_names(plan)}
        found = Results(
            dict(zip(self.series, series.mT, strict=True)), quantities, status.astype("i1")
        )
        if self.plan.needs_run:
            self._solve_all(values, found, series, progress)
        stages, failed = quantities.pop(STAGE, None), np.flatnonzero(found.status)
        scalars = self._scalars(values, found)
        if progress is not None and not self.plan.needs_run:
            progress(count)
        # An undefined output marks its sample's status too, but leaves the other outputs alone.
        if failed.size:
            for array in (*series.mT, *scalars.values(), *([] if stages is None else [stages])):
                array[failed] = np.nan
        return found._replace(scalars=scalars, stages=stages)

    def compile_ahead(self) -> None:
        """Start to compile the programs on other threads, by working out the model's own values."""
        values = np.array(
            [[np.ravel(value_of(self.model, k))[0] for k in self.labels]], self.precision
        )
        zeros = {name: np.zeros(1, self.dtype) for name in summary_names(self.plan)}
        zeros.pop(STAGE, None)
        in_background(lambda: self.run(values))
        in_background(lambda: self._scalars(values, Results({}, zeros, np.zeros(1, "i1"))))

    def _in_threads(self, work: Callable[[int], None], starts: range) -> None:
        with jax.enable_x64(self.precision == np.float64):
            in_threads(work, starts, on_every_device=True)

    def _solve_all(
        self, values: np.ndarray, found: Results, series: np.ndarray, progress: Advance | None
    ) -> None:
        plan, x64, bad_input = self.plan, self.precision == np.float64, found.status.copy()
        # With one device these are copied once. With several, each call copies them to its own.
        shared = self.model, self.solved, self.rows
        model, ts, rows = jax.device_put(shared) if x64 and jax.device_count() == 1 else shared
        solve = functools.partial(solve_batch, labels=self.labels, outputs=self.outputs)

        def solve_all(samples: range | np.ndarray, options: SolveOptions, first: bool) -> None:
            block, batch_size, stride = self._division(len(samples), options, first)
            # Each thread donates its last batch to its next call, as the memory for the results.
            buffers: dict[int, Batch] = {}

            def solve_from(start: int) -> None:
                some = samples[start : start + stride]
                chosen = slice(some.start, some.stop) if isinstance(some, range) else some
                blocks = in_blocks(values[chosen], block.width, batch_size)
                thread, count = threading.get_ident(), math.ceil(len(some) / block.width)
                into = buffers.get(thread) or empty_batch(plan, len(ts), len(self.times), blocks)
                buffers[thread] = solve(into, count, model, blocks, ts, rows, options, block=block)
                self._store(buffers[thread], chosen, found, series)
                if first and progress is not None:
                    progress(len(some))

            self._in_threads(solve_from, range(0, len(samples), stride))

        solve_all(range(len(values)), self.options, first=True)
        np.copyto(found.status, bad_input, where=bad_input != 0)
        remedies: dict[Status, Callable[[SolveOptions], SolveOptions]] = {
            Status.UNRESOLVED: lambda options: replace(options, atol=0.0)
        }
        if self.options.may_switch:
            remedies[Status.STEP_LIMIT] = SolveOptions.stiff

        # Each sample gets the remedy for its trouble, and then any other that it turns out to need.
        waiting = [(np.flatnonzero(found.status), self.options, remedies)]
        while waiting:
            samples, options, left = waiting.pop()
            status = found.status[samples]
            for cause, remedy in left.items():
                if (again := samples[status == cause]).size:
                    solve_all(again, remedy(options), first=False)
                    others = {key: left[key] for key in left if key != cause}
                    waiting.append((again, remedy(options), others))

    def _division(self, count: int, options: SolveOptions, first: bool) -> tuple[Block, int, int]:
        """The block for so many samples, the blocks in a batch, and the samples in a call."""
        devices, plan = workers(), self.plan
        counting = plan.counting(self.model)
        problem = Problem(counting, self.solved, options, plan.record)
        width = widest_block(problem, varied_leaves(problem, self.labels)[0], False, devices[0])
        share = math.ceil(count / len(devices))
        if width > ALIGNMENT:
            # A small sweep, or one chunk of a large one, still fills a block on every device.
            width = min(width, max(1 << (share - 1).bit_length(), ALIGNMENT))
        block = block_of(width, devices[0])
        saved = len(self.solved) * len(plan.structure.indices(plan.record.kept))
        batch_size = 1 if plan.structure.orders else blocks_per_batch(width, saved, devices[0])
        # Lanes that share steps affect each other's last digits. A retried sample must not depend
        # on which others were retried, so it takes its own.
        block = block if first else block._replace(own_steps=True)
        return block, batch_size, width * min(batch_size, math.ceil(share / width) or 1)

    def _store(
        self, batch: Batch, samples: slice | np.ndarray, found: Results, series: np.ndarray
    ) -> None:
        out_of_blocks(np.asarray(batch.status), found.status, samples)
        summaries = np.asarray(batch.summaries).swapaxes(0, 1)
        for blocks, into in zip(summaries, found.scalars.values(), strict=True):
            out_of_blocks(blocks, into, samples)
        is_every_row = np.array_equal(self.solved, self.times.astype(self.precision))
        for part in series_in(batch, self.plan, slice(None) if is_every_row else self.rows[0]):
            into, series = series[: part.shape[-2]], series[part.shape[-2] :]
            out_of_blocks(part, into.swapaxes(0, 1), samples)

    def _scalars(self, values: np.ndarray, found: Results) -> dict[str, np.ndarray]:
        """The one-number outputs, from the summaries of the runs and from the model itself."""
        summaries, nodes = found.scalars, dict(self.plan.scalars)
        scalars = {
            label: summaries[node.name].copy()
            for label, node in nodes.items()
            if isinstance(node, Name) and node.name in summaries
        }
        rest = tuple(label for label in nodes if label not in scalars)
        scalars |= {label: np.empty(len(values), self.dtype) for label in rest}
        size = len(self.plan.structure.labels)
        width = max(min(ALIGNMENT, 1 << (2**22 // size**2).bit_length()), 1)

        def compute(start: int) -> None:
            samples = slice(start, min(start + width, len(values)))
            given = {
                name: in_blocks(array[samples, None], width, 1)[0, 0]
                for name, array in summaries.items()
            }
            columns = in_blocks(values[samples], width, 1)[0]
            computed = _model_outputs(
                self.model, columns, given, labels=self.labels, outputs=self.outputs, wanted=rest
            )
            for label, array in zip(rest, computed, strict=True):
                scalars[label][samples] = np.asarray(array)[: samples.stop - start]

        if rest:
            self._in_threads(compute, range(0, len(values), width))
        # Never falling below a level is an answer, which time_below gives as NaN.
        with_level = {kind for kind, summary in SUMMARIES.items() if summary.may_be_nan}
        open_ended = {q.name for q in self.plan.quantities if q.kind in with_level}
        for label, node in nodes.items():
            if not names_in(node) & open_ended:
                found.status[(found.status == Status.OK) & np.isnan(scalars[label])] = (
                    Status.UNDEFINED
                )
        return {label: scalars[label] for label in nodes}


def _with_leaves(model: Model, labels: tuple[str, ...]) -> Model:
    """The model with a leaf for each label, so that setting them all changes no structure."""
    if "order" in labels and not model.structure.orders and "order" not in model.parameters:
        model = model.replace(order=1.0)
    places = [locate(model, label) for label in labels]
    for label, place in zip(labels, places, strict=True):
        if places.count(place) > 1:
            raise ModelError(f'"{label}" is varied twice, under two names.')
    ruled = {name for name, _ in places if name not in model.parameters | model.initial}
    return model.replace({name: value_of(model, name) for name in ruled}) if ruled else model


@compiled
def _model_outputs(
    model: Model,
    values: Float[np.ndarray, "label sample"],
    summaries: dict[str, np.ndarray],
    *,
    labels: tuple[str, ...],
    outputs: tuple[str, ...],
    wanted: tuple[str, ...],
) -> list[Array]:
    plan = read_outputs(model.structure, outputs)

    def sample(column: np.ndarray, found: dict) -> list[Array]:
        varied = model.replace({label: column[k] for k, label in enumerate(labels)})
        scalars = scalar_values(plan, varied, found, analysed(plan, varied))
        return [dict(zip(dict(plan.scalars), scalars, strict=True))[label] for label in wanted]

    return jax.vmap(sample, in_axes=(1, 0))(values, summaries)
