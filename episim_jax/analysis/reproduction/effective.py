"""F and V in the middle of an outbreak, as rates per case.

Plain derivatives would be wrong. At the present state they count a further case as a further
person in N, and at zero infection they drop the present cases from N. So each term is
differentiated near zero infection with its divisors frozen, then scaled to its present rate.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from episim_jax.analysis.reproduction.linearisation import generation_of, jacobians
from episim_jax.analysis.reproduction.terms import (
    infection_terms,
    infections_in_equations,
    net_losses,
)
from episim_jax.compiling.compiled import compiled
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Apply, Expression
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.running.extension import with_settings
from episim_jax.model.structure import Named, Structure, Varies
from episim_jax.model.terms import transfers

_ENTRIES_AT_ONCE = 200_000


@dataclass
class _FrozenDivisors(Scope):
    """A scope in which each divisor keeps the value that it has in `present`."""

    present: Scope = field(kw_only=True)

    def __call__(self, node: Expression) -> Array:
        if isinstance(node, Apply) and node.op == "/":
            return jnp.divide(self(node.args[0]), self.present(node.args[1]))
        return super().__call__(node)


@compiled
def along_run(model: Model, ts: Array, ys: Array) -> Float[Array, " time"]:
    """The spectral radius of F V⁻¹ at each time and state, among the strains that are present.

    Each state may be followed by the values of the parameters that events set.
    """
    structure, count = model.structure, len(model.structure.labels)
    infected = np.array(structure.indices(structure.infected))
    size, ever = len(infected), (ys[:, infected] > 0).any(axis=0)

    def radius(moment: tuple[Array, Array]) -> Array:
        t, y = moment
        dynamics = Dynamics(with_settings(model, y[count:]) if len(y) > count else model)
        (new, imports), (moves, arrivals) = (
            _per_case(dynamics, x, t, y[:count]) for x in _terms(structure)
        )
        present = (y[infected] > 0) | imports | arrivals
        # With no cases now, the strains are those of the rest of the run, or else all.
        present = jnp.where(present.any(), present, ever | ~ever.any())
        new = jnp.where(_reached(present, (new != 0) | (moves != 0)), new, 0.0)
        failed = jnp.where(jnp.isnan(y).any(), jnp.nan, 1.0)
        return generation_of(structure, new, moves).radius()[0] * failed

    if len(ts) * size**2 <= _ENTRIES_AT_ONCE * 10:
        return jax.vmap(radius)((ts, ys))
    return jax.lax.map(radius, (ts, ys), batch_size=max(1, _ENTRIES_AT_ONCE // size**2))


def _reached(present: Bool[Array, " infected"], links: Bool[Array, "infected infected"]) -> Array:
    """The infected coordinates that have cases, or can get them along `links[to, from]`."""

    def arriving(known: Array) -> Array:
        return (links & known).any(axis=1) & ~known

    return jax.lax.while_loop(lambda x: arriving(x).any(), lambda x: x | arriving(x), present)


def _terms(structure: Structure) -> tuple[Named, Named]:
    """The terms of F and V, each of one sign: a gain less a loss could not be scaled."""
    new, moves = infection_terms(structure)
    if infections_in_equations(structure):
        moves = (*new, *net_losses(structure, transfers(structure)))
    return new, moves


def _per_case(dynamics: Dynamics, terms: Named, t: Array, y: Array) -> tuple[Array, Array]:
    """The matrix that takes the infected coordinates to the sum of these terms.

    Beside it come the coordinates in which a term stays when the cases are all but gone.
    """
    structure, present = dynamics.structure, dynamics.scope(t, y)
    names = structure.infected
    cases = dynamics.join([present.values[name] for name in names], names)
    eps = float(jnp.finfo(cases.dtype).eps)

    def rates(scope: Scope) -> Array:
        each = (dynamics.fill(scope(node), name).ravel() for name, node in terms)
        return jnp.concatenate([cases[:0], *each])

    def probed(cases: Array) -> list[Array]:
        values = present.values | dict(zip(names, dynamics.split(cases, names), strict=True))
        scope = _FrozenDivisors(values, t, present.functions, present=present)
        for name, node in structure.derived:
            if structure.variation[name] is Varies.WITH_STATE:
                values[name] = scope(node)
        return [rates(scope)]

    (slopes,), (imported,) = jacobians(probed, cases * eps**2), probed(cases * eps**2)
    linear = slopes @ cases
    measurable = abs(linear) > eps**0.5 * abs(imported) + jnp.finfo(cases.dtype).tiny ** 0.5
    scale = jnp.where(measurable, rates(present) - imported, 1) / jnp.where(measurable, linear, 1)
    row_of = {k: row for row, k in enumerate(structure.indices(names))}
    rows = np.array([row_of[k] for k in structure.indices(name for name, _ in terms)], int)
    matrix = jax.ops.segment_sum(slopes * scale[:, None], rows, cases.size)
    return matrix, jax.ops.segment_sum(abs(imported), rows, cases.size) > 0
