"""An output, such as `peak(I)` or `endemic(I)`, as a differentiable function of a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.analysis.disease_free import disease_free_state
from episim_jax.analysis.equilibria import endemic_state
from episim_jax.analysis.reproduction import r0
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import ModelError
from episim_jax.model.expression import Expression, Name
from episim_jax.model.model import Model
from episim_jax.model.outputs import Outputs, Quantity, read_outputs
from episim_jax.model.structure import Structure
from episim_jax.solvers.observe import observe
from episim_jax.solvers.settings import checked_times
from episim_jax.solvers.simulate import simulate

_STATES = {"endemic": endemic_state, "disease_free": disease_free_state}
_POINTS = 1_001


def output_function(structure: Structure, text: str, times: Any) -> Callable[[Model], Array]:
    """The function that gives an output: over time first, and by stratum last, if it varies so."""
    plan = read_outputs(structure, (text,))
    kinds = {quantity.kind for quantity in plan.quantities}
    if kinds - {"r0", "peak", "final", *_STATES} or (kinds and plan.increments):
        raise ModelError(
            f'"{text}" has no sensitivity as an output. These have: r0, endemic(x), '
            "disease_free(x), peak(x), final(x), final(cumulative(x)) and series over time."
        )
    if kinds == {"r0"} and plan.scalars[0][1] == Name(plan.quantities[0].name):
        return r0
    if plan.series or kinds & {"peak", "final"}:
        if times is None:
            raise ModelError(f'"{text}" comes from a run. Give its times, as in times=range(101).')
        times = checked_times(structure, times)

    def function(model: Model) -> Array:
        if plan.series:
            values = list(observe(model, times, [text]).values())
        else:
            scope = Dynamics(model).clock(0.0)
            scope.values |= {q.name: _quantity(plan, q, model, times) for q in plan.quantities}
            values = [scope(node) for _, node in plan.scalars]
        return values[0] if text in dict(plan.series + plan.scalars) else jnp.stack(values, -1)

    return function


def _quantity(plan: Outputs, quantity: Quantity, model: Model, times: Any) -> Array:
    if quantity.kind == "r0":
        return r0(model)
    if quantity.kind in _STATES:
        return Dynamics(model).scope(0.0, _STATES[quantity.kind](model))(quantity.of)
    model = plan.counting(model)
    if quantity.kind == "final":
        return _series(model, quantity.of, times)[-1]
    # The time of a peak has no part in its derivative, so it is found on ever finer grids first.
    fixed, low, high = jax.lax.stop_gradient(model), times[0], times[-1]
    for _ in range(3):
        grid = jnp.concatenate([times[:1], jnp.linspace(low, high, _POINTS)])
        best = 1 + jnp.argmax(_series(fixed, quantity.of, grid)[1:])
        low, high = grid[jnp.maximum(best - 1, 1)], grid[jnp.minimum(best + 1, _POINTS)]
    return _series(model, quantity.of, grid)[best]


def _series(model: Model, node: Expression, times: Any) -> Array:
    run, dynamics = simulate(model, times), Dynamics(model)
    return jax.vmap(lambda t, y: dynamics.scope(t, y)(node))(run.ts, run.ys)
