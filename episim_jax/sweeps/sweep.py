"""`sweep`: a model and many parameter sets in, a labelled Dataset out."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import Name
from episim_jax.model.changes import changed
from episim_jax.model.model import Model
from episim_jax.outputs.unfinished import unfinished_runs_notice
from episim_jax.solvers.options import Solver
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, listed, require, warn
from episim_jax.support.files import FilePath
from episim_jax.support.notices import notice
from episim_jax.support.progress import Advance, Progress, reporting
from episim_jax.sweeps.designs.design import Design, given_design, set_by_scenario
from episim_jax.sweeps.designs.given import Samples
from episim_jax.sweeps.execution.engine import ALIGNMENT, Chunk, Engine
from episim_jax.sweeps.failures import report_failures
from episim_jax.sweeps.layout import Layout, layout_of, output_name
from episim_jax.sweeps.memory import check_memory
from episim_jax.sweeps.statistics.selection import list_dims
from episim_jax.sweeps.stores.files import FileStore, checked_path, is_zarr
from episim_jax.sweeps.stores.manifest import manifest_of
from episim_jax.sweeps.stores.store import Store

if TYPE_CHECKING:
    from episim_jax.sweeps.execution.cluster import Cluster

_CHUNK_BYTES = 64_000_000
_CHUNK_SAMPLES = 32 * ALIGNMENT
_LEAST_CHUNKS = 16


def sweep(
    model: Model,
    samples: "Samples | Design",
    times: ArrayLike | None = None,
    outputs: Sequence[str] | str | None = None,
    *,
    solver: Solver = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: DTypeLike = "float64",
    out: FilePath | None = None,
    client: "Cluster | None" = None,
    progress: Progress = None,
) -> xr.Dataset:
    """Run a model for many parameter sets, on every core or GPU that JAX sees.

    The result has a variable for each output, over `sample` (a grid has a dimension for each
    parameter instead), `scenario` if the design has scenarios, and `time` for a series. The varied
    values are coordinates, an initial value as `I(0)`. A sample that fails spoils no other: it is
    NaN, `ok` is False for it, and `failure` says why. Where just one output is undefined, the
    others stay. For derivatives, `vmap` over `observe`.

    With one list of strata each stratum has a variable, such as `I[young]`. With several, each list
    is a dimension, as in `result["I"].sel(age="young")`.

    Args:
        samples: A mapping from names to arrays of one length, a DataFrame, the path of a CSV
            file, or a `design`.
        times: As for `simulate`. Not needed for `r0` and `endemic(x)`.
        outputs: Expressions such as `I`, `peak(I)` or `r0`. The default is every compartment.
        solver, step, rtol, atol: As for `simulate`.
        dtype: `float64` or `float32`.
        out: A path that ends in .csv, .nc or .zarr. A sweep to Zarr streams in bounded memory, and
            the same call resumes it. A different sweep is never overwritten.
        client: A Dask client, a scheduler's address, or `local`.
        progress: True, False, or a function of the samples done and their total. By default long
            work shows a bar in a terminal or a notebook.
    """
    check_model(model)
    design = samples if isinstance(samples, Design) else given_design(model, samples)
    texts = _checked_outputs(model, outputs)
    models = [_under(model, name, design) for name in design.scenarios] or [model]
    engines = [
        Engine(each, design.labels, times, texts, solver, step, rtol, atol, dtype)
        for each in models
    ]
    if len({(each.series, each.scalars) for each in engines}) > 1:
        raise ModelError("these scenarios give outputs of different shapes. Sweep each apart.")
    if any(quantity.kind in ("r0", "endemic") for quantity in engines[0].plan.quantities):
        _warn_of_seasons(models, design)
    layout = layout_of(model, design, engines[0], texts)
    path = None if out is None else checked_path(out)
    streams = path is not None and is_zarr(path)
    _check_size(layout, streams)
    manifest = {} if path is None else manifest_of(model, models, design, engines, layout)
    store: Store
    if path is not None and streams:
        require("zarr", "dask")
        from episim_jax.sweeps.stores.zarr_store import ZarrStore

        store = ZarrStore(path, manifest, layout, _chunk_rows(layout), engines)
    else:
        # A single chunk's results are kept as they are, where several must be copied together.
        rows = layout.size if client is None and not layout.scenarios else _chunk_rows(layout)
        store = Store(layout, rows) if path is None else FileStore(path, manifest, layout, rows)
    if store.done < layout.runs:
        with reporting(progress, layout.runs, store.done) as advance:
            _fill(store, design, engines, client, advance)
    report_failures(result := store.finish())
    _report_unfinished(engines[0], store, result)
    return result


def _checked_outputs(model: Model, outputs: Sequence[str] | str | None) -> tuple[str, ...]:
    if outputs is None:
        return model.structure.unstaged(model.structure.compartments)
    texts = list(outputs) if np.iterable(outputs) and not isinstance(outputs, str) else [outputs]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ModelError(f'outputs must list texts, as in ["I", "peak(I)"], not {outputs!r:.60}.')
    return tuple(dict.fromkeys(texts))


def _under(model: Model, scenario: str, design: Design) -> Model:
    names = set_by_scenario(model, scenario)
    if both := [label for label in design.labels if name_of(label) in names]:
        warn(
            f'the scenario "{scenario}" sets {listed(both)}, which the design varies too. '
            "The design's values are used."
        )
    return model.scenario(scenario)


def _warn_of_seasons(models: list[Model], design: Design) -> None:
    """Warn once that the analysis is of time 0. Samples may have seasons that the model lacks."""
    from episim_jax.analysis.reproduction.period import period_of, warn_of_seasons

    timed = [model for model in models if model.structure.depends_on_time or model.structure.events]
    for model in tuple(timed):
        highs = [span.high for span in design.ranges]
        values = highs if design.table is None else np.fmax.reduce(design.table).tolist()
        with contextlib.suppress(ModelError):
            timed.append(changed(model, dict(zip(design.labels, values, strict=True))))
    if timed:
        warn_of_seasons(next(filter(period_of, timed), timed[-1]))


def _report_unfinished(engine: Engine, store: Store, result: xr.Dataset) -> None:
    """Give notice of outputs that the end of the run, and not the outbreak, has decided."""
    plan, times, stages = engine.plan, engine.times.astype(engine.dtype), store.stages
    if not plan.needs_run:
        return
    sentences = [unfinished_runs_notice(plan, stages, float(times[-1]))]
    # An endemic level is highest at the end too, so with stages to go by, those decide.
    if stages[1:].any() or not plan.structure.infected:
        peak_times = {Name(q.name) for q in plan.quantities if q.kind == "peak_time"}
        labels = {output_name(label) for label, node in plan.scalars if node in peak_times}
        for label in (k for k, each in store.layout.elements().items() if each[0] in labels):
            if late := int((result[label] == times[-1]).any(list_dims(result, label)).sum()):
                sentences.append(f"{label} is the end of the run in {late:,} samples.")
    if text := " ".join(sentences).strip():
        notice(text)


def _check_size(layout: Layout, streams: bool) -> None:
    if streams:
        largest = layout.nbytes() // layout.runs * min(_chunk_rows(layout), layout.size)
        return check_memory(2 * largest, "one chunk of this sweep", "Save fewer times or outputs.")
    remedy = 'Stream it to disk with out="sweep.zarr", or --out sweep.zarr on the command line'
    if layout.series:
        remedy += ", or ask for summaries such as peak(x) in place of whole trajectories"
    labelling = 9 * layout.runs  # The bytes of `ok` and `failure`.
    check_memory(
        layout.nbytes() * layout.copies + labelling,
        f"a sweep of {layout.runs:,} runs",
        f"{remedy}.",
    )


def _chunk_rows(layout: Layout) -> int:
    """Few enough samples to hold several chunks, share them out, and lose little if killed."""
    fitting = _CHUNK_BYTES * layout.runs // layout.nbytes()
    rows = min(_CHUNK_SAMPLES, fitting, layout.runs // _LEAST_CHUNKS)
    return max(rows // ALIGNMENT, 1) * ALIGNMENT


def _fill(
    store: Store,
    design: Design,
    engines: list[Engine],
    client: "Cluster | None",
    advance: Advance | None,
) -> None:
    """Solve each chunk that the store lacks, here or on a cluster, and write it there."""
    chunks = (
        Chunk(k, start, values)
        for start, values in design.chunks(store.rows)
        for k in range(len(engines))
        if (k, start) not in store.finished
    )
    if client is None:
        for chunk in chunks:
            store.write(chunk, engines[chunk.scenario].run(chunk.values, advance))
        return
    require("distributed", "dask")
    from episim_jax.sweeps.execution.cluster import connected, run_on

    with connected(client) as connection:
        for chunk, results in run_on(connection, engines, chunks):
            store.write(chunk, results)
            if advance:
                advance(len(chunk.values))
