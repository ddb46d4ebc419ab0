"""Comparisons on the state, such as `I < 100`, held fixed within a step.

Each becomes a stepwise compartment, its side: 1 where it holds and 0 where not. The right-hand side
is then smooth across the surface on which its two operands are equal, and the step that crosses
that surface can be found and cut there. Where both sides drive the state back onto it, the run
slides along it with the mixture of their slopes that keeps it there (Filippov, 1988).

Arrays are [element, lane], with an element for each stratum of each comparison.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    INEQUALITIES,
    KINKS,
    Apply,
    Expression,
    Name,
    Number,
    apply,
    map_children,
)
from episim_jax.model.axes import Over
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.resolution import Place
from episim_jax.model.running.extension import with_compartments
from episim_jax.model.structure import Shape, Structure
from episim_jax.outputs.plan import is_rough
from episim_jax.solvers import matrices

# A sliding element's side is moved by this much towards 1/2, so it still rounds to what it was.
_SLIDING = 0.25


class Surface(NamedTuple):
    """Where `above` passes `below`. The compartment `side` is 1 while it is the greater,
    and while they are equal unless the test `is_strict`.

    If a rate reads that, the compartment `mixture` integrates the share of side 1 in a sliding
    slope, which lets a step's interpolant tell when that share leaves [0, 1].
    """

    above: Expression
    below: Expression
    is_strict: bool
    over: Over
    shape: Shape
    side: str
    mixture: str | None


def _without_corner(test: Apply) -> Apply | None:
    """`abs(x) < c` as `x < c and -x < c`, and the like of `min` and `max`; None for other tests.

    A step's interpolant would round the corner off, and miss a narrow window around it.
    """
    for k, operand in enumerate(test.args):
        if not isinstance(operand, Apply) or operand.op not in KINKS:
            continue
        pieces = operand.args + (apply("neg", *operand.args),) * (operand.op == "abs")
        if len(pieces) > 1:
            is_greater = (test.op[0] == ">") == (k == 0)
            tests = (apply(test.op, *test.args[:k], x, *test.args[k + 1 :]) for x in pieces)
            return apply("or" if is_greater != (operand.op == "min") else "and", *tests)
    return None


@functools.lru_cache(maxsize=64)
def with_sides(structure: Structure) -> tuple[Structure, tuple[Surface, ...]]:
    """The structure with a side in place of each comparison that can be located, and those."""
    conditions = [event.when for event in structure.events if event.when is not None]
    parts = (part for part in structure.parts(conditions) if isinstance(part, Apply))
    tests = [part for part in parts if part.op in INEQUALITIES and structure.can_cross(part)]
    located: set[Expression] = {*structure.located, *tests}
    if not located and not conditions:
        return structure, ()
    found: dict[tuple[Expression, Expression, bool], Surface] = {}
    align, in_rates = Alignment.of(structure), {*structure.located}
    first_sides: list[tuple[str, Expression]] = []

    def replaced(node: Expression) -> Expression:
        if not isinstance(node, Apply) or node not in located:
            return map_children(node, replaced)
        if (corners := _without_corner(node)) is not None:
            located.update(corners.args)
            return functools.reduce(
                functools.partial(apply, corners.op), map(replaced, corners.args)
            )
        above, below = map(replaced, node.args if node.op[0] == ">" else node.args[::-1])
        strict = "=" not in node.op
        # Rates with `I < level` and `I > level` must turn together, or they could not slide. A
        # level of 0 is the one that a state can rest on, and there the two differ.
        is_loose = node in in_rates and Number(0.0) not in (above, below)
        for like in (strict, not strict)[: 1 + is_loose]:
            if same := found.get((above, below, like)):
                return Name(same.side)
            if opposite := found.get((below, above, not like)):
                return apply("+", Number(1.0), apply("neg", Name(opposite.side)))
        over, side = align(node, Place(""))[1], f"#side{len(found)}"
        shape = structure.lists.shape(over)
        found[above, below, strict] = Surface(above, below, strict, over, shape, side, None)
        first_sides.append((side, node))
        return Name(side)

    def each(rules: Sequence[tuple[str, Expression]]) -> tuple[tuple[str, Expression], ...]:
        return tuple((name, replaced(node)) for name, node in rules)

    smooth = replace(
        structure,
        derived=each(structure.derived),
        events=tuple(replace(e, when=e.when and replaced(e.when)) for e in structure.events),
        flows=tuple(replace(flow, rate=replaced(flow.rate)) for flow in structure.flows),
        equations=each(structure.equations),
    )
    read = smooth.needed(smooth.rates)
    surfaces = tuple(
        s._replace(mixture=f"#mixture{s.side}") if s.side in read else s for s in found.values()
    )
    added = {name: s.over for s in surfaces for name in (s.side, s.mixture) if name}
    rates: dict[str, Expression] = {s.mixture: Number(0.0) for s in surfaces if s.mixture}
    # Integrated, an expression comes under error control, and its switches in time are announced.
    # So no step passes over a corner or a bump in it.
    watched: list[tuple[Expression, Over]]
    watched = [(apply("+", s.above, apply("neg", s.below)), s.over) for s in surfaces]
    conditions_left = [event.when for event in smooth.events if event.when is not None]
    # Of switches at one time the last acts first, which must be that of the first event.
    watched += [(node, ()) for node in conditions_left[::-1]]
    sided = with_compartments(smooth, added, rates)
    for node, over in watched:
        if sided.reads_time([node]) or (node not in conditions_left and is_rough(sided, node)):
            rates[name := f"#watch{len(rates)}"], added[name] = node, over
    rules = structure.initial_rules + structure.derived + tuple(first_sides)
    return replace(with_compartments(smooth, added, rates), initial_rules=rules), surfaces


def _twins(surfaces: Sequence[Surface], sizes: Sequence[int]) -> list[tuple[int, int, bool]]:
    """Each element of a condition, another on the same surface, and whether their sides agree.

    `I > 9` and `I < 9` must turn at one stop, or an event on the one could hide the other's turn.
    """
    starts, found = np.cumsum([0, *sizes]), []
    for (j, own), (k, other) in itertools.permutations(enumerate(surfaces), 2):
        if not own.mixture and {own.above, own.below} == {other.above, other.below}:
            agree = own.above == other.above
            found += [(starts[j] + n, starts[k] + n, agree) for n in range(sizes[j])]
    return found


class Surfaces:
    """The surfaces of a block. `parts` are the compartments of a state."""

    def __init__(self, structure: Structure, surfaces: Sequence[Surface], width: int) -> None:
        self.structure, self.surfaces, self.width = structure, surfaces, width
        self.switching = [surface for surface in surfaces if surface.mixture]
        self.rows = np.array(structure.indices(surface.side for surface in surfaces), int)
        sizes = [math.prod(surface.shape) for surface in surfaces]
        self.may_slide = np.repeat([bool(s.mixture) for s in surfaces], sizes)[:, None]
        # How many comparisons deep one may lie within the operands of another.
        depths: dict[str, int] = {}
        for s in surfaces:
            inner = structure.needed([s.above, s.below]) & depths.keys()
            depths[s.side] = 1 + max((depths[name] for name in inner), default=0)
        self.depth = max(depths.values())
        self.twins = _twins(surfaces, sizes)
        self.is_strict = np.repeat([s.is_strict for s in surfaces], sizes)[:, None]
        self.mixture_rows = np.array(structure.indices(s.mixture or s.side for s in surfaces), int)

    def _stacked(self, surfaces: Sequence[Surface], value: Callable[[Surface], Array]) -> Array:
        shaped = (jnp.broadcast_to(value(s), (*s.shape, self.width)) for s in surfaces)
        return jnp.concatenate([x.reshape(-1, self.width) for x in shaped])

    def gaps(self, scope: Scope, surfaces: Sequence[Surface] = ()) -> Array:
        """By how much each element's `above` exceeds its `below`."""
        return self._stacked(surfaces or self.surfaces, lambda s: scope(s.above) - scope(s.below))

    def sizes(self, scope: Scope) -> Array:
        """The size of each element's operands, which sets the rounding of its gap."""
        return self._stacked(self.surfaces, lambda s: abs(scope(s.above)) + abs(scope(s.below)))

    def _with(self, parts: Sequence[Array], names: Sequence[str], rows: Array) -> list[Array]:
        parts, first = list(parts), 0
        for rank in (self.structure.rank[name] for name in names):
            end = first + parts[rank].size // self.width
            parts[rank], first = rows[first:end].reshape(parts[rank].shape), end
        return parts

    def field(
        self,
        scope_at: Callable[[Array, Sequence[Array]], Scope],
        changes: Callable[[Scope], list[Array]],
        t: Array,
        parts: Sequence[Array],
    ) -> list[Array]:
        """The slope of each compartment, with the elements that slide kept on their surfaces."""
        switching, rank = self.switching, self.structure.rank
        sides = self._stacked(switching, lambda surface: parts[rank[surface.side]])
        slides, unit = is_sliding(sides), jnp.eye(len(sides), dtype=sides.dtype)[..., None]

        def on_sides(sides: Array) -> tuple[list[Array], Array]:
            """The slopes, and how fast each gap then grows."""
            state = self._with(parts, [surface.side for surface in switching], sides)
            slopes = changes(scope_at(t, state))
            along = (t, state), (jnp.ones_like(t), slopes)
            return slopes, jax.jvp(lambda *x: self.gaps(scope_at(*x), switching), *along)[1]

        def mixed() -> list[Array]:
            turned = jnp.concatenate([0 * unit[:1], unit]) * slides
            slopes, growth = jax.vmap(on_sides)(jnp.where(slides, turned, sides))
            effects = (growth[1:] - growth[0]).swapaxes(0, 1)
            holds = slides & ((effects * unit).sum(axis=1) < 0)
            system = jnp.where(holds[:, None] & holds[None], effects, unit)
            shares = matrices.product(matrices.inverse(system), jnp.where(holds, -growth[0], 0.0))
            mixtures = [
                x[0] + (jnp.expand_dims(shares, range(1, x.ndim - 1)) * (x[1:] - x[0])).sum(axis=0)
                for x in slopes
            ]
            # A switch that cannot hold the state gets a share outside [0, 1], and so lets go.
            shares = jnp.where(holds | ~slides, shares, jnp.where(growth[0] > 0, 2.0, -1.0))
            return self._with(mixtures, [str(surface.mixture) for surface in switching], shares)

        return jax.lax.cond(slides.any(), mixed, lambda: changes(scope_at(t, parts)))


def is_sliding(sides: Array) -> Array:
    """Which elements slide along their surfaces."""
    return sides != jnp.round(sides)


def sliding(sides: Array) -> Array:
    """The mark of an element that slides, and was on these sides."""
    return jnp.where(sides > 0.5, 1 - _SLIDING, _SLIDING)
