"""A model with more state than its user wrote, as a run needs it.

A counter of a flow is one more compartment. So is a parameter that an event sets: it is `stepwise`,
with no rate of change. The user's compartments keep their places, and the others follow.
"""

import functools
from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from jaxtyping import Array

from episim_jax.expressions.tree import Expression, Number
from episim_jax.model.axes import Over
from episim_jax.model.changes import AnyModel, with_parts
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Shape, Structure


def with_compartments(
    structure: Structure, over: Mapping[str, Over], rates: Mapping[str, Expression]
) -> Structure:
    """The structure with more compartments, which may be negative. One with no rate is stepwise."""
    if not over:
        return structure
    names = tuple(over)
    equations = tuple((name, rates.get(name, Number(0.0))) for name in names)
    flows = tuple(Flow(name, None, name, rate, infection=False) for name, rate in rates.items())
    return replace(
        structure,
        compartments=structure.compartments + names,
        parameters=tuple(entry for entry in structure.parameters if entry[0] not in over),
        signed=structure.signed + names,
        stepwise=structure.stepwise + tuple(name for name in names if name not in rates),
        over=tuple((structure.over_of | dict(over)).items()),
        flows=structure.flows + flows if structure.flows else (),
        equations=structure.equations + equations if structure.equations else (),
    )


@functools.lru_cache(maxsize=64)
def running_structure(structure: Structure) -> Structure:
    """The structure in which each parameter that an event sets is a compartment."""
    changed = {name for event in structure.events for name, _ in event.assignments}
    return with_compartments(
        structure, {n: structure.over_of[n] for n, _ in structure.parameters if n in changed}, {}
    )


def extended(model: AnyModel, structure: Structure, lanes: Shape = ()) -> AnyModel:
    """The model with a structure from these functions. What was no parameter starts at 0."""
    if structure == model.structure:
        return model
    parameters, initial = OrderedDict(model.parameters), OrderedDict(model.initial)
    dtype = np.result_type(*(x.dtype for x in (parameters | initial).values()), np.float32)
    for name in structure.compartments[len(model.structure.compartments) :]:
        zeros = cast(Array, np.zeros(structure.leaf_shape(name) + lanes, dtype))
        initial[name] = parameters.pop(name, zeros)
    return with_parts(model, structure=structure, parameters=parameters, initial=initial)


def with_settings(model: AnyModel, settings: Array) -> AnyModel:
    """The model with the parameters that events set at these values, flat as a run has them."""
    structure, parameters = running_structure(model.structure), OrderedDict(model.parameters)
    first = len(model.structure.labels)
    for name in structure.compartments[len(model.structure.compartments) :]:
        span = structure.span_of[name]
        values = settings[span.start - first : span.stop - first]
        parameters[name] = values.reshape(structure.leaf_shape(name))
    return with_parts(model, parameters=parameters)
