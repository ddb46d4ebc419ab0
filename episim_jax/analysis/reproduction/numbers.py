"""Reproduction numbers from the next-generation matrix (van den Driessche and Watmough, 2002)."""

from collections import OrderedDict
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.display import Shown
from episim_jax.analysis.reproduction.diagnosis import infected_labels, review
from episim_jax.analysis.reproduction.effective import along_run
from episim_jax.analysis.reproduction.frozen import R0Result, reproduction
from episim_jax.analysis.reproduction.period import (
    checked_period,
    warn_of_lone_events,
    warn_of_other_period,
    warn_of_seasons,
)
from episim_jax.analysis.reproduction.periodic import periodic_reproduction
from episim_jax.analysis.reproduction.perron import perron_vectors
from episim_jax.analysis.reproduction.terms import infection_terms
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.solvers.simulate import check_model
from episim_jax.solvers.trajectory import Trajectory
from episim_jax.support.errors import ModelError, listed, warn
from episim_jax.support.tables import Table, cell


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


def r0(model: Model, *, period: float | None = None) -> Float[Array, ""]:
    """The basic reproduction number: the spectral radius of F V⁻¹ at the disease-free state.

    Works under `jit`, `vmap`, `grad` and `hessian`. Where two strains tie for the lead it warns,
    and its derivatives are NaN.

    Args:
        period: The time after which the rates repeat, such as 365. The result is then the number
            whose threshold at 1 holds for periodic rates and repeated events. Without it the
            rates are those of time 0, before any event, and it warns if either bears on it.

    Raises:
        ModelError: If the model has no R0, with the reason. Under `jit` or `vmap` it is NaN.
    """
    value = checked_reproduction(model, period).value
    if period is None:
        warn_of_seasons(model)
    return value


def frozen_r0(model: Model) -> Float[Array, ""]:
    """`r0` of time 0, for a caller that warns of seasons itself."""
    return checked_reproduction(model).value


def next_generation(model: Model) -> NextGeneration:
    """R0 with F, V and the part that is due to each infected compartment. Traceable, like `r0`."""
    found = checked_reproduction(model)
    warn_of_seasons(model)
    xp = jnp if is_traced(found) else np
    value, new, moves = (xp.asarray(x) for x in (found.value, *found.generation[:2]))
    times = xp.linalg.inv(moves)
    matrix = new @ times
    # At a tie or at R0 = 0 the eigenvector is not unique, and solving for it would be singular.
    simple = (value > 0) & ~xp.asarray(found.tied)
    left, right = perron_vectors(xp.where(simple, matrix, 0.0), xp.where(simple, value, 1.0), xp)
    parts = (left @ new) * (times @ right) / (left @ right)
    parts = parts * xp.where(simple, 1.0, xp.where(value == 0, 0.0, xp.nan))
    labels = infected_labels(model)
    shares = (OrderedDict if xp is jnp else dict)(zip(labels, parts, strict=True))
    return NextGeneration(value[()], new, moves, matrix, shares, labels)


def effective_r(run: Trajectory) -> Float[Array, " time"]:
    """The reproduction number at each time of a run: the cases that one case would cause if the
    state and the rates stayed as they are. For SIR it is R0 S / N. A strain that has no cases and
    no way in does not count. Traceable.
    """
    if not isinstance(run, Trajectory):
        raise ModelError(f"expected the result of simulate, not {run!r:.60}.")
    if run.ys.ndim > 2:
        return jax.vmap(effective_r)(run)
    infection_terms(run.model.structure)
    values = along_run(run.model, run.ts, run._whole()[1])
    if not is_traced(values) and (missing := np.isnan(values)).any() and run.ok:
        warn(
            f"the effective reproduction number is NaN at {missing.sum()} of {missing.size} "
            f"times, first at {np.asarray(run.ts)[missing][0]:g}. There infection never ends, "
            "a rate is negative, or a population is empty."
        )
    return values


def initial_r(model: Model) -> float:
    """The effective reproduction number of the initial state, or NaN if it has none."""
    infection_terms(model.structure)
    start: tuple = np.zeros(1), Dynamics(model, np).initial_state()[None]
    return np.asarray(along_run(model, *start)).item()


def growth_rate(model: Model) -> float:
    """The per-capita rate at which the population grows without infection, or 0 if it settles.

    Of several populations it is that of the fastest. It is negative for one that shrinks.
    """
    growth = np.asarray(reproduction(model).growth)
    return float(growth[growth != 0].max()) if growth.any() else 0.0


def checked_reproduction(model: Model, period: float | None = None) -> R0Result:
    """R0 and its parts, with any failure raised unless the values are traced."""
    check_model(model)
    if period is None:
        found = reproduction(model)
    elif is_traced(period):
        found = periodic_reproduction(model, period)
    else:
        found = periodic_reproduction(model, period := checked_period(period))
        warn_of_other_period(model, period)
    if period is not None:
        warn_of_lone_events(model.structure)
    review(model, found, period)
    return found
