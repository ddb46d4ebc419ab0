"""F and V: the growth of a few infections, split into new infections and all other movement."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from episim_jax.analysis.reproduction.elimination import Entries, add, solve, summed
from episim_jax.analysis.reproduction.perron import perron_root
from episim_jax.analysis.reproduction.terms import infection_terms
from episim_jax.expressions.scope import Scope
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.running.guarded import GuardedScope
from episim_jax.model.structure import Structure

_MOST_UNROLLED = 24
_COLUMNS_AT_ONCE = 200


class Generation(NamedTuple):
    """F, V, and F V⁻¹ cut down to the compartments that new infections enter.

    The cut loses only zero eigenvalues (Diekmann, Heesterbeek and Roberts, 2010). `trapped`
    marks the coordinates that keep V from having a nonnegative inverse.
    """

    F: Float[Array, "infected infected"]
    V: Float[Array, "infected infected"]
    matrix: Float[Array, "entry entry"]
    trapped: Bool[Array, " infected"]

    def radius(self) -> tuple[Array, Array]:
        """The reproduction number, NaN unless F and V are sound, and whether it is tied."""
        root, tied = perron_root(self.matrix)
        nonnegative = self.matrix.min() >= -1e-12 * abs(self.matrix).max()
        sound = nonnegative & jnp.isfinite(root) & ~self.trapped.any()
        return root * jnp.where(sound, 1.0, jnp.nan), tied & (root > 0)


class Linearised(Dynamics):
    """`Dynamics` whose branches that are not taken, as at an empty stratum, spoil no derivative.

    Unlike `Guarded` it keeps the infinite slope of a power below 1, which leaves a model no R0.
    """

    def first_scope(self) -> Scope:
        values, functions = dict(self.values), self.model.functions
        return GuardedScope(values, 0.0, functions, structure=self.structure)


def infection_rates(dynamics: Dynamics, scope: Scope) -> list[Array]:
    """The new infections of each infected coordinate, and its other net losses."""
    names = dynamics.structure.infected
    return [
        dynamics.join(
            [summed(scope(node) for n, node in terms if n == name) for name in names], names
        )
        for terms in infection_terms(dynamics.structure)
    ]


def generation(dynamics: Dynamics, parts: Sequence[Array]) -> Generation:
    """The next generation of infections at time 0, among these compartments."""
    structure = dynamics.structure
    if structure.strata or len(structure.infected) > _MOST_UNROLLED:
        return generation_of(structure, *infection_jacobians(dynamics, parts, 0.0))
    names, entered = structure.infected, dict(infection_terms(structure)[0])
    entries = [name for name in names if name in entered]
    new, moves = _slopes(dynamics, parts)
    diagonal = {(name, name): jnp.zeros(()) for name in names} | moves
    times, pivots = solve(names, diagonal, entries)
    matrix = {
        (i, j): summed(new[i, k] * times[k, j] for k in names if (i, k) in new and (k, j) in times)
        for i in entries
        for j in entries
    }
    trapped = jnp.stack([pivots[name] <= _noise() * abs(diagonal[name, name]) for name in names])
    return Generation(_array(new, names), _array(moves, names), _array(matrix, entries), trapped)


def _slopes(dynamics: Dynamics, parts: Sequence[Array]) -> tuple[Entries, Entries]:
    """The entries of F and V that the expressions do not show to be zero."""
    structure = dynamics.structure
    state = dict(zip(structure.compartments, parts, strict=True))
    matrices: tuple[Entries, Entries] = {}, {}
    terms = [
        (matrix, row, node, structure.needed([node]))
        for matrix, named in zip(matrices, infection_terms(structure), strict=True)
        for row, node in named
    ]
    for column in structure.infected:
        reading = [term for term in terms if column in term[3]]

        def rates(value: Array, column: str = column, reading: list = reading) -> list[Array]:
            scope = dynamics.scope(0.0, list((state | {column: value}).values()))
            return [dynamics.fill(scope(node), row) for _, row, node, _ in reading]

        _, slopes = jax.jvp(rates, (state[column],), (jnp.ones_like(state[column]),))
        for (matrix, row, _, _), slope in zip(reading, slopes, strict=True):
            add(matrix, (row, column), slope)
    return matrices


def infection_jacobians(
    dynamics: Dynamics, parts: Sequence[Array], t: Array | float
) -> list[Array]:
    """F and V at time `t`, among these compartments."""
    structure = dynamics.structure
    state, names = dict(zip(structure.compartments, parts, strict=True)), structure.infected

    def rates(infected: Array) -> list[Array]:
        probed = state | dict(zip(names, dynamics.split(infected, names), strict=True))
        return infection_rates(dynamics, dynamics.scope(t, list(probed.values())))

    return jacobians(rates, dynamics.join([state[name] for name in names], names))


def jacobians(function: Callable[[Array], list[Array]], x: Array) -> list[Array]:
    """`jacfwd`, some columns at a time: each holds a copy of every product with a matrix."""
    if len(x) <= _COLUMNS_AT_ONCE:
        return jax.jacfwd(function)(x)

    def column(k: Array) -> list[Array]:
        return jax.jvp(function, (x,), (jax.nn.one_hot(k, len(x), dtype=x.dtype),))[1]

    # A last batch of another size would be compiled a second time.
    batch = max(n for n in range(1, _COLUMNS_AT_ONCE + 1) if not len(x) % n)
    return [m.T for m in jax.lax.map(jax.checkpoint(column), jnp.arange(len(x)), batch_size=batch)]


def generation_of(structure: Structure, new: Array, moves: Array) -> Generation:
    """The next generation from whole matrices F and V."""
    entered = structure.indices(dict(infection_terms(structure)[0]))
    rows = np.flatnonzero(np.isin(structure.indices(structure.infected), entered))
    diagonal = jnp.diag(moves)
    # The extra row gives the mean number of moves that a case makes: finite if infection ends.
    solved = jnp.linalg.solve(moves.T, jnp.concatenate([new[rows], diagonal[None]]).T).T
    lost = ~((solved[-1] > 0) & (solved[-1] < 1 / _noise())) & jnp.isfinite(moves).all()
    trapped = jnp.where((diagonal <= 0).any(), diagonal <= 0, lost)
    return Generation(new, moves, solved[:-1, rows], trapped)


def _array(entries: Entries, names: Sequence[str]) -> Array:
    return jnp.array([[entries.get((i, j), 0.0) for j in names] for i in names], dtype=float)


def _noise() -> float:
    return 16 * float(jnp.finfo(jnp.result_type(float)).eps)
