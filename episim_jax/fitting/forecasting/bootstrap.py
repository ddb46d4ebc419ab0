"""Draws behind the bands, from refits to data simulated at the best fit (parametric bootstrap)."""

from typing import NamedTuple

import numpy as np

from episim_jax.fitting.observations.batches import summed
from episim_jax.fitting.observations.data import Observations
from episim_jax.fitting.search.objective import Objective, Point
from episim_jax.fitting.search.optimizers import along_walls
from episim_jax.support.errors import SolveError, warn
from episim_jax.support.threads import in_threads

_NOISE_DRAWS = 20


class Ensemble(NamedTuple):
    """Values that the data allow, [draw, free value], with their spreads, [draw, column]."""

    values: np.ndarray
    spreads: np.ndarray


class Paths(NamedTuple):
    """The series at the best fit, under each draw, and with noise added to those."""

    fitted: np.ndarray
    curves: np.ndarray
    noisy: np.ndarray


def ensemble(
    objective: Objective, best: Point, unidentified: np.ndarray, draws: int, seed: int
) -> Ensemble:
    """Refits, which unlike normal draws keep within the bounds and follow a curved valley."""
    likelihood, box, count = objective.likelihood, objective.box, len(objective.y)
    freedom = count - len(best.z)
    firsts = [part.start for part in objective.columns]

    def refit(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray] | None:
        spread = best.spread.copy()
        for part in objective.groups if likelihood.spread_name else ():
            # The spread is itself uncertain, and its estimate is too small by the values fitted.
            points = part.stop - part.start
            excess = points / random.chisquare(max(points * freedom / count, 1.0))
            spread[part] *= 1 / excess if likelihood.counts else np.sqrt(excess)
        scatter = spread if likelihood.counts else spread / np.sqrt(objective.weights)
        other = objective.replace(y=likelihood.draw(random, best.mu, scatter))
        with np.errstate(all="ignore"):
            start = other.assess(best.z, best.series, best.jacobian, best.steps)
        if unidentified.any():
            # Nothing would move a refit along a flat valley, so each starts elsewhere on it.
            start = other(np.clip(best.z + unidentified * random.normal(0, 0.5, len(best.z)), *box))
        point = along_walls(other, start, box, 40, 1e-2, objective.predictor.walled)
        solved = np.isfinite(point.loss)
        return (objective.unknowns.values(point.z), spread[firsts]) if solved else None

    found = [pair for pair in in_threads(refit, np.random.default_rng(seed).spawn(draws)) if pair]
    if len(found) < max(draws / 2, 1):
        raise SolveError("most refits failed, so there are no bands. Bound the free values.")
    return Ensemble(*map(np.array, zip(*found, strict=True)))


def series_at(objective: Objective, values: np.ndarray, data: Observations) -> np.ndarray:
    """[draw, column, row] for each row of `values`; NaN where a count would begin before 0.

    The rows go in pieces that fit the program which the fit compiled.
    """
    predictor, times, size = objective.predictor, data.times, len(objective.grid.ts)
    longer = max(times.max() / objective.grid.ts[-1], 1.0) if objective.grid.ts[-1] else 1.0
    predictor = predictor.with_options(budget=min(predictor.options.budget * longer, 1e6))
    width = (size - 1) // len(objective.grid.rows)
    numbers = np.array_split(np.arange(len(times)), -(-len(times) // width))
    pieces = [data.rows(slice(part[0], part[-1] + 1)) for part in numbers]
    grids = [predictor.grid(piece.times, piece.spans, size) for piece in pieces]
    predictor = predictor.with_step_for(values[0], max(grids, key=lambda grid: grid.ts[-1]))

    def run(x: np.ndarray) -> np.ndarray:
        parts = zip(numbers, grids, strict=True)
        return np.hstack([predictor.series(x, grid)[:, : len(part)] for part, grid in parts])

    series = summed(np.array(in_threads(run, values)), data.covered)
    if np.isnan(series[0][data.defined]).any():
        predictor.explain(values[0], grids[-1])
    return np.where(data.defined, series, np.nan)


def paths(
    objective: Objective, best: Point, draws: Ensemble, data: Observations, seed: int
) -> Paths:
    """What the model might give at these rows, and what might be observed."""
    likelihood = objective.likelihood
    values = np.vstack([objective.unknowns.values(best.z), draws.values])
    series = series_at(objective, values, data)
    fitted, curves = series[0], series[1:]
    solved = (np.isfinite(curves) | np.isnan(fitted)).all(axis=(1, 2))
    if not solved.any():
        raise SolveError("every draw fails before the last of these times. Forecast less far.")
    if not solved.all():
        warn(f"{(~solved).sum()} of {len(solved)} draws failed, and the bands leave them out.")
    curves, spreads = curves[solved], draws.spreads[solved, :, None]
    mu = np.maximum(np.nan_to_num(curves), objective.floor[:, None])
    random = np.random.default_rng([seed, 1])
    repeats = max(1, min(_NOISE_DRAWS, 20_000_000 // mu.size))
    noisy = np.concatenate([likelihood.draw(random, mu, spreads) for _ in range(repeats)])
    return Paths(fitted, curves, np.where(np.isnan(fitted), np.nan, noisy))
