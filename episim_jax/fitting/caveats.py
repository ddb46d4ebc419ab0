"""The reasons to doubt a fit, each in a sentence with its remedy."""

from collections.abc import Iterator

import numpy as np
import scipy

from episim_jax.fitting.observations.batches import looks_batched
from episim_jax.fitting.observations.time_axis import spoken
from episim_jax.fitting.search.objective import Objective, Point
from episim_jax.fitting.uncertainty.information import Information

NOT_CONVERGED = (
    "the fit has not converged, so these are not the best values. Fit again from the fitted "
    "model, allow more iterations or starts, or free fewer values. If runs fail near these "
    'values, bound them or use the solver "rodas5p".'
)


def caveats(objective: Objective, point: Point, information: Information) -> list[str]:
    """The warnings about the values, the data and the residuals, in that order."""
    values = _about_values(objective, point, information)
    return [*values, *about_data(objective, point), *_about_series(objective, point)]


def about_data(objective: Objective, point: Point) -> Iterator[str]:
    """What was remarked on reading the data, and any sign that they were reported in batches."""
    data = objective.data
    yield from data.notes
    for column in () if data.batched else data.period_counts:
        values, usable = data.values[column], data.usable[column]
        rows = np.flatnonzero(usable & (values > 0))
        spans = np.diff(data.times[rows]) / data.lengths[rows[1:]]
        # A row that was given no weight is a report all the same, and no gap.
        spans[np.diff(np.cumsum(np.abs(values) > 0)[rows]) > 1] = 1
        y, mu, zeros = values[rows[1:]], point.series[column, rows[1:]], (values == 0).any()
        if looks_batched(y, mu, spans, zeros):
            yield (
                f'"{list(data.observe)[column]}" seems to be reported in batches: a count after '
                f"zeros or gaps, as at {spoken(data.stamps[rows[1:][spans >= 1.5][0]])}, makes up "
                "for them. Taking each row as it stands biases the fit. Give --batched "
                "(batched=True)."
            )


def _about_values(objective: Objective, point: Point, information: Information) -> Iterator[str]:
    unknowns = objective.unknowns
    labels, x = unknowns.labels, unknowns.values(point.z)
    for group in information.confounded:
        *others, last = (f'"{labels[k]}"' for k in group)
        yield (
            f"{', '.join(others)} and {last} cannot be told apart by these data: a change in one "
            "is made up for by the rest, so only their combination is known. Fix one from other "
            "knowledge, or add data."
        )
    confounded = {k for group in information.confounded for k in group}
    for k, label in enumerate(labels):
        if information.no_effect[k]:
            yield (
                f'"{label}" has no effect on the observed series near {x[k]:.4g}, so it was not '
                "estimated. Fix it, start it elsewhere, or observe something that it moves."
            )
        elif x[k] in (unknowns.low[k], unknowns.high[k]):
            side = "lower" if x[k] == unknowns.low[k] else "upper"
            orders = objective.predictor.model.structure.orders
            is_order = any(label in ("order", getattr(node, "name", "")) for _, node in orders)
            ordinary = is_order and x[k] == 1
            meaning = "These data do not call for a fractional order. " if ordinary else ""
            yield (
                f'"{label}" is on its {side} bound of {x[k]:g}. {meaning}Its standard error is '
                "only a rough guide there: use its profile interval."
            )
        elif k not in confounded and unknowns.low[k] >= 0 and information.stderr[k] > x[k]:
            yield (
                f'the data say little about "{label}": its standard error exceeds its value. '
                "Use its profile interval."
            )


def _about_series(objective: Objective, point: Point) -> Iterator[str]:
    likelihood, data = objective.likelihood, objective.data
    residuals = likelihood.residuals(objective.y, point.mu, point.spread)
    for column, (name, part) in enumerate(zip(data.observe, objective.columns, strict=True)):
        y, mu, rows = objective.y[part], point.mu[part], objective.cells[1][part]
        if likelihood.counts and np.abs(y - np.rint(y)).max() > 1e-6 and y.max() < 10:
            yield (
                f'"{name}" holds small numbers that are not whole, which a {likelihood.name} '
                'likelihood takes for counts. Give counts, or use "normal" or "lognormal".'
            )
        if event := objective.predictor.jumps.get(data.observe[name]):
            yield (
                f'"{name}" jumps at event "{event}", so the likelihood jumps as the time of that '
                "event passes a row. Standard errors do not allow for it: use profile intervals."
            )
        counts_up = "cumulative" in data.observe[name]
        if counts_up and data.times[rows[0]] == 0 and mu[0] < 1e-9 * y[0] and y[0] > 0.01 * y.max():
            yield (
                f"{data.place(column, rows[0])} is {y[0]:.10g}, but a cumulative count is 0 at "
                f'time 0. Add what came before, as in "{y[0]:.10g} + {data.observe[name]}", or '
                "give an earlier origin."
            )
            continue
        if (unreached := np.flatnonzero((mu <= objective.floor[column]) & (y > 0))).size:
            yield (
                f"{data.place(column, rows[unreached[0]])} is {y[unreached[0]]:g}, where the model "
                "gives 0 and so rules it out. That distorts the likelihood and the spread. Move "
                "the origin earlier, free an initial value, or leave the row out."
            )
            continue
        if np.abs(y - mu).max() < 1e-4 * np.abs(y).max():
            continue
        correlation = _autocorrelation(residuals[part])
        if correlation and len(y) > 3 and np.mean((y - mu) ** 2) > y.var() > 0:
            yield (
                f'the model fits "{name}" worse than a flat line does. Check what is observed, its '
                "units, the origin and the initial values."
            )
        elif correlation:
            totals = " Fit new counts rather than totals." * counts_up
            yield (
                f'the residuals of "{name}" run in streaks (correlation {correlation:.2f} between '
                f"neighbours), so standard errors, intervals and bands are too narrow.{totals}"
            )
        freedom = max(len(y) * (1 - len(point.z) / len(objective.y)), 1.0)
        scatter, fixed_noise = residuals[part] @ residuals[part], not likelihood.spread_name
        if fixed_noise and scatter > 2 * freedom and scipy.special.chdtrc(freedom, scatter) < 1e-3:
            yield (
                f'"{name}" scatters {scatter / freedom:.3g} times as much as Poisson counts do, so '
                'standard errors are too small. Use the likelihood "negative-binomial".'
            )


def _autocorrelation(residuals: np.ndarray) -> float:
    """The correlation of neighbouring residuals, or 0 where it is slight or could be chance."""
    correlation = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals))
    return correlation if correlation > max(0.4, 3 / np.sqrt(len(residuals))) else 0.0
