"""`SolveOptions`, and the checks on what a caller asks of a solver."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from episim_jax.compiling.compiled import Hints
from episim_jax.model.reading.values import is_traced
from episim_jax.model.structure import Structure
from episim_jax.support import limits
from episim_jax.support.errors import ModelError, hint

if TYPE_CHECKING:
    import diffrax

EXPLICIT, STIFF = "tsit5", "rodas5p"
ORDINARY = (EXPLICIT, "dopri5", "dopri8", STIFF, "kvaerno5", "rk4", "rkf45")
FRACTIONAL = ("gl", "pece", "implicit")

Solver: TypeAlias = "str | diffrax.AbstractSolver | None"
Adjoint: TypeAlias = "diffrax.AbstractAdjoint | None"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SolveOptions:
    """How to solve. None leaves a choice to the back end.

    The numbers are leaves, so new ones compile nothing. An adaptive run fails once it has tried
    `budget` steps. One that `may_switch` is solved again by the stiff method if it turns out stiff.
    """

    solver: Solver = field(default=None, metadata={"static": True})
    step: Any = None
    rtol: Any = None
    atol: Any = None
    budget: Any = float(limits.ADAPTIVE_STEPS)
    may_switch: bool = field(default=False, metadata={"static": True})
    adjoint: Adjoint = field(default=None, metadata={"static": True})

    def stiff(self) -> "SolveOptions":
        """The options for the second try of a run that turned out stiff."""
        return replace(self, solver=STIFF, may_switch=False)

    def _compile_hints(self) -> Hints:
        return Hints(storable=isinstance(self.solver, str | None) and self.adjoint is None)


def checked_options(
    structure: Structure,
    solver: Solver = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    adjoint: Adjoint = None,
) -> SolveOptions:
    """The options, with the solver's name settled for an ordinary model."""
    for name, value in (("step", step), ("rtol", rtol), ("atol", atol)):
        if value is None or is_traced(value):
            continue
        plain = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
        if not plain or not (0 < value < np.inf or (name == "atol" and value == 0)):
            raise ModelError(f"{name} must be a positive number, not {value!r}.")
    finest = 4 * np.finfo(jnp.result_type(float)).eps
    if rtol is not None and not is_traced(rtol) and not finest <= rtol < 1:
        raise ModelError(f"rtol is {rtol:g}, but must lie between {finest:.0e} and 1.")
    step, rtol, atol = (v if v is None or is_traced(v) else float(v) for v in (step, rtol, atol))
    fits = len(structure.labels) <= limits.STIFF_STATE and not structure.orders
    may_switch = fits and solver is None and step is None and adjoint is None
    solver = _checked_solver(structure, solver)
    if solver == "rk4" and step is None:
        raise ModelError('the solver "rk4" takes fixed steps. Give one, such as step=0.1.')
    if solver == STIFF and not fits:
        raise ModelError(
            f'the solver "{STIFF}" inverts a matrix in every step, and takes at most '
            f"{limits.STIFF_STATE:,} compartments. This model has {len(structure.labels):,}."
        )
    if adjoint is not None:
        _check_adjoint(structure, adjoint)
    return SolveOptions(solver, step, rtol, atol, may_switch=may_switch, adjoint=adjoint)


def _checked_solver(structure: Structure, solver: Solver) -> Solver:
    if solver is None:
        return None if structure.orders else EXPLICIT
    if isinstance(solver, str):
        solver = solver.casefold()
        if solver not in ORDINARY + FRACTIONAL:
            raise ModelError(f'"{solver}" is not a solver. {hint(solver, ORDINARY + FRACTIONAL)}')
    else:
        import diffrax

        if not isinstance(solver, diffrax.AbstractSolver):
            raise ModelError(f"solver must be a name or a Diffrax solver, not {solver!r:.60}.")
    name = solver if isinstance(solver, str) else type(solver).__name__
    if structure.orders and name not in FRACTIONAL:
        raise ModelError(
            f'the solver "{name}" is for ordinary equations, but this model has a Caputo order. '
            f"Use one of {', '.join(FRACTIONAL)}, or remove the order."
        )
    if not structure.orders and name in FRACTIONAL:
        raise ModelError(
            f'the solver "{name}" is for Caputo models, but this one has no order. '
            f"Set an order, or use one of {', '.join(ORDINARY)}."
        )
    return solver


def _check_adjoint(structure: Structure, adjoint: object) -> None:
    import diffrax

    if structure.orders:
        raise ModelError("adjoint is for ordinary models. Leave it out: every mode works without.")
    if structure.events:
        raise ModelError("adjoint cannot follow events. Leave it out: every mode works without.")
    if not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise ModelError(f"adjoint must be a Diffrax adjoint, not {adjoint!r:.60}.")
