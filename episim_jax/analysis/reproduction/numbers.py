"""Reproduction numbers from the next-generation matrix (van den Driessche and Watmough, 2002)."""

from collections import OrderedDict
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.display import Shown
from episim_jax.analysis.populations import relapses, tallies
from episim_jax.analysis.reproduction.demography import demography
from episim_jax.analysis.reproduction.disease_free import Faults, raise_faults, settled
from episim_jax.analysis.reproduction.effective import along_run
from episim_jax.analysis.reproduction.linearisation import Generation, generation, infection_terms
from episim_jax.analysis.reproduction.perron import perron_vectors
from episim_jax.compiling.compiled import compiled
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.values import is_traced
from episim_jax.solvers.simulate import check_model
from episim_jax.solvers.trajectory import Trajectory
from episim_jax.support.errors import ModelError, listed, warn
from episim_jax.support.tables import Table, cell


class R0Result(NamedTuple):
    """R0, which is NaN unless `ok`, and all that went into it."""

    value: Array
    ok: Array
    tied: Array
    state: Array
    faults: Faults
    generation: Generation


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class NextGeneration(Shown):
    """F, V and `matrix` = F V⁻¹, with a row and a column for each of `compartments`.

    `shares` has the part of R0 that is due to transmission from each. The parts add up to R0.
    """

    r0: Float[Array, ""]
    F: Float[Array, "infected infected"]
    V: Float[Array, "infected infected"]
    matrix: Float[Array, "infected infected"]
    shares: dict[str, Array]
    compartments: tuple[str, ...] = field(metadata={"static": True})

    @property
    def summary(self) -> str:
        """R0 and its parts in words."""
        parts = (f"{cell(x)} from {name}" for name, x in self.shares.items() if np.any(x))
        return f"R0 = {cell(self.r0)}: {listed(parts, 6) or 'nobody transmits'}."

    def _table(self) -> Table:
        return ("compartment", "part of R0"), list(self.shares.items())


def r0(model: Model) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of F V⁻¹ at the disease-free state.

    Rates are those of time 0. Works under `jit`, `vmap`, `grad` and `hessian`. Where two strains
    tie for the lead it warns, and its derivatives are NaN.

    Raises:
        ModelError: If the model has no R0, with the reason. Under `jit` or `vmap` it is NaN.
    """
    return checked_reproduction(model).value


def next_generation(model: Model) -> NextGeneration:
    """R0 with F, V and the part that is due to each infected compartment. Traceable, like `r0`."""
    found = checked_reproduction(model)
    xp = jnp if is_traced(found) else np
    value, new, moves = (xp.asarray(x) for x in (found.value, *found.generation[:2]))
    times = xp.linalg.inv(moves)
    matrix = new @ times
    # At a tie or at R0 = 0 the eigenvector is not unique, and solving for it would be singular.
    simple = (value > 0) & ~xp.asarray(found.tied)
    left, right = perron_vectors(xp.where(simple, matrix, 0.0), xp.where(simple, value, 1.0), xp)
    parts = (left @ new) * (times @ right) / (left @ right)
    parts = parts * xp.where(simple, 1.0, xp.where(value == 0, 0.0, xp.nan))
    labels = _infected_labels(model)
    shares = (OrderedDict if xp is jnp else dict)(zip(labels, parts, strict=True))
    return NextGeneration(value[()], new, moves, matrix, shares, labels)


def effective_r(run: Trajectory) -> Float[Array, " time"]:
    """The reproduction number at each time of a run: the cases that one case would cause if the
    state and the rates stayed as they are. For SIR it is R0 S / N. Traceable.
    """
    if not isinstance(run, Trajectory):
        raise ModelError(f"expected the result of simulate, not {run!r:.60}.")
    if run.ys.ndim > 2:
        return jax.vmap(effective_r)(run)
    infection_terms(run.model.structure)
    values = along_run(run.model, run.ts, run.ys)
    if not is_traced(values) and (missing := np.isnan(values)).any() and run.ok:
        warn(
            f"the effective reproduction number is NaN at {missing.sum()} of {missing.size} "
            f"times, first at {np.asarray(run.ts)[missing][0]:g}. There infection never ends, "
            "a rate is negative, or a population is empty."
        )
    return values


def checked_reproduction(model: Model) -> R0Result:
    """R0 and its parts, with any failure raised unless the values are traced."""
    check_model(model)
    review(model, found := reproduction(model))
    return found


@compiled
def reproduction(model: Model) -> R0Result:
    """R0 and its parts. Values that have no R0 give NaN, and no error or warning."""
    infection_terms(model.structure)
    dynamics = Dynamics(model)
    parts, ok, faults = settled(model)
    found = generation(dynamics, parts)
    root, tied = found.radius()
    value = root * jnp.where(ok, 1.0, jnp.nan)
    return R0Result(value, ~jnp.isnan(value), tied, dynamics.join(parts), faults, found)


def review(model: Model, found: R0Result) -> None:
    """Raise the reason for a failure, and warn of caveats. Traced values pass unchecked."""
    if is_traced(found.ok):
        return
    if is_traced((model, found)):
        model, found = jax.lax.stop_gradient((model, found))
        if is_traced((model, found)):
            return
    if not found.ok:
        _raise_reason(model, found)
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
    for flow in relapses(model.structure):
        with np.errstate(all="ignore"):
            rate = Dynamics(model, np).scope(0.0, np.ones(len(model.compartments)))(flow.rate)
        if np.any(rate):
            warn(
                f'R0 leaves out the relapses of "{flow.name}", since "{flow.source}" counts as '
                'uninfected. Add it to "infected".'
            )


def _dies_out(model: Model, found: R0Result) -> bool:
    structure = model.structure
    living = structure.indices(name for name in structure.rank if name not in tallies(structure))
    return bool(demography(structure).free) and not np.asarray(found.state)[living].any()


def _infected_labels(model: Model) -> tuple[str, ...]:
    return tuple(model.compartments[k] for k in model.structure.indices(model.infected))


def _raise_reason(model: Model, found: R0Result) -> None:
    raise_faults(model, found.faults)
    new, moves, _, trapped = map(np.asarray, found.generation)
    labels = np.array(_infected_labels(model))
    if not (finite := (np.isfinite(new) & np.isfinite(moves)).all(axis=1)).all():
        remedy = "Look for a division by an empty population, or a power below 1 of the infected"
        if _dies_out(model, found):
            remedy = "Without infection the whole population dies out. Add births"
        raise ModelError(
            f"the rates of {listed(labels[~finite], 6)} have no finite slope at the disease-free "
            f"state, so R0 is not defined. {remedy}, or give the state under [disease_free]."
        )
    if trapped.any():
        raise ModelError(
            f"V is singular or unstable: infection never leaves {listed(labels[trapped], 6)}, so "
            "R0 is not defined. Add recovery or death there, take a mere count out of "
            '"infected", or mark as new infections the flows that multiply the infected.'
        )
    raise ModelError(
        "new infections come out negative at the disease-free state, so R0 is not defined. "
        "Look for a negative rate, or a share above 1."
    )
