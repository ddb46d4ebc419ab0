"""The search for the best fit, from the model's values and from others around them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

import numpy as np
import scipy

from episim_jax.fitting.observations.likelihoods import LogNormal
from episim_jax.fitting.search.objective import Objective, Point
from episim_jax.fitting.search.optimizers import (
    TOLERANCE,
    Descent,
    along_walls,
    descend_together,
    is_stationary,
    lbfgs,
    levenberg_marquardt,
    optax_descent,
)
from episim_jax.fitting.settings import FitSettings
from episim_jax.solvers.tolerances import default_rtol
from episim_jax.support import limits
from episim_jax.support.errors import SolveError
from episim_jax.support.threads import in_threads, workers

_ITERATIONS = 300
_OPTAX_ITERATIONS = 5_000
# Further starts only have to tell the valleys apart. The best of them is then polished.
_ROUGH_GAIN = 1e-3
_BATCH_VALUES = 2**18
# Further starts lie mostly within a factor of 10, and then of 1,000 if the fit is still poor.
_LOG_SCATTERS = (1.3, 3.9)


def search(objective: Objective, settings: FitSettings) -> tuple[Objective, Descent]:
    """The objective as the search tuned it, and the best of `settings.starts` descents."""
    objective, first, starts_stiff = _tuned(objective)
    objective, first = _scaled(objective, first)
    rough = _rough(objective, starts_stiff)
    descend = _method(objective, settings)
    best, centres = descend(first), [first.z]
    if (raised := _raised_start(objective, first)) is not None:
        centres.append(raised.z)
        best = _better(best, descend(raised))
    if _is_poor(objective, best.point) and settings.optimizer == "auto" and not settings.iterations:
        best = _better(best, descend(objective(_by_ratios(rough, first.z[None])[0])))
    for scatter in _LOG_SCATTERS if settings.starts > 1 else ():
        starts = _further_starts(objective, centres, settings.starts - 1, settings.seed, scatter)
        for end in _rough_ends(rough, settings, starts, lambda z: descend(objective(z)))[:2]:
            if end.loss < best.point.loss - _ROUGH_GAIN or _may_be_exact(end, best.point):
                best = _better(best, descend(objective(end.z)))
        if not _is_poor(objective, best.point):
            break
    if not np.isfinite(best.point.loss):
        _fail(objective, first)
    if settings.optimizer == "auto" and not settings.iterations:
        best = _across_rows(objective, best)
    estimates = objective.unknowns.values(best.point.z)
    finer = objective.predictor.with_step_for(estimates, objective.grid)
    if finer is not objective.predictor:
        objective = objective.replace(predictor=finer)
        best = _method(objective, settings)(objective(best.point.z))
    if not best.converged and settings.optimizer == "auto" and not settings.iterations:
        best = _on_kink(objective, best.point) or best
    return objective, best


def _across_rows(objective: Objective, best: Descent) -> Descent:
    """The fit with each event's time moved past the next rows, for as long as that gains.

    Where a series jumps at an event, no slope tells of a better fit on the other side of a row.
    """
    unknowns, walled, times = objective.unknowns, objective.predictor.walled, objective.data.times
    middles, point = np.append(times[0], times)[:-1] / 2 + times / 2, best.point

    def settled(z: np.ndarray) -> Point:
        start = objective(np.clip(z, *objective.box))
        return along_walls(objective, start, objective.box, _ITERATIONS, TOLERANCE, walled)

    for k in np.flatnonzero(walled):
        point = settled(point.z)
        for _ in times:
            x, is_moved = unknowns.values(point.z), np.arange(len(walled)) == k
            row = min(int(np.searchsorted(times, x[k])), len(times) - 1)
            near = (np.where(is_moved, time, x) for time in middles[max(row - 2, 0) : row + 3])
            other = min((settled(unknowns.coordinates(x)) for x in near), key=lambda p: p.loss)
            if not other.loss < point.loss - _ROUGH_GAIN:
                break
            point = other
    return best if point is best.point else Descent(point, is_stationary(point, objective.box))


def _on_kink(objective: Objective, point: Point) -> Descent | None:
    """The best fit, if it lies where the time of a switch meets that of a row.

    The loss has a corner there, so its slope never vanishes and the descent seems unfinished.
    """
    timing, (low, high) = objective.predictor.sets_switches(), objective.box
    if not timing.any():
        return None
    pinned = np.where(timing, point.z, low), np.where(timing, point.z, high)
    descent = levenberg_marquardt(objective, point, pinned, _ITERATIONS)
    point, moves = descent.point, 1e-4 * np.eye(len(timing))[timing]
    beside = objective.many(np.clip(point.z + np.vstack([moves, -moves]), low, high))
    is_least = all(other.loss >= point.loss - 1e-6 for other in beside)
    return descent if descent.converged and is_least else None


def _tuned(objective: Objective) -> tuple[Objective, Point, bool]:
    """The objective with its step and step budget, its first point, and whether that is stiff."""
    unknowns = objective.unknowns
    predictor = objective.predictor.with_step_for(unknowns.start, objective.grid)
    start = unknowns.coordinates(unknowns.start)
    first = objective.replace(predictor=replace(predictor, retries_stiff=False))(start)
    if is_stiff := not np.isfinite(first.loss) and predictor.options.may_switch:
        first = objective.replace(predictor=predictor)(start)
    steps = first.steps if np.isfinite(first.loss) else 0
    budget = min(max(5_000, 20 * steps, 10 * len(objective.grid.ts)), limits.ADAPTIVE_STEPS)
    predictor = predictor.with_options(budget=float(budget))
    return objective.replace(predictor=predictor), first, is_stiff


def _scaled(objective: Objective, first: Point) -> tuple[Objective, Point]:
    """The objective and its first point, in coordinates that suit the values that start at 0."""
    unknowns = objective.unknowns
    if unknowns.start.all() or not np.isfinite(first.loss):
        return objective, first
    # The typical size of such a value is what would move a series by its own size.
    slopes = first.jacobian / unknowns.dx_dz(first.z)[:, None]
    with np.errstate(all="ignore"):
        sizes = [
            np.linalg.norm(objective.y[part]) / np.linalg.norm(slopes[:, part], axis=1)
            for part in objective.columns
        ]
    size = np.min([np.where(size > 0, size, np.inf) for size in sizes], axis=0)
    size = np.minimum(np.where(np.isfinite(size), size, 1.0), unknowns.high - unknowns.low)
    unknowns = unknowns.sized(np.where(unknowns.start == 0, size, np.abs(unknowns.start)))
    objective = objective.replace(unknowns=unknowns)
    return objective, objective(unknowns.coordinates(unknowns.start))


def _raised_start(objective: Objective, first: Point) -> Point | None:
    """The start with one value raised by orders of magnitude, if that explains much of the data.

    Relative steps barely move a value that starts too small to matter. The others then take over
    its work, and lead into a false valley. A Newton step in that value alone finds its size.
    """
    unknowns, trials = objective.unknowns, []
    with np.errstate(all="ignore"):
        steps = -first.gradient / np.diag(first.curvature)
        promises = -first.gradient * steps / 2
    x = unknowns.values(first.z)
    raised = np.minimum(x + steps * unknowns.dx_dz(first.z), unknowns.high)
    for k in np.flatnonzero((raised > 20 * (np.abs(x) + unknowns.scale)) & (promises > 2)):
        trial = objective(unknowns.coordinates(np.where(np.arange(len(x)) == k, raised, x)))
        if first.loss - trial.loss > promises[k] / 2:
            trials.append(trial)
    return min(trials, key=lambda trial: trial.loss, default=None)


def _method(objective: Objective, settings: FitSettings) -> Callable[[Point], Descent]:
    optimizer, box = settings.optimizer, objective.box
    iterations = settings.iterations or _ITERATIONS
    if not isinstance(optimizer, str):
        return optax_descent(objective, optimizer, settings.iterations or _OPTAX_ITERATIONS)
    if optimizer == "lbfgs":
        return lambda point: lbfgs(objective, point, box, iterations)

    def gauss_newton_first(point: Point) -> Descent:
        descent = levenberg_marquardt(objective, point, box, iterations)
        if descent.converged or optimizer == "lm" or settings.iterations:
            return descent
        descent = lbfgs(objective, descent.point, box, iterations)
        return levenberg_marquardt(objective, descent.point, box, iterations)

    return gauss_newton_first


def _better(best: Descent, other: Descent) -> Descent:
    """The earlier descent keeps a tie, so a flat valley leaves the values near the model's."""
    margin = 0.0 if other.converged and not best.converged else 1e-4 + other.point.loss_error
    return other if other.point.loss < best.point.loss - margin else best


def _is_poor(objective: Objective, point: Point) -> bool:
    """Whether some series is fitted little better than by its own mean."""
    if not np.isfinite(point.loss):
        return False
    pairs = ((objective.y[part], point.mu[part]) for part in objective.columns)
    return any(np.mean((y - mu) ** 2) > 0.3 * y.var() for y, mu in pairs)


def _may_be_exact(end: Point, best: Point) -> bool:
    """Whether a rough descent was stopped by the solver's error, and might go much further."""
    far = np.abs(end.z - best.z).max() > 0.01
    return bool(far and end.loss_error > 1 and best.loss_error < 1)


def _by_ratios(objective: Objective, zs: np.ndarray) -> np.ndarray:
    """The end of a rough descent on logarithms, from each row of `zs`.

    An outbreak that comes far too early, or never, leaves differences flat in every direction.
    Ratios still point the way.
    """
    if objective.y.min() < 0 or not len(zs):
        return zs
    offset = np.empty_like(objective.y)
    for part in objective.columns:
        values = objective.y[part]
        offset[part] = values[values > 0].min() if values.any() else 1.0
    ratios = objective.replace(likelihood=LogNormal(), offset=offset, groups=objective.columns)
    ends = descend_together(ratios.many, ratios.many(zs), ratios.box, 30, 0.1)
    return np.array([end.point.z for end in ends])


def _rough(objective: Objective, retries_stiff: bool) -> Objective:
    """The objective for further starts. Stiff ones are dropped, unless the first was stiff too."""
    predictor = replace(objective.predictor, retries_stiff=retries_stiff)
    if not predictor.options.step and not predictor.model.structure.switches_on_state:
        predictor = predictor.with_options(rtol=max(predictor.rtol, default_rtol("rough fit")))
    return objective.replace(predictor=predictor)


def _rough_ends(
    rough: Objective, settings: FitSettings, starts: np.ndarray, descend: Callable[..., Descent]
) -> list[Point]:
    """Where each start ends, the best first. `descend` serves optimisers that cannot batch."""
    iterations = settings.iterations or 100

    def run(numbers: np.ndarray) -> list[Point]:
        zs, third = starts[numbers], numbers % 3 == 2
        if settings.optimizer in ("auto", "lm"):
            zs[third] = _by_ratios(rough, zs[third])
            ends = descend_together(rough.many, rough.many(zs), rough.box, iterations, _ROUGH_GAIN)
        else:
            ends = list(map(descend, zs))
        # Without their series and Jacobians, many thousands of ends still fit in memory.
        return [Point(*end.point[:5]) for end in ends]

    entries = len(starts) * starts.shape[1] * len(rough.y)
    count = min(max(len(workers()), entries // _BATCH_VALUES), len(starts))
    batches = in_threads(run, np.array_split(np.arange(len(starts)), count))
    return sorted((end for batch in batches for end in batch), key=lambda end: end.loss)


def _further_starts(
    objective: Objective, centres: list[np.ndarray], count: int, seed: int, scatter: float
) -> np.ndarray:
    """A Latin hypercube of starts, normal about one of `centres` with the deviation `scatter`.

    Every other start spans the whole range of a value that has one: its two bounds, or the time
    that the data cover if it sets a switch.
    """
    unknowns = objective.unknowns
    random, size = np.random.default_rng(seed), len(unknowns.labels)
    ranks = random.permuted(np.tile(np.arange(count), (size, 1)), axis=1).T
    shares = (ranks + random.uniform(0.01, 0.99, ranks.shape)) / count
    low, high = objective.box
    centre = np.array(centres)[np.arange(count) // 2 % len(centres)]
    # A value that starts at 0 is tried around its typical size.
    centre = np.where((centre == 0) & (low == 0), np.minimum(3.0, high), centre)
    z = centre + scatter * scipy.special.ndtri(shares)
    # A start beyond a bound is reflected back inside.
    z = np.where(z > high, np.minimum(2 * high, 1e3) - z, z)
    z = np.clip(np.where(z < low, np.maximum(2 * low, -1e3) - z, z), low, high)

    times = objective.predictor.sets_switches()
    least = np.where(times & np.isinf(unknowns.low), 0.0, unknowns.low)
    most = np.where(times & np.isinf(unknowns.high), objective.data.times[-1], unknowns.high)
    ranged = np.isfinite(most - least) & (least < most)
    across = least[ranged] + shares[::2, ranged] * (most - least)[ranged]
    z[::2, ranged] = np.arcsinh(across / unknowns.scale[ranged])
    return z


def _fail(objective: Objective, first: Point) -> NoReturn:
    try:
        objective.predictor.explain(objective.unknowns.start, objective.grid)
    except SolveError as error:
        raise SolveError(f"every start failed. With the model's own values, {error}") from None
    for k in np.flatnonzero(~np.isfinite(first.series[objective.cells])):
        column, row = objective.cells[0][k], objective.cells[1][k]
        raise SolveError(
            f'{objective.data.place(column, row)}: "{objective.predictor.outputs[column]}" is not '
            "a number there. Look for a division by zero, or the logarithm of 0."
        )
    raise SolveError(
        "every start failed, for the observed series have no finite derivative. Look for a root "
        "or a power of a compartment that is 0, and start that compartment just above 0."
    )
