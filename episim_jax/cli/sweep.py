"""`episim sweep`."""

import contextlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from episim_jax.cli import options
from episim_jax.cli.output import note, print_json
from episim_jax.expressions.labels import name_of
from episim_jax.support.errors import ModelError, SolveError, listed
from episim_jax.support.tables import cell, print_table

if TYPE_CHECKING:
    import xarray as xr

    from episim_jax.sweeps.statistics.summary import Summary
    from episim_jax.sweeps.study import Study

_PARAMETERS_SHOWN = 4
_TIMES_SHOWN = 11
_SAMPLES_SHOWN = 25
_SIGNIFICANT = 0.01
_CONSTANT = "none: it does not vary"

Vary = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=LOW:HIGH",
        help="A range; add :log, or :POINTS for a grid. Or NAME=20%, NAME=0.1,0.2,0.5, or a bare "
        "20% for all other parameters. Repeatable. Default: 20%.",
    ),
]
Output = Annotated[
    list[str] | None,
    typer.Option(metavar="EXPRESSION", help='Such as r0, "peak(I)", or I over time. Repeatable.'),
]
Kind = Annotated[
    str | None,
    typer.Option(
        metavar="KIND",
        help="lhs, sobol, random, grid, saltelli (for Sobol indices), or a CSV file of samples.",
    ),
]


def command(
    source: options.ModelName,
    scenario: options.Scenario = None,
    changes: options.Changes = None,
    infected: options.Infected = None,
    vary: Vary = None,
    samples: Annotated[int | None, typer.Option(help="Parameter sets. Default: 1024.")] = None,
    design: Kind = None,
    seed: Annotated[int | None, typer.Option(help="Fixes the samples. Default: 0.")] = None,
    scenarios: Annotated[
        str | None, typer.Option(metavar="A,B", help="Scenarios to run side by side, or all.")
    ] = None,
    output: Output = None,
    days: options.Days = None,
    every: Annotated[float | None, typer.Option(help="Time between saved states.")] = None,
    solver: options.Solver = None,
    step: options.Step = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    dtype: Annotated[str | None, typer.Option(help="float64 (the default) or float32.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Write every sample: .csv, .nc, or .zarr, which streams and resumes."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler to run on, or local.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Run a model for many parameter sets, and say which parameters matter."""
    flags = dict(locals())
    from episim_jax.sweeps.failures import failure_counts
    from episim_jax.sweeps.statistics.selection import by_stratum
    from episim_jax.sweeps.statistics.summary import summarise
    from episim_jax.sweeps.study import KEYS, plan

    if scenario and scenarios:
        raise ModelError("give --scenario to run one scenario, or --scenarios to compare several.")
    flags["vary"] = vary or None
    flags["scenarios"] = options.names(scenarios) or None
    flags["output"] = [text for item in output or () for text in options.names(item)] or None
    model = options.chosen_model(source, scenario, changes, infected)
    study = plan(model, Path(source).parent, **{key: flags[key] for key in KEYS})
    _check_changes_hold(study, options.pairs(changes, "--set"))
    if study.scheduler is None:
        study.compile_ahead()
    with _notices_shown():
        result = by_stratum(study.run(out=study.out, client=study.scheduler, progress=True))
    if study.out is not None:
        note(f"The sweep is in {study.out}")
    if not result["ok"].any() and "undefined output" not in failure_counts(result):
        raise SolveError("every sample failed, so there is nothing to summarise.")
    summary = summarise(result)
    if not result["ok"].any() and all(_is_empty(row) for row in summary["outputs"]):
        raise SolveError("no output has a value in any sample, so there is nothing to summarise.")
    if as_json:
        print_json(_settings(study, result) | summary)
    else:
        _print_heading(study, summary, scenario)
        _print_results(study, result, summary)
    _note_gaps(summary, bool(output) or "output" in model.structure.settings("sweep"))


@contextlib.contextmanager
def _notices_shown() -> Iterator[None]:
    """Print the logger's notices on standard error, however logging is set up."""
    logger = logging.getLogger("episim_jax")
    logger.addHandler(handler := logging.StreamHandler())
    try:
        yield
    finally:
        logger.removeHandler(handler)


def _is_empty(row: "Summary") -> bool:
    return bool(np.isnan(row["quantiles"]["0.5"]).all())


def _check_changes_hold(study: "Study", changes: dict[str, str]) -> None:
    """A scenario is applied after --set, and would undo it in silence."""
    for name in study.design.scenarios:
        entries = study.model.structure.settings("scenarios").get(name, {})
        if both := [label for label in changes if name_of(label) in entries]:
            raise ModelError(
                f'--set gives {listed(both)}, which the scenario "{name}" sets too. Leave one out.'
            )


def _settings(study: "Study", result: "xr.Dataset") -> dict[str, object]:
    design = study.design
    spans = [(span.low, span.high) for span in design.ranges]
    if design.table is not None:
        spans = [(column.min(), column.max()) for column in design.table.T]
    return {
        "model": study.model.name,
        "design": design.kind,
        "seed": design.seed,
        "varied": dict(zip(result.attrs["varied"], spans, strict=True)),
        "held": study.held,
        "solver": json.loads(result.attrs["solver"]),
        "time": result["time"].values if "time" in result.dims else None,
    }


def _print_heading(study: "Study", summary: "Summary", scenario: str | None) -> None:
    from episim_jax.sweeps.designs.design import TITLES

    design, unit = study.design, study.model.structure.time_unit
    print(study.model.name + (f", scenario {scenario}" if scenario else ""))
    seed = "" if design.seed is None else f", seed {design.seed}"
    print(
        f"{summary['samples']:,} run{'s' * (summary['samples'] > 1)} to {unit} {study.times[-1]:g} "
        f"({TITLES[design.kind]}{seed}); {summary['failed']:,} failed"
        + "".join(f", {count:,} as {why}" for why, count in summary["failures"].items())
    )
    if study.spread:
        print(f"Parameters vary by up to {study.spread} either way, within their bounds")
    spans = dict(zip(design.labels, design.ranges, strict=False))
    shown = [f"{k} {cell(s.low)} to {cell(s.high)}" for k, s in spans.items()]
    if design.labels:
        print(f"Varied: {listed(shown if 0 < len(shown) <= 4 else design.labels)}")
    if study.held:
        print(f"Held fixed: {listed(f'{name} ({why})' for name, why in study.held.items())}")
    print()


def _print_results(study: "Study", result: "xr.Dataset", summary: "Summary") -> None:
    rows = [row for row in summary["outputs"] if "time" not in result[row["output"]].dims]
    few = result["ok"].size <= _SAMPLES_SHOWN and study.design.kind in ("grid", "given")
    if rows and (few or not study.design.labels):
        _print_samples(result, list(dict.fromkeys(row["output"] for row in rows)))
    elif rows:
        cells = [(_title(row), *map(_rounded, row["quantiles"].values())) for row in rows]
        print_table(("output", *_shares(rows[0])), cells, "Spread over the samples")
    for row in summary["outputs"]:
        if row not in rows:
            _print_series(row, result["time"].values.tolist(), study.model.structure.time_unit)
    if not few and (ranked := [row for row in rows if row["sensitivity"] or row["constant"]]):
        (_print_sobol if study.design.kind == "saltelli" else _print_correlations)(ranked)
        if summary["sensitivity_samples"] < study.design.size:
            note(f"The sensitivities come from {summary['sensitivity_samples']:,} of the samples.")


def _note_gaps(summary: "Summary", were_asked_for: bool) -> None:
    """Tell of outputs that lack values, or that have no sensitivities."""
    failed = summary["failed"] - summary["failures"].get("undefined output", 0)
    for row in summary["outputs"]:
        if row["constant"] and were_asked_for:
            note(f"{_title(row)} does not vary beyond the solver's error, so it has no indices.")
        if row["left_out"] > failed:
            never = " It is NaN where the run ends above the level; try more --days."
            note(
                f"{_title(row)} is NaN in {row['left_out']:,} samples, which are left out."
                + never * ("time_below" in row["output"])
                + " It is NaN where the event never fires." * ("event_time" in row["output"])
            )


def _title(row: "Summary") -> str:
    return row["output"] if row["scenario"] is None else f"{row['output']}, {row['scenario']}"


def _shares(row: "Summary") -> list[str]:
    return ["median" if q == "0.5" else f"{100 * float(q):g}%" for q in row["quantiles"]]


def _rounded(value: float) -> float:
    return float(f"{value:.0f}" if abs(value) >= 1000 else f"{value:.4g}")


def _print_samples(result: "xr.Dataset", outputs: list[str]) -> None:
    table = result[outputs].to_dataframe().reset_index()
    columns = [*(["scenario"] * ("scenario" in result.dims)), *result.attrs["varied"], *outputs]
    print_table(columns, table[columns].itertuples(index=False))


def _print_series(row: "Summary", times: list[float], unit: str) -> None:
    shown = {round(k * (len(times) - 1) / (_TIMES_SHOWN - 1)) for k in range(_TIMES_SHOWN)}
    cells = [
        (times[k], *(_rounded(q[k]) for q in row["quantiles"].values())) for k in sorted(shown)
    ]
    print_table((unit, *_shares(row)), cells, _title(row))


def _print_correlations(rows: list["Summary"]) -> None:
    cells = []
    for row in rows:
        found = [
            (k, v["prcc"]) for k, v in row["sensitivity"].items() if v["p_value"] < _SIGNIFICANT
        ]
        leading = [f"{name} {value:+.2f}" for name, value in found[:_PARAMETERS_SHOWN]]
        otherwise = _CONSTANT if row["constant"] else "none stands out from chance"
        cells.append((_title(row), ", ".join(leading) or otherwise))
    heading = f"partial rank correlation, where p < {_SIGNIFICANT}"
    print_table(("output", heading), cells, "Parameters that matter most")


def _print_sobol(rows: list["Summary"]) -> None:
    def share(index: dict[str, float], key: str) -> str:
        return f"{index[key]:z.3f} ± {index[f'{key}_high'] - index[key]:.3f}"

    cells = [
        ("" if k else _title(row), name, share(index, "first"), share(index, "total"))
        for row in rows
        for k, (name, index) in enumerate(list(row["sensitivity"].items())[:_PARAMETERS_SHOWN])
    ]
    cells += [(_title(row), _CONSTANT, "", "") for row in rows if row["constant"]]
    title = "Shares of the variance (Sobol indices, with 95% intervals)"
    print_table(("output", "parameter", "alone", "in total"), cells, title)
