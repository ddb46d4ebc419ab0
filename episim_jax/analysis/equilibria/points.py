"""`equilibria` and `endemic_state`: where a model can rest."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from episim_jax.analysis.display import Shown, state_text
from episim_jax.analysis.equilibria import implicit
from episim_jax.analysis.equilibria.balance import (
    Balance,
    Values,
    balance_of,
    law_count,
    layout_of,
    linearised,
    whole_state,
)
from episim_jax.analysis.equilibria.search import Linearise, imbalance, search
from episim_jax.analysis.equilibria.spectrum import Spectrum, spectrum
from episim_jax.analysis.populations import check_infected
from episim_jax.analysis.reproduction.disease_free import disease_free_state
from episim_jax.analysis.reproduction.numbers import reproduction
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.values import is_traced
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, SolveError, hint, listed, warn
from episim_jax.support.tables import Table, html_table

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
    """A list that shows as one table in a notebook."""

    def _repr_html_(self) -> str:
        names = self[0].state if self else ()
        rows = [(name, *(point.state[name] for point in self)) for name in names]
        columns = "compartment", *(point.summary for point in self)
        return html_table(columns, rows) or "<p>No equilibrium was found.</p>"


class EquilibriumProblem(NamedTuple):
    """A model of known values, made ready for a search."""

    model: Model
    linearise: Linearise
    balance: Balance
    orders: np.ndarray
    disease_free: np.ndarray | None

    def spectrum(self, x: np.ndarray) -> Spectrum:
        """The eigenvalues at `x`, and the verdict."""
        return spectrum(self.linearise, x, self.balance, self.orders)

    def is_isolated(self, local: Spectrum) -> bool:
        """Whether no other equilibria with the same totals lie next to this one."""
        return local.neutral <= law_count(self.balance.laws)

    def checked_disease_free(self) -> np.ndarray:
        """`disease_free`, or an error with the reason why there is none."""
        if self.disease_free is None:
            return np.asarray(disease_free_state(self.model))
        return self.disease_free

    def others(self) -> list[np.ndarray]:
        """The equilibria besides the disease-free one, the least infection first."""
        known = [] if self.disease_free is None else [self.disease_free]
        found = search(self.linearise, self.balance, known)
        return sorted(found, key=lambda x: (x[self.balance.infected].sum(), *x))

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

    def vector(self, equilibrium: Equilibrium | Mapping[str, ArrayLike]) -> np.ndarray:
        """The coordinates of an equilibrium that a user gave, checked to be this model's."""
        state = equilibrium.state if isinstance(equilibrium, Equilibrium) else equilibrium
        labels = layout_of(self.model.structure).labels
        if not isinstance(state, Mapping):
            raise ModelError(f"expected one item of equilibria(model), not {state!r:.60}.")
        for name in state.keys() - set(self.model.compartments):
            raise ModelError(f'the equilibrium has "{name}", no compartment. {hint(name, labels)}')
        if missing := [label for label in labels if label not in state]:
            raise ModelError(f"the equilibrium needs a value for {listed(missing)}.")
        x = np.array([state[label] for label in labels], float)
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
    return EquilibriumProblem(
        model, functools.partial(linearised, model), balance, orders, disease_free
    )


def equilibria(model: Model) -> list[Equilibrium]:
    """The disease-free equilibrium, then each endemic one found, the least infection first.

    The search is Newton's method from many starts, so it cannot promise that none is missed.
    Totals that the model conserves keep their initial values, and rates are those of time 0.
    States and eigenvalues can be differentiated. Under `jit` or `vmap` use `endemic_state`.
    """
    problem = problem_of(known_values(model, "equilibria"))
    found = _found(problem)
    if _is_incomplete(problem, found):
        warn(_MISSED)
    if is_traced(model):
        return Equilibria(_differentiable(model, problem, x, local) for x, local in found)
    return Equilibria(
        Equilibrium(problem.kind(x), problem.state(x), local.stable, local.eigenvalues.copy)
        for x, local in found
    )


def _found(problem: EquilibriumProblem) -> list[tuple[np.ndarray, Spectrum]]:
    states = ([] if problem.disease_free is None else [problem.disease_free]) + problem.others()
    if problem.model.infected and problem.disease_free is None:
        try:
            problem.checked_disease_free()
        except (ModelError, SolveError) as error:
            if not states:
                raise
            warn(f"only endemic equilibria are listed, since {error}")
    warn_of_assumptions(problem)
    return _one_of_each_family(problem, states)


def _is_incomplete(problem: EquilibriumProblem, found: list[tuple[np.ndarray, Spectrum]]) -> bool:
    """Whether infection invades an isolated disease-free state, and yet has nowhere to settle."""
    if len(found) != 1 or problem.disease_free is None:
        return False
    return found[0][1].growing > 0 and problem.is_isolated(found[0][1])


def warn_of_assumptions(problem: EquilibriumProblem) -> None:
    """Say where the equilibria found are not where a run would end."""
    if problem.model.structure.depends_on_time:
        warn("the rates change over time. These are the equilibria of the rates at time 0.")
    given = problem.disease_free if problem.model.structure.disease_free else None
    if given is not None and not problem.at_rest(given):
        warn("the state under [disease_free] is not at rest. It is listed as given.")
    if any(np.ptp(problem.orders[law != 0]) for law in problem.balance.laws if law.any()):
        warn(
            "compartments of different orders do not keep their total. These are the equilibria "
            "of the initial total, which a run need not end at."
        )


def _one_of_each_family(
    problem: EquilibriumProblem, states: list[np.ndarray]
) -> list[tuple[np.ndarray, Spectrum]]:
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
    model: Model, problem: EquilibriumProblem, x: np.ndarray, local: Spectrum
) -> Equilibrium:
    coordinates = _attached(model, problem, x)

    def eigenvalues() -> Array:
        from scipy.optimize import linear_sum_assignment

        values = implicit.eigenvalues_at(model, coordinates)
        distances = np.abs(local.eigenvalues[:, None] - np.asarray(jax.lax.stop_gradient(values)))
        return values[linear_sum_assignment(distances)[1]]

    return Equilibrium(problem.kind(x), problem.state(coordinates), local.stable, eigenvalues)


def endemic_state(model: Model) -> Float[Array, " state"]:
    """The endemic equilibrium as a flat state, or the disease-free one where there is none.

    Of several it is the stable one with the most infection. Tallies that never settle are NaN.
    It works under `grad`, and under `jit` and `vmap`, where it tries fewer starts than
    `equilibria` and a failure is NaN.
    """
    check_model(model)
    check_infected(model.structure)
    fixed = jax.lax.stop_gradient(model) if is_traced(model) else model
    if is_traced(fixed):
        disease_free = disease_free_state(model)
        if len({order for _, order in model.structure.orders}) > 1:
            raise ModelError("with several orders, endemic_state cannot run under jit or vmap.")
        return implicit.traced_endemic_state(model, disease_free)
    problem = problem_of(fixed)
    found = _found(problem)
    if _is_incomplete(problem, found):
        raise SolveError(_MISSED)
    x, _ = max(
        reversed(found), key=lambda item: (item[0] is not problem.disease_free, item[1].stable)
    )
    if is_traced(model):
        state = jnp.stack(_attached(model, problem, x))
        return jnp.asarray(whole_state(model.structure, state, np.nan))
    return jnp.asarray(whole_state(model.structure, x, np.nan, np))
