"""`episim simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from episim_jax.cli import options
from episim_jax.cli.output import note, print_json
from episim_jax.support.tables import print_table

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
    if as_json:
        content = {"time": times, "series": dict(zip(model.compartments, ys.T, strict=True))}
        print_json(content | {"dates": stamps or None, "error": run.error})
        return
    stride = next(s for s in _STRIDES if len(times) / s <= _ROWS_SHOWN)
    shown = dict.fromkeys([*range(0, len(times), stride), len(times) - 1])
    columns = (model.structure.time_unit, *(["date"] if stamps else []), *model.compartments)
    print_table(columns, ((times[k], *stamps[k : k + 1], *ys[k]) for k in shown), model.name)
    if run.error is not None:
        note(f"Estimated relative error {float(run.error):.1e}, in {int(run.steps):,} steps.")
    if stride > 1 and out is None:
        note(f"Showing {len(shown)} of {len(times):,} rows. --out and --json give them all.")
