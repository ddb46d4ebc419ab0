"""The values of names at one instant, and expressions evaluated on them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from episim_jax.expressions.operations import JAX, Operations
from episim_jax.expressions.tree import Apply, Element, Expression, Name, Number, PythonCall, Time


@dataclass
class Scope:
    """Evaluates expressions with `operations`, which may be JAX's, NumPy's or any other algebra.

    `known` holds sub-expressions whose value is already settled.
    """

    values: dict[str, Any]
    t: Any = 0.0
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    known: Mapping[Expression, Any] = field(default_factory=dict)
    operations: Operations = field(default_factory=lambda: JAX)

    def __call__(self, node: Expression) -> Any:
        match node:
            case Number(value):
                return value
            case Name(name):
                return self.values[name]
            case Time():
                return self.t
            case Element(name, _, positions):
                return self.values[name][positions]
            case PythonCall(key, args):
                return self.functions[key](*map(self, args))
            case Apply(op, args):
                if self.known and node in self.known:
                    return self.known[node]
                if node.regrouping:
                    return self.operations[op](node.regrouping, self(args[0]))
                return self.operations[op](*map(self, args))
