"""What the back ends share in saying why a run failed, or why it may mislead."""

from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Array

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.printing import unparse
from episim_jax.model.changes import check_values
from episim_jax.model.dynamics import AnyState, Dynamics
from episim_jax.model.flows import signed_flows
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.solvers.backend import Ending, Trough
from episim_jax.solvers.times import dates_of
from episim_jax.support.errors import ModelError, SolveError, listed, warn


def moment(structure: Structure, t: float | Array) -> str:
    """A time as a message gives it: `day 50`, with its date if the model has dates."""
    date = dates_of(structure, t)
    when = "" if date is None else f" ({date.astype('datetime64[D]')})"
    return f"{structure.time_unit} {float(t):.5g}{when}"


def refuse_input(model: Model) -> NoReturn:
    """Say why a run could not start, as when an optimiser has put in a value that cannot be."""
    for name, value in (model.parameters | model.initial).items():
        if not np.isfinite(value).all():
            raise ModelError(f'"{name}" is {value}, but must be a finite number.')
    try:
        check_values(model)
    except ModelError as error:
        advice = "If an optimiser moved it there, train only the values that you mean to fit."
        raise ModelError(f"{error.cause} {advice}", error.key) from None
    if not all(np.isfinite(weight).all() for weight in jax.tree.leaves(model.functions)):
        raise ModelError("a weight of a Python rate is not a finite number.")
    if jax.dtypes.canonicalize_dtype(float) == np.float32:
        raise SolveError(
            "float32 is too coarse for this run's times, and would lose part of a short period "
            "between two switches or events, or misplace the outputs. Count time from the start "
            "of the run, or unset JAX_ENABLE_X64 to compute in float64."
        )
    raise ModelError(
        "the times fall or are not finite, or a step or an event's period is not positive."
    )


def slope_at(model: Model, t: float, y: AnyState) -> np.ndarray:
    """The derivative, computed without compiling anything."""
    return np.asarray(Dynamics(model, np).derivative(t, y))


def _terms(model: Model, t: float, y: AnyState, index: int) -> dict[str, tuple[float, str]]:
    """What each flow adds to one coordinate, and the text of its rate."""
    structure, dynamics = model.structure, Dynamics(model, np)
    scope = dynamics.scope(t, y)
    name = name_of(structure.labels[index])
    stratum = index - structure.span_of[name].start
    terms = {"its equation": (1, dict(structure.equations)[name])} if structure.equations else {}
    for sign, flow in signed_flows(structure.flows).get(name, ()):
        terms[f'the flow "{flow.name}"'] = sign, flow.rate
    return {
        words: (sign * float(np.ravel(dynamics.fill(scope(node), name))[stratum]), unparse(node))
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
    (rate, text), name = terms[culprit], name_of(label)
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


def unbounded(model: Model, t: float, y: AnyState, has_step: bool = False) -> str | None:
    """The message for a state that has grown far past the initial one."""
    largest = int(np.abs(y).argmax())
    if not abs(y[largest]) > 1e6 * max(np.abs(Dynamics(model, np).initial_state()).sum(), 1.0):
        return None
    return (
        f"{model.compartments[largest]} grows without bound near {moment(model.structure, t)}, "
        f"where it has reached {y[largest]:.3g}. Check the signs of its flows, or end the run "
        f"earlier{', or take a shorter step' * has_step}."
    )


def too_fast(model: Model, t: float, y: AnyState) -> str:
    """The sentence that names the compartment with the fastest relative change."""
    fastest = int(np.argmax(np.abs(slope_at(model, t, y)) / (np.abs(y) + 1e-12 * np.abs(y).sum())))
    return (
        f"{model.compartments[fastest]} changes too fast to follow at {moment(model.structure, t)}."
    )


def overshot(model: Model, t: float, index: int) -> str:
    """The sentence for a coordinate that the model itself would not take below zero."""
    when = moment(model.structure, t)
    return f"{model.compartments[index]} falls below 0 at {when} through the solver's error"


def undefined_rate(model: Model, t: float, y: AnyState) -> str | None:
    """The message for a state at which some rate is not a finite number."""
    for index in np.flatnonzero(~np.isfinite(slope_at(model, t, y))):
        for words, (rate, text) in _terms(model, t, y, int(index)).items():
            if not np.isfinite(rate):
                return (
                    f"the change of {model.compartments[index]} is not a number at "
                    f'{moment(model.structure, t)}: {words}, "{text}", comes to {abs(rate)}. Look '
                    "for a division by zero, or a root or logarithm of a negative number, and "
                    'guard it, as in "x / N if N > 0 else 0".'
                )
    return None


def warn_of_troughs(model: Model, ending: Ending) -> None:
    """Warn where infection sank below the tolerance and came back, or should have."""
    trough = np.asarray(ending.trough)
    if trough.max() < Trough.SUNK:
        return
    sunk = np.flatnonzero(trough >= Trough.SUNK)
    t, y, dynamics = float(ending.next_t), np.asarray(ending.next_y), Dynamics(model, np)

    def slope(seeds: np.ndarray | float) -> np.ndarray:
        state = y.copy()
        state[sunk] = seeds
        return np.asarray(dynamics.derivative(t, state))[sunk]

    with np.errstate(all="ignore"):
        # A compartment with an inflow from outside recovers alike from any size in the trough.
        while sunk.size and (refilled := slope(0.0) > 1e-20 * np.abs(y).sum()).any():
            sunk = sunk[~refilled]
        lost = sunk[trough[sunk] == Trough.RISEN]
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
