"""One step of a block by a tableau, forwards and backwards.

The stages are a loop, so a program holds the right-hand side once. They are rows of one array,
which the caller hands back with each step so that no step clears or copies it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.compiling.primitives import materialize
from episim_jax.solvers import matrices
from episim_jax.solvers.loops import Tree, row_of, with_row
from episim_jax.solvers.ode.equations import Equations, Field
from episim_jax.solvers.ode.tableaus import Tableau, weighted


class Step(NamedTuple):
    """The state after a step, estimates of its error, and the method's own record of it."""

    y: Array
    errors: Sequence[Array]
    stages: PyTree


class Stepper(Protocol):
    """A method, as the loop sees it. Its error estimates shrink as the step to `order`."""

    order: float

    def start(self, t: Array, y: Array) -> PyTree:
        """The `stages` to hand to the first step."""

    def step(self, t: Array, next_t: Array, y: Array, stages: PyTree, moved: Array) -> Step:
        """Try a step. `moved` says that the step before it was kept, and ended at `t`."""

    def within(self, y: Array, stages: PyTree, share: ArrayLike) -> Array:
        """The state at a share of the step that started at `y`."""


class Stages(NamedTuple):
    """The increments `k` of a step, and the states at which the last of them or all were taken."""

    k: Array
    points: Array


class Pulled(NamedTuple):
    """The cotangents of a step's start, of its two times, and of the constants of the field."""

    y: Array
    times: tuple[Array, ...]
    constants: list[Array]


FieldOf = Callable[[list[Array]], Field]


class Explicit:
    """An explicit Runge-Kutta method."""

    def __init__(self, tableau: Tableau, equations: Equations) -> None:
        self.tableau, self.equations, self.order = tableau, equations, tableau.order
        self.count, self.split = len(tableau.b), equations.dynamics.split

    def start(self, t: Array, y: Array, every_point: bool = False) -> Stages:
        k = jnp.zeros((self.count, *y.shape), y.dtype)
        return Stages(k, k if every_point else k[0])

    def step(self, t: Array, next_t: Array, y: Array, stages: Stages, moved: Array) -> Step:
        increment = self.increments(t, next_t, y)

        def stage(i: Array, stages: Stages) -> Stages:
            point = self.combined(i, self.tableau.a, stages.k, y)
            k = increment(i, point, stages.k)
            if stages.points.ndim > y.ndim:
                point = with_row(stages.points, i, point)
            return Stages(k, point)

        k, points = stages = self.each_stage(stage, stages)
        ends_at_last = points.ndim == y.ndim and np.array_equal(self.tableau.a[-1], self.tableau.b)
        next_y = points if ends_at_last else materialize(weighted(self.tableau.b, k, y))
        return Step(next_y, [weighted(row, k) for row in self.tableau.errors], stages)

    def within(self, y: Array, stages: Stages, share: ArrayLike) -> Array:
        k = stages.k
        if jnp.size(share) > 1:
            y, k = self.equations.by_lane(y), k.reshape(self.count, -1, jnp.size(share))
        return weighted(self.tableau.dense(share), k, y)

    def increments(self, t: Array, next_t: Array, y: Array) -> Callable[..., Array]:
        """The function that fills in row `i` of the increments, given that stage's state."""

        def increment(i: Array, point: Array, k: Array) -> Array:
            return self.put(
                k, i, self.scaled(self.equations.field, i, t, next_t, self.split(point))
            )

        return increment

    def scaled(
        self, field: Field, i: Array, t: Array, next_t: Array, parts: Sequence[Array]
    ) -> list[Array]:
        """The slopes at stage `i`, times the length of the step."""
        share, length = self.coefficient(self.tableau.c, i), next_t - t
        time = jnp.where(share == 1, next_t, t + share * length)
        return [length * slope for slope in field(time, parts)]

    def pull(
        self,
        field_of: FieldOf,
        constants: list[Array],
        step: tuple[Array, Array, Array, Stages],
        cotangents: Array,
        total: Pulled,
    ) -> Pulled:
        """`total`, plus what these cotangents of a step's increments owe to its inputs."""
        t, next_t, _, stages = step

        # Row i holds the cotangent of increment i until its stage is done, and then of its state.
        def stage(turn: Array, carry: tuple[Array, Pulled]) -> tuple[Array, Pulled]:
            (rows, total), i = carry, self.count - 1 - turn

            def scaled(
                parts: list[Array], times: tuple[Array, ...], given: list[Array]
            ) -> list[Array]:
                start, end = times or (t, next_t)
                return self.scaled(field_of(given), i, start, end, parts)

            times = (t, next_t) if total.times else ()
            _, pull = jax.vjp(scaled, self.split(row_of(stages.points, i)), times, constants)
            cotangent = self.combined(i, self.tableau.a.T + np.eye(self.count), rows)
            parts, *more = pull(self.split(cotangent))
            return self.put(rows, i, parts), Pulled(total.y, *added(tuple(total[1:]), tuple(more)))

        rows, total = self.each_stage(stage, (cotangents, total))
        return total._replace(y=weighted(np.ones(self.count), rows, total.y))

    def each_stage(self, stage: Callable[[Array, Tree], Tree], start: Tree) -> Tree:
        unroll = self.equations.block.accelerator
        return jax.lax.fori_loop(
            0, self.count, lambda i, x: stage(jnp.int32(i), x), start, unroll=unroll
        )

    def coefficient(self, values: np.ndarray, i: Array) -> Array:
        return row_of(jnp.asarray(values, self.equations.y0.dtype), i)

    def combined(self, i: Array, matrix: np.ndarray, k: Array, start: Array | None = None) -> Array:
        """`start + matrix[i] @ k`. A branch for each row reads no stage that is not yet taken."""
        return jax.lax.switch(i, [lambda row=row: weighted(row, k, start) for row in matrix])

    def put(self, rows: Array, i: ArrayLike, parts: Sequence[Array]) -> Array:
        """Write each compartment straight into row `i`, so that none is stored twice."""
        first = 0
        for part in parts:
            part = jax.lax.reshape(
                part, (1, part.size // math.prod(rows.shape[2:]), *rows.shape[2:])
            )
            at, first = (i, np.int32(first), np.int32(0))[: rows.ndim], first + part.shape[1]
            rows = jax.lax.dynamic_update_slice(rows, part, at, allow_negative_indices=False)
        return rows

    def stiffness(self, stages: Stages, tolerance: Array) -> Array:
        """Each lane's step times its fastest rate, from the last two stages (Hairer and Wanner).

        Those must be taken at the same time.
        """
        a, k = self.tableau.a, jax.lax.stop_gradient(stages.k)
        apart, differ = (
            jnp.max(self.equations.by_lane(jnp.abs(x) / tolerance), axis=0)
            for x in (weighted(a[-1] - a[-2], k), k[-1] - k[-2])
        )
        return differ / apart


class Rosenbrock(Explicit):
    """A linearly implicit method: one matrix to invert in each step, and no Newton iteration."""

    def increments(self, t: Array, next_t: Array, y: Array) -> Callable[..., Array]:
        equations, length, solver = self.equations, next_t - t, self._solver(t, next_t, y)
        drift: ArrayLike = 0.0
        if equations.structure.depends_on_time:
            drift = jax.jvp(lambda t: equations.derivative(t, y), (t,), (length**2,))[1]
            drift = materialize(jnp.where(jnp.isfinite(drift), drift, 0.0))

        def increment(i: Array, point: Array, k: Array) -> Array:
            slopes = self.scaled(equations.field, i, t, next_t, self.split(point))
            side = self.put(jnp.zeros_like(y)[None], np.int32(0), slopes)[0]
            side += self.combined(i, self.tableau.coupling, k)
            side += self.coefficient(self.tableau.drift, i) * drift
            return self.put(k, i, [matrices.product(solver, equations.by_lane(side))])

        return increment

    def _solver(self, t: Array, next_t: Array, y: Array) -> Array:
        """The inverse of the matrix of every stage."""
        y = self.equations.by_lane(y)
        jacobian = matrices.jacobian(lambda y: self.equations.derivative(t, y), y)
        diagonal = jnp.eye(len(y), dtype=y.dtype)[..., None] / self.tableau.gamma
        return matrices.inverse(diagonal - (next_t - t) * jacobian)

    def pull(
        self,
        field_of: FieldOf,
        constants: list[Array],
        step: tuple[Array, Array, Array, Stages],
        cotangents: Array,
        total: Pulled,
    ) -> Pulled:
        (t, next_t, y, stages), tableau, equations = step, self.tableau, self.equations
        solver = self._solver(t, next_t, y).swapaxes(0, 1)

        def stage(turn: Array, carry: tuple[Array, Pulled]) -> tuple[Array, Pulled]:
            (rows, total), i = carry, self.count - 1 - turn

            def side(point: Array, y: Array, times: tuple[Array, ...], given: list[Array]) -> Array:
                """What increment `i` is solved from, with the Jacobian's term among it."""
                field, (start, end) = field_of(given), times or (t, next_t)
                along = self.coefficient(tableau.drift, i) * (end - start), row_of(stages.k, i)
                _, linear = jax.jvp(lambda t, y: field(t, self.split(y)), (start, y), along)
                slopes = self.scaled(field, i, start, end, self.split(point))
                terms = [a + (end - start) * b for a, b in zip(slopes, linear, strict=True)]
                return equations.dynamics.join(terms)

            times = (t, next_t) if total.times else ()
            solved = matrices.product(solver, equations.by_lane(row_of(rows, i)))
            point, *more = jax.vjp(side, row_of(stages.points, i), y, times, constants)[1](solved)
            for matrix, x in ((tableau.a, point), (tableau.coupling, solved.reshape(y.shape))):
                rows += jnp.tensordot(self.coefficient(matrix, i), x, 0)
            return rows, added(total._replace(y=total.y + point), Pulled(*more))

        return self.each_stage(stage, (cotangents, total))[1]


def added(first: Tree, second: Tree) -> Tree:
    """The sum of two trees."""
    return jax.tree.map(jnp.add, first, second)
