"""From a solver's name, or a Diffrax solver, to the method that takes its steps."""

from typing import TYPE_CHECKING

from episim_jax.solvers.ode.equations import Equations
from episim_jax.solvers.ode.steps import Explicit, Rosenbrock, Stepper
from episim_jax.solvers.ode.tableaus import TABLEAUS, Tableau, from_diffrax
from episim_jax.solvers.options import SolveOptions
from episim_jax.support.errors import ModelError

if TYPE_CHECKING:
    import diffrax

_IN_DIFFRAX = {"dopri5": "Dopri5", "dopri8": "Dopri8", "kvaerno5": "Kvaerno5"}


def diffrax_solver(options: SolveOptions) -> "diffrax.AbstractSolver | None":
    """The Diffrax solver that was named or given, if it is one and can take such steps."""
    if isinstance(options.solver, str) and options.solver in TABLEAUS:
        return None
    import diffrax

    solver = options.solver
    method = getattr(diffrax, _IN_DIFFRAX[solver])() if isinstance(solver, str) else solver
    if options.step is None and not isinstance(method, diffrax.AbstractAdaptiveSolver):
        raise ModelError(f"{type(method).__name__} has no error estimate. Give it a step.")
    return method


def tableau_of(options: SolveOptions) -> Tableau | None:
    """The method's tableau, or None if only Diffrax can take its steps."""
    if (method := diffrax_solver(options)) is None:
        return TABLEAUS[str(options.solver)]()
    import diffrax

    is_plain = type(method).step is diffrax.AbstractRungeKutta.step
    return from_diffrax(method) if is_plain and isinstance(method, diffrax.AbstractERK) else None


def stepper_of(equations: Equations) -> Stepper:
    """The method that the options ask for."""
    if (tableau := tableau_of(equations.options)) is not None:
        return (Rosenbrock if tableau.gamma else Explicit)(tableau, equations)
    from episim_jax.solvers.ode.diffrax_steps import DiffraxSteps

    return DiffraxSteps(diffrax_solver(equations.options), equations)
