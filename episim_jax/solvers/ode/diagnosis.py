"""Says why a run of an ordinary model failed: the time, the compartment and the remedy."""

import jax
import numpy as np

from episim_jax.compiling.compiled import compiled
from episim_jax.expressions.labels import name_of
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.solvers.backend import Ending, Status
from episim_jax.solvers.failures import (
    drained,
    moment,
    overshot,
    slope_at,
    too_fast,
    unbounded,
    undefined_rate,
)
from episim_jax.solvers.options import STIFF, SolveOptions
from episim_jax.solvers.tolerances import tolerances
from episim_jax.support.errors import listed

_STIFF_SOLVERS = (STIFF, "kvaerno5")


def explain(model: Model, ending: Ending, options: SolveOptions) -> str:
    """The message for a run that started, and did not end well."""
    causes = {Status.NEGATIVE: _negative, Status.STALLED: _stalled, Status.STEP_LIMIT: _step_limit}
    causes[Status.ENDLESS] = _endless
    return _badly_set(model, ending) or causes[Status(int(ending.status))](model, ending, options)


def _badly_set(model: Model, ending: Ending) -> str | None:
    """The message for a value that was wrong before the last step, as only an event can make it."""
    structure, y = model.structure, np.asarray(ending.y)
    is_bad = y < -1e-6 * np.abs(y).sum()
    is_bad[structure.indices(structure.signed)] = False
    for index in np.flatnonzero(is_bad | ~np.isfinite(y)):
        label = structure.labels[index]
        names = [f'"{e.name}"' for e in structure.events if name_of(label) in dict(e.assignments)]
        if names:
            return (
                f"the event {' or '.join(names)} sets {label} to {y[index]:.5g} at "
                f"{moment(structure, ending.t)}. Cap what it moves by what is there, with min."
            )
    return None


def _endless(model: Model, ending: Ending, options: SolveOptions) -> str:
    names = listed(f'"{event.name}"' for event in model.structure.events)
    return (
        f"{f'the events ({names}) fire' if names else 'a switch on the state turns'} without end "
        f"at {moment(model.structure, ending.t)}, and time no longer moves. Leave a gap between "
        "the level that turns something on and the one that turns it off, or write the rule as a "
        'rate, as in "a if I < level else b", which can hold the state at the level.'
    )


def _negative(model: Model, ending: Ending, options: SolveOptions) -> str:
    from scipy.interpolate import CubicHermiteSpline

    structure, ts, ys = model.structure, (ending.t, ending.next_t), (ending.y, ending.next_y)
    y0 = Dynamics(model, np).initial_state()
    deepest = tolerances(structure, y0[:, None], options.rtol, options.atol).deepest
    slopes = np.nan_to_num([slope_at(model, float(t), y) for t, y in zip(ts, ys, strict=True)])
    crossings = []
    for index in np.flatnonzero(ending.next_y < -np.asarray(deepest)[:, 0]).tolist():
        roots = CubicHermiteSpline(ts, [y[index] for y in ys], slopes[:, index]).roots(False, False)
        crossings.append((float(min(roots, default=ending.t)), index))
    t, index = min(crossings)
    if message := drained(model, t, CubicHermiteSpline(ts, ys, slopes)(t), index):
        return message
    remedy = "Take a shorter step" if options.step else "Lower atol and rtol, or leave them unset"
    return f"{overshot(model, t, index)}, not through the model. {remedy}."


def _stalled(model: Model, ending: Ending, options: SolveOptions) -> str:
    t, y = float(ending.t), np.asarray(ending.y)
    if message := unbounded(model, t, y, bool(options.step)):
        return message
    ahead = float(ending.next_t)
    nudged = y + (ahead - t) * np.nan_to_num(slope_at(model, t, y))
    for time, state in ((t, y), (ahead, y), (ahead, nudged)):
        if message := undefined_rate(model, time, state):
            return message
    remedy = "Take a shorter step." if options.step else f'Otherwise try the solver "{STIFF}".'
    return (
        f"{too_fast(model, t, y)} Look for a rate that becomes infinite or undefined there, "
        f"as by a division by zero. {remedy}"
    )


@compiled
def _jacobian(model: Model, t: jax.Array, y: jax.Array) -> jax.Array:
    return jax.jacfwd(model.derivative, argnums=1)(t, y)


def _step_limit(model: Model, ending: Ending, options: SolveOptions) -> str:
    rates = np.nan_to_num(np.abs(np.diag(_jacobian(model, ending.t, ending.y))))
    fastest, unit = int(rates.argmax()), model.structure.time_unit
    is_explicit = not options.may_switch and options.solver not in _STIFF_SOLVERS
    where = f"the solver took {int(ending.steps):,} steps to {moment(model.structure, ending.t)}"
    if is_explicit and rates[fastest] * (ending.next_t - ending.t) > 0.3:
        return (
            f"{where}: the model is stiff, for {model.compartments[fastest]} turns over at "
            f'{rates[fastest]:.3g} per {unit}. Use the solver "{STIFF}" or "kvaerno5".'
        )
    fastest = int(np.argmax(np.abs(ending.next_y - ending.y) / (np.abs(ending.y) + 1e-300)))
    remedy = "Shorten the run, or raise rtol."
    if model.structure.state_switches or model.structure.events:
        remedy = "Events or switches on the state may come at every step: use a smooth rule."
    return f"{where}, its limit, with {model.compartments[fastest]} changing fastest. {remedy}"
