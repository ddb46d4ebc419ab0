"""The sections that run a model many times: scenarios, the sweep and the fit."""

import contextlib
import warnings
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from episim_jax.analysis.reproduction.numbers import r0
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.reports import plot
from episim_jax.reports.content import Block, ReportTable, Text, picture
from episim_jax.reports.facts import Facts, attempted, run_through_events
from episim_jax.reports.findings.course import peak_size, peak_time
from episim_jax.reports.plot import style
from episim_jax.reports.plot.runs import output_unit, total_of
from episim_jax.reports.populations import hosts, infected_label, unit_of
from episim_jax.reports.wording import at_first, is_changing, moment, number, percent, sentence
from episim_jax.solvers.tolerances import default_rtol
from episim_jax.support.errors import EpisimError, ModelError, SolveError, listed
from episim_jax.sweeps.statistics.summary import summarise
from episim_jax.sweeps.study import Study, infectious_total, plan, total_text

if TYPE_CHECKING:
    import xarray as xr

_SWEEP_TIMES = 150
_MOST_SERIES_FITTED = 6
_SIGNIFICANT = 0.01


def scenarios(facts: Facts) -> Iterator[Block]:
    """The model's scenarios side by side."""
    structure = facts.model.structure
    if len(facts.cases) < 2:
        raise ModelError("the model file has no [scenarios], so there is nothing to compare.")
    followed = hosts(structure).infected or [_most_changed(facts)]
    runs, rows = {}, []
    for name, model in facts.cases.items():
        course: list[object] = [None] * 3
        try:
            runs[name] = run_through_events(model, facts.times)
        except SolveError as error:
            yield Text(f'The scenario "{name}" cannot be run. {sentence(error)}', "warning")
        else:
            curve = total_of(runs[name], followed)
            when = peak_time(runs[name], curve)
            course = [
                peak_size(curve),
                moment(structure, when) if structure.start else when,
                curve[-1],
            ]
        value = attempted(partial(_r0_of, model, facts.period))
        changes = _differences(facts.cases["baseline"], model) if name != "baseline" else ""
        rows.append((name, changes, value, *course))
    what = infected_label(structure, "everyone infected") if structure.infected else followed[0]
    columns = ("Scenario", "Changes", "R₀", "Peak", "Peak time", "At the end")
    unit = unit_of(structure, followed)
    caption = f"R₀ and the course of {what}" + f" ({unit})" * bool(unit) + "."
    if any(is_changing(case.structure) for case in facts.cases.values()):
        caption += " R₀ is over a whole period where the rates have one, and else that of time 0."
    yield ReportTable("scenarios", caption, columns, rows)
    if runs:
        output = None if structure.infected else followed[0]
        caption = f"The course of {what} under each scenario."
        yield picture("scenarios", caption, lambda ax: plot.scenarios(runs, output, ax=ax))


def _r0_of(model: Model, period: float | None) -> float:
    return float(r0(model, period=period or period_of(model)))


def _most_changed(facts: Facts) -> str:
    """Where none is marked as infected, the compartment that rises and falls the most."""
    run = facts.run()

    def bump(name: str) -> tuple[float, float]:
        curve = total_of(run, [name])
        return curve.max() - max(curve[0], curve[-1]), curve[-1] - curve[0]

    return max(run.model.structure.unstaged(run.model.structure.compartments), key=bump)


def _differences(base: Model, model: Model) -> str:
    def numbers(model: Model) -> dict[str, np.ndarray]:
        dynamics = Dynamics(model, np)
        starts = zip(
            model.structure.compartments, dynamics.split(dynamics.initial_state()), strict=True
        )
        found = {k: np.asarray(value) for k, value in model.parameters.items()}
        # Everyone starts in the first stage.
        for name, value in starts:
            found.setdefault(f"{model.structure.unstaged([name])[0]}(0)", np.asarray(value))
        orders = np.unique(dynamics.orders())
        is_named = bool(model.structure.needed(node for _, node in model.structure.orders))
        return found if is_named else found | {"order": orders.squeeze()}

    before = numbers(base)
    changes = [
        f"other values of {name}" if np.ndim(value) else f"{name}\u00a0=\u00a0{number(value)}"
        for name, value in numbers(model).items()
        if name not in before or not np.array_equal(value, before[name])
    ]
    if changes or model.structure != base.structure:
        return listed(changes, 6) or "other times or rules"
    return "none"


def prepare_sweep(facts: Facts) -> None:
    """Have the sweep compiled while the other sections are made. Its own section gives warnings."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(EpisimError):
        if infectious_total(facts.model):
            study, series = _study(facts)
            study.compile_ahead(series)


def _study(facts: Facts) -> tuple[Study, str]:
    """The report's sweep, and the series that it draws."""
    model, structure = facts.model, facts.model.structure
    if not facts.samples:
        raise ModelError("the sweep was left out, as no samples were asked for.")
    table, days = structure.settings("sweep"), float(facts.times[-1])
    # Three digits are shown, so the runs need not have eight.
    rtol = default_rtol("Caputo report" if structure.orders else "report")
    study = plan(
        model,
        samples=facts.samples,
        design="lhs",
        scenarios=[],
        days=days,
        every=days / _SWEEP_TIMES,
        rtol=None if {"rtol", "step"} & table.keys() else rtol,
    )
    return study, infectious_total(model) or total_text(structure, [_most_changed(facts)])


def sweep(facts: Facts) -> Iterator[Block]:
    """What uncertainty in the parameters does to the results."""
    structure = facts.model.structure
    study, series = _study(facts)
    result = study.run(series, progress=False)
    if not result["ok"].any():
        raise SolveError("every run of the sweep failed. episim sweep tells why.")
    scalars = [name for name in result.data_vars if "time" not in result[name].dims]
    summary = summarise(result[scalars])
    yield Text(_design(study, summary["failed"]) + _share_spreading(facts, result))
    rows = [
        (row["output"], *(row["quantiles"][q] for q in ("0.025", "0.5", "0.975")), _leading(row))
        for row in summary["outputs"]
    ]
    if rows:
        caption = "The spread of each output, and its strongest partial rank correlations (PRCC)."
        columns = ("Output", "2.5%", "Median", "97.5%", "Follows most closely")
        yield ReportTable("sweep", caption, columns, rows, digits=3)

    def draw_bands(ax: Axes) -> None:
        plot.bands(result, series, ax=ax).set_ylabel(
            style.with_unit(series, output_unit(structure, series))
        )

    yield picture("sweep", f"The range of {series} over the sweep.", draw_bands, 2.9)
    # Ranking every time would take longer than the sweep.
    sparse = result.isel(
        time=np.unique(np.round(np.linspace(0, 1, 60) ** 1.5 * _SWEEP_TIMES).astype(int))
    )
    caption = (
        f"How closely {series} follows each parameter over time. Chance explains the grey strip."
    )
    yield picture("prcc", caption, lambda ax: plot.prcc(sparse, series, ax=ax), 2.9)


def _design(study: Study, failed: int) -> str:
    design = study.design
    text = f"{design.size:,} parameter sets were drawn as a Latin hypercube (seed {design.seed}). "
    spans = zip(design.labels, design.ranges, strict=True)
    ranges = (f"{name} from {number(span.low)} to {number(span.high)}" for name, span in spans)
    if not study.model.structure.settings("sweep").get("vary"):
        text += (
            f"Each parameter varies by up to {study.spread} either way, within its bounds: a "
            "convention, which says nothing of how well it is known."
        )
    else:
        text += f"As the model file asks, they vary {listed(ranges, 8)}."
    if study.held:
        text += f" Held fixed: {listed((f'{k} ({why})' for k, why in study.held.items()), 8)}."
    if failed:
        text += f" {failed:,} runs failed and are left out."
    return text


def _share_spreading(facts: Facts, result: "xr.Dataset") -> str:
    name = next((name for name in ("r0", "R0") if name in result.data_vars), None)
    if name is None or "time" in result[name].dims or result[name].isnull().all():
        return ""
    if facts.cycle():
        return f" The output {name} is that of the rates at time 0, and not over the period."
    values = result[name].values
    share = float((values[~np.isnan(values)] > 1).mean())
    words = {0.0: "none", 1.0: "all"}.get(share) or percent(share)
    when = at_first(facts.model.structure)
    return f" R₀{when} is above 1 in {words} of the sets."


def _leading(row: dict[str, Any]) -> str:
    if row.get("constant") or row["quantiles"]["0.025"] == row["quantiles"]["0.975"]:
        return ""
    found = [(k, v["prcc"]) for k, v in row["sensitivity"].items() if v["p_value"] < _SIGNIFICANT]
    return ", ".join(f"{k}\u00a0" + f"{v:+.2f}".replace("-", "−") for k, v in found[:3])


def fit(facts: Facts) -> Iterator[Block]:
    """The fit that the model file asks for."""
    found = facts.fit()
    metrics = found.metrics
    pairs = listed(f'{text} to "{column}"' for column, text in found.observe.items())
    yield Text(
        f"The fit matches {pairs}, with a {found.likelihood} likelihood over {metrics['points']} "
        f"points. The root mean squared error is {number(metrics['rmse'])} and the AIC "
        f"{number(metrics['aic'], 5)}."
    )
    yield from (Text(sentence(warning), "warning") for warning in found.warnings)
    rows = [(name, value, found.stderr[name]) for name, value in found.estimates.items()]
    yield ReportTable(
        "estimates", "Estimates.", ("Name", "Estimate", "Standard error"), rows, digits=5
    )
    for k, column in enumerate(list(found.observe)[:_MOST_SERIES_FITTED], start=1):
        caption = f'The fit to "{column}", with its residuals in standard deviations of the noise.'
        yield picture(f"fit-{k}", caption, lambda ax, c=column: plot.fit(found, c, ax=ax), 4.0)  # type: ignore[misc]
    if len(found.observe) > _MOST_SERIES_FITTED:
        yield Text(f"Only the first {_MOST_SERIES_FITTED} series are drawn.", "omitted")
