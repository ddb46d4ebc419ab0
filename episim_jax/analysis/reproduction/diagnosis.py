"""Why a model has no R0, and the caveats of one that it has."""

import contextlib
import functools
from dataclasses import replace

import jax
import numpy as np

from episim_jax.analysis.events import event_names, pulses_on_cases
from episim_jax.analysis.populations import relapses, susceptible, tallies
from episim_jax.analysis.reproduction.demography import demography
from episim_jax.analysis.reproduction.disease_free import raise_faults
from episim_jax.analysis.reproduction.frozen import R0Result, reproduction
from episim_jax.analysis.reproduction.growth import generic_dynamics
from episim_jax.analysis.reproduction.periodic import periodic_reproduction
from episim_jax.analysis.reproduction.pulses import check_proportional
from episim_jax.expressions.labels import name_of
from episim_jax.model.changes import with_parts
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.model.structure import Structure
from episim_jax.support.errors import EpisimError, ModelError, listed, warn


def review(model: Model, found: R0Result, period: float | None = None) -> None:
    """Raise the reason for a failure, and warn of caveats. Traced values pass unchecked."""
    if is_traced(found.ok):
        return
    if is_traced((model, found)):
        model, found = jax.lax.stop_gradient((model, found))
        if is_traced((model, found)):
            return
    if not found.ok:
        _raise_reason(model, found, period)
    if period is not None and model.structure.events and np.any(found.growth):
        check_proportional(model, np.asarray(found.state))
    if found.tied:
        warn(
            "two strains or separate groups tie for the largest reproduction number, so R0 has "
            "no derivative here. Its sensitivities and shares are NaN."
        )
    if _dies_out(model, found):
        warn(
            "without infection the whole population dies out, and R0 is that of an empty one. "
            "Add births, or give the state under [disease_free]."
        )
    if carriers := _unlisted_carriers(model, np.asarray(found.state)):
        _warn_of_carriers(model, carriers, period)


def _unlisted_carriers(model: Model, state: np.ndarray) -> tuple[str, ...]:
    """The compartments outside `infected` that infection fills, and that lead back to it."""
    structure = model.structure
    empty = tuple(name for name, span in structure.span_of.items() if not state[span].any())
    if not _may_have_carriers(structure, empty):
        return ()
    return _carriers(Dynamics(model, np), empty, state)


@functools.lru_cache(maxsize=64)
def _may_have_carriers(structure: Structure, empty: tuple[str, ...]) -> bool:
    state = np.ones(len(structure.labels))
    state[structure.indices(empty)] = 0.0
    dynamics = generic_dynamics(structure)
    return dynamics is None or bool(_carriers(dynamics, empty, state))


def _carriers(dynamics: Dynamics, empty: tuple[str, ...], state: np.ndarray) -> tuple[str, ...]:
    structure, infected = dynamics.structure, {*dynamics.structure.infected}
    if infected >= {*empty}:
        return ()

    def filled_by(name: str) -> set[str]:
        probe = state.copy()
        probe[structure.indices([name])] = 1e-6 * (state.max() or 1.0)
        rises = np.asarray(dynamics.derivative(0.0, probe)) > at_rest + 1e-9 * abs(at_rest)
        return {name_of(structure.labels[k]) for k in np.flatnonzero(rises)} & {*empty}

    with np.errstate(all="ignore"):
        at_rest = np.asarray(dynamics.derivative(0.0, state))
        fills = {name: filled_by(name) for name in empty}
    downstream, upstream = set(infected), set(infected)
    for _ in empty:
        downstream |= {x for name in downstream & fills.keys() for x in fills[name]}
        upstream |= {name for name in empty if fills[name] & upstream}
    return tuple(name for name in empty if name in (downstream & upstream) - infected)


def _warn_of_carriers(model: Model, carriers: tuple[str, ...], period: float | None) -> None:
    structure, names = model.structure, listed(f'"{name}"' for name in carriers)
    route = f"transmission through {names}"
    relapse = next((flow for flow in relapses(structure) if (flow.source,) == carriers), None)
    if relapse is not None:
        route = f'the relapses of "{relapse.name}" from {names}'
    infected = tuple(x for x in structure.compartments if x in (*structure.infected, *carriers))
    wider, value = with_parts(model, structure=replace(structure, infected=infected)), np.nan
    with contextlib.suppress(EpisimError):
        found = reproduction(wider) if period is None else periodic_reproduction(wider, period)
        value = float(found.value)
    them = "them" if carriers[1:] else "it"
    result = "" if np.isnan(value) else f", and R0 is {value:.7g}"
    warn(f'R0 leaves out {route}, which "infected" does not list. Add {them} there{result}.')


def _dies_out(model: Model, found: R0Result) -> bool:
    living = _living(model.structure)
    return bool(living) and not np.asarray(found.state)[living].any()


@functools.lru_cache(maxsize=64)
def _living(structure: Structure) -> list[int]:
    """The coordinates that are no tallies. None count where the susceptible are only implied, as
    1 - i - r, since all are then 0 without infection.
    """
    if not {*demography(structure).free} & {*susceptible(structure)}:
        return []
    return structure.indices(name for name in structure.rank if name not in tallies(structure))


def infected_labels(model: Model) -> tuple[str, ...]:
    """The rows of F and V."""
    structure = model.structure
    return tuple(structure.labels[k] for k in structure.indices(structure.infected))


def _raise_reason(model: Model, found: R0Result, period: float | None) -> None:
    if period is not None and np.any(Dynamics(model, np).orders() != 1):
        raise ModelError(
            "a model of a Caputo order below 1 has no periodic R0: it remembers its past, so no "
            "period repeats the one before. Simulate a few cases to see whether they grow."
        )
    raise_faults(model, found.faults)
    if found.drifts:
        growth = np.asarray(found.growth)
        free = np.array(model.structure.indices(demography(model.structure).free))
        fast, slow = (
            model.compartments[free[pick(growth[free])]] for pick in (np.argmax, np.argmin)
        )
        raise ModelError(
            f"the model has no disease-free state: the population of {fast} outgrows that of "
            f"{slow}, so R0 never settles. Balance the births with deaths, or give the state "
            "under [disease_free]."
        )
    new, moves, _, trapped = map(np.asarray, found.generation)
    labels = np.array(infected_labels(model))
    if not (finite := (np.isfinite(new) & np.isfinite(moves)).all(axis=1)).all():
        remedy = "Look for a division by an empty population, or a power below 1 of the infected"
        if _dies_out(model, found):
            remedy = "Without infection the whole population dies out. Add births"
        raise ModelError(
            f"the rates of {listed(labels[~finite], 6)} have no finite slope at the disease-free "
            f"state, so R0 is not defined. {remedy}, or give the state under [disease_free]."
        )
    if (grows := np.diag(moves) < 0).any():
        raise ModelError(
            f"V is singular or unstable: {listed(labels[grows], 6)} multiplies without any new "
            "infections, so it can persist whatever the transmission, and R0 is not defined. If "
            "that growth should count as new infections, mark it so."
        )
    if trapped.any():
        raise ModelError(
            f"V is singular or unstable: infection never leaves {listed(labels[trapped], 6)}, so "
            "R0 is not defined. Add recovery or death there, take a mere count out of "
            '"infected", or mark as new infections the flows that multiply the infected.'
        )
    if period is not None and new.min() >= 0 and (events := pulses_on_cases(model.structure)):
        raise ModelError(
            f"there is no periodic R0: {event_names(events)} must leave each infected compartment "
            "with fixed shares, of 0 or more, of those before. Simulate a few cases instead."
        )
    raise ModelError(
        "new infections come out negative at the disease-free state, so R0 is not defined. "
        "Look for a negative rate, or a share above 1."
    )
