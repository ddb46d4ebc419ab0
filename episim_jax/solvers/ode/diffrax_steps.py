"""PyTree Diffrax solver as a method of the loop, through its own `step`, for a block of one."""

import operator
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.solvers.ode.equations import Equations
from episim_jax.solvers.ode.steps import Step


class _Stages(NamedTuple):
    """The solver's state before and after the last step tried, and that step's interpolant."""

    before: PyTree
    after: PyTree
    dense: PyTree
    t: Array
    next_t: Array


def term_of(equations: Equations) -> diffrax.ODETerm:
    """The right-hand side of a block of one."""
    return diffrax.ODETerm(lambda t, y, args: equations.derivative(jnp.reshape(t, 1), y))


class DiffraxSteps:
    """A solver that has no explicit tableau, such as `Kvaerno5`."""

    def __init__(self, method: diffrax.AbstractSolver | None, equations: Equations) -> None:
        self.term, allowed = term_of(equations), equations.allowed
        given = {
            "rtol": allowed.rtol.reshape(()),
            "atol": allowed.atol.reshape(()),
            "norm": optimistix.max_norm,
        }
        self.method = jax.tree.map(
            lambda node: _ready(node, given), method, is_leaf=_is_runge_kutta
        )
        self.method = self.method if _is_runge_kutta(method) else _ready(self.method, given)
        self.order = self.method.error_order(self.term) or 1

    def _step(self, t: Array, next_t: Array, y: Array, state: PyTree, jumped: ArrayLike) -> PyTree:
        return self.method.step(self.term, t[0], next_t[0], y, None, state, jumped)

    def start(self, t: Array, y: Array) -> _Stages:
        state = self.method.init(self.term, t[0], t[0], y, None)
        _, _, dense, *_ = jax.eval_shape(self._step, t, t, y, state, False)
        return _Stages(state, state, jax.tree.map(jnp.zeros_like, dense), t, t)

    def step(self, t: Array, next_t: Array, y: Array, stages: _Stages, moved: Array) -> Step:
        state = jax.tree.map(lambda *pair: jnp.where(moved[0], *pair), stages.after, stages.before)
        # A slope that the solver keeps from the last step is stale after a jump.
        jumped = jnp.where(moved[0], t[0] != stages.next_t[0], True)
        next_y, error, dense, after, result = self._step(t, next_t, y, state, jumped)
        error = jnp.zeros_like(y) if error is None else error
        error = jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf)
        return Step(next_y, [error], _Stages(state, after, dense, t, next_t))

    def within(self, y: Array, stages: _Stages, share: ArrayLike) -> Array:
        t, next_t = stages.t[0], stages.next_t[0]
        curve = self.method.interpolation_cls(t0=t, t1=next_t, **stages.dense)
        return curve.evaluate(t + jnp.reshape(share, ()) * (next_t - t))


def _is_runge_kutta(method: object) -> bool:
    return isinstance(method, diffrax.AbstractRungeKutta)


def _ready(method: PyTree, tolerances: dict[str, object]) -> PyTree:
    """What `diffeqsolve` would settle: loops that run forwards, and Newton's tolerances."""
    if _is_runge_kutta(method) and method.scan_kind is None:
        method = eqx.tree_at(lambda m: m.scan_kind, method, "lax", is_leaf=lambda x: x is None)
    if isinstance(method, diffrax.AbstractImplicitSolver):
        unset = diffrax.Kvaerno5().root_finder.rtol
        for name, value in tolerances.items():
            if getattr(method.root_finder, name) is unset:
                method = eqx.tree_at(operator.attrgetter(f"root_finder.{name}"), method, value)
    return method
