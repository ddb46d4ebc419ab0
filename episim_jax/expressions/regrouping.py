"""Takes a value from some lists of strata to others: it picks, sums, repeats and places."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np
from jaxtyping import Array, ArrayLike


@dataclass(frozen=True)
class Side:
    """The lists that a value is `over`, and the one place that is used along the `fixed` ones."""

    over: tuple[str, ...]
    sizes: tuple[int, ...]
    shape: tuple[int, ...]
    fixed: tuple[tuple[str, int], ...] = ()

    @property
    def free(self) -> tuple[str, ...]:
        """The lists along which every place is used."""
        return tuple(name for name in self.over if name not in dict(self.fixed))

    @property
    def index(self) -> tuple[int | slice, ...]:
        """The places that are used, in an array with an axis for each list."""
        return tuple(dict(self.fixed).get(name, slice(None)) for name in self.over)


@dataclass(frozen=True)
class Regrouping:
    """A linear map with coefficients 0 and 1.

    A list that is free `before` and not `after` is summed over. Along one that is free only after,
    the value is repeated. The result is 0 outside the fixed places.
    """

    before: Side
    after: Side

    @property
    def transposed(self) -> "Regrouping":
        """The map that takes each element of the result back to those that it reads."""
        return Regrouping(self.after, self.before)

    def __call__(self, xp: ModuleType, x: ArrayLike, lane_axes: int = 0) -> Array:
        before, after, values = self.before, self.after, xp.asarray(x)
        lanes = (values.shape or (1,))[-1:] * lane_axes
        values = xp.broadcast_to(values, before.shape + lanes).reshape(before.sizes + lanes)
        values = values[before.index]
        if summed := tuple(k for k, name in enumerate(before.free) if name not in after.free):
            values = values.sum(axis=summed)
        kept = [name for name in before.free if name in after.free]
        order = [kept.index(name) for name in after.over if name in kept]
        sizes = (n if name in kept else 1 for name, n in zip(after.over, after.sizes, strict=True))
        values = xp.transpose(values, [*order, *range(len(kept), values.ndim)])
        values = xp.broadcast_to(values.reshape((*sizes, *lanes)), after.sizes + lanes)
        values = values.reshape(after.shape + lanes)
        if not after.fixed:
            return values
        is_used = np.zeros(after.sizes, bool)
        is_used[after.index] = True
        return xp.where(is_used.reshape(after.shape + (1,) * lane_axes), values, 0)
