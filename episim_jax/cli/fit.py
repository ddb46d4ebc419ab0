"""`episim fit`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episim_jax.cli import data_options as flags
from episim_jax.cli import options
from episim_jax.cli.output import note, print_json
from episim_jax.support.dates import iso_text
from episim_jax.support.errors import EpisimError, ModelError
from episim_jax.support.tables import print_table

if TYPE_CHECKING:
    from episim_jax.fitting.result import Fit


# The flags that are arguments of `fit` just as they stand.
_PASSED_ON = (
    *("likelihood", "starts", "origin", "spread", "holdout", "optimizer", "iterations", "seed"),
    *("batched", "solver", "step", "rtol", "atol"),
)


def _option(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text)


def command(
    source: options.ModelName,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="A CSV, TSV or xlsx file. Default: the model's data."
        ),
    ] = None,
    observe: Annotated[
        list[str] | None, _option("COLUMN=EXPRESSION", "What a column measures. Repeatable.")
    ] = None,
    free: Annotated[list[str] | None, _option("A,B", "The values to estimate.")] = None,
    likelihood: Annotated[
        str | None, _option("NAME", "normal, or e.g. lognormal, poisson, negative-binomial.")
    ] = None,
    starts: Annotated[int | None, _option("N", "How many searches to run. Default: 16.")] = None,
    origin: Annotated[
        str | None, _option("TIME", "The date or number of time 0. Default: the first row.")
    ] = None,
    bounds: Annotated[
        list[str] | None, _option("NAME=LOW:HIGH", "Limits of a free value. Repeatable.")
    ] = None,
    weights: Annotated[
        list[str] | None, _option("COLUMN=WEIGHT", "A number, or a column of them. Repeatable.")
    ] = None,
    spread: Annotated[
        str | None, _option("KIND", "separate (the default) noise for each column, or shared.")
    ] = None,
    holdout: Annotated[
        int | None, _option("ROWS", "Keep the last rows from the fit, and score it on them.")
    ] = None,
    batched: Annotated[
        bool | None,
        typer.Option("--batched", help="A count after zeros or gaps covers them too."),
    ] = None,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Add 95% profile intervals, for R0 too.")
    ] = False,
    forecast: Annotated[
        float | None,
        typer.Option(metavar="DAYS", min=0, help="Forecast past the last row, with 95% bands."),
    ] = None,
    optimizer: Annotated[str | None, _option("NAME", "auto (the default), lm or lbfgs.")] = None,
    iterations: Annotated[int | None, _option("N", "The most steps of one search.")] = None,
    seed: Annotated[int | None, _option("N", "Fixes the further starts and the bands.")] = None,
    columns: flags.Columns = None,
    time: flags.Time = None,
    where: flags.Where = None,
    start: flags.Start = None,
    end: flags.End = None,
    sheet: flags.Sheet = None,
    date_order: flags.DateOrder = None,
    decimal: flags.Decimal = None,
    encoding: flags.Encoding = None,
    repeats: flags.Repeats = None,
    weeks: flags.Weeks = None,
    dated: flags.Dated = None,
    missing: flags.Missing = None,
    zero: flags.Zero = None,
    scenario: options.Scenario = None,
    changes: options.Changes = None,
    infected: options.Infected = None,
    solver: options.Solver = None,
    step: options.Step = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the fitted model to this TOML file.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Fit a model to case data. The model's [fit] table gives defaults for the flags."""
    arguments = locals().copy()
    from episim_jax.fitting.fit import fit
    from episim_jax.fitting.saving import check_destination

    model = options.chosen_model(source, scenario, changes, infected)
    if out is not None:
        check_destination(out)
    # A column with no expression measures what [fit] says, or else what it is named after.
    stored = model.structure.settings("fit").get("observe")
    observed = {
        name: stored.get(name, name) if isinstance(stored, dict) else name for name in columns or ()
    }
    observed |= options.pairs(observe, "--observe", "COLUMN=EXPRESSION")
    result = fit(
        model,
        file,
        observed or None,
        options.names(",".join(free)) if free else None,
        bounds=_bounds(bounds),
        weights=options.pairs(weights, "--weights", "COLUMN=WEIGHT"),
        **{name: arguments[name] for name in _PASSED_ON},
        **flags.reading(arguments),
    )
    content = _content(result, intervals, forecast)
    if as_json:
        print_json(content)
    else:
        _print(result, content)
    # That a fit has not converged was said as it ended.
    for warning in content["warnings"][not result.converged :]:
        note(f"warning: {warning}")
    if out is not None:
        result.save(out)
        note(f"Wrote {out}")


def _bounds(items: list[str] | None) -> dict[str, list[str | None]]:
    found = {}
    for name, text in options.pairs(items, "--bounds", "NAME=LOW:HIGH").items():
        if text.count(":") != 1:
            raise ModelError(f'--bounds takes NAME=LOW:HIGH, not "{name}={text}".')
        ends = (end.strip() for end in text.split(":"))
        found[name] = [None if end.lstrip("+-") in ("", "inf") else end for end in ends]
    return found


def _content(result: "Fit", intervals: bool, days: float | None) -> dict[str, Any]:
    warnings, r0 = list(result.warnings), None
    try:
        r0 = result.r0
    except EpisimError as error:
        warnings.append(f"the fitted model has no R0: {error}")
    content: dict[str, Any] = {
        "estimates": result.estimates,
        "stderr": result.stderr,
        "spread": result.spread,
        "metrics": result.metrics,
        "r0": r0,
        "converged": result.converged,
        "warnings": warnings,
    }
    if intervals:
        names = [*result.estimates, *([] if r0 is None else ["r0"])]
        content["intervals"] = {name: result.interval(name) for name in names}
    if result.holdout:
        content["holdout"] = result.score()
    if days is not None:
        ahead = result.forecast(days).iloc[len(result.times) - result.holdout :]
        times = list(map(iso_text, ahead.index)) if ahead.index.dtype.kind == "M" else ahead.index
        series = {name: ahead[name].to_dict("list") for name in result.observe}
        content["forecast"] = {"time": times, "series": series}
    return content


def _print(result: "Fit", content: dict[str, Any]) -> None:
    intervals, metrics = content.get("intervals", {}), result.metrics
    rows: list[tuple[object, ...]] = [(k, v, result.stderr[k]) for k, v in result.estimates.items()]
    rows = [(*row, *intervals.get(row[0], ())) for row in rows]
    if content["r0"] is not None:
        rows.append(("R0", content["r0"], None, *intervals.get("r0", ())))
    columns = ("name", "estimate", "standard error", *(["95% from", "to"] if intervals else []))
    title = f"{result.model.name}: {result.likelihood} fit to {metrics['points']} points"
    print_table(columns, rows, title)

    noise = result._objective.likelihood.spread_name
    misses = ((result.observed - result.fitted).where(result.residuals.notna()) ** 2).mean() ** 0.5
    print_table(
        ("column", "set against", "RMSE", *([f"noise: {noise}"] if result.spread else [])),
        (
            (name, text, misses[name], *([result.spread[name]] if result.spread else []))
            for name, text in result.observe.items()
        ),
    )
    keys = ("rmse", "mae", "mse", "mre", "mape", "nll", "aic", "bic")
    print_table([key.upper() for key in keys], [[metrics[key] for key in keys]])
    if scores := content.get("holdout"):
        title = f"On the {scores['points']} points held out"
        row = [scores[key] for key in ("rmse", "mae", "mape", "crps", "coverage")]
        print_table(("RMSE", "MAE", "MAPE", "CRPS", "share in the 95% band"), [row], title)
    for name, parts in content.get("forecast", {}).get("series", {}).items():
        columns = ("time", "forecast", "95% from", "to", "with noise, from", "to")
        ahead = zip(content["forecast"]["time"], *parts.values(), strict=True)
        print_table(columns, ahead, f"Forecast of {name}")
