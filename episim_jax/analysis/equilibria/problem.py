"""A model of known values, with all that the search for its equilibria needs."""

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from episim_jax.analysis.display import state_text
from episim_jax.analysis.equilibria.balance import (
    Balance,
    Values,
    balance_of,
    law_count,
    layout_of,
    linearised,
)
from episim_jax.analysis.equilibria.feasibility import is_feasible
from episim_jax.analysis.equilibria.growth import drift_rate, settled_shares
from episim_jax.analysis.equilibria.search import Linearise, imbalance, search
from episim_jax.analysis.equilibria.spectrum import Spectrum, spectrum
from episim_jax.analysis.events import between_events
from episim_jax.analysis.populations import species
from episim_jax.analysis.reproduction.disease_free import disease_free_state
from episim_jax.analysis.reproduction.frozen import reproduction
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, hint, listed, warn


class EquilibriumProblem(NamedTuple):
    """`disease_free` is None if no such state is at rest. `growing` is one that keeps moving."""

    model: Model
    linearise: Linearise
    balance: Balance
    orders: np.ndarray
    disease_free: np.ndarray | None
    growing: np.ndarray | None = None

    def spectrum(self, x: np.ndarray) -> Spectrum:
        """The eigenvalues at `x`, and the verdict."""
        return spectrum(self.linearise, x, self.balance, self.orders)

    def is_isolated(self, local: Spectrum) -> bool:
        """Whether no other equilibria with the same totals lie next to this one."""
        return local.neutral <= law_count(self.balance.laws)

    def checked_disease_free(self) -> np.ndarray:
        """`disease_free`, or an error with the reason why there is none."""
        if self.growing is not None:
            raise ModelError(self._growth_in_words(self.growing))
        if self.disease_free is None:
            return np.asarray(disease_free_state(self.model))
        return self.disease_free

    @np.errstate(all="ignore")
    def drift_rate(self, x: np.ndarray) -> float:
        """How fast the disease-free state `x` grows. One that the user gave counts as at rest."""
        linear = [part[0] for part in self.linearise(x[None])]
        return (
            0.0 if self.model.structure.disease_free else float(drift_rate(x, linear, self.balance))
        )

    def _growth_in_words(self, free: np.ndarray) -> str:
        structure, rate = self.model.structure, self.drift_rate(free)
        reason = (
            f"without infection the population {'grows' if rate > 0 else 'shrinks'} for ever, by "
            f"{abs(rate):.6g} a head each {structure.time_unit}, so no such state is at rest."
        )
        if (x := settled_shares(self.linearise, free, self.balance)) is None:
            return reason
        hosts = self._hosts()
        shares = zip(
            np.array(layout_of(structure).labels)[hosts], x[hosts] / x[hosts].sum(), strict=True
        )
        return f"{reason} Its shares settle at {state_text(dict(shares))}."

    def _hosts(self) -> np.ndarray:
        structure = self.model.structure
        return np.isin(
            layout_of(structure).kept, structure.indices(species(structure)[0].compartments)
        )

    @np.errstate(all="ignore")
    def others(self) -> list[np.ndarray]:
        """The feasible equilibria besides the disease-free one, the least infection first."""
        known = [] if self.disease_free is None else [self.disease_free]
        found = search(self.linearise, self.balance, known)
        if self.model.infected and not known and self.growing is None:
            # Bacteria that multiply by themselves keep a run from a state that still is at rest.
            free = search(self.linearise, self.balance, [], with_infection=False)
            found += [x for x in free if x[self._hosts()].any()]
        feasible = (x for x in found if is_feasible(self.model, x, self.balance.start))
        return sorted(feasible, key=lambda x: (x[self.balance.infected].sum(), *x))

    def states(self) -> list[np.ndarray]:
        """All the equilibria found, the disease-free one first."""
        return ([] if self.disease_free is None else [self.disease_free]) + self.others()

    def kind(self, x: np.ndarray) -> str:
        """What to call the equilibrium `x`."""
        infected = self.balance.infected
        if not self.model.infected:
            return "unclassified"
        return "endemic" if x[infected].any() else "disease-free"

    def state(self, x: Values | tuple[Array, ...]) -> dict[str, float]:
        """The coordinates of `x` by name."""
        values: Iterable = x.tolist() if isinstance(x, np.ndarray) else x
        return dict(zip(layout_of(self.model.structure).labels, values, strict=True))

    def at_rest(self, x: np.ndarray) -> bool:
        """Whether the flows balance at `x`, to the digits that a typed state may have."""
        with np.errstate(all="ignore"):
            error = imbalance(x[None], self.linearise(x[None]), self.balance._replace(start=x))
        return bool(error[0] < 1e-6)

    def coordinates(self, equilibrium: object) -> np.ndarray:
        """An item of `equilibria`, or a state by name, as a vector."""
        state = getattr(equilibrium, "state", equilibrium)
        labels = layout_of(self.model.structure).labels
        if not isinstance(state, Mapping):
            raise ModelError(f"expected one item of equilibria(model), not {state!r:.60}.")
        for name in state.keys() - set(self.model.compartments):
            raise ModelError(f'the equilibrium has "{name}", no compartment. {hint(name, labels)}')
        if missing := [label for label in labels if label not in state]:
            raise ModelError(f"the equilibrium needs a value for {listed(missing)}.")
        return np.array([state[label] for label in labels], float)

    def vector(self, equilibrium: object) -> np.ndarray:
        """The coordinates of an equilibrium that a user gave, checked to be this model's."""
        x = self.coordinates(equilibrium)
        is_free = self.disease_free is not None and np.array_equal(x, self.disease_free)
        if not (is_free or self.at_rest(x)):
            raise ModelError(
                "that state is no equilibrium of this model. Take one from equilibria(model), "
                "at the same parameter values."
            )
        return x


def known_values(model: Model, what: str) -> Model:
    """The model without the tracers of an outer `grad`, or an error under `jit` or `vmap`."""
    check_model(model)
    model = jax.lax.stop_gradient(model) if is_traced(model) else model
    if is_traced(model):
        raise ModelError(
            f"{what} needs known values, so it cannot run under jit or vmap. "
            "endemic_state and disease_free_state can."
        )
    return model


def disease_free_coordinates(model: Model) -> np.ndarray | None:
    """The coordinates of the disease-free state that are solved for, or None if there is none."""
    try:
        # The program of R0 has this state too, which saves a compile.
        found = reproduction(model)
        state = None if np.any(found.faults) else found.state
    except ModelError:
        try:
            state = disease_free_state(model)
        except ModelError:
            state = None
    return None if state is None else np.asarray(state)[layout_of(model.structure).kept]


def problem_of(model: Model) -> EquilibriumProblem:
    """Probe a model of known values. With imported cases it has no disease-free state."""
    if not jax.config.read("jax_enable_x64"):
        raise ModelError("equilibria need float64. Unset JAX_ENABLE_X64, or set it to 1.")
    kept, disease_free = layout_of(model.structure).kept, disease_free_coordinates(model)
    with np.errstate(all="ignore"):
        balance = balance_of(model, disease_free)
        orders = np.asarray(Dynamics(model, np).orders())[kept]
    linearise = functools.partial(linearised, model)
    problem = EquilibriumProblem(model, linearise, balance, orders, disease_free)
    if disease_free is not None and problem.drift_rate(disease_free):
        return problem._replace(disease_free=None, growing=disease_free)
    return problem


def warn_of_assumptions(problem: EquilibriumProblem) -> None:
    """Say where the equilibria found are not where a run would end."""
    if caveat := between_events(problem.model.structure):
        warn(f"a run need not end at these equilibria.{caveat}")
    if problem.model.structure.depends_on_time and (period := period_of(problem.model)):
        warn(
            "the rates are periodic. These are the equilibria of the rates at time 0, which do not "
            f"tell whether infection lasts. r0 and threshold do, given period={period:.10g}."
        )
    elif problem.model.structure.depends_on_time:
        warn("the rates change over time. These are the equilibria of the rates at time 0.")
    given = problem.disease_free if problem.model.structure.disease_free else None
    if given is not None and not problem.at_rest(given):
        warn("the state under [disease_free] is not at rest. It is listed as given.")
    if any(np.ptp(problem.orders[law != 0]) for law in problem.balance.laws if law.any()):
        warn(
            "compartments of different orders do not keep their total. These are the equilibria "
            "of the initial total, which a run need not end at."
        )
