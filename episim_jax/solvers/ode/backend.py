"""The back-end interface for ordinary models."""

from collections.abc import Sequence

from jaxtyping import Array

from episim_jax.solvers.backend import Block, Problem, SaveBuffer, Solution, Values
from episim_jax.solvers.closures import chooses_in_python
from episim_jax.solvers.ode.diagnosis import explain as explain
from episim_jax.solvers.ode.equations import Equations
from episim_jax.solvers.ode.loop import Loop
from episim_jax.solvers.ode.methods import tableau_of

# The stages of a block should stay in the first levels of cache. But LLVM writes out a loop over
# fewer lanes than the least, and then uses no vector instructions.
_BLOCK_VALUES, _LEAST_LANES, _MOST_LANES = 384, 32, 128
_LARGEST_BLOCK_VALUES = 2**13
# Up to so many inputs, forward derivatives cost less than the adjoint: in time for an explicit
# method, and in compiling for the stiff one, whose program is mostly not needed.
_FORWARD_INPUTS, _FORWARD_STIFF_INPUTS = 2, 64
# A guard such as `where(N > 0, I / N, 0)` is safe forwards, and gives NaN in reverse.
_FORWARD_GUARDED_INPUTS = 128


def solve(problem: Problem, block: Block, into: SaveBuffer | None = None) -> Solution:
    return Loop(Equations(problem, block)).solve(into)


def widest(problem: Problem, differs: Problem, derivatives: bool) -> int:
    if tableau_of(problem.options) is None:
        return 1
    size = len(problem.model.compartments)
    wanted = min(max(_BLOCK_VALUES // size, _LEAST_LANES), _MOST_LANES)
    return min(wanted, max(_LARGEST_BLOCK_VALUES // size, 8))


def working_values(problem: Problem) -> int:
    size, tableau = len(problem.model.compartments), tableau_of(problem.options)
    return size * (40 if tableau and not tableau.gamma else 40 + 6 * size)


def has_adjoint(problem: Problem, inputs: int) -> bool:
    if (tableau := tableau_of(problem.options)) is None:
        return False
    if inputs <= _FORWARD_GUARDED_INPUTS and chooses_in_python(problem.model):
        return False
    return inputs > (_FORWARD_STIFF_INPUTS if tableau.gamma else _FORWARD_INPUTS)


def pull(
    problem: Problem, block: Block, moving: Sequence[int], cotangent: Values
) -> tuple[list[Array], Array]:
    from episim_jax.solvers.ode import adjoint

    return adjoint.pull(problem, block, moving, cotangent)
