"""`optimal_control`: the bounded schedule of a parameter that minimises a cost."""

import functools
import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.fitting.descent import MARGIN, Penalty, Point, minimise
from episim_jax.model import values
from episim_jax.model.changes import locate
from episim_jax.model.dynamics import Dynamics, interpolate
from episim_jax.model.errors import ModelError, SolveError, hint, listed, warn
from episim_jax.model.expression import Apply, Expression, apply, map_children
from episim_jax.model.model import Model
from episim_jax.model.outputs import SUMMARIES, Outputs, read_outputs
from episim_jax.model.printing import unparse
from episim_jax.model.resolution import Place
from episim_jax.model.structure import Structure
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.observe import series_values, window_times
from episim_jax.solvers.settings import Settings, checked_settings, checked_times, dates_of
from episim_jax.solvers.simulate import check_model, simulate

if TYPE_CHECKING:
    import pandas as pd

# Ceilings are held at about this many times, and a Caputo model takes this many steps.
_CHECKS, _CAPUTO_STEPS = 500, 1000


@dataclass(frozen=True, repr=False)
class Control:
    """An optimal schedule. `model` runs with it, and `schedule` has its values at `times`.

    `converged` says that no small change lowers the `cost`, and `feasible` that each ceiling holds.
    """

    model: Model
    times: np.ndarray
    schedule: dict[str, np.ndarray]
    cost: float
    converged: bool
    feasible: bool
    steps: int

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each scheduled parameter, indexed by time or by date."""
        import pandas as pd

        dates = dates_of(self.model.structure, self.times)
        index = pd.Index(self.times, name="time") if dates is None else pd.Index(dates, name="date")
        return pd.DataFrame(self.schedule, index)

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "not converged"
        verdict += "" if self.feasible else ", above the ceiling"
        what = f"{listed(self.schedule)} at {len(self.times)} times"
        return f"<Control of {what}: cost {self.cost:.6g}, {verdict}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self)[1:-1])}</p>{self.to_pandas().to_html(max_rows=20)}"


@dataclass(frozen=True)
class _Task:
    """What is static about a problem."""

    names: tuple[str, ...]
    cost: str
    capped: tuple[str, ...]
    settings: tuple[Any, ...]


def optimal_control(
    model: Model,
    parameter: str | Sequence[str],
    times: Any,
    *,
    cost: str,
    bounds: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    ceiling: Mapping[str, float] | None = None,
    interpolate: str = "linear",
    tolerance: float = 1e-4,
    max_steps: int = 2000,
    solver: Any = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
) -> Control:
    """The values of `parameter` at `times` that minimise `cost` over a run across those times.

    The search follows the gradient through the solver, so it finds a local optimum. It starts
    from the parameter's table if it has one, and otherwise from the middle of the bounds.

    Args:
        parameter: One name, or several to schedule together.
        cost: An expression of `total(x)`, `final(x)`, `cumulative(flow)` and parameters.
        bounds: `(low, high)`, or a pair for each name. Left unset, the model's own.
        ceiling: Outputs and the level that each must stay under, as in `{"H": 500}`.
        interpolate: `linear`, or `step` to hold each value until the next time.
        tolerance: The share of the cost that may be left to gain, to first order.
        solver: With `step`, `rtol` and `atol`, as for `simulate`.
    """
    check_model(model)
    if values.is_traced((model, times)):
        raise ModelError("optimal_control cannot run under jit, vmap or grad.")
    ts = np.asarray(checked_times(model.structure, times))
    if len(ts) < 2:
        raise ModelError("times must list the start and the end at least: range(0, 101, 5), say.")
    if not (isinstance(max_steps, int | np.integer) and max_steps > 0):
        raise ModelError(f"max_steps must be a positive whole number, not {max_steps!r:.60}.")
    if not (isinstance(tolerance, float) and 0 < tolerance < 1):
        raise ModelError(f"tolerance must lie between 0 and 1, not {tolerance!r:.60}.")
    names = _checked_names(model, parameter)
    low, high = np.array([_bounds_of(model, name, names, bounds) for name in names]).T[..., None]
    first = np.array([_first_guess(model, name, ts) for name in names])
    table = {"times": ts, "interpolate": interpolate}
    scheduled = model.replace(
        {name: table | {"values": np.repeat(low[k], len(ts))} for k, name in enumerate(names)}
    )
    if step is None and model.structure.orders:
        step = (ts[-1] - ts[0]) / _CAPUTO_STEPS
    settings = checked_settings(model.structure, solver, step, rtol, atol)
    ceiling = values.table_of(ceiling, Place("ceiling"))
    task = _Task(names, _cost_text(model.structure, cost), tuple(ceiling), tuple(settings))
    plan = _plan(scheduled.structure, task)
    levels = np.array([_level_of(label, ceiling) for label, _ in plan.series]).reshape(-1, 1)

    # A step schedule's last value acts for no time, so it repeats the one before.
    free = len(ts) - (interpolate == "step")
    knot = np.minimum(np.arange(len(ts)), free - 1)

    def knots(shares: np.ndarray) -> np.ndarray:
        return np.clip(low + (high - low) * shares[:, knot], low, high)

    def evaluate(shares: np.ndarray, penalty: Penalty) -> Point:
        found = _merit(knots(shares), scheduled, levels, penalty, task=task)
        merit, gradient, value, excess = map(np.asarray, found)
        by_share = np.add.reduceat(gradient * (high - low), np.arange(free), axis=1)
        return Point(shares, float(merit), by_share, float(value), excess)

    def model_at(point: Point) -> Model:
        return scheduled.replace(dict(zip(names, knots(point.shares), strict=True)))

    shape = len(levels), len(_check_times(ts, task))
    unpenalised = Penalty(np.float64(1.0), np.zeros(shape), np.float64(1e-300))
    middle = evaluate(np.full((len(names), free), 0.5), unpenalised)
    guess = np.nan_to_num(np.clip((first - low) / (high - low), 0, 1), nan=0.5)[:, :free]
    start = middle if (guess == 0.5).all() else evaluate(guess, unpenalised)
    if not _is_finite(start):
        _explain(plan.counting(model_at(start)), ts, settings)
    scale = _scale(middle if _is_finite(middle) else start)
    best, converged, steps = minimise(evaluate, start, scale, tolerance, max_steps)

    worst = _worst_excess(best.excess)
    for (label, _), level, excess in zip(plan.series, levels[:, 0], worst, strict=True):
        if excess > 0:
            warn(
                f'no schedule was found that keeps "{label}" under {level:g}: it reaches '
                f"{level + excess * (abs(level) or 1):.6g}. Widen the bounds or raise the ceiling."
            )
    feasible = bool((worst <= 0).all())
    if feasible and not converged:
        warn(
            f"the search stopped after {steps:,} steps, short of an optimum. Raise max_steps or "
            "tolerance, use fewer times, or add a small quadratic cost of the control."
        )
    schedule = dict(zip(names, knots(best.shares), strict=True))
    return Control(model_at(best), ts, schedule, best.cost, converged, feasible, steps)


def _checked_names(model: Model, parameter: Any) -> tuple[str, ...]:
    given = parameter if isinstance(parameter, list | tuple) else [parameter]
    names = tuple(locate(model, label)[0] for label in given)
    if not names or len(set(names)) < len(names):
        raise ModelError("parameter must name one parameter, or several different ones.")
    structure = model.structure
    for label, name in zip(given, names, strict=True):
        if name not in model.parameters:
            raise ModelError(f'"{name}" is a compartment, but only a parameter can be scheduled.')
        if structure.shape_of[name] or "[" in label:
            raise ModelError(
                f'"{label}" is not one number at each time, so it cannot be scheduled. Multiply '
                f'"{name}" by a new parameter in the rates, and schedule that.'
            )
        if name not in structure.needed(structure.rates):
            raise ModelError(f'no rate reads "{name}", so its schedule would change nothing.')
    return names


def _bounds_of(model: Model, name: str, names: tuple[str, ...], bounds: Any) -> tuple[float, float]:
    place = Place(f'the schedule of "{name}"')
    if isinstance(bounds, Mapping):
        for key in bounds.keys() - set(names):
            raise ModelError(f'bounds names "{key}", which is not scheduled. {hint(key, names)}')
        bounds = bounds.get(name)
    own = model.structure.note(name).bounds
    pair = list(bounds) if isinstance(bounds, np.ndarray) else bounds
    found = values.note_of({"bounds": pair}, place, None).bounds or own
    if found is None or not np.isfinite(found).all():
        place.fail("needs finite bounds. Give them, as in bounds=(0, 1).")
    if own and not own[0] <= found[0] < found[1] <= own[1]:
        place.fail(f"has bounds beyond the model's own, [{own[0]:g}, {own[1]:g}]. Widen those.")
    return found


def _first_guess(model: Model, name: str, ts: np.ndarray) -> np.ndarray:
    table = model.structure.table_of.get(name)
    if table is None:
        return np.full(len(ts), np.nan)
    return np.asarray(interpolate(table, np.asarray(model.parameters[name]), ts, np))  # type: ignore[arg-type]


def _cost_text(structure: Structure, cost: Any) -> str:
    """The cost, with each count of a flow taken at the end of the run."""

    def at_end(node: Expression) -> Expression:
        if isinstance(node, Apply) and node.op == "cumulative":
            return apply("final", node)
        summary = isinstance(node, Apply) and node.op in SUMMARIES
        return node if summary else map_children(node, at_end)

    place = Place("the cost")
    return unparse(at_end(place.parse(values.text_of(cost, place), structure.start)[0]))


@functools.lru_cache(maxsize=32)
def _plan(structure: Structure, task: _Task) -> Outputs:
    """Outputs whose one scalar is the cost, and whose series have ceilings."""
    alone, place = read_outputs(structure, (task.cost,)), Place(f'the cost "{task.cost}"')
    if alone.series:
        place.fail("is no single number. Write total(x) for an integral, or final(x).")
    if len(alone.scalars) > 1:
        place.fail("has a value for each stratum. Add them up, as in total(sum(I)).")
    if alone.increments or any(quantity.kind != "final" for quantity in alone.quantities):
        place.fail(
            'may use total, final and cumulative. To limit a peak, give a ceiling: {"I": 100}.'
        )
    for text in task.capped:
        capped = read_outputs(structure, (text,))
        if capped.scalars:
            raise ModelError(
                f'the ceiling on "{text}" needs an output over time, as in "I" or "cumulative(x)".'
            )
        if any(increment.window is None for increment in capped.increments):
            raise ModelError(f'the ceiling on "{text}" needs a window: incidence(flow, 7), say.')
    return read_outputs(structure, (task.cost, *task.capped))


def _level_of(label: str, ceiling: Mapping[str, Any]) -> float:
    """The ceiling of an output, or of the output that it is one stratum of."""
    place = Place(f'the ceiling on "{label}"')
    keys = {label, label.rpartition("[")[0] if label.endswith("]") else label} & ceiling.keys()
    levels = [values.floats_of(ceiling[key], place) for key in keys]
    if any(level.ndim for level in levels):
        place.fail("must be one number.")
    return float(min(levels, key=float))


def _check_times(ts: np.ndarray, task: _Task) -> np.ndarray:
    if not task.capped:
        return ts[[0, -1]]
    counts = np.ceil(np.diff(ts) / (ts[-1] - ts[0]) * _CHECKS).astype(int)
    pieces = (np.linspace(*ts[k : k + 2], count + 1)[1:] for k, count in enumerate(counts))
    return np.concatenate([ts[:1], *pieces])


@compiled
def _merit(
    knots: Any, model: Model, levels: Any, penalty: Penalty, *, task: _Task
) -> tuple[Array, Array, Array, Array]:
    """The merit of a schedule and its gradient, then the cost and the excess over each ceiling."""
    plan = _plan(model.structure, task)
    ts = _check_times(np.array(model.structure.table_of[task.names[0]].times), task)
    solved, rows = window_times(plan, ts)
    finals = tuple((quantity.name, quantity.of) for quantity in plan.quantities)
    wanted = replace(plan, series=finals + plan.series)

    def merit(knots: Array) -> tuple[Array, tuple[Array, Array]]:
        counting = plan.counting(model.replace(dict(zip(task.names, knots, strict=True))))
        run = simulate(counting, solved, **Settings(*task.settings)._asdict())
        series = jnp.stack(series_values(wanted, counting, run.ts, run.ys, rows))
        scope = Dynamics(counting).clock(ts[-1])
        scope.values |= {name: series[k, -1] for k, (name, _) in enumerate(finals)}
        cost = scope(plan.scalars[0][1])
        excess = (series[len(finals) :] - levels) / jnp.where(levels == 0, 1.0, jnp.abs(levels))
        # The initial state is given, so it need not keep the margin.
        excess = excess.at[:, 0].add(-MARGIN)
        return penalty.merit(cost, excess), (cost, excess)

    (value, (cost, excess)), gradient = jax.value_and_grad(merit, has_aux=True)(knots)
    return value, gradient, cost, excess


def _worst_excess(excess: np.ndarray) -> np.ndarray:
    return np.maximum(excess[:, 0] + MARGIN, excess[:, 1:].max(axis=1))


def _is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.merit) and np.isfinite(point.gradient).all())


def _scale(point: Point) -> float:
    """How much of the cost is at stake, leaving out a constant part that no schedule changes."""
    size, spread = abs(point.cost), float(np.abs(point.gradient).sum())
    return max(spread, 1e-3 * size) or 1.0


def _explain(model: Model, ts: np.ndarray, settings: Settings) -> None:
    """Raise the reason why the first guess cannot be evaluated."""
    try:
        simulate(model, ts, **settings._asdict())
    except SolveError as error:
        raise SolveError(f"with the first guess of the schedule, {error}") from None
    raise SolveError(
        "the cost, a ceiling or a gradient is not a number at the first guess of the schedule. "
        "Look for a division by zero, or a root or logarithm of zero."
    )
