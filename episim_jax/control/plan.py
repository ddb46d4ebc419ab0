"""`optimal_control`: the bounded schedule of a parameter that minimises a cost."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from episim_jax.control import cost as costs
from episim_jax.control.lagrangian import MARGIN, Iterate, Penalty, minimise
from episim_jax.expressions.labels import split_label
from episim_jax.model.changes import locate
from episim_jax.model.dynamics import Dynamics, interpolate
from episim_jax.model.model import Model
from episim_jax.model.reading import values
from episim_jax.model.reading.resolution import Place
from episim_jax.outputs.plan import Record
from episim_jax.solvers.options import SolveOptions, Solver, checked_options
from episim_jax.solvers.simulate import check_model, run, with_step_chosen
from episim_jax.solvers.times import checked_times, dates_of
from episim_jax.support.errors import ModelError, SolveError, hint, listed, warn

if TYPE_CHECKING:
    import pandas as pd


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


def optimal_control(
    model: Model,
    parameter: str | Sequence[str],
    times: ArrayLike,
    *,
    cost: str,
    bounds: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    ceiling: Mapping[str, float] | None = None,
    interpolate: str = "linear",
    tolerance: float = 1e-4,
    max_steps: int = 10_000,
    solver: Solver = None,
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
    options = checked_options(model.structure, solver, step, rtol, atol)
    ceiling = values.table_of(ceiling, Place("ceiling"))
    cost, events = costs.cost_text(model.structure, cost), costs.event_times(model, ts)
    problem = costs.ControlProblem(names, cost, tuple(ceiling), events)
    plan = costs.plan_of(scheduled.structure, problem)
    limits = costs.levels_of(scheduled.structure, ceiling)
    levels = np.reshape([limits[label] for label, _ in plan.series], (-1, 1))

    # A step schedule's last value acts for no time, so it repeats the one before.
    free = len(ts) - (interpolate == "step")
    knot = np.minimum(np.arange(len(ts)), free - 1)

    def knots(shares: np.ndarray) -> np.ndarray:
        return np.clip(low + (high - low) * shares[:, knot], low, high)

    def evaluate(shares: np.ndarray, penalty: Penalty) -> Iterate:
        found = costs.merit_of(knots(shares), scheduled, levels, penalty, options, problem=problem)
        merit, gradient, value, excess = map(np.asarray, found)
        by_share = np.add.reduceat(gradient * (high - low), np.arange(free), axis=1)
        return Iterate(shares, float(merit), by_share, float(value), excess)

    def model_at(shares: np.ndarray) -> Model:
        return scheduled.replace(dict(zip(names, knots(shares), strict=True)))

    guess = np.nan_to_num(np.clip((first - low) / (high - low), 0, 1), nan=0.5)[:, :free]
    if model.structure.orders:
        # One step for the whole search keeps the cost a smooth function of the schedule.
        options = with_step_chosen(plan.counting(model_at(guess)), ts, options)
    shape = len(levels), len(costs.ceiling_times(ts, problem))
    unpenalised = Penalty(np.float64(1.0), np.zeros(shape), np.float64(1e-300))
    middle = evaluate(np.full((len(names), free), 0.5), unpenalised)
    start = middle if (guess == 0.5).all() else evaluate(guess, unpenalised)
    if not _is_finite(start):
        _explain(plan.counting(model_at(guess)), ts, options)
    scale = _scale(middle if _is_finite(middle) else start)
    best, converged, steps = minimise(evaluate, start, scale, tolerance, max_steps)

    worst = costs.worst_excess(best.excess)
    if ceiling and (model.structure.state_switches or any(e.when for e in model.structure.events)):
        checks = costs.ceiling_times(ts, problem)
        peaks = costs.peak_excess(model_at(best.z), checks, options, plan, levels[:, 0])
        worst = np.where(peaks > MARGIN, np.maximum(peaks, worst), worst)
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
    schedule = dict(zip(names, knots(best.z), strict=True))
    return Control(model_at(best.z), ts, schedule, best.cost, converged, feasible, steps)


def _checked_names(model: Model, parameter: object) -> tuple[str, ...]:
    given: Sequence[Any] = parameter if isinstance(parameter, list | tuple) else [parameter]
    names = tuple(locate(model, label)[0] for label in given)
    if not names or len(set(names)) < len(names):
        raise ModelError("parameter must name one parameter, or several different ones.")
    structure = model.structure
    for label, name in zip(given, names, strict=True):
        if name not in model.parameters:
            raise ModelError(f'"{name}" is a compartment, but only a parameter can be scheduled.')
        if structure.shape_of[name] or split_label(label)[1]:
            raise ModelError(
                f'"{label}" is not one number at each time, so it cannot be scheduled. Multiply '
                f'"{name}" by a new parameter in the rates, and schedule that.'
            )
        for event in structure.events:
            if name in dict(event.assignments):
                raise ModelError(
                    f'event "{event.name}" sets "{name}", so a schedule cannot set it too. '
                    f'Multiply "{name}" by a new parameter in the rates, and schedule that.'
                )
            if name in structure.needed(event.timing):
                raise ModelError(
                    f'"{name}" gives the time of event "{event.name}", so it is one number for the '
                    "whole run and has no schedule. Sweep it to find its best value."
                )
        read = (node for event in structure.events for node in event.expressions)
        if name not in structure.needed([*structure.rates, *read]):
            raise ModelError(f'no rate reads "{name}", so its schedule would change nothing.')
    return names


def _bounds_of(
    model: Model, name: str, names: tuple[str, ...], bounds: object
) -> tuple[float, float]:
    place = Place(f'the schedule of "{name}"')
    if isinstance(bounds, Mapping):
        for key in bounds.keys() - set(names):
            raise ModelError(f'bounds names "{key}", which is not scheduled. {hint(key, names)}')
        bounds = bounds.get(name)
    declared = model.structure.note(name).bounds
    pair = list(bounds) if isinstance(bounds, np.ndarray) else bounds
    found = values.note_of({"bounds": pair}, place, None).bounds or declared
    if found is None or not np.isfinite(found).all():
        place.fail("needs finite bounds. Give them, as in bounds=(0, 1).")
    if declared and not declared[0] <= found[0] < found[1] <= declared[1]:
        low, high = declared
        place.fail(f"has bounds beyond the model's own, [{low:g}, {high:g}]. Widen those.")
    return found


def _first_guess(model: Model, name: str, ts: np.ndarray) -> np.ndarray:
    table = model.structure.table_of.get(name)
    if table is None:
        return np.full(len(ts), np.nan)
    return np.asarray(interpolate(table, Dynamics(model, np).values[name], ts, np))


def _is_finite(point: Iterate) -> bool:
    return bool(np.isfinite(point.loss) and np.isfinite(point.gradient).all())


def _scale(point: Iterate) -> float:
    """How much of the cost is at stake, leaving out a constant part that no schedule changes."""
    return max(float(np.abs(point.gradient).sum()), 1e-3 * abs(point.cost)) or 1.0


def _explain(model: Model, ts: np.ndarray, options: SolveOptions) -> None:
    """Raise the reason why the first guess cannot be evaluated."""
    try:
        run(model, ts, options, Record(()))
    except SolveError as error:
        raise SolveError(f"with the first guess of the schedule, {error}") from None
    raise SolveError(
        "the cost, a ceiling or a gradient is not a number at the first guess of the schedule. "
        "Look for a division by zero, or a root or logarithm of zero."
    )
