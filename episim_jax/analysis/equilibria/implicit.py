"""Equilibria under JAX's transformations: the search as one program, and its derivative."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from episim_jax.analysis.equilibria import search
from episim_jax.analysis.equilibria.balance import (
    Balance,
    Values,
    balance_of,
    infection_paths,
    layout_of,
    pinned,
    rates,
    rates_and_jacobian,
    whole_state,
)
from episim_jax.analysis.equilibria.feasibility import is_feasible
from episim_jax.analysis.equilibria.growth import drift_rate
from episim_jax.analysis.equilibria.spectrum import ROUNDING, margins
from episim_jax.compiling.compiled import compiled
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model

_LEVELS = (0.3, 1e-2, 1e-5)
_MOST_FACES = 16


@jax.custom_jvp
def _root(model: Model, x: Values, laws: Values) -> Array:
    return jnp.asarray(x)


@_root.defjvp
def _implicit_function(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    model, _, laws = primals
    x = _root(*primals)
    jacobian = rates_and_jacobian(model, x)[1]
    speed = jax.lax.stop_gradient(pinned(jacobian, laws, jnp)[1])

    def residual(model: Model) -> Values:
        start = Dynamics(model).initial_state()[layout_of(model.structure).kept]
        return rates(model, x) - speed * (laws @ (x - start))

    push = jax.jvp(residual, (model,), (tangents[0],))[1]
    failed = jnp.where(jnp.isnan(x), jnp.nan, 1.0)
    return x, -failed * jnp.linalg.solve(jacobian - speed * laws, push)


@compiled
def attached(model: Model, x: Values, laws: Values) -> tuple[Array, ...]:
    """Each coordinate of the equilibrium `x`, with the derivative that it has in the model."""
    return tuple(_root(model, x, laws))


@compiled
def eigenvalues_at(model: Model, x: tuple[Array, ...]) -> Array:
    """The Jacobian's eigenvalues, in no order."""
    return jnp.linalg.eigvals(rates_and_jacobian(model, jnp.stack(x))[1])


@compiled
def traced_endemic_state(model: Model, disease_free: Array) -> Float[Array, " state"]:
    """`endemic_state` for values that may be unknown yet."""
    structure, layout = model.structure, layout_of(model.structure)
    fixed, free = jax.lax.stop_gradient((model, disease_free[layout.kept]))
    balance = balance_of(fixed, jnp.where(jnp.isfinite(free), free, 0.0), jnp)
    linearise: Callable = jax.vmap(functools.partial(rates_and_jacobian, fixed))
    starts = _starts(fixed, balance)
    reach = jnp.broadcast_to(balance.reach, (len(starts), *balance.reach.shape))
    # One start is not damped, so that a point which cycles wind away from is found too.
    settles = np.arange(len(starts)) == 1
    first = search.Starts(starts, reach, settles, ~settles)
    states = jnp.concatenate([search.iterated(linearise, first, balance, jnp), free[None]])
    f, jacobians = linearise(states)
    infection = jnp.where(layout.infected, states, 0.0).sum(1)
    found = search.confirmed(states, (f, jacobians), balance, jnp)
    found &= jax.vmap(lambda x: is_feasible(fixed, x, balance.start, jnp))(states)
    found &= (infection > 0) & ~search.joined(linearise, states, free, balance, jnp)
    matrices, speed = pinned(jacobians, balance.laws, jnp)
    values = jnp.linalg.eigvals(jnp.where(jnp.isfinite(matrices), matrices, 0.0))
    order = Dynamics(fixed).orders()[layout.kept].max()
    margin = margins(values, order, jnp) / speed[:, None]
    stable = found & (margin > ROUNDING).all(1)
    best = jnp.argmax(jnp.where(jnp.where(stable.any(), stable, found), infection, -1.0))
    # If infection invades an isolated disease-free state, finding nothing else is a failure.
    missed = (margin[-1] < -1e-9).any() & (jnp.abs(values[-1]) > 1e-10 * speed[-1]).all()
    missed |= ~jnp.isfinite(jacobians[-1]).all() | ~jnp.isfinite(free).all()
    if not structure.disease_free:
        missed |= drift_rate(free, (f[-1], jacobians[-1]), balance, jnp) != 0
    x = jnp.where(found.any(), states[best], jnp.nan)
    state = _either(found.any() | missed, model, x, balance.laws, disease_free[layout.kept])
    return jnp.asarray(whole_state(structure, state, jnp.nan))


def _either(endemic: Array, model: Model, x: Array, laws: Values, disease_free: Array) -> Array:
    """The root `x` or else `disease_free`, with no NaN from the other in the derivative."""
    masked = jax.tree.map(lambda leaf: jnp.where(endemic, leaf, jax.lax.stop_gradient(leaf)), model)
    return jnp.where(endemic, _root(masked, x, laws), disease_free)


def _starts(model: Model, balance: Balance) -> Values:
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
