"""The interface of a back end: a block of problems in, their solutions out.

Within a block every array has the lanes on its last axis, of length 1 where the runs share it.
"""

import dataclasses
from collections.abc import Callable, Sequence
from enum import IntEnum
from importlib import import_module
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from episim_jax.model.model import Model
from episim_jax.outputs.plan import Record
from episim_jax.solvers.options import SolveOptions
from episim_jax.support import limits


class Status(IntEnum):
    """How a run ended."""

    OK = 0
    BAD_INPUT = 1
    STALLED = 2
    NEGATIVE = 3
    STEP_LIMIT = 4
    UNRESOLVED = 5  # Infection sank below the absolute tolerance, and came back.
    UNDEFINED = 6  # The run went well, but an output such as R0 is not a number.
    ENDLESS = 7  # Events fired without end, in no time.


class Trough(IntEnum):
    """Where an infected coordinate has been, beside its absolute tolerance."""

    NEVER_ABOVE = 0
    ABOVE = 1
    SUNK = 2
    RISEN = 3  # Back from below the tolerance, where its size was not followed.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A model to run across the times `ts`, and what to `record` of the run."""

    model: Model
    ts: PyTree
    options: SolveOptions
    record: Record = dataclasses.field(metadata={"static": True})

    def with_leaves(self, positions: Sequence[int], values: Sequence[Array]) -> "Problem":
        """The problem with other arrays at these positions among its leaves."""
        leaves, tree = jax.tree.flatten(self)
        given = dict(zip(positions, values, strict=True))
        return jax.tree.unflatten(tree, [given.get(k, leaf) for k, leaf in enumerate(leaves)])

    def stiff(self) -> "Problem":
        """The problem for the second try of a run that turned out stiff."""
        return dataclasses.replace(self, options=self.options.stiff())


class Block(NamedTuple):
    """How `width` runs are solved together.

    With `own_steps` each has its own time and step even where they could share them. On an
    `accelerator` the program avoids branches and short loops, each of which waits for the host.
    `derivatives` says that the caller takes a `jvp` whose tangent needs error control too.
    """

    width: int
    own_steps: bool = False
    accelerator: bool = False
    derivatives: bool = False


class Values(NamedTuple):
    """What is differentiable in a solution. It means nothing where the run failed.

    `summaries` has those that were followed, and then the times of each event, padded with NaN.
    """

    states: Float[Array, "time kept lane"]
    final: Float[Array, "state lane"]
    summaries: Float[Array, "summary lane"]


class Ending(NamedTuple):
    """How each run ended. In a block of one, its last step explains a failure.

    `trough` has a `Trough` for each coordinate. The last three are a Caputo solver's: the step that
    it used, its estimate of the relative error, and the last step as a share of the longest stable
    one.
    """

    ok: Array
    status: Array
    steps: Array
    t: Array
    next_t: Array
    y: Array
    next_y: Array
    trough: Array
    step: Array
    error: Array
    strain: Array

    @property
    def depth(self) -> Array:
        return self.trough


class Solution(NamedTuple):
    """The results of a block."""

    values: Values
    ending: Ending


class SaveBuffer(NamedTuple):
    """An array of [row, kept coordinate times lane] for the states to go into, from row `start`."""

    array: Array
    start: Array


Solve = Callable[[Problem, Block], Solution]


class Backend(Protocol):
    """A module that solves blocks. JAX must be able to differentiate `solve` forwards."""

    def solve(self, problem: Problem, block: Block, into: SaveBuffer | None = None) -> Solution:
        """Solve a block. Given a buffer, the solution's `states` are its whole array."""

    def widest(self, problem: Problem, differs: Problem, derivatives: bool) -> int:
        """The most lanes for a block on a CPU. `differs` is True at each leaf that varies."""

    def working_values(self, problem: Problem) -> int:
        """About how many numbers one lane needs while it is solved."""

    def has_adjoint(self, problem: Problem, inputs: int) -> bool:
        """Whether `pull` should serve a gradient in so many numbers. If not, it is never called."""

    def pull(
        self, problem: Problem, block: Block, moving: Sequence[int], cotangent: Values
    ) -> tuple[list[Array], Array]:
        """The gradient in the leaves at the positions `moving`, and the status of each lane."""

    def explain(self, model: Model, ending: Ending, options: SolveOptions) -> str:
        """Why one run failed: the time, the compartment and the remedy."""


def backend_of(problem: Problem) -> Backend:
    """The back end that solves this kind of problem."""
    kind = "caputo" if problem.model.structure.orders else "ode"
    return cast(Backend, import_module(f"episim_jax.solvers.{kind}.backend"))


def is_sound(problem: Problem, y0: Array, deepest: Array) -> Bool[Array, " lane"]:
    """Whether each lane's values allow a run at all."""
    ts, step = problem.ts, problem.options.step
    sound = jnp.all(y0 >= -deepest, axis=0) & jnp.all(ts[1:] >= ts[:-1], axis=0)
    # One sum that is 0 or NaN makes a far smaller program than a test of each leaf.
    leaves = jax.lax.stop_gradient([y0, ts, *jax.tree.leaves(problem.model)])
    zero: ArrayLike = sum((0 * x).reshape(-1, x.shape[-1]).sum(axis=0) for x in leaves if x.size)
    if step is not None:
        sound &= (step > 0) & (ts[-1] - ts[0] <= step * limits.FIXED_STEPS)
    return sound & (zero == 0)


def ending_of(status: Array, steps: Array, last: Sequence[Array], **more: PyTree) -> Ending:
    """The ending with each field at the block's width. `last` is t, next_t, y and next_y."""
    t, next_t, y, next_y = last
    lanes = jnp.zeros(status.shape, y.dtype)
    fields = {"trough": jnp.zeros_like(y)}
    fields |= {name: lanes + more.pop(name, 0.0) for name in ("step", "error", "strain")}
    code, count = (jnp.broadcast_to(x, status.shape).astype(jnp.int32) for x in (status, steps))
    ending = Ending(
        status == Status.OK, code, count, lanes + t, lanes + next_t, y, next_y, **(fields | more)
    )
    return jax.lax.stop_gradient(ending)


def solution_shapes(problem: Problem) -> Solution:
    """The shape and type of each array in the solution of one run."""
    structure, record = problem.model.structure, problem.record

    def array(*shape: int, dtype: type = float) -> Array:
        return cast(Array, jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)))

    count, number, state = array(dtype=jnp.int32), array(), array(len(structure.labels))
    states = array(len(problem.ts), len(structure.indices(record.kept)))
    floats = number, number, state, state, state, number, number, number
    ending = Ending(array(dtype=bool), count, count, *floats)
    summaries = array(len(record.followed) + len(structure.events) * record.event_times)
    return Solution(Values(states, state, summaries), ending)
