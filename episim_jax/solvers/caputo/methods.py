"""The fractional solvers, and which one runs when none is named."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.model.structure import Structure
from episim_jax.solvers.caputo import adams, collocation
from episim_jax.solvers.caputo.grunwald import grunwald_letnikov
from episim_jax.solvers.caputo.system import CaputoSystem, Scheme
from episim_jax.solvers.options import SolveOptions
from episim_jax.solvers.tolerances import default_rtol

# The implicit solver's cost grows with the cube of the state; past this size `pece` is cheaper.
_LARGEST_IMPLICIT = 32


class Method(NamedTuple):
    """`convergence` gives the power of the step in the error, from the Caputo order.

    `most_steps` are the most that are tried in order to meet rtol.
    """

    scheme: Callable[[CaputoSystem, Array], Scheme]
    convergence: Callable[[Array], Array]
    grading: int
    most_steps: int


METHODS = {
    "gl": Method(grunwald_letnikov, jnp.ones_like, 1, 2**26),
    "pece": Method(
        adams.predictor_corrector, lambda a: jnp.minimum(2, 1 + 2 * a), adams.GRADING, 2**24
    ),
    "implicit": Method(collocation.radau_collocation, lambda a: 3 + a, collocation.GRADING, 2**20),
}


def settled(structure: Structure, options: SolveOptions) -> SolveOptions:
    """The options with a solver and an rtol."""
    solver = options.solver
    if solver is None and options.step is not None:
        solver = "gl"
    elif solver is None:
        # An implicit step across a switch on the state may have no solution.
        explicit = structure.switches_on_state or len(structure.labels) > _LARGEST_IMPLICIT
        solver = "pece" if explicit else "implicit"
    rtol = options.rtol
    if rtol is None:
        # Such a switch also brings every solver down to the first order.
        rtol = default_rtol("gl" if structure.switches_on_state else str(solver))
    return replace(options, solver=solver, rtol=rtol)
