"""Says why a run failed, or why it may mislead: the time, the compartment and the remedy."""

from typing import Any, NoReturn

import jax
import numpy as np

from episim_jax.model.changes import check_values
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import ModelError, SolveError, listed, warn
from episim_jax.model.model import Model
from episim_jax.model.printing import unparse
from episim_jax.model.structure import Structure
from episim_jax.solvers.compiled import compiled
from episim_jax.solvers.ordinary import Ending
from episim_jax.solvers.settings import Settings, dates_of
from episim_jax.solvers.stepping import Status
from episim_jax.solvers.tolerances import DEFAULT_RTOL, tolerances


def moment(structure: Structure, t: Any) -> str:
    """A time as a message gives it: `day 50`, with its date if the model has dates."""
    date = dates_of(structure, t)
    when = "" if date is None else f" ({date.astype('datetime64[D]')})"
    return f"{structure.time_unit} {float(t):.5g}{when}"


def refuse_input(model: Model) -> NoReturn:
    """Name the value that `eqx.tree_at` or an optimiser put in past the usual checks."""
    for name, value in (model.parameters | model.initial).items():
        if not np.isfinite(value).all():
            raise ModelError(f'"{name}" is {value}, but must be a finite number.')
    check_values(model)
    raise ModelError("a weight of a Python rate is not a finite number.")


def raise_failure(model: Model, ending: Ending, settings: Settings) -> NoReturn:
    """Raise the error for a run that did not end well."""
    ending = jax.device_get(ending)
    if ending.status == Status.BAD_INPUT:
        refuse_input(model)
    with np.errstate(all="ignore"):
        if ending.status == Status.NEGATIVE:
            raise SolveError(_negative(model, ending, settings))
        if ending.status == Status.STALLED:
            raise SolveError(_stalled(model, ending, settings))
        raise SolveError(_step_limit(model, ending, settings))


def _slope(model: Model, t: float, y: Any) -> np.ndarray:
    return np.asarray(Dynamics(model, np).derivative(t, y))


def _terms(model: Model, t: float, y: np.ndarray, index: int) -> dict[str, tuple[float, str]]:
    """What each flow adds to one coordinate, and the text of its rate."""
    structure, dynamics = model.structure, Dynamics(model, np)
    scope = dynamics.scope(t, y)
    position, stratum = divmod(index, len(structure.strata) or 1)
    name = structure.compartments[position]
    terms = {"its equation": (1, dict(structure.equations)[name])} if structure.equations else {}
    for flow in structure.flows:
        if name in (flow.source, flow.target):
            terms[f'the flow "{flow.name}"'] = (1 if name == flow.target else -1), flow.rate
    return {
        words: (sign * float(np.ravel(dynamics.fill(scope(node)))[stratum]), unparse(node))
        for words, (sign, node) in terms.items()
    }


def drained(model: Model, t: float, y: np.ndarray, index: int) -> str | None:
    """The message for a coordinate that reaches zero at `t` while a flow still takes from it."""
    label, empty = model.compartments[index], np.maximum(y, 0.0)
    empty[index] = 0.0
    terms = _terms(model, t, empty, index)
    if not sum(rate for rate, _ in terms.values()) < 0:
        return None
    culprit = min(terms, key=lambda words: terms[words][0])
    (rate, text), name = terms[culprit], label.partition("[")[0]
    capped = f'Cap it by what is left, as in "min({text}, {name})"'
    if model.structure.equations:
        capped = f'Cap the term that removes people, as in "min(term, {name})"'
    elif not any(f.source == name and f'"{f.name}"' in culprit for f in model.structure.flows):
        capped = "Its rate is negative: check the signs of its parameters"
    return (
        f"{label} falls below 0 at {moment(model.structure, t)}: {culprit} still takes "
        f"{-rate:.5g} per {model.structure.time_unit} from it when it is empty. {capped}, or list "
        f'"{name}" in "signed" if it may be negative.'
    )


def _negative(model: Model, ending: Ending, settings: Settings) -> str:
    from scipy.interpolate import CubicHermiteSpline

    structure, ts, ys = model.structure, (ending.t, ending.next_t), (ending.y, ending.next_y)
    y0 = Dynamics(model, np).initial_state()
    deepest = tolerances(structure, y0, settings.rtol or DEFAULT_RTOL, settings.atol).deepest
    slopes = np.nan_to_num([_slope(model, float(t), y) for t, y in zip(ts, ys, strict=True)])
    crossings = []
    for index in np.flatnonzero(ending.next_y < -np.asarray(deepest)).tolist():
        roots = CubicHermiteSpline(ts, [y[index] for y in ys], slopes[:, index]).roots(False, False)
        crossings.append((float(min(roots, default=ending.t)), index))
    t, index = min(crossings)
    if message := drained(model, t, CubicHermiteSpline(ts, ys, slopes)(t), index):
        return message
    remedy = "Take a shorter step" if settings.step else "Lower atol and rtol, or leave them unset"
    return (
        f"{model.compartments[index]} falls below 0 at {moment(structure, t)} through the "
        f"solver's error, not through the model. {remedy}."
    )


def undefined_rate(model: Model, t: float, y: np.ndarray) -> str | None:
    """The message for a state at which some rate is not a finite number."""
    for index in np.flatnonzero(~np.isfinite(_slope(model, t, y))):
        for words, (rate, text) in _terms(model, t, y, int(index)).items():
            if not np.isfinite(rate):
                return (
                    f"the change of {model.compartments[index]} is not a number at "
                    f'{moment(model.structure, t)}: {words}, "{text}", comes to {abs(rate)}. Look '
                    "for a division by zero, or a root or logarithm of a negative number, and "
                    'guard it, as in "x / N if N > 0 else 0".'
                )
    return None


def _stalled(model: Model, ending: Ending, settings: Settings) -> str:
    t, y = float(ending.t), np.asarray(ending.y)
    y0 = np.asarray(Dynamics(model, np).initial_state())
    largest = int(np.abs(y).argmax())
    if np.abs(y[largest]) > 1e6 * max(np.abs(y0).sum(), 1.0):
        remedy = "Check the signs of its flows, or end the run earlier"
        remedy += ", or take a shorter step" if settings.step else ""
        return (
            f"{model.compartments[largest]} grows without bound near "
            f"{moment(model.structure, t)}, where it has reached {y[largest]:.3g}. {remedy}."
        )
    ahead = float(ending.next_t)
    nudged = y + (ahead - t) * np.nan_to_num(_slope(model, t, y))
    for time, state in ((t, y), (ahead, y), (ahead, nudged)):
        if message := undefined_rate(model, time, state):
            return message
    fastest = int(np.argmax(np.abs(_slope(model, t, y)) / (np.abs(y) + 1e-12 * np.abs(y).sum())))
    remedy = "Take a shorter step." if settings.step else 'Otherwise try the solver "kvaerno5".'
    return (
        f"{model.compartments[fastest]} changes too fast to follow at "
        f"{moment(model.structure, t)}. Look for a rate that becomes infinite or undefined there, "
        f"as by a division by zero. {remedy}"
    )


@compiled
def _jacobian(model: Model, t: jax.Array, y: jax.Array) -> jax.Array:
    return jax.jacfwd(model.derivative, argnums=1)(t, y)


def _step_limit(model: Model, ending: Ending, settings: Settings) -> str:
    rates = np.nan_to_num(np.abs(np.diag(_jacobian(model, ending.t, ending.y))))
    fastest, unit = int(rates.argmax()), model.structure.time_unit
    where = f"the solver took {int(ending.steps):,} steps to {moment(model.structure, ending.t)}"
    if settings.solver != "kvaerno5" and rates[fastest] * (ending.next_t - ending.t) > 0.3:
        return (
            f"{where}: the model is stiff, for {model.compartments[fastest]} turns over at "
            f'{rates[fastest]:.3g} per {unit}. Use the solver "kvaerno5".'
        )
    fastest = int(np.argmax(np.abs(ending.next_y - ending.y) / (np.abs(ending.y) + 1e-300)))
    remedy = "Shorten the run, or raise rtol."
    if model.structure.switches_on_state:
        remedy = "A switch on the state may flip at every step: use min, max or a smooth function."
    return f"{where}, its limit, with {model.compartments[fastest]} changing fastest. {remedy}"


def warn_of_troughs(model: Model, ending: Ending) -> None:
    """Warn where infection sank below the tolerance and came back, or should have."""
    depth, structure = np.asarray(ending.depth), model.structure
    if depth.max() < 2:
        return
    watched = structure.indices(structure.infected) or range(depth.size)
    sunk = np.array([k for k in watched if depth[k] >= 2], dtype=int)
    t, y, dynamics = float(ending.next_t), np.asarray(ending.next_y), Dynamics(model, np)

    def slope(seeds: np.ndarray | float) -> np.ndarray:
        state = y.copy()
        state[sunk] = seeds
        return np.asarray(dynamics.derivative(t, state))[sunk]

    with np.errstate(all="ignore"):
        # What is refilled from outside owes nothing to its size in the trough.
        while sunk.size and (refilled := slope(0.0) > 1e-20 * np.abs(y).sum()).any():
            sunk = sunk[~refilled]
        lost = sunk[depth[sunk] == 3]
        if sunk.size and not lost.size:
            seed, rest = 1e-10 * np.abs(y).sum(), slope(0.0)
            block = np.nan_to_num(
                [(slope(seed * unit) - rest) / seed for unit in np.eye(len(sunk))]
            )
            if np.linalg.eigvals(block).real.max() > 1e-8 * np.abs(block).max():
                lost = sunk
    if lost.size:
        warn(
            f"{listed(model.compartments[k] for k in lost)} fell below the absolute tolerance and "
            "could then grow again, so the timing of what follows may be wrong. Set atol=0 to "
            "follow every compartment at any size. A real outbreak would have died out."
        )
