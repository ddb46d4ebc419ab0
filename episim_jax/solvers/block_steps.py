"""One step of a block, from the `field` of one lane. Compartments are packed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, ArrayLike

from episim_jax.model.dynamics import Dynamics
from episim_jax.solvers.lanes import packed, unpacked
from episim_jax.solvers.recording import Parts, Within
from episim_jax.solvers.stages import is_fsal
from episim_jax.solvers.tolerances import Tolerances
from episim_jax.solvers.xla import held

Field = Callable[[Any, Parts], Parts]

_MOST_UNROLLED_COMPARTMENTS = 20


class Step(NamedTuple):
    """The compartments after a step, their error, and what the method carries to the next."""

    y: Parts
    error: Parts
    carried: Any
    within: Within


class UnrolledSteps:
    """A Diffrax explicit method whose last stage is the next one's first, written out in full.

    Each compartment is an array of its own, so no stage is stacked, sliced or copied.
    """

    def __init__(self, method: diffrax.AbstractERK, field: Field, shape: tuple[int, ...]) -> None:
        self.method = method
        self.field: Field = lambda t, y: packed(field(t, unpacked(y, shape)))
        self.order: Any = method.error_order(diffrax.ODETerm(lambda t, y, args: y))

    def start(self, t: Array, y: Parts) -> Parts:
        return self.field(t, y)

    def step(self, t: Array, next_t: Array, y: Parts, slope: Parts) -> Step:
        tableau: Any = self.method.tableau
        length, slopes = next_t - t, [slope]

        def moved(weights: Sequence[Any]) -> Parts:
            return [a + b for a, b in zip(y, _combined(length, weights, slopes), strict=True)]

        for share, weights in zip(tableau.c, tableau.a_lower, strict=True):
            stage = held(moved(weights))
            slopes.append(
                held(self.field(next_t if share == 1 else t + float(share) * length, stage))
            )

        def within(share: ArrayLike) -> Parts:
            if isinstance(share, float) and share in (0.0, 1.0):
                return stage if share else y
            return moved(_weights_at(self.method, share))

        return Step(stage, _combined(length, tableau.b_error, slopes), slopes[-1], within)


class LoopedSteps(UnrolledSteps):
    """The same steps as a loop over the stages, with all compartments in one array.

    Written out in full, a model of many compartments would take minutes to compile.
    """

    def start(self, t: Array, y: Parts) -> Parts:
        return [jnp.concatenate(held(self.field(t, y)))]

    def step(self, t: Array, next_t: Array, y: Parts, slope: Parts) -> Step:
        tableau: Any = self.method.tableau
        length, flat, count = next_t - t, jnp.concatenate(y), len(tableau.c)
        lower = jnp.asarray([np.pad(a, (0, count - len(a))) for a in tableau.a_lower], t.dtype)
        times = jnp.where(tableau.c == 1, next_t, t + jnp.asarray(tableau.c, t.dtype) * length)

        def change(weights: Sequence[Any], slopes: Array) -> Array:
            return _combined(length, weights, [[row] for row in slopes[: len(weights)]])[0]

        def split(flat: Array) -> Parts:
            return jnp.split(flat, len(y))

        def add_stage(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            stage = held(flat + change(list(lower[k]), carry[1]))
            new = self.start(times[k], split(stage))[0]
            return stage, jax.lax.dynamic_update_index_in_dim(carry[1], new, k + 1, 0)

        first = jnp.pad(slope[0][None], ((0, count), (0, 0)))
        last, slopes = jax.lax.fori_loop(0, count, add_stage, (flat, first))

        def within(share: ArrayLike) -> Parts:
            if isinstance(share, float) and share in (0.0, 1.0):
                return split(last) if share else y
            return split(held(flat + change(_weights_at(self.method, share), slopes)))

        return Step(split(last), split(held(change(tableau.b_error, slopes))), [slopes[-1]], within)


def _weights_at(method: Any, share: ArrayLike) -> list[Array]:
    """The weight of each stage at a share of the step, by interpolating unit slopes."""
    ends = jnp.asarray(method.tableau.b_sol)
    unit = method.interpolation_cls(
        t0=0.0, t1=1.0, y0=jnp.zeros(len(ends)), y1=ends, k=jnp.eye(len(ends))
    )
    return list(unit.evaluate(jnp.asarray(share, dtype=float)))


def _combined(length: Array, weights: Sequence[Any], slopes: list[Parts]) -> Parts:
    terms = [
        (length * (float(weight) if isinstance(weight, np.floating) else weight), slope)
        for weight, slope in zip(weights, slopes, strict=True)
        if not (isinstance(weight, np.floating) and weight == 0)
    ] or [(0.0 * length, slopes[0])]
    return [
        sum((weight * slope[k] for weight, slope in terms[1:]), terms[0][0] * terms[0][1][k])
        for k in range(len(slopes[0]))
    ]


class DiffraxSteps:
    """Any other Diffrax solver, such as a stiff one, through its own `step`."""

    def __init__(self, method: Any, field: Field, dynamics: Dynamics, allowed: Tolerances) -> None:
        if isinstance(method, diffrax.AbstractImplicitSolver):
            newton = diffrax.VeryChord(allowed.rtol, allowed.atol, norm=optimistix.max_norm)  # type: ignore[arg-type]
            method = eqx.tree_at(lambda solver: solver.root_finder, method, newton)
        self.method, self.dynamics = method, dynamics
        self.term = diffrax.ODETerm(lambda t, y, args: dynamics.join(field(t, dynamics.split(y))))
        self.order = method.error_order(self.term)

    def joined(self, y: Parts) -> Array:
        return self.dynamics.join(unpacked(y, self.dynamics.structure.compartment_shape))

    def start(self, t: Array, y: Parts) -> Any:
        return self.method.init(self.term, t, t, self.joined(y), None)

    def step(self, t: Array, next_t: Array, y: Parts, carried: Any) -> Step:
        def split(flat: Array) -> Parts:
            return packed(self.dynamics.split(flat))

        after, error, dense, carried, _ = self.method.step(
            self.term, t, next_t, self.joined(y), None, carried, False
        )
        curve = self.method.interpolation_cls(t0=t, t1=next_t, **dense)
        error = jnp.zeros_like(after) if error is None else error
        return Step(
            split(after),
            split(error),
            carried,
            lambda s: split(curve.evaluate(t + s * (next_t - t))),
        )


def steps_of(
    method: Any, field: Field, dynamics: Dynamics, allowed: Tolerances
) -> UnrolledSteps | DiffraxSteps:
    """The fastest way to take this method's steps."""
    if not is_fsal(method):
        return DiffraxSteps(method, field, dynamics, allowed)
    structure = dynamics.structure
    is_large = len(structure.compartments) > _MOST_UNROLLED_COMPARTMENTS
    return (LoopedSteps if is_large else UnrolledSteps)(method, field, structure.compartment_shape)
