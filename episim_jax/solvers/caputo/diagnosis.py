"""Says why a fractional run failed: the time, the compartment and the remedy."""

import math

import numpy as np

from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.solvers.backend import Ending, Status
from episim_jax.solvers.caputo.methods import settled
from episim_jax.solvers.failures import (
    drained,
    moment,
    overshot,
    too_fast,
    unbounded,
    undefined_rate,
)
from episim_jax.solvers.options import SolveOptions


def explain(model: Model, ending: Ending, options: SolveOptions) -> str:
    """The message for a run that started, and did not end well."""
    options = settled(model.structure, options)
    if ending.status == Status.STEP_LIMIT and ending.strain <= 1:
        return _inaccurate(model, ending, options)
    return (
        _model_fault(model, ending)
        or _unstable(model, ending, options)
        or _step_fault(model, ending, options)
    )


def _inaccurate(model: Model, ending: Ending, options: SolveOptions) -> str:
    remedy = "Raise rtol, or give a step"
    if options.solver != "implicit" and not model.structure.switches_on_state:
        remedy += ', or use the solver "implicit", which is of higher order'
    return (
        f'the solver "{options.solver}" cannot meet rtol = {options.rtol:g}: with '
        f"{int(ending.steps):,} steps its error is still about {ending.error:.1g}. {remedy}."
    )


def _model_fault(model: Model, ending: Ending) -> str | None:
    """The message for a failure that no step would mend."""
    t, next_t, y, next_y = (float(ending.t), float(ending.next_t), ending.y, ending.next_y)
    structure = model.structure
    if ending.status == Status.NEGATIVE:
        falling = next_y < 0
        falling[structure.indices(structure.signed)] = False
        shares = np.where(falling, np.maximum(y, 0) / (np.maximum(y, 0) - next_y), np.inf)
        index = int(shares.argmin())
        share = shares[index]
        return drained(model, t + share * (next_t - t), y + share * (next_y - y), index)
    return unbounded(model, t, y) or undefined_rate(model, t, y) or undefined_rate(model, next_t, y)


def _unstable(model: Model, ending: Ending, options: SolveOptions) -> str | None:
    """The message for an explicit step that outruns the fastest compartment."""
    if options.solver == "implicit":
        return None
    dynamics, t, y = Dynamics(model, np), float(ending.t), np.asarray(ending.y)
    orders, slope = dynamics.orders(), dynamics.derivative(t, y)
    nudges = 1e-7 * (np.abs(y) + 1e-6 * np.abs(y).sum() + 1e-100)
    columns = [dynamics.derivative(t, y + nudge) - slope for nudge in np.diag(nudges)]
    jacobian = np.nan_to_num(np.array(columns).T / nudges, posinf=0.0, neginf=0.0)
    values, vectors = np.linalg.eig(float(ending.step) ** orders[:, None] * jacobian)
    mode = int(np.abs(values).argmax())
    if ending.status != Status.STEP_LIMIT and abs(values[mode]) <= 1:
        return None
    fastest = int(np.abs(vectors[:, mode] * np.linalg.pinv(vectors)[mode]).argmax())
    order = orders[fastest]
    rate = max(abs(values[mode]), float(ending.strain)) / float(ending.step) ** order
    remedy = 'Use the solver "implicit"'
    if options.step is not None:
        # Below this an explicit step neither grows nor oscillates, for the rates of this moment.
        safe = min((order / rate) ** (1 / order), options.step / 2)
        if safe > 1e-9 * options.step:
            remedy = (
                f'Take a step below {_rounded_down(float(safe)):g}, or use the solver "implicit"'
            )
    return (
        f'a step of {float(ending.step):.3g} is too long for the solver "{options.solver}" to be '
        f"stable at {moment(model.structure, t)}, where {model.compartments[fastest]} turns over "
        f"at a rate of {rate:.3g}. {remedy}."
    )


def _rounded_down(value: float) -> float:
    unit = 10.0 ** math.floor(math.log10(value))
    return math.floor(value / unit) * unit


def _step_fault(model: Model, ending: Ending, options: SolveOptions) -> str:
    structure, t, y = model.structure, float(ending.t), ending.y
    if ending.status == Status.NEGATIVE:
        kept = np.isin(np.arange(len(y)), structure.indices(structure.signed))
        lowest = int(np.where(kept, np.inf, ending.next_y).argmin())
        remedy = "Take a shorter step" if options.step else "Give a short step"
        return f"{overshot(model, t, lowest)}. {remedy}."
    remedy = "Look for a rate that becomes infinite or undefined there"
    if structure.switches_on_state and options.solver == "implicit":
        remedy = 'A step across a switch on the state may have no solution: use the solver "pece"'
    elif options.step:
        remedy = f"Take a shorter step. If that fails too, {remedy.lower()}"
    return f"{too_fast(model, t, y)} {remedy}."
