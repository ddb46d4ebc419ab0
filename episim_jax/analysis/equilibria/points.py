"""`equilibria` and `endemic_state`: where a model can rest."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.display import Shown, state_text
from episim_jax.analysis.equilibria import implicit
from episim_jax.analysis.equilibria.balance import (
    Values,
    layout_of,
    whole_state,
)
from episim_jax.analysis.equilibria.floquet import first_state, seasonal_point
from episim_jax.analysis.equilibria.problem import (
    EquilibriumProblem,
    known_values,
    problem_of,
    warn_of_assumptions,
)
from episim_jax.analysis.equilibria.spectrum import Spectrum
from episim_jax.analysis.events import between_events, event_names, pulses
from episim_jax.analysis.populations import check_infected
from episim_jax.analysis.reproduction.disease_free import disease_free_state
from episim_jax.analysis.reproduction.frozen import reproduction
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, SolveError, listed, warn
from episim_jax.support.tables import Table, html_table

_Found = list[tuple[np.ndarray, Spectrum]]
_MISSED = (
    "the disease-free state is unstable, yet no endemic equilibrium was found. Either the "
    "population grows or shrinks without end, or the search missed it: simulate to see which."
)


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Shown):
    """A state at rest. `kind` is `disease-free` or `endemic`, or `unclassified` if the model names
    no infected compartment. `state` leaves out tallies that never settle.
    """

    kind: str
    state: dict[str, float]
    stable: bool
    _eigenvalues: Callable[[], Values] = field(repr=False)

    @property
    def eigenvalues(self) -> Values:
        """Those of the Jacobian, the largest real part first."""
        return self._eigenvalues()

    def __repr__(self) -> str:
        return f"<Equilibrium: {self.summary} {state_text(self.state)}>"

    @property
    def summary(self) -> str:
        """The kind and the verdict in words."""
        return f"{self.kind.capitalize()}, {'stable' if self.stable else 'unstable'}."

    def _table(self) -> Table:
        return ("compartment", "value"), list(self.state.items())


class Equilibria(list[Equilibrium]):
    """A list that shows as one table in a notebook. `withheld` says what it leaves out, and why."""

    withheld: tuple[str, ...] = ()

    def _repr_html_(self) -> str:
        names = self[0].state if self else ()
        rows = [(name, *(point.state[name] for point in self)) for name in names]
        columns = "compartment", *(point.summary for point in self)
        return html_table(columns, rows) or "<p>No equilibrium was found.</p>"


def equilibria(model: Model) -> Equilibria:
    """The disease-free equilibrium, then each endemic one found, the least infection first.

    The search is Newton's method from many starts, so it cannot promise that none is missed.
    Totals that the model conserves keep their initial values, and rates are those of time 0.
    Periodic rates leave only the disease-free state, whose `eigenvalues` are Floquet exponents.
    States and eigenvalues can be differentiated. Under `jit` or `vmap` use `endemic_state`.
    """
    problem = problem_of(known_values(model, "equilibria"))
    period = period_of(problem.model)
    found, withheld = _seasonal(problem, period) if period else _found(problem)
    for reason in withheld:
        warn(reason)
    if not period and _is_incomplete(problem, found):
        warn(_MISSED)
    points = Equilibria(
        _differentiable(model, problem, x, local, period)
        if is_traced(model)
        else Equilibrium(problem.kind(x), problem.state(x), local.stable, local.eigenvalues.copy)
        for x, local in found
    )
    points.withheld = tuple(withheld)
    return points


def _seasonal(problem: EquilibriumProblem, period: float) -> tuple[_Found, list[str]]:
    """The disease-free state under periodic rates, and why nothing else is listed."""
    reason = (
        f"the rates repeat after {period:.10g}, so infection that lasts cycles and never rests."
    )
    try:
        x, local, moves = seasonal_point(problem, period)
    except ModelError as error:
        if pulses(problem.model.structure):
            return [], [f"no equilibrium is listed, since {error}"]
        return [], [f"{reason} No equilibrium is listed, since {error}"]
    listing = "Only the disease-free state is listed" + ", at the start of its own cycle" * moves
    judged = "Its stability is that over a whole period."
    if np.isnan(local.eigenvalues).any():
        judged = "Its stability is undecided: simulate a few cases to see whether they last."
    return [(x, local)], [f"{reason} {listing}. {judged}{between_events(problem.model.structure)}"]


def _found(problem: EquilibriumProblem) -> tuple[_Found, list[str]]:
    """The equilibria of the rates at time 0, and the reason if a disease-free one is missing."""
    states, withheld = problem.states(), []
    if problem.model.infected and problem.disease_free is None:
        try:
            problem.checked_disease_free()
        except (ModelError, SolveError) as error:
            if not states and problem.growing is None:
                raise
            if all(problem.kind(x) == "endemic" for x in states):
                listing = "only endemic equilibria are" if states else "no equilibrium is"
                withheld.append(f"{listing} listed, since {error}")
    warn_of_assumptions(problem)
    found = _one_of_each_family(problem, states)
    if problem.disease_free is not None:
        _check_against_r0(problem, *found[0])
    return found, withheld


def _check_against_r0(problem: EquilibriumProblem, x: np.ndarray, local: Spectrum) -> None:
    """R0 < 1 must mean a stable disease-free state (van den Driessche and Watmough, 2002)."""
    try:
        r0 = float(reproduction(problem.model).value)
    except ModelError:
        return
    disagrees = (r0 < 1 - 1e-6 and local.growing) or (r0 > 1 + 1e-6 and local.stable)
    if disagrees and problem.at_rest(x):
        values, vectors = np.linalg.eig(local.jacobian)
        mode = np.abs(vectors[:, np.argmax(values.real)]) > 1e-12
        outside = np.array(layout_of(problem.model.structure).labels)[
            mode & ~problem.balance.infected
        ]
        suspects = listed(outside, 6) or "the other compartments"
        warn(
            f"R0 = {r0:.6g} is not the threshold of this model: by its eigenvalues the "
            f"disease-free state is {'stable' if local.stable else 'unstable'}. Check which terms "
            f'count as new infections, and whether any of {suspects} belongs in "infected".'
        )


def _is_incomplete(problem: EquilibriumProblem, found: _Found) -> bool:
    """Whether infection invades an isolated disease-free state, and yet has nowhere to settle."""
    if len(found) != 1 or problem.disease_free is None:
        return False
    return found[0][1].growing > 0 and problem.is_isolated(found[0][1])


def _one_of_each_family(problem: EquilibriumProblem, states: list[np.ndarray]) -> _Found:
    """Each state with its spectrum. Of a continuum, one state stands for those like it."""
    found, families = [], set()
    for x in states:
        local = problem.spectrum(x)
        if x is not problem.disease_free and not problem.is_isolated(local):
            if (family := (x != 0).tobytes()) in families:
                continue
            families.add(family)
        found.append((x, local))
    if families:
        warn("some of these equilibria lie on a continuum of others, and stand for them all.")
    return found


def _attached(model: Model, problem: EquilibriumProblem, x: np.ndarray) -> tuple[Array, ...]:
    """The coordinates of the equilibrium `x`, with their derivatives."""
    if x is problem.disease_free:
        return tuple(disease_free_state(model)[layout_of(model.structure).kept])
    return implicit.attached(model, x, problem.balance.laws)


def _differentiable(
    model: Model, problem: EquilibriumProblem, x: np.ndarray, local: Spectrum, period: float | None
) -> Equilibrium:
    coordinates = tuple(first_state(model, period)) if period else _attached(model, problem, x)

    def eigenvalues() -> Array:
        from scipy.optimize import linear_sum_assignment

        if period:
            raise ModelError("Floquet exponents have no derivative here. r0(model, period=) has.")
        values = implicit.eigenvalues_at(model, coordinates)
        distances = np.abs(local.eigenvalues[:, None] - np.asarray(jax.lax.stop_gradient(values)))
        return values[linear_sum_assignment(distances)[1]]

    return Equilibrium(problem.kind(x), problem.state(coordinates), local.stable, eigenvalues)


def endemic_state(model: Model) -> Float[Array, " state"]:
    """The endemic equilibrium as a flat state, or the disease-free one where there is none.

    Of several it is the stable one with the most infection. Rates are those of time 0.
    Tallies that never settle are NaN.
    It works under `grad`, and under `jit` and `vmap`, where it tries fewer starts than
    `equilibria` and a failure is NaN.
    """
    check_model(model)
    check_infected(model.structure)
    if endless := [event for event in pulses(model.structure) if not event.until]:
        raise ModelError(
            f"{event_names(endless)} will come again and again, so the model has no endemic state "
            "at rest. Simulate it for some periods, and take the last."
        )
    fixed = jax.lax.stop_gradient(model) if is_traced(model) else model
    if is_traced(fixed):
        if caveat := between_events(model.structure):
            warn(f"a run need not end at the endemic state.{caveat}")
        disease_free = disease_free_state(model)
        if len({order for _, order in model.structure.orders}) > 1:
            raise ModelError("with several orders, endemic_state cannot run under jit or vmap.")
        return implicit.traced_endemic_state(model, disease_free)
    problem = problem_of(fixed)
    found, withheld = _found(problem)
    if not found:
        raise ModelError(withheld[0])
    for reason in withheld:
        warn(reason)
    if _is_incomplete(problem, found):
        raise SolveError(_MISSED)
    x, _ = max(
        reversed(found), key=lambda item: (problem.kind(item[0]) == "endemic", item[1].stable)
    )
    if is_traced(model):
        state = jnp.stack(_attached(model, problem, x))
        return jnp.asarray(whole_state(model.structure, state, np.nan))
    return jnp.asarray(whole_state(model.structure, x, np.nan, np))
