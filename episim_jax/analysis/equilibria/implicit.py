"""Equilibria under JAX's transformations: the search as one program, and its derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.equilibria import search
from episim_jax.analysis.equilibria.balance import (
    Balance,
    balance_of,
    held,
    infection_paths,
    layout_of,
    nonzero,
    rates,
    rates_and_jacobian,
    widened,
)
from episim_jax.analysis.equilibria.spectrum import ROUNDING, margins
from episim_jax.compiling.compiled import compiled
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model

_LEVELS = (0.3, 1e-2, 1e-5)
_MOST_FACES = 16


@jax.custom_jvp
def _root(model: Model, x: Array, laws: Array) -> Array:
    return x


@_root.defjvp
def _implicit_function(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    model, _, laws = primals
    x = _root(*primals)
    f, jacobian = rates_and_jacobian(model, x)
    speed = jax.lax.stop_gradient(nonzero(jnp.abs(jnp.diagonal(jacobian)).max(), jnp))

    def residual(model: Model) -> Array:
        start = Dynamics(model).initial_state()[layout_of(model.structure).kept]
        return held(rates(model, x), jacobian, x, start, laws, speed)[0]

    push = jax.jvp(residual, (model,), (tangents[0],))[1]
    failed = jnp.where(jnp.isnan(x), jnp.nan, 1.0)
    return x, -failed * jnp.linalg.solve(held(f, jacobian, x, x, laws, speed)[1], push)


@compiled
def attached(model: Model, x: Any, laws: Array) -> tuple[Array, ...]:
    """Each coordinate of the equilibrium `x`, with the derivative that it has in the model."""
    return tuple(_root(model, x, laws))


@compiled
def eigenvalues_at(model: Model, x: tuple[Array, ...]) -> Array:
    """The Jacobian's eigenvalues, in no order."""
    return jnp.linalg.eigvals(rates_and_jacobian(model, jnp.stack(x))[1])


@compiled
def traced_endemic_state(model: Model, resting: Array) -> Float[Array, " state"]:
    """`endemic_state` for values that may be unknown yet. `resting` is the disease-free state."""
    structure, layout = model.structure, layout_of(model.structure)
    fixed, free = jax.lax.stop_gradient((model, resting[layout.kept]))
    balance = balance_of(fixed, jnp.where(jnp.isfinite(free), free, 0.0), jnp)
    linearise = jax.vmap(functools.partial(rates_and_jacobian, fixed))
    states = jnp.concatenate([_ends(linearise, _starts(fixed, balance), balance), free[None]])
    f, jacobians = linearise(states)
    infection = jnp.where(layout.infected, states, 0.0).sum(1)
    between = free + 0.381966 * (states - free)
    found = (search.imbalance(states, f, jacobians, balance, jnp) < search.BALANCED) & (
        search.imbalance(between, *linearise(between), balance, jnp) >= search.BALANCED
    )
    found &= infection > 0
    speed = nonzero(jnp.abs(jnp.diagonal(jacobians, axis1=1, axis2=2)).max(1), jnp)
    matrices = jacobians - speed[:, None, None] * balance.laws
    values = jnp.linalg.eigvals(jnp.where(jnp.isfinite(matrices), matrices, 0.0))
    order = Dynamics(fixed).orders()[layout.kept].max()
    margin = margins(values, order, jnp) / speed[:, None]
    stable = found & (margin > ROUNDING).all(1)
    best = jnp.argmax(jnp.where(jnp.where(stable.any(), stable, found), infection, -1.0))
    # Where infection invades an isolated disease-free state, there was something to find.
    missed = (margin[-1] < -1e-9).any() & (jnp.abs(values[-1]) > 1e-10 * speed[-1]).all()
    missed |= ~jnp.isfinite(jacobians[-1]).all() | ~jnp.isfinite(free).all()
    x = jnp.where(found.any(), states[best], jnp.nan)
    state = _either(found.any() | missed, model, x, balance.laws, resting[layout.kept])
    return widened(structure, state, jnp.nan)


def _either(endemic: Array, model: Model, x: Array, laws: Array, resting: Array) -> Array:
    """The root `x` or else `resting`, with no NaN from the other in the derivative."""
    masked = jax.tree.map(lambda leaf: jnp.where(endemic, leaf, jax.lax.stop_gradient(leaf)), model)
    return jnp.where(endemic, _root(masked, x, laws), resting)


def _starts(model: Model, balance: Balance) -> Array:
    """A few levels of infection, and each set of strains alone."""
    layout, random = layout_of(model.structure), np.random.default_rng(0)
    # The number of starts must be known now, so the strains are those at arbitrary values.
    generic = jax.tree.map(lambda leaf: random.uniform(0.2, 0.4, leaf.shape), model)
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        reach = infection_paths(
            lambda states: np.array([rates(generic, x, np) for x in states]),
            np.ones(len(layout.kept)),
            layout.infected,
        )
    faces = search.faces(reach, layout.infected, _MOST_FACES, stages=False)
    levels = [*(level * faces[0] for level in _LEVELS), *(0.1 * faces[1:])]
    return np.where(layout.infected, np.array(levels) / layout.infected.sum(), 0.5) * balance.sizes


def _ends(linearise: Any, states: Array, balance: Balance) -> Array:
    """Where Newton's method takes each start."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, done = carry
        early = count < search.SETTLING
        f, jacobian = linearise(x)
        moved, change = search.newton_step(x, f, jacobian, balance, balance.reach, early, jnp)
        over = ((change < 1e-10) & ~early) | ~((moved > 0) & balance.infected).any(1)
        return count + 1, jnp.where(done[:, None], x, moved), done | over

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < search.ITERATIONS) & ~carry[2].all()

    first: tuple[Array, ...] = jnp.asarray(0), states, jnp.zeros(len(states), bool)
    return jax.lax.while_loop(unfinished, step, first)[1]
