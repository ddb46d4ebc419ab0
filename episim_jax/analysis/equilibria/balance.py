"""The equations of an equilibrium: the rates at time 0, without tallies, and what they conserve."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.analysis.populations import subpopulations, tallies
from episim_jax.compiling.compiled import compiled
from episim_jax.model.changes import with_parts
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.model.terms import linked

# The search runs in NumPy for known values, and in JAX under `jit`, with `xp` as the library.
Values = np.ndarray | Array


class Coordinates(NamedTuple):
    """The coordinates of a state that are solved for, and which are infected or signed.

    `population` is equal for the coordinates that people move between.
    """

    kept: np.ndarray
    labels: tuple[str, ...]
    infected: np.ndarray
    signed: np.ndarray
    population: np.ndarray


class Balance(NamedTuple):
    """What a search needs besides the rates.

    `laws @ (x - start)` is zero at every state that the model can reach from `start`; `laws` is
    a projector. `reach[i, j]` says that infection in `j` leads to infection in `i`. `sizes` are
    the coordinates' scales, and `per_capita` the typical rates of those that can multiply.
    """

    start: Values
    sizes: Values
    laws: Values
    reach: Values
    per_capita: Values
    infected: np.ndarray
    signed: np.ndarray

    def magnitudes(self, x: Values, xp: ModuleType = np) -> Values:
        """What steps are relative to. A signed coordinate needs a floor to pass through zero."""
        return xp.where(self.signed, xp.maximum(xp.abs(x), 1e-3 * self.sizes), x)

    def drift(self, x: Values, xp: ModuleType = np) -> tuple[Values, Values]:
        """How far each conserved total is from its initial value, and the size of that total."""
        totals = (self.magnitudes(x, xp) + xp.abs(self.start)) @ xp.abs(self.laws).T
        return (x - self.start) @ self.laws.T, nonzero(totals, xp)


@functools.lru_cache(maxsize=64)
def layout_of(structure: Structure) -> Coordinates:
    """Every coordinate, but for the tallies of a model with inflows, which grow for ever."""
    fed = any(flow.source is None for flow in linked(structure))
    names = [name for name in structure.compartments if not fed or name not in tallies(structure)]
    kept = np.array(structure.indices(names or structure.compartments))
    return Coordinates(
        kept,
        tuple(structure.labels[k] for k in kept),
        np.isin(kept, structure.indices(structure.infected)),
        np.isin(kept, structure.indices(structure.signed)),
        subpopulations(structure)[kept],
    )


def whole_state(structure: Structure, x: Values, fill: float = 0.0, xp: ModuleType = jnp) -> Values:
    """A whole state from its kept coordinates, with `fill` for the tallies."""
    kept = layout_of(structure).kept
    if len(kept) == len(structure.labels):
        return x
    source = np.full(len(structure.labels), len(kept))
    source[kept] = np.arange(len(kept))
    return xp.concatenate([x, xp.full((*x.shape[:-1], 1), fill)], axis=-1)[..., source]


def rates(model: Model, x: Values, xp: ModuleType = jnp, t: ArrayLike = 0.0) -> Values:
    """The derivative of the kept coordinates."""
    structure = model.structure
    change = Dynamics(model, xp).derivative(t, whole_state(structure, x, xp=xp))
    return xp.asarray(change)[layout_of(structure).kept]


def rates_and_jacobian(model: Model, x: Array) -> tuple[Values, Values]:
    """`rates` and their Jacobian in the state."""
    jacobian, value = jax.jacfwd(lambda x: (rates(model, x),) * 2, has_aux=True)(x)
    return value, jacobian


@compiled
def _linearised(model: Model, points: Array, times: Array, count: Array, chosen: Values) -> Array:
    """Rates and their derivatives at the first `count` rows: a state, then a parameter's value.

    `chosen` marks that parameter among all the elements of all parameters, or marks none. It is
    an array so that one program serves the search and the continuation in every parameter.
    """
    leaves, tree = jax.tree.flatten(model.parameters)
    marks = jnp.split(chosen, np.cumsum([leaf.size for leaf in leaves])[:-1])

    def at(point: Array, t: Array) -> tuple[Values, Values]:
        moved = [
            jnp.where(mark.reshape(leaf.shape), point[-1], leaf)
            for mark, leaf in zip(marks, leaves, strict=False)
        ]
        changed = with_parts(model, parameters=jax.tree.unflatten(tree, moved))
        value = rates(changed, point[:-1], t=t)
        return value, value

    def fill(row: Array, found: Array) -> Array:
        jacobian, value = jax.jacfwd(at, has_aux=True)(points[row], times[row])
        return found.at[row].set(jnp.column_stack([jacobian, value]))

    # A loop compiles in under half the time of `vmap`, and spends nothing on the padding.
    rows, size = points.shape
    return jax.lax.fori_loop(0, count, fill, jnp.zeros((rows, size - 1, size + 1)))


def linearised(
    model: Model,
    states: np.ndarray,
    chosen: np.ndarray | None = None,
    value: ArrayLike = 0.0,
    t: ArrayLike = 0.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each of `states`: the rates, their Jacobian, and their slope in the chosen parameter."""
    count, size = states.shape
    if chosen is None:
        chosen = np.zeros(sum(np.size(leaf) for leaf in model.parameters.values()), bool)
    width = max(1, min(32, 2**14 // size**2))
    points = np.column_stack([states, np.broadcast_to(value, count), np.broadcast_to(t, count)])
    points = np.resize(points, (-(-count // width), width, size + 2))
    used = np.minimum(width, count - width * np.arange(len(points)))
    blocks = [
        _linearised(model, b[:, :-1], b[:, -1], n, chosen)
        for b, n in zip(points, used, strict=True)
    ]
    found = np.concatenate(blocks)[:count]
    return found[..., -1], found[..., :size], found[..., size]


def turnover(f: Values, jacobian: Values, x: Values, xp: ModuleType = np) -> Values:
    """About the sum of the flows in and out of each coordinate: the scale of its rate."""
    terms = xp.where(x[..., None, :] == 0, 0.0, jacobian * x[..., None, :])
    return xp.abs(terms).sum(-1) + xp.abs(f - terms.sum(-1))


def rate_scales(
    f: Values, jacobian: Values, x: Values, balance: Balance, xp: ModuleType = np
) -> Values:
    """The turnover to divide each rate by. It is infinite where a law makes the rate redundant.

    A conserved total replaces the equation of its largest coordinate, in which terms such as
    `mu * N - mu * S` cancel and leave little but rounding error.
    """
    # In x' = (b - d) x with b = d the Jacobian is 0, though both flows go on: hence the floor.
    gross = turnover(f, jacobian, x, xp) + 0.1 * balance.per_capita * x
    together = xp.abs(balance.laws).T @ xp.abs(balance.laws) > 0
    fullest = xp.where(together, x[..., None, :], -1.0).argmax(-1) == np.arange(x.shape[-1])
    return xp.where(fullest & together.any(1), np.inf, nonzero(gross, xp))


def transitive_closure(edges: Values, xp: ModuleType = np) -> Values:
    """Where the paths of a directed graph lead, each node counting as reached from itself."""
    reached = xp.where(edges | np.eye(len(edges), dtype=bool), 1.0, 0.0)
    for _ in range(max(len(edges) - 1, 1).bit_length()):
        reached = xp.minimum(reached @ reached, 1.0)
    return reached > 0


def conservation_laws(samples: Values, xp: ModuleType = np) -> Values:
    """The projector onto the totals that rates sampled at many states never change.

    Sampling finds laws that rest on values, such as equal birth and death rates.
    """
    samples = xp.where(xp.isfinite(samples).all(-1, keepdims=True), samples, 0.0)
    columns = nonzero(xp.abs(samples).max(0), xp)
    scaled = samples / columns
    scaled = scaled / nonzero(xp.abs(scaled).max(1, keepdims=True), xp)
    _, strengths, directions = xp.linalg.svd(scaled, full_matrices=False)
    null = xp.where((strengths <= 1e-12 * strengths[0])[:, None], directions, 0.0)
    projector = null.T @ null
    return xp.where(xp.abs(projector) < 1e-11, 0.0, projector) * columns[:, None] / columns


def nonzero(scale: Values, xp: ModuleType = np) -> Values:
    """A scale that can be divided by."""
    return xp.where(scale > 0, scale, 1.0)


def infection_paths(
    evaluate: Callable[[Values], Values], sizes: Values, infected: np.ndarray, xp: ModuleType = np
) -> Values:
    """Which infected coordinates each one fills when it alone holds infection."""
    probes = xp.where(infected, 0.01 * np.eye(len(infected)), 0.3) * sizes
    return transitive_closure((evaluate(probes).T != 0) & infected & infected[:, None], xp)


def balance_of(model: Model, disease_free: Values | None = None, xp: ModuleType = np) -> Balance:
    """Probe a model, whose disease-free state is `disease_free` if it has one."""
    layout = layout_of(model.structure)
    start = xp.asarray(Dynamics(model, xp).initial_state())[layout.kept]
    known = (
        xp.abs(start) if disease_free is None else xp.maximum(xp.abs(start), xp.abs(disease_free))
    )
    # Free virus has no uninfected members to give it a scale, and takes that of the whole.
    peers = layout.population[:, None] == layout.population
    hosted = (peers & ~layout.infected) @ known > 0
    whole = xp.where(hosted, peers @ known, nonzero(known.sum(), xp))
    sizes = xp.where(layout.infected | (known == 0), whole, known)

    def evaluate(states: Values) -> Values:
        if xp is np:
            return linearised(model, np.asarray(states))[0]
        return jax.vmap(lambda x: rates(model, x))(states)

    random, size = np.random.default_rng(0), len(layout.kept)
    spread = 10 ** random.uniform(-4, 0, (2 * size + 16, size))
    samples = evaluate(spread * sizes)
    laws = conservation_laws(samples, xp)
    # A geometric mean, since the ratios span many decades.
    ratios = xp.abs(samples) / (spread * sizes)
    per_capita = xp.exp(xp.log(xp.where(xp.isfinite(ratios) & (ratios > 0), ratios, 1e-30)).mean(0))
    per_capita = xp.where(layout.infected | ~layout.infected.any(), per_capita, 0.0)
    reach = infection_paths(evaluate, sizes, layout.infected, xp)
    return Balance(start, sizes, laws, reach, per_capita, layout.infected, layout.signed)


def law_count(laws: Values) -> int:
    """How many independent totals are conserved."""
    return round(float(np.trace(laws)))


def pinned(jacobian: Values, laws: Values, xp: ModuleType = np) -> tuple[Values, Values]:
    """The Jacobian with each conserved total relaxing to its initial value, and the rate of that.

    This moves the totals' zero eigenvalues to minus that rate, and leaves the others as they are.
    """
    rate = nonzero(xp.abs(xp.diagonal(jacobian, axis1=-2, axis2=-1)).max(-1), xp)
    return jacobian - rate[..., None, None] * laws, rate
