"""An output, such as `peak(I)` or `endemic(I)`, as a differentiable function of a model."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.analysis.observe import observe
from episim_jax.analysis.reproduction.numbers import r0
from episim_jax.expressions.tree import Name
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.outputs.plan import LONG_RUN, read_outputs
from episim_jax.solvers.times import checked_times
from episim_jax.support.errors import ModelError


def output_function(structure: Structure, text: str, times: Any) -> Callable[[Model], Array]:
    """The function that gives an output: over time first, and by stratum last, if it varies so."""
    plan = read_outputs(structure, (text,))
    kinds = {quantity.kind for quantity in plan.quantities}
    if kinds - {"r0", "peak", "final", *LONG_RUN} or (kinds and plan.increments):
        raise ModelError(
            f'"{text}" has no sensitivity as an output. These have: r0, endemic(x), '
            "disease_free(x), peak(x), final(x), final(cumulative(x)) and series over time."
        )
    if kinds == {"r0"} and plan.scalars[0][1] == Name(plan.quantities[0].name):
        return r0
    if plan.needs_run:
        if times is None:
            raise ModelError(f'"{text}" comes from a run. Give its times, as in times=range(101).')
        times = checked_times(structure, times)

    def function(model: Model) -> Array:
        values = list(observe(model, times if plan.needs_run else None, [text]).values())
        return values[0] if text in dict(plan.series + plan.scalars) else jnp.stack(values, -1)

    return function
