"""Turns rows of parameter values into outputs: blocks, second tries, and outputs of the model."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.model.changes import locate, value_of
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import ModelError
from episim_jax.model.expression import Name, names_in
from episim_jax.model.model import Model
from episim_jax.model.outputs import SUMMARIES, read_outputs
from episim_jax.model.values import is_traced
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.observe import window_times
from episim_jax.solvers.recording import Block, series_in
from episim_jax.solvers.settings import check_step_count, checked_settings, checked_times
from episim_jax.solvers.simulate import check_model
from episim_jax.solvers.stepping import Status
from episim_jax.solvers.tolerances import DEFAULT_RTOL
from episim_jax.sweeps import devices, reuse
from episim_jax.sweeps.batches import empty_batch, in_blocks, out_of_blocks, solve_batch

# Samples give the same bits however they are split, if each part starts at a multiple of this.
ALIGNMENT = 1024
_FLOAT32_RTOL = 1e-4
_WIDEST_CAPUTO_BLOCK = 32


class Results(NamedTuple):
    """Outputs by label, with the samples first. A sample whose `status` is not 0 is NaN."""

    series: dict[str, np.ndarray]
    scalars: dict[str, np.ndarray]
    status: np.ndarray


class Engine:
    """The outputs of one model as functions of the values named in `labels`."""

    ALIGNMENT = ALIGNMENT

    def __init__(
        self,
        model: Model,
        labels: Sequence[str],
        times: Any,
        outputs: Sequence[str],
        solver: Any = None,
        step: float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        dtype: Any = "float64",
    ) -> None:
        check_model(model)
        if is_traced(model):
            raise ModelError("a sweep cannot be traced by JAX. Use vmap over simulate there.")
        if dtype not in ("float32", "float64", np.float32, np.float64):
            raise ModelError(f'dtype must be "float64" or "float32", not {dtype!r}.')
        self.dtype = np.dtype(dtype if jnp.result_type(float) == np.float64 else np.float32)
        self.labels, self.outputs = tuple(labels), tuple(outputs)
        model = _with_leaves(model, self.labels)
        self.model = jax.tree.map(lambda leaf: np.asarray(leaf, self.dtype), model)
        self.plan = plan = read_outputs(model.structure, self.outputs)
        self.series = tuple(label for label, _ in plan.series)
        self.scalars = tuple(label for label, _ in plan.scalars)
        self.solves = bool(plan.series) or any(q.kind in SUMMARIES for q in plan.quantities)
        if times is None and self.solves:
            raise ModelError("these outputs need times: range(301), say.")
        self.times = (
            np.zeros(0) if times is None else np.asarray(checked_times(plan.structure, times))
        )
        if self.dtype == np.float32 and rtol is not None and rtol < 1e-6:
            raise ModelError(f"rtol is {rtol:g}, but float32 cannot reach below 1e-06.")
        options = checked_settings(model.structure, solver, step, rtol, atol)
        if rtol is None and (self.dtype == np.float32 or not model.structure.orders):
            rtol = _FLOAT32_RTOL if self.dtype == np.float32 else DEFAULT_RTOL
            options = options._replace(rtol=rtol)
        self.options, self.may_switch_solver = options, solver is None and step is None
        if self.solves:
            check_step_count(self.times, options.step)
            solved, self.rows = window_times(plan, self.times)
            self.solved = solved.astype(self.dtype)
        name = options.solver if isinstance(options.solver, str | None) else repr(options.solver)
        self.settings = options._asdict() | {"solver": name, "dtype": self.dtype.name}

    def run(self, values: np.ndarray, progress: Callable[[int], None] | None = None) -> Results:
        """The outputs for each row of `values`. `progress` hears of each batch that ends."""
        values = np.asarray(values, self.dtype)
        count, plan = len(values), self.plan
        status = np.where(np.isfinite(values).all(axis=1), Status.OK, Status.BAD_INPUT)
        # Time comes first in memory, as in a block, so that storing one turns nothing round.
        series = reuse.empty((len(self.series), len(self.times), count), self.dtype)
        quantities = {q.name: np.empty(count, self.dtype) for q in plan.quantities}
        found = Results(
            dict(zip(self.series, series.mT, strict=True)), quantities, status.astype("i1")
        )
        if self.solves:
            self._solve_all(values, found, series, progress)
        scalars = self._scalars(values, found)
        if progress is not None and not self.solves:
            progress(count)
        if (failed := np.flatnonzero(found.status)).size:
            for array in (*series.mT, *scalars.values()):
                array[failed] = np.nan
        return found._replace(scalars=scalars)

    def _solve_all(
        self,
        values: np.ndarray,
        found: Results,
        series: np.ndarray,
        progress: Callable[[int], None] | None,
    ) -> None:
        structure, x64 = self.plan.structure, self.dtype == np.float64
        size = len(structure.labels)
        saved = len(self.solved) * size if self.series or self.plan.increments else 0
        # A Caputo set carries its memory, and the implicit solver its matrices.
        working = size * (400 + 30 * size if structure.orders else 40)
        workers = devices.workers()
        width = devices.block_width(size, len(structure.strata), saved + working, workers[0])
        depth = devices.batch_depth(width, saved, workers[0])
        if structure.orders and workers[0].platform == "cpu":
            width, depth = min(width, _WIDEST_CAPUTO_BLOCK), 1
        stride = width * min(depth, math.ceil(len(values) / width / len(workers)) or 1)
        unsound = found.status.copy()
        solver, step, rtol, atol = self.options
        static = {"labels": self.labels, "outputs": self.outputs, "solver": solver}
        # With several devices, each call takes these to its own.
        shared = self.model, self.solved, self.rows
        model, ts, rows = jax.device_put(shared) if x64 and jax.device_count() == 1 else shared
        spares: dict[int, Block] = {}

        def solve(samples: slice, width: int, depth: int, atol: Any = atol, **changes: Any) -> None:
            blocks = in_blocks(values[samples], width, depth)
            count = math.ceil((samples.stop - samples.start) / width)
            arrays, options = (ts, rows, step, rtol, atol), tuple((static | changes).items())
            key = threading.get_ident()
            spent = spares.pop(key, None) or empty_batch(model, blocks, arrays, options=options)
            spares[key] = solve_batch(spent, count, model, blocks, arrays, options=options)
            self._store(spares[key], samples, found, series)

        def first_try(start: int) -> None:
            samples = slice(start, min(start + stride, len(values)))
            solve(samples, width, depth)
            np.copyto(found.status[samples], unsound[samples], where=unsound[samples] != 0)
            if progress is not None:
                progress(samples.stop - start)

        def second_try(sample: int) -> None:
            changes = dict[str, Any](patient=True)
            remedies: dict[int, dict[str, Any]] = {
                Status.STEP_LIMIT: {"solver": "kvaerno5"} if self.may_switch_solver else {},
                Status.UNRESOLVED: {"atol": 0.0},
            }
            while found.status[sample] in remedies:
                changes |= remedies.pop(found.status[sample])
                solve(slice(sample, sample + 1), 1, 1, **changes)

        devices.spread(first_try, range(0, len(values), stride), x64)
        spares.clear()
        if not structure.orders:
            again = np.isin(found.status, (Status.STEP_LIMIT, Status.UNRESOLVED))
            devices.spread(second_try, np.flatnonzero(again).tolist(), x64)

    def _store(self, batch: Block, samples: slice, found: Results, series: np.ndarray) -> None:
        batch = jax.tree.map(np.asarray, batch)
        out_of_blocks(batch.status, found.status[samples])
        for name, value in batch.quantities.items():
            out_of_blocks(value, found.scalars[name][samples])
        rows = (
            slice(None)
            if np.array_equal(self.solved, self.times.astype(self.dtype))
            else self.rows[0]
        )
        for part in series_in(batch, self.plan, rows):
            into, series = series[: part.shape[-2]], series[part.shape[-2] :]
            out_of_blocks(part, into[..., samples].swapaxes(0, 1))

    def _scalars(self, values: np.ndarray, found: Results) -> dict[str, np.ndarray]:
        """The one-number outputs, from the summaries of the runs and from the model itself."""
        summaries = {
            q.name: found.scalars[q.name] for q in self.plan.quantities if q.kind in SUMMARIES
        }
        nodes = dict(self.plan.scalars)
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
            devices.spread(compute, range(0, len(values), width), self.dtype == np.float64)
        # Never falling below a level is an answer, which time_below gives as NaN.
        open_ended = {q.name for q in self.plan.quantities if q.kind == "time_below"}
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

    def sample(column: Any, found: dict[str, Any]) -> list[Array]:
        own = model.replace({label: column[k] for k, label in enumerate(labels)})
        dynamics = Dynamics(own)
        kinds = {quantity.kind for quantity in plan.quantities} - set(SUMMARIES)
        analysed = {kind: _analysis(kind)(own) for kind in sorted(kinds)}
        dynamics.constants.values |= found
        for quantity in plan.quantities:
            if (value := analysed.get(quantity.kind)) is not None:
                value = value if quantity.kind == "r0" else dynamics.scope(0.0, value)(quantity.of)
                dynamics.constants.values[quantity.name] = value
        nodes = dict(plan.scalars)
        return [jnp.asarray(dynamics.constants(nodes[label]), dtype=float) for label in wanted]

    return jax.vmap(sample, in_axes=(1, 0))(values, summaries)


def _analysis(kind: str) -> Callable[[Model], Array]:
    if kind == "r0":
        from episim_jax.analysis.reproduction import r0

        return r0
    if kind == "endemic":
        from episim_jax.analysis.equilibria import endemic_state

        return endemic_state
    from episim_jax.analysis.disease_free import disease_free_state

    return disease_free_state
