"""A model's numbers put into its expressions: initial state, rates and derivative."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from episim_jax.expressions import operations
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Apply, Expression
from episim_jax.model.flows import net_flows
from episim_jax.model.parts import ModelParts
from episim_jax.model.running.like_terms import Collected, collected
from episim_jax.model.structure import Structure, Table, Varies
from episim_jax.support.errors import ModelError

State = Float[Array, " state"]
AnyState = State | Float[np.ndarray, " state"]
Known = Mapping[Expression, ArrayLike] | None


class Dynamics:
    """The right-hand side of a model. Make it outside a loop: it computes constants once.

    With `xp=numpy` it evaluates concrete values without compiling anything.
    """

    collected: Collected | None = None

    def __init__(self, model: ModelParts, xp: ModuleType = jnp) -> None:
        self.model, self.structure = model, model.structure
        self.xp: Any = xp
        self.values: dict[str, Any] = self._flat(model.parameters)
        self.constants = self.first_scope()
        for name, node in self.structure.derived:
            if self.structure.variation[name] is Varies.NEVER:
                self.constants.values[name] = self.constants(node)

    def _flat(self, leaves: Mapping[str, Array]) -> dict[str, Array]:
        """Leaves in the shapes that expressions use. Any axis of lanes stays last."""
        values = {name: self.xp.asarray(value) for name, value in leaves.items()}
        for name, value in values.items() if len(self.structure.lists.strata) > 1 else ():
            if (rank := len(self.structure.over_of[name])) > 1:
                values[name] = value.reshape(self.structure.shape_of[name] + value.shape[rank:])
        return values

    def first_scope(self) -> Scope:
        """The parameters, in the algebra that every later scope keeps."""
        algebra = operations.NUMPY if self.xp is np else operations.JAX
        return Scope(dict(self.values), 0.0, self.model.functions, {}, algebra)

    def table_at(self, name: str, t: ArrayLike) -> Array:
        """The value of a parameter that is given over time."""
        return interpolate(self.structure.table_of[name], self.values[name], t, self.xp)

    @functools.cached_property
    def _varying(self) -> list[tuple[str, Expression]]:
        variation = self.structure.variation
        return [(name, node) for name, node in self.structure.derived if variation[name]]

    def hoisted(self) -> Self:
        """Made ready for a loop: like terms collected, and constants such as `beta**a` settled."""
        self.collected = collected(self.structure)
        settled = (*_costly_constants(self.structure), *self.collected.coefficients)
        self.constants.known = {node: self.constants(node) for node in settled}
        return self

    def clock(self, t: ArrayLike, known: Known = None) -> Scope:
        """The names that do not depend on the state, at time `t`."""
        base = self.constants
        known = {**base.known, **(known or {})}
        scope = dataclasses.replace(base, values=dict(base.values), t=t, known=known)
        for name in self.structure.table_of:
            scope.values[name] = self.table_at(name, t)
        for name, node in self._varying:
            if self.structure.variation[name] is Varies.WITH_TIME:
                scope.values[name] = scope(node)
        return scope

    def scope(self, t: ArrayLike, y: AnyState | Sequence[Array], known: Known = None) -> Scope:
        """Every name at time `t`. `y` is a flat state, or a sequence of compartments."""
        scope = self.clock(t, known)
        parts = y if isinstance(y, Sequence) else self.split(y)
        scope.values |= zip(self.structure.compartments, parts, strict=True)
        for name, node in self._varying:
            if self.structure.variation[name] is Varies.WITH_STATE:
                scope.values[name] = scope(node)
        return scope

    def split(self, y: AnyState, names: Sequence[str] = ()) -> list[Array]:
        """The compartments of a flat state, or of one that holds just these `names`."""
        y, parts, end = self.xp.asarray(y), [], 0
        for name in names or self.structure.compartments:
            start, end = end, end + len(self.structure.span_of[name])
            parts.append(y[start:end].reshape(self.structure.shape_of[name]))
        if end != len(y):
            raise ModelError(f"a state of this model has {end} values, not {len(y)}.")
        return parts

    def fill(self, value: ArrayLike, name: str) -> Array:
        """A number or a list, as one value for each stratum of the compartment `name`."""
        value = self.xp.asarray(value, dtype=float)
        shape = self.structure.shape_of[name]
        return value if value.shape == shape else self.xp.broadcast_to(value, shape)

    def join(self, parts: Sequence[ArrayLike], names: Sequence[str] = ()) -> State:
        """The flat state of all the compartments, or of these `names`."""
        pairs = zip(parts, names or self.structure.compartments, strict=True)
        return self.xp.concatenate([self.fill(*pair).reshape(-1) for pair in pairs])

    def initial_state(self) -> State:
        """The state at the start of a run. Its expressions see time 0."""
        scope = self.clock(0.0)
        scope.values |= self._flat(self.model.initial)
        for name, node in self.structure.initial_rules:
            is_compartment = name in self.structure.rank or name in self.structure.stages_of
            scope.values[name] = self.fill(scope(node), name) if is_compartment else scope(node)
        return self.join([scope.values[name] for name in self.structure.compartments])

    def orders(self) -> State:
        """The Caputo order of each coordinate; 1 where none is given."""
        given = dict(self.structure.orders)
        names = self.structure.compartments
        return self.join([self.constants(given[name]) if name in given else 1.0 for name in names])

    def changes(self, scope: Scope) -> list[Array]:
        """The derivative of each compartment."""
        names = self.structure.compartments
        if self.collected is not None:
            net = dict(zip(names, map(scope, self.collected.changes), strict=True))
        else:
            net = {name: scope(node) for name, node in self.structure.equations}
            net = net or net_flows(self.structure.flows, lambda flow: scope(flow.rate))
        return [self.fill(net.get(name, 0.0), name) for name in names]

    def derivative(self, t: ArrayLike, y: AnyState, known: Known = None) -> State:
        """dy/dt, or the Caputo derivative if the model has an order."""
        return self.join(self.changes(self.scope(t, y, known)))

    def new_infections(self, t: ArrayLike, y: AnyState) -> State:
        """The rate of new infections into each coordinate."""
        structure, scope = self.structure, self.scope(t, y)
        new = {name: scope(node) for name, node in structure.new_infections}
        entering = (
            dataclasses.replace(f, source=None)
            for f in structure.flows
            if structure.is_infection(f)
        )
        new |= net_flows(entering, lambda flow: scope(flow.rate))
        return self.join([new.get(name, 0.0) for name in structure.compartments])


def interpolate(table: Table, values: Array, t: ArrayLike, xp: ModuleType = jnp) -> Array:
    """The value of a table at time `t`."""
    times = xp.asarray(table.times)
    if table.interpolate == "linear" and len(table.times) > 1:
        return xp.interp(t, times, values)
    return values[xp.maximum(xp.searchsorted(times, t, side="right") - 1, 0)]


@functools.lru_cache(maxsize=64)
def _costly_constants(structure: Structure) -> tuple[Expression, ...]:
    cheap = ("+", "*", "neg")
    parts = (p for p in structure.parts(structure.rates) if isinstance(p, Apply))
    return tuple({p: None for p in parts if p.op not in cheap and not structure.varies(p)})
