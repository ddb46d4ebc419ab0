"""`episim simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from episim_jax.cli import options
from episim_jax.cli.output import note, print_json
from episim_jax.support.errors import listed
from episim_jax.support.tables import cell, print_table

_ROWS_SHOWN = 31
_STRIDES = [digit * 10**power for power in range(9) for digit in (1, 2, 5)]


def command(
    source: options.ModelName,
    scenario: options.Scenario = None,
    changes: options.Changes = None,
    infected: options.Infected = None,
    days: options.Days = None,
    every: options.Every = 1.0,
    solver: options.Solver = None,
    step: options.Step = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    out: Annotated[Path | None, typer.Option(help="Write every row to this CSV file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the run: PNG, SVG or PDF.")] = None,
    as_json: options.Json = False,
) -> None:
    """Run a model and print its trajectory."""
    import numpy as np

    from episim_jax.solvers.simulate import simulate
    from episim_jax.solvers.times import dates_of, regular_times

    model = options.chosen_model(source, scenario, changes, infected)
    times = regular_times(model.structure, days, every)
    run = simulate(model, times, solver=solver, step=step, rtol=rtol, atol=atol)
    ys, dates = np.asarray(run.ys), dates_of(model.structure, times)
    stamps = [] if dates is None else np.datetime_as_string(dates, unit="auto").tolist()
    if out is not None:
        from episim_jax.support.csv_out import write_csv

        write_csv(run.to_pandas(), out)
        note(f"Wrote {out}")
    if plot is not None:
        from episim_jax.reports.figures import save_figure
        from episim_jax.reports.plot import trajectories

        save_figure(trajectories(run), plot)
        note(f"Wrote {plot}")
    structure, series = model.structure, dict(zip(model.compartments, ys.T, strict=True))
    for name, stages in structure.stages:
        summed = np.sum([ys[:, structure.span_of[stage]] for stage in stages], axis=0)
        series |= zip(structure.labels_of(name), summed.T, strict=True)
    events = {name: np.asarray(fired) for name, fired in run.events.items()}
    if as_json:
        content = {"time": times, "series": series, "dates": stamps or None}
        print_json(content | {"error": run.error, "events": events})
        return
    stride = next(s for s in _STRIDES if len(times) / s <= _ROWS_SHOWN)
    shown = dict.fromkeys([*range(0, len(times), stride), len(times) - 1])
    labels = [
        x for name in structure.unstaged(structure.compartments) for x in structure.labels_of(name)
    ]
    columns = (structure.time_unit, *(["date"] if stamps else []), *labels)
    rows = ((times[k], *stamps[k : k + 1], *(series[x][k] for x in labels)) for k in shown)
    print_table(columns, rows, model.name)
    if events:
        firings = [(name, listed(map(cell, fired), 8) or "never") for name, fired in events.items()]
        print_table(("event", f"fired at ({structure.time_unit})"), firings)
    if run.error is not None:
        note(f"Estimated relative error {float(run.error):.1e}, in {int(run.steps):,} steps.")
    if stride > 1 and out is None:
        note(f"Showing {len(shown)} of {len(times):,} rows. --out and --json give them all.")
