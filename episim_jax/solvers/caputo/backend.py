"""The back-end interface for Caputo models. The lanes of a block share one mesh."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.expressions.scope import Scope
from episim_jax.outputs.summaries import SUMMARIES, Candidate
from episim_jax.solvers.backend import Block, Problem, SaveBuffer, Solution, Values, ending_of
from episim_jax.solvers.caputo.diagnosis import explain as explain
from episim_jax.solvers.caputo.marching import march
from episim_jax.solvers.caputo.methods import METHODS, settled
from episim_jax.solvers.caputo.refinement import Run, at_step
from episim_jax.solvers.caputo.system import MeshStep, system_of
from episim_jax.solvers.jumps import timing_names
from episim_jax.solvers.lanes import Lanes

# A summary reads the whole run, so its error is checked at this many times beside those saved.
_CHECKS = 65
_WIDEST = 32


def solve(problem: Problem, block: Block, into: SaveBuffer | None = None) -> Solution:
    """With no step given, a run that cannot meet rtol ends as `STEP_LIMIT`."""
    structure, record, width = problem.model.structure, problem.record, block.width
    problem = replace(problem, options=settled(structure, problem.options))
    dynamics = Lanes(problem.model, width).hoisted()
    system, scope_at = system_of(problem, dynamics)
    followers = record.followers(structure, dynamics.constants)
    ts = jnp.where(system.sound.any(), problem.ts[:, 0], 0.0)
    times = ts if record.kept else jnp.stack([ts[0], ts[-1]])
    rows: slice | Array = slice(None)
    if followers and problem.options.step is None:
        checks = jax.lax.stop_gradient(jnp.linspace(ts[0], ts[-1], _CHECKS)[1:-1])
        order = jnp.argsort(jnp.concatenate([times, checks]), stable=True)
        times, rows = jnp.concatenate([times, checks])[order], jnp.argsort(order)[: len(times)]
    lanes = jnp.zeros(width, system.y0.dtype)

    def at_length(length: Array, wanted: Array) -> Run:
        scheme = METHODS[str(problem.options.solver)].scheme(system, length)

        def follow(followed: list[Candidate], step: MeshStep) -> list[Candidate]:
            taken = jnp.minimum(step.next_t, system.end) - step.t

            def within(share: float) -> Scope:
                t = step.t + share * taken
                return scope_at(t, scheme.state_at(step, t))

            pairs = zip(followers, followed, strict=True)
            return [f.follow(kept, step.t, taken, f.sample(within, lanes)) for f, kept in pairs]

        # A run of no length takes no step, so its summaries start from the initial state.
        start = [
            f.follow(f.start(lanes), system.start, lanes, f.sample(lambda _: first, lanes))
            for f in followers
        ]
        ys, progress, last = march(system, scheme, times, wanted, start, follow)
        pairs = zip(record.followed, progress.running, strict=True)
        peaks = tuple(kept.top for q, kept in pairs if not SUMMARIES[q.kind].is_time)
        ends = lanes + last.t, lanes + last.next_t, last.points[0], last.points[-1], last.strain
        return Run(ys, progress, ends, peaks)

    first = scope_at(system.start, system.y0)
    run, step, error = at_step(at_length, structure, system, times, problem.options)
    pairs = zip(followers, run.progress.running, strict=True)
    summaries = jnp.array([follower.answer(kept) for follower, kept in pairs], lanes.dtype)
    states = jnp.zeros((len(ts), 0, width), lanes.dtype)
    if record.kept:
        parts = [
            run.ys[rows, x.start : x.stop] for x in map(structure.span_of.__getitem__, record.kept)
        ]
        is_all = record.kept == structure.compartments
        states = run.ys[rows] if is_all else jnp.concatenate(parts, axis=1)
    if into is not None:
        flat = states.reshape(len(ts), into.array.shape[1])
        states = jax.lax.dynamic_update_slice_in_dim(into.array, flat, into.start, 0)
    *last, strain = run.last
    ending = ending_of(*run.progress[:2], last, step=step, error=error, strain=strain)
    return Solution(Values(states, run.ys[-1], summaries.reshape(-1, width)), ending)


def widest(problem: Problem, differs: Problem, derivatives: bool) -> int:
    """A shared mesh has one set of times, and no derivative in the time of one lane's switch."""
    timing, varied = timing_names(problem.model.structure), differs.model.parameters
    moves_switch = any(varied.get(name) for name in timing) or any(
        jax.tree.leaves(differs.model.functions) if timing else ()
    )
    return 1 if differs.ts or differs.options.step or (derivatives and moves_switch) else _WIDEST


def working_values(problem: Problem) -> int:
    """A run carries its memory, and the implicit solver its matrices."""
    size = len(problem.model.compartments)
    return size * (400 + 30 * size + problem.ts.shape[-1] * bool(problem.record.kept))


def has_adjoint(problem: Problem, inputs: int) -> bool:
    return False


def pull(problem: Problem, block: Block, moving: Sequence[int], cotangent: Values) -> NoReturn:
    raise NotImplementedError("a Caputo model is differentiated forwards")
