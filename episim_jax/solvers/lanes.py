"""A model's expressions on a block of runs, each in a vector lane.

Every array has the lanes on its last axis. That axis has length 1 for a value that all the runs
share, so broadcasting does the rest.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from episim_jax.expressions import operations
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import REGROUP, Apply, Expression, PythonCall
from episim_jax.model.dynamics import AnyState, Dynamics
from episim_jax.model.parts import ModelParts
from episim_jax.model.running.guarded import GUARDED, GuardedScope
from episim_jax.solvers.matrices import product


def per_lane(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function written for one run, made to take and give arrays with lanes."""

    def mapped(*args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(args)
        axes = [-1 if jnp.ndim(x) and x.shape[-1] > 1 else None for x in leaves]
        leaves = [x[..., 0] if jnp.shape(x)[-1:] == (1,) else x for x in leaves]

        def one(*leaves: Array) -> PyTree:
            return function(*jax.tree.unflatten(tree, leaves))

        if -1 in axes:
            return jax.vmap(one, in_axes=axes, out_axes=-1)(*leaves)
        return jax.tree.map(lambda x: jnp.asarray(x)[..., None], one(*leaves))

    return mapped


def _over_strata(reduce: Callable[..., Array], x: ArrayLike) -> ArrayLike:
    return reduce(x, axis=tuple(range(jnp.ndim(x) - 1))) if jnp.ndim(x) > 1 else x


def _extreme(pair: Callable[..., Array], whole: Callable[..., Array]) -> Callable[..., ArrayLike]:
    return lambda *xs: _over_strata(whole, xs[0]) if len(xs) == 1 else functools.reduce(pair, xs)


def _matmul(left: Array, right: Array) -> Array:
    if (left.ndim, right.ndim) == (3, 2):
        return product(left, right)
    if (left.ndim, right.ndim) == (2, 3):
        return product(right.swapaxes(0, 1), left)
    return per_lane(jnp.matmul)(left, right) if left.ndim == 3 else jnp.sum(left * right, axis=0)


IN_LANES: operations.Operations = {
    **GUARDED,
    "@": _matmul,
    REGROUP: lambda regrouping, x: regrouping(jnp, x, lane_axes=1),
    "min": _extreme(jnp.minimum, jnp.min),
    "max": _extreme(jnp.maximum, jnp.max),
    "sum": lambda *xs: functools.reduce(operator.add, (_over_strata(jnp.sum, x) for x in xs)),
}


@dataclass
class _LaneScope(GuardedScope):
    """Works out each Python rate and each matrix product once."""

    trailing = 1
    calls: dict[Expression, Array] = field(default_factory=dict, init=False)

    def __call__(self, node: Expression) -> Array:
        if not (isinstance(node, PythonCall) or (isinstance(node, Apply) and node.op == "@")):
            return super().__call__(node)
        # A flow's rate is read at both its ends, and XLA does not merge two equal loops.
        if node not in self.calls:
            self.calls[node] = super().__call__(node)
        return self.calls[node]


class Lanes(Dynamics):
    """The right-hand side of `width` runs of a model whose leaves have lanes.

    A state is [coordinate, lane], and a compartment [lane] or [stratum, lane].
    """

    def __init__(self, model: ModelParts, width: int) -> None:
        self.width = width
        super().__init__(model)

    def first_scope(self) -> Scope:
        call = per_lane(lambda rate, *args: rate(*args))
        rates = {key: functools.partial(call, rate) for key, rate in self.model.functions.items()}
        return _LaneScope(dict(self.values), 0.0, rates, {}, IN_LANES, structure=self.structure)

    def table_at(self, name: str, t: ArrayLike) -> Array:
        table, values, t = self.structure.table_of[name], self.values[name], jnp.reshape(t, -1)
        times = np.array(table.times)[:, None]
        method = "compare_all" if len(times) <= 64 else "scan_unrolled"
        row = jnp.maximum(jnp.searchsorted(times[:, 0], t, "right", method=method) - 1, 0)
        if table.interpolate != "linear" or len(times) == 1:
            return _row(values, row)
        row = jnp.minimum(row, len(times) - 2)
        start, end, first, second = (_row(x, row + k) for x in (times, values) for k in (0, 1))
        share = jnp.where(t < start, 0.0, jnp.where(t > end, 1.0, (t - start) / (end - start)))
        return first + share * (second - first)

    def split(self, y: AnyState, names: Sequence[str] = ()) -> list[Array]:
        """The compartments of a state, which may also be flattened."""
        unit, parts, end = self.width if y.ndim == 1 else 1, [], 0
        for name in names or self.structure.compartments:
            start, end = end, end + unit * len(self.structure.span_of[name])
            shape = *self.structure.shape_of[name], self.width
            parts.append(jax.lax.reshape(jax.lax.slice_in_dim(y, start, end), shape))
        return parts

    def fill(self, value: ArrayLike, name: str) -> Array:
        shape = self.structure.shape_of[name]
        return jnp.broadcast_to(jnp.asarray(value, dtype=float), (*shape, self.width))

    def join(self, parts: Sequence[ArrayLike], names: Sequence[str] = ()) -> Array:
        pairs = zip(parts, names or self.structure.compartments, strict=True)
        return jnp.concatenate([self.fill(*pair).reshape(-1, self.width) for pair in pairs])


def _row(table: ArrayLike, row: Array) -> Array:
    """Each lane's own row of a [row, lane] array."""
    if row.size == 1:
        return jax.lax.dynamic_index_in_dim(table, row[0], keepdims=False)
    return jnp.take_along_axis(table, row[None], axis=0, mode="clip")[0]
