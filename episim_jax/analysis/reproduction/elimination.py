"""Small sparse linear systems, solved by elimination unrolled on their entries.

The pattern is known while tracing, so the program is plain arithmetic that `vmap` vectorises.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.analysis.reproduction.demography import Demography
from episim_jax.expressions.tree import Expression

Key = TypeVar("Key", bound=Hashable)
# The entries are JAX arrays, or SymPy expressions for the closed forms.
Entry = TypeVar("Entry", bound=Any)
Entries = dict[tuple[str, str], Entry]


def add(entries: dict[Key, Entry], key: Key, value: Entry) -> None:
    """Add to an entry that may not be there yet."""
    entries[key] = entries[key] + value if key in entries else value


def summed(terms: Iterable[Entry]) -> Entry:
    """`sum` without its leading zero, which would be one more operation to trace."""
    every: list = list(terms) or [0]
    return functools.reduce(operator.add, every)


def _pivots(
    names: Sequence[str], links: Entries[Entry]
) -> Iterator[tuple[str, dict[str, Entry], dict[str, Entry]]]:
    """Each name with its row and column, which leave `links`, in Markowitz's order."""
    left = list(names)
    while left:
        name = min(
            left,
            key=lambda n: sum(i == n != j for i, j in links) * sum(j == n != i for i, j in links),
        )
        left.remove(name)
        row = {j: links.pop((name, j)) for j in left if (name, j) in links}
        column = {i: links.pop((i, name)) for i in left if (i, name) in links}
        yield name, row, column


def solve(names: Sequence[str], matrix: Entries, units: Sequence[str]) -> tuple[Entries, dict]:
    """The columns `units` of the inverse of an M-matrix, and the pivot of each name."""
    links, pivots = dict(matrix), {}
    sides: dict[str, dict] = {name: {name: 1} if name in units else {} for name in names}
    rows = []
    for name, row, column in _pivots(names, links):
        rows.append((name, row))
        pivots[name] = links.get((name, name), 0.0)
        for i, entry in column.items():
            factor = -entry / pivots[name]
            for j, value in row.items():
                add(links, (i, j), factor * value)
            for unit, value in sides[name].items():
                add(sides[i], unit, factor * value)
    for name, row in reversed(rows):
        for j, entry in row.items():
            for unit, value in sides[j].items():
                add(sides[name], unit, -entry * value)
        sides[name] = {unit: value / pivots[name] for unit, value in sides[name].items()}
    return {(i, unit): value for i in names for unit, value in sides[i].items()}, pivots


def linear_limit(
    system: Demography, value: Callable[[Expression], Array], start: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Where `x' = A x + b` ends from `start`, and for each compartment whether it has an end.

    The limit is that of `(s - A)⁻¹ (b + s x₀)` as `s` goes to 0, which covers open and closed
    populations alike. Each pivot is a sum of the rates that leave (Grassmann, Taksar and Heyman,
    1985), so nothing cancels, and `s` can lie far below rounding error.
    """
    eps = float(jnp.finfo(jnp.result_type(float)).eps)
    s = eps**2
    # Per-capita rates as `links[to, from]` and signed `losses`, and the constant `inflows`.
    links: dict = {}
    inflows, has_births = dict[str | None, Array](), bool(system.growth)
    losses: dict[str, list[Array]] = {name: [] for name in system.free}
    for flow, form in zip(system.flows, system.linear or (), strict=True):
        for name, node in form.items():
            rate, stays = value(node), flow.target in losses
            if name is None:
                add(inflows, flow.target, rate)
                continue
            has_births |= flow.source is None
            if flow.target not in (None, name):
                add(links, (flow.target, name), rate)
            if stays == (flow.source is None):
                losses[name].append(-rate if stays else rate)
    counted = {key: links.pop(key) for key in list(links) if key[0] in system.tallies}

    def net(terms: list[Array]) -> Array:
        """A sum in which births that match deaths to rounding error cancel exactly."""
        result = summed(terms)
        return _flushed(result, 16 * eps * summed(map(abs, terms))) if has_births else result

    lost = {name: net(terms) for name, terms in losses.items()}
    slack: dict = dict.fromkeys(system.free, s)
    mass = {name: s * start[name] for name in system.free}
    fed, rows, settles = dict(inflows), [], {}
    for name, row, column in _pivots(system.free, links):
        leaving = net([lost[name], *column.values()])
        # The limit jumps when an exit rate rises from 0, so such an exit is given no derivative.
        closed = leaving == 0
        pivot = slack[name] + jnp.where(closed, 0.0, leaving)
        stay = jnp.where(closed, 0.0, 1 / pivot)
        inflow = fed.get(name, 0.0)
        is_idle = closed & (inflow == 0) if system.may_fill else closed
        inflow = jnp.where(is_idle, jax.lax.stop_gradient(inflow), inflow)
        rows.append((name, row, mass[name] + inflow, pivot))
        settles[name] = leaving >= 0
        for i, rate in column.items():
            mass[i] = mass[i] + rate * stay * mass[name]
            add(fed, i, rate * stay * inflow)
        for j, rate in row.items():
            lost[j] = net([lost[j], rate * jnp.where(closed, 1.0, lost[name] * stay)])
            slack[j] = slack[j] + rate * stay * slack[name]
            for i in (i for i in column if i != j):
                add(links, (i, j), rate * stay * column[i])

    state: dict[str, Array] = {}
    for name, row, side, pivot in reversed(rows):
        state[name] = summed([side, *(rate * state[j] for j, rate in row.items())]) / pivot
    for name in system.tallies:
        rates = (rate * state[j] for (i, j), rate in counted.items() if i == name)
        state[name] = start[name] + summed([inflows.get(name, 0.0), *rates]) / s

    def beside(name: str, values: Iterable[Array]) -> Array:
        """The sum of the sizes of these values, in each stratum of the compartment `name`."""
        return summed(abs(x) if x.shape == start[name].shape else abs(x).sum() for x in values)

    for group in system.groups:
        sizes = {name: beside(name, (start[x] for x in group)) for name in group}
        fed_in = [inflows[name] for name in group if name in inflows]
        size, supply = sizes[group[0]], beside(group[0], fed_in)
        if system.may_fill:
            # A population that fills for ever ends near 1 / s, in the shares that it settles at.
            total = summed(state[name] for name in group)
            is_full = (total > (size + supply) / eps) & (size > 0)
            factor = jnp.where(is_full, size, 1.0) / jnp.where(is_full, total, 1.0)
            state |= {name: state[name] * factor for name in group}
        for name in group:
            settles[name] &= abs(state[name]) <= (sizes[name] + beside(name, fed_in)) / eps
            state[name] = _flushed(state[name], eps**1.25 * sizes[name])
    for name in system.tallies:
        everyone = beside(name, start.values())
        state[name] = jnp.where(abs(state[name]) <= everyone / eps**0.5, state[name], start[name])
        state[name] = _flushed(state[name], eps**1.25 * everyone)
    return state, settles


def _flushed(value: Array, noise: Array) -> Array:
    """Zero for a value within `noise` of it. The derivative is kept."""
    return value - jax.lax.stop_gradient(jnp.where(abs(value) <= noise, value, 0.0))
