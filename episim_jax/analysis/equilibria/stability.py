"""`stability`: the local stability of an equilibrium, by each test that papers use."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import ArrayLike

from episim_jax.analysis.display import Shown
from episim_jax.analysis.equilibria.balance import layout_of
from episim_jax.analysis.equilibria.floquet import seasonal_point
from episim_jax.analysis.equilibria.hurwitz import JacobianBlock, criteria
from episim_jax.analysis.equilibria.points import Equilibrium
from episim_jax.analysis.equilibria.problem import EquilibriumProblem, known_values, problem_of
from episim_jax.analysis.equilibria.spectrum import Spectrum, block_eigenvalues
from episim_jax.analysis.events import between_events
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, listed
from episim_jax.support.tables import Table


@dataclass(frozen=True, eq=False, repr=False)
class Stability(Shown):
    """The linearisation at an equilibrium.

    `neutral` eigenvalues are zeros due to a conserved total or to a continuum of equilibria, and
    do not count against `stable`. With this Jacobian the point is stable at every Caputo order
    below `critical_order`, which is None where compartments differ in order.
    """

    compartments: tuple[str, ...]
    jacobian: np.ndarray
    eigenvalues: np.ndarray
    stable: bool
    neutral: int
    critical_order: float | None
    blocks: tuple[JacobianBlock, ...]
    summary: str

    def _table(self) -> Table:
        columns = ("compartments", "coefficients", "hurwitz", "routh_hurwitz", "lienard_chipart")
        rows = [(", ".join(b.compartments), *map(vars(b).get, columns[1:])) for b in self.blocks]
        return columns, rows


def stability(
    model: Model, equilibrium: Equilibrium | Mapping[str, ArrayLike] | None = None
) -> Stability:
    """Test an item of `equilibria(model)`, or a state by name. The default is the disease-free one.

    A Caputo model is judged by Matignon's condition, for which the two polynomial tests are
    sufficient but not necessary. With an order per compartment, the roots of
    det(diag(s ** order) - J) in the right half-plane are counted instead. Periodic rates give
    Floquet exponents as `eigenvalues`, and no `blocks`.
    """
    problem = problem_of(known_values(model, "stability"))
    if period := period_of(problem.model):
        return _seasonal(problem, period, equilibrium)
    x = problem.checked_disease_free() if equilibrium is None else problem.vector(equilibrium)
    local, labels = problem.spectrum(x), np.array(layout_of(model.structure).labels)
    if not (finite := np.isfinite(local.jacobian).all(1)).all():
        raise ModelError(
            f"the rates of {listed(labels[~finite], 6)} have no finite slope at this equilibrium, "
            "so it has no Jacobian. Look for a division by zero, or a power below 1."
        )
    blocks = []
    for block, values in block_eigenvalues(local.jacobian, local.neutral):
        zeros = int((values == 0).sum()) if (local.eigenvalues == 0).sum() <= local.neutral else 0
        names = tuple(labels[block].tolist())
        blocks.append(criteria(local.jacobian[np.ix_(block, block)], zeros, names))
    others = local.eigenvalues[np.argsort(np.abs(local.eigenvalues))[local.neutral :]]
    critical = float(2 / np.pi * np.abs(np.angle(others)).min(initial=np.pi))
    mixed = np.ptp(problem.orders) > 0
    return Stability(
        tuple(labels.tolist()),
        local.jacobian,
        local.eigenvalues,
        local.stable,
        local.neutral,
        None if mixed else critical,
        tuple(blocks),
        _summary(local, problem.orders, critical) + between_events(model.structure),
    )


def _seasonal(problem: EquilibriumProblem, period: float, equilibrium: object) -> Stability:
    x, local, _ = seasonal_point(problem, period)
    given = x if equilibrium is None else problem.coordinates(equilibrium)
    slack = 1e-6 * problem.balance.sizes * ~problem.balance.infected
    if (np.abs(given - x) > slack).any():
        raise ModelError("the rates are periodic, so only the disease-free state can be tested.")
    over = f"over the period of {period:.10g}"
    if local.growing:
        summary = f"Unstable: {over}, the top Floquet exponent is {local.eigenvalues[0].real:.6g}."
    elif local.stable:
        zeros = " but the zeros of conserved totals or a continuum" * bool(local.neutral)
        summary = f"Locally stable: {over}, every Floquet exponent{zeros} is negative."
    else:
        summary = f"Undecided: {over}, the Floquet exponents are not defined, or one is 0."
    labels = layout_of(problem.model.structure).labels
    summary += between_events(problem.model.structure)
    return Stability(
        labels, local.jacobian, local.eigenvalues, local.stable, local.neutral, None, (), summary
    )


def _summary(local: Spectrum, orders: np.ndarray, critical: float) -> str:
    if not (local.stable or local.growing):
        return "Undecided: an eigenvalue lies on the boundary of stability, to within rounding."
    if np.ptp(orders) > 0:
        reason = f"det(diag(s^order) - J) has {local.growing or 'no'} roots with Re s > 0"
    elif orders[0] < 1 and (critical > 1 or critical == 0):
        reason = "by Matignon's condition, at this order and at every other up to 1"
    elif orders[0] < 1:
        side = "below" if local.stable else "above"
        reason = (
            f"by Matignon's condition, as the order {orders[0]:.6g} is {side} "
            f"the critical order {critical:.6g}"
        )
    elif local.stable:
        reason = f"every {'other ' * bool(local.neutral)}eigenvalue has a negative real part"
    else:
        have = "has" if local.growing == 1 else "have"
        reason = f"{local.growing} of {len(orders)} eigenvalues {have} Re λ > 0"
    if local.neutral:
        zeros = f"{local.neutral} zero eigenvalue{'s' * (local.neutral > 1)}"
        reason = f"apart from {zeros} of a conserved total or a continuum of equilibria, {reason}"
    return f"{'Locally stable' if local.stable else 'Unstable'}: {reason}."
