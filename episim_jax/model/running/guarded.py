"""Expressions evaluated so that a run's derivatives are finite wherever its values are.

Two common forms would put 0 times infinity into a gradient. In `I / N if N > 0 else 0`, reverse
mode also passes through the branch that is not taken. And `R ** 0.7` has an infinite slope while
`R` is still exactly 0.
"""

import functools
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.expressions import operations
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Apply, Element, Expression, Name, is_root
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.structure import Structure, Varies

_SINGULAR = {"/", "**", "log", "log10", "sqrt", "exp", "tan", "asin", "acos", "acosh", "atanh"}
_ELEMENTWISE = {*_SINGULAR, *operations.FUNCTIONS, "+", "*", "neg"} - {"sum", "floor", "ceil"}


def _power(base: Array, exponent: Array | float) -> Array:
    """A fractional power counts as flat at 0. A run that leaves 0 does so at once."""
    if isinstance(exponent, float) and exponent.is_integer():
        return operations.JAX["**"](base, exponent)
    is_flat = (base == 0) & (exponent > 0) & (exponent != jnp.floor(exponent))
    return jnp.where(is_flat, 0.0, jnp.power(jnp.where(is_flat, 1.0, base), exponent))


def _sqrt(x: Array) -> Array:
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


GUARDED: operations.Operations = {**operations.JAX, "**": _power, "sqrt": _sqrt}


@dataclass
class GuardedScope(Scope):
    """What a branch reads counts as constant wherever that branch is not taken.

    Every value has `trailing` axes after those of its strata.
    """

    structure: Structure = field(kw_only=True)
    trailing: ClassVar[int] = 0

    def __call__(self, node: Expression) -> Any:
        if isinstance(node, Apply) and node not in self.known:
            if node.op == "if" and _may_be_singular(self.structure, node):
                return self._within(node, True, {})
            if is_root(node):
                return self.operations[node.op](self._base(node.args[0]), *map(self, node.args[1:]))
        return super().__call__(node)

    def _base(self, node: Expression) -> ArrayLike:
        """The value under a root. A solver's trial state may dip below 0, where there is none."""
        structure = self.structure
        if structure.varies(node) is not Varies.WITH_STATE:
            return self(node)
        if isinstance(node, Apply) and node.op in ("+", "*", "/"):
            return self.operations[node.op](*map(self._base, node.args))
        if isinstance(node, Name) and node.name not in structure.rank:
            return self._base(dict(structure.derived)[node.name])
        name, value = getattr(node, "name", None), self(node)
        is_unsigned = name in structure.rank and name not in structure.signed
        return jnp.where(value < 0, 0.0, value) if is_unsigned else value

    def _within(
        self, node: Expression, taken: ArrayLike, seen: dict[Expression, ArrayLike]
    ) -> ArrayLike:
        """The value of `node`, which passes on a derivative only where it is `taken`."""
        structure, strata = self.structure, range(jnp.ndim(taken) - self.trailing)
        anywhere = jnp.any(taken, axis=tuple(strata)) if strata else taken
        rule = dict(structure.derived).get(getattr(node, "name", ""))
        if rule is not None and _may_be_singular(structure, rule):
            if isinstance(node, Element):
                element = np.zeros((*structure.shape_of[node.name], *[1] * self.trailing), bool)
                element[node.positions] = True
                return jnp.asarray(self._within(rule, jnp.logical_and(anywhere, element), {}))[
                    node.positions
                ]
            if node not in seen:
                seen[node] = self._within(rule, taken, seen)
            return seen[node]
        if isinstance(node, Apply) and node.op == "if":
            test = self(node.args[0]) != 0
            yes = self._within(node.args[1], jnp.logical_and(taken, test), {})
            no = self._within(node.args[2], jnp.logical_and(taken, jnp.logical_not(test)), {})
            return jnp.where(test, yes, no)
        if isinstance(node, Apply) and node.regrouping and _may_be_singular(structure, node):
            regroup = self.operations[node.op]
            is_read = regroup(node.regrouping.transposed, jnp.where(taken, 1.0, 0.0)) > 0
            return regroup(node.regrouping, self._within(node.args[0], is_read, {}))
        reduces = isinstance(node, Apply) and node.op in ("min", "max") and len(node.args) == 1
        if isinstance(node, Apply) and node.op in _ELEMENTWISE and not reduces:
            return self.operations[node.op](*(self._within(x, taken, seen) for x in node.args))
        mixes = isinstance(node, Apply) and (reduces or node.op in ("sum", "@"))
        if isinstance(node, Apply) and mixes and _may_be_singular(structure, node):
            return self.operations[node.op](*(self._within(x, anywhere, {}) for x in node.args))
        value = self(node)
        is_literal = isinstance(value, float)
        return value if is_literal else jnp.where(taken, value, jax.lax.stop_gradient(value))


@functools.lru_cache(maxsize=1024)
def _may_be_singular(structure: Structure, node: Expression) -> bool:
    """Whether an expression or its slope can be infinite at a finite state."""
    return any(isinstance(part, Apply) and part.op in _SINGULAR for part in structure.parts([node]))


class Guarded(Dynamics):
    """The right-hand side of one run, and any expression of its state, with these guards."""

    def first_scope(self) -> Scope:
        values, functions = dict(self.values), self.model.functions
        return GuardedScope(values, 0.0, functions, {}, GUARDED, structure=self.structure)
