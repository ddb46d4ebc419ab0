"""`sweep`: a model and many parameter sets in, a labelled Dataset out."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from episim_jax.expressions.labels import name_of
from episim_jax.model.model import Model
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, listed, warn
from episim_jax.support.files import FilePath
from episim_jax.support.progress import reporting
from episim_jax.sweeps.designs.design import Design, given_design, set_by_scenario
from episim_jax.sweeps.execution.cluster import Chunk, connected, run_on
from episim_jax.sweeps.execution.engine import ALIGNMENT, Engine
from episim_jax.sweeps.failures import report_failures
from episim_jax.sweeps.layout import STATUS, Arrays, Layout, dataset, layout_of, output_name
from episim_jax.sweeps.memory import check_memory
from episim_jax.sweeps.stores import files, zarr_store
from episim_jax.sweeps.stores.manifest import manifest_of

if TYPE_CHECKING:
    import xarray as xr

_CHUNK_BYTES = 64_000_000
_CHUNK_SAMPLES = 32 * ALIGNMENT
_LEAST_CHUNKS = 16


def sweep(
    model: Model,
    samples: Any,
    times: Any = None,
    outputs: Sequence[str] | str | None = None,
    *,
    solver: Any = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    dtype: Any = "float64",
    out: FilePath | None = None,
    client: Any = None,
    progress: bool | Callable[[int, int], Any] | None = None,
) -> "xr.Dataset":
    """Run a model for many parameter sets, on every core or GPU that JAX sees.

    The result has a variable for each output, over `sample` (a grid has a dimension for each
    parameter instead), `scenario` if the design has scenarios, and `time` for a series. The varied
    values are coordinates, an initial value as `I(0)`. A sample that fails spoils no other: it is
    NaN, `ok` is False for it, and `failure` says why. For derivatives, `vmap` over `observe`.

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
    if len({(tuple(each.series), tuple(each.scalars)) for each in engines}) > 1:
        raise ModelError("these scenarios give outputs of different shapes. Sweep each apart.")
    layout = layout_of(model, design, engines[0], texts)
    path = None if out is None else files.checked_path(out)
    if path is not None and files.is_zarr(path):
        manifest = manifest_of(model, models, design, engines, layout)
        result = _streamed(design, engines, layout, path, manifest, client, progress)
    else:
        _check_size(layout)
        if path is not None:
            manifest = manifest_of(model, models, design, engines, layout)
            files.check_file(path, manifest)
        arrays = _in_memory(design, engines, layout, client, progress)
        result = dataset(layout, arrays)
        if path is not None:
            files.write_file(path, manifest, layout, arrays)
    report_failures(result)
    return result


def _checked_outputs(model: Model, outputs: Any) -> tuple[str, ...]:
    if outputs is None:
        return model.structure.compartments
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


def _check_size(layout: Layout) -> None:
    remedy = 'Stream it to disk with out="sweep.zarr", or --out sweep.zarr on the command line'
    if layout.series:
        remedy += ", or ask for summaries such as peak(x) in place of whole trajectories"
    labelling = 9 * layout.runs
    check_memory(layout.nbytes() + labelling, f"a sweep of {layout.runs:,} runs", f"{remedy}.")


def _chunk_rows(layout: Layout) -> int:
    """Few enough samples to hold several chunks, share them out, and lose little if killed."""
    fitting = _CHUNK_BYTES * layout.runs // layout.nbytes()
    rows = min(_CHUNK_SAMPLES, fitting, layout.runs // _LEAST_CHUNKS)
    return max(rows // ALIGNMENT, 1) * ALIGNMENT


def _named(results: Any) -> Arrays:
    found = {output_name(k): v for k, v in (results.series | results.scalars).items()}
    return found | {STATUS: results.status}


def _solved(
    engines: list[Engine], chunks: Iterator[Chunk], client: Any, advance: Any
) -> Iterator[tuple[Chunk, Arrays]]:
    if client is None:
        for chunk in chunks:
            yield chunk, _named(engines[chunk.scenario].run(chunk.values, advance))
        return
    for chunk, results in run_on(client, engines, chunks):
        yield chunk, _named(results)
        if advance:
            advance(len(chunk.values))


def _in_memory(
    design: Design, engines: list[Engine], layout: Layout, client: Any, progress: Any
) -> Arrays:
    values = design.whole()
    arrays = dict(zip(layout.varied, values.T, strict=True))
    with connected(client) as cluster, reporting(progress, layout.runs) as advance:
        if cluster is None and not layout.scenarios:
            return arrays | dict(_named(engines[0].run(values, advance)))
        for name, dtype in layout.dtypes().items():
            if name not in arrays:
                arrays[name] = np.empty(tuple(layout.dims(name).values()), dtype)
        rows = _chunk_rows(layout)
        starts = range(0, len(values), rows)
        chunks = (
            Chunk(k, at, values[at : at + rows]) for at in starts for k in range(len(engines))
        )
        for chunk, results in _solved(engines, chunks, cluster, advance):
            for name, array in results.items():
                arrays[name][layout.index(chunk.scenario, chunk.start, len(chunk.values))] = array
    return arrays


def _streamed(
    design: Design,
    engines: list[Engine],
    layout: Layout,
    path: Path,
    manifest: dict[str, Any],
    client: Any,
    progress: Any,
) -> "xr.Dataset":
    rows = _chunk_rows(layout)
    largest = layout.nbytes() // layout.runs * min(rows, layout.size)
    check_memory(2 * largest, "one chunk of this sweep", "Save fewer times or outputs.")
    with connected(client) as cluster:
        store = zarr_store.Writer(path, manifest, layout, rows)
        if store.done < layout.runs:
            chunks = (
                Chunk(k, start, values)
                for start, values in design.chunks(store.rows)
                for k in range(len(engines))
                if not store.finished[k, start // store.rows]
            )
            with reporting(progress, layout.runs, store.done) as advance:
                for chunk, results in _solved(engines, chunks, cluster, advance):
                    store.write(chunk, results)
    return dataset(*zarr_store.read(path))
