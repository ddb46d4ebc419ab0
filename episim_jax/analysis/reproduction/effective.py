"""F and V in the middle of an outbreak, as rates per case.

Plain derivatives will not do. Those at the present state count a further case as a further
person in N, and those at zero infection drop the present cases from it. So each term is
differentiated near zero infection with its divisors held, then scaled to its present rate.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from episim_jax.analysis.reproduction.linearisation import generation_of, infection_terms
from episim_jax.compiling.compiled import compiled
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Apply, Expression, apply
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.structure import Named, Structure, Varies
from episim_jax.model.terms import transfers

_ENTRIES_AT_ONCE = 200_000


@dataclass
class _HeldDivisors(Scope):
    present: Scope = field(kw_only=True)

    def __call__(self, node: Expression) -> Any:
        if isinstance(node, Apply) and node.op == "/":
            return jnp.divide(self(node.args[0]), self.present(node.args[1]))
        return super().__call__(node)


@compiled
def along_run(model: Model, ts: Array, ys: Array) -> Float[Array, " time"]:
    """The spectral radius of F V⁻¹ at each time and state."""
    dynamics, structure = Dynamics(model), model.structure
    size = len(structure.indices(structure.infected))

    def radius(moment: tuple[Array, Array]) -> Array:
        new, moves = (_per_case(dynamics, terms, *moment) for terms in _terms(structure))
        failed = jnp.where(jnp.isnan(moment[1]).any(), jnp.nan, 1.0)
        return generation_of(structure, new, moves).radius()[0] * failed

    if len(ts) * size**2 <= _ENTRIES_AT_ONCE * 10:
        return jax.vmap(radius)((ts, ys))
    return jax.lax.map(radius, (ts, ys), batch_size=max(1, _ENTRIES_AT_ONCE // size**2))


def _terms(structure: Structure) -> tuple[Named, Named]:
    """Those of F and V, each of one sign, since a gain less a loss cannot be scaled."""
    new, moves = infection_terms(structure)
    if not structure.new_infections:
        return new, moves
    flows, infected = transfers(structure), structure.infected
    losses = ((f.source, f.rate) for f in flows if f.source in infected)
    gains = ((f.target, apply("neg", f.rate)) for f in flows if f.target in infected)
    return new, (*new, *losses, *gains)


def _per_case(dynamics: Dynamics, terms: Named, t: Array, y: Array) -> Array:
    """The matrix that takes the infected coordinates to the sum of these terms."""
    structure, present = dynamics.structure, dynamics.scope(t, y)
    names, width = structure.infected, structure.stratum_count
    cases = dynamics.join([present.values[name] for name in names])
    eps = float(jnp.finfo(cases.dtype).eps)

    def rates(scope: Scope) -> Array:
        return jnp.array([dynamics.fill(scope(node)) for _, node in terms]).reshape(-1, width)

    def probed(cases: Array) -> tuple[Array, Array]:
        rows = cases.reshape(len(names), *structure.compartment_shape)
        values = present.values | dict(zip(names, rows, strict=True))
        scope = _HeldDivisors(values, t, present.functions, present=present)
        for name, node in structure.derived:
            if structure.variation[name] is Varies.WITH_STATE:
                values[name] = scope(node)
        return (rates(scope),) * 2

    slopes, imported = jax.jacfwd(probed, has_aux=True)(cases * eps**2)
    linear = slopes @ cases
    telling = abs(linear) > eps**0.5 * abs(imported) + jnp.finfo(cases.dtype).tiny ** 0.5
    scale = jnp.where(telling, (rates(present) - imported) / jnp.where(telling, linear, 1.0), 1.0)
    rows = jnp.array([names.index(name) for name, _ in terms], dtype=int)
    matrix = jax.ops.segment_sum(slopes * scale[..., None], rows, len(names))
    return matrix.reshape(cases.size, cases.size)
