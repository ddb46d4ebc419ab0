"""`threshold`: the value of a parameter at which R0 crosses 1."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.analysis.equilibria.points import known_values
from episim_jax.analysis.events import pulses
from episim_jax.analysis.reproduction.frozen import R0Result, reproduction
from episim_jax.analysis.reproduction.numbers import checked_reproduction
from episim_jax.analysis.reproduction.period import (
    checked_period,
    warn_of_lone_events,
    warn_of_other_period,
    warn_of_seasons,
)
from episim_jax.analysis.reproduction.periodic import step_counts, with_steps
from episim_jax.expressions.tree import Name
from episim_jax.model.changes import changed, locate, value_of
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.support.errors import ModelError, warn
from episim_jax.support.newton import scalar_newton

Excess = Callable[[float], float]

# Powers of ten by which the present value is multiplied and divided: finely near it.
_DECADES = np.concatenate([np.arange(0, 2, 0.1), np.arange(2, 9.1, 0.5)])
_HALVINGS = 40


def threshold(
    model: Model,
    parameter: str,
    span: Sequence[float] | None = None,
    *,
    period: float | None = None,
) -> float | None:
    """The value of `parameter` at which R0 is 1, such as the critical vaccination rate.

    Of several it is the nearest to the present value, and None means that none was found. The
    search covers `span`, or else the parameter's bounds, or else all values of its present sign,
    and passes over values that make a flow run backwards. It can miss two crossings that lie
    within a quarter of each other's value. It works under `grad`, but not `jit` or `vmap`.

    With `period`, R0 is the number for rates that repeat after that time, as in `r0`.
    """
    fixed = known_values(model, "threshold")
    low, high = search_span(fixed, parameter, span)
    period = None if period is None else checked_period(period)
    for event in pulses(fixed.structure) if period else ():
        if event.every and locate(fixed, parameter)[0] in fixed.structure.needed([event.every]):
            raise ModelError(
                f'"{parameter}" sets how often the event "{event.name}" comes, so no one period '
                "holds for all its values. Give r0 each value with its own period."
            )
    present = float(np.clip(float(value_of(fixed, parameter)), low, high))
    grid = _grid(present, low, high)

    def result(model: Model, value: float | Array, steps: int) -> tuple[R0Result, Array | bool]:
        """R0 with the parameter at `value`, and whether the steps of a period resolve it."""
        moved = changed(model, {parameter: value})
        return (
            (reproduction(moved), True)
            if period is None
            else with_steps(moved, period, steps=steps)
        )

    def nearest_root(steps: int) -> float | None:
        excess = functools.cache(lambda value: float(result(fixed, value, steps)[0].value) - 1)

        def is_resolved(value: float) -> bool:
            return bool(result(fixed, value, steps)[1])

        if math.isnan(excess(present)) and (span is None or np.isnan([*map(excess, grid)]).all()):
            checked_reproduction(changed(fixed, {parameter: present}), period)
        roots: list[float] = []
        for side in ([v for v in grid if v >= present], [v for v in grid[::-1] if v <= present]):
            # Past the first side's root, the second side can have no nearer one.
            reach = abs(roots[0] - present) if roots else math.inf
            values = side[: sum(abs(value - present) <= reach for value in side) + 1]
            found = _crossings(excess, is_resolved, values, parameter)
            roots += islice((x for x in found if _keeps_flows_forward(fixed, parameter, x)), 1)
        return min(roots, key=lambda value: abs(value - present), default=None)

    for steps in (0,) if period is None else step_counts(fixed):
        root = nearest_root(steps)
        if result(fixed, present if root is None else root, steps)[1]:
            break
    if period is None:
        warn_of_seasons(fixed)
    else:
        warn_of_other_period(fixed, period)
        warn_of_lone_events(fixed.structure)
    if root is None or not is_traced(model):
        return root

    def equation(value: Array) -> tuple[Array, Array, bool]:
        r0, slope = jax.jvp(lambda x: result(model, x, steps)[0].value, (value,), (1.0,))
        return r0 - 1, slope, True

    return cast(float, scalar_newton(equation, jnp.asarray(root)))


def search_span(
    model: Model, parameter: str, span: Sequence[float | str] | None = None
) -> tuple[float, float]:
    """The values that `threshold` looks through."""
    name, _ = locate(model, parameter)
    value = np.asarray(value_of(model, parameter))
    if value.ndim:
        raise ModelError(
            f'"{name}" holds {value.size} numbers. Name one, as in '
            f'"{model.structure.labels_of(name)[0]}", or multiply them all by a new parameter.'
        )
    if span is None:
        if any(order == Name(name) for _, order in model.structure.orders):
            return model.structure.note(name).bounds or (0.0, 1.0)
        return model.structure.note(name).bounds or (-np.inf if value < 0 else 0.0, np.inf)
    try:
        low, high = map(float, span)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ModelError(f"span must be two numbers, the lower first, not {span!r:.60}.")
    return low, high


def _grid(present: float, low: float, high: float) -> list[float]:
    sizes = (abs(present) or 1.0) * 10.0 ** np.concatenate([-_DECADES, _DECADES])
    even = np.linspace(low, high, 33) if math.isfinite(high - low) else ()
    values = {0.0, present, low, high, *sizes, *-sizes, *even}
    return sorted(float(value) for value in values if low <= value <= high and np.isfinite(value))


def _crossings(
    excess: Excess, is_resolved: Callable[[float], bool], values: list[float], parameter: str
) -> Iterator[float]:
    """Each root of `excess`, in the order of `values`."""
    from scipy.optimize import brentq

    for near, far in pairwise(values):
        if math.isnan(excess(near)) != math.isnan(excess(far)):
            near, far = _defined_part(excess, near, far)
        if not excess(near) * excess(far) <= 0:
            continue
        try:
            root = brentq(excess, near, far, xtol=1e-16 * max(abs(near), abs(far)), disp=False)
        except ValueError:  # R0 is not defined somewhere between them.
            continue
        if abs(excess(root)) < np.finfo(jnp.result_type(float)).eps ** 0.4:
            yield root
        elif all(map(is_resolved, (near, far, root))):  # Otherwise the jump is rounding error.
            place = round(root / max(abs(near), abs(far)), 9) * max(abs(near), abs(far))
            warn(f'R0 jumps past 1 at "{parameter}" = {place:.6g}, without taking that value.')


def _defined_part(excess: Excess, near: float, far: float) -> tuple[float, float]:
    """The end at which R0 is defined, and the point nearest the other at which it still is."""
    start, outside = (far, near) if math.isnan(excess(near)) else (near, far)
    inside = start
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (inside, middle) if math.isnan(excess(middle)) else (middle, outside)
        if excess(inside) * excess(start) <= 0:
            break
    return start, inside


def _keeps_flows_forward(model: Model, parameter: str, value: float) -> bool:
    """Whether no per-capita rate turns negative at `value`, as with an efficacy above 1."""

    def backwards(model: Model) -> list[bool]:
        state = np.asarray(reproduction(model).state)
        scope = Dynamics(model, np).scope(0.0, state + 1e-6 * (state.max() or 1.0))
        return [bool(np.any(scope(flow.rate) < 0)) for flow in model.structure.flows]

    with np.errstate(all="ignore"):
        before, after = backwards(model), backwards(changed(model, {parameter: value}))
    return all(was or not now for was, now in zip(before, after, strict=True))
