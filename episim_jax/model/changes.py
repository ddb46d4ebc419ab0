"""New values for a model's parameters and initial values, by name or by label."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.model import values
from episim_jax.model.assembly import Assembly
from episim_jax.model.definition import definition, with_value
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import Key, ModelError, hint
from episim_jax.model.expression import Name, names_in
from episim_jax.model.parser import normal_name
from episim_jax.model.resolution import Place
from episim_jax.model.structure import Structure

if TYPE_CHECKING:
    from episim_jax.model.model import Model


def locate(model: "Model", label: str, key: Key = ()) -> tuple[str, int | None]:
    """The parameter or compartment that `label` names, and the flat position of its element.

    `order` stands for the parameter that is the model's Caputo order, whatever its name.
    """
    structure = model.structure
    given, bracket, inside = str(label).partition("[")
    name = normal_name(given.strip())
    if name not in model.parameters and name not in structure.compartments:
        orders = {node for _, node in structure.orders}
        if name == "order" and len(orders) == 1 and isinstance(order := orders.pop(), Name):
            name = order.name
    if name not in model.parameters and name not in structure.compartments:
        if name in structure.shape_of:
            cause = f'"{name}" is derived from other names. Use the parameters that it reads.'
        else:
            known = (*model.parameters, *structure.compartments)
            cause = f'"{name}" is not a parameter or a compartment. {hint(name, known)}'
        raise ModelError(cause, key)
    if not bracket:
        return name, None
    parts = (part.strip().strip("'\"") for part in inside.strip().removesuffix("]").split(","))
    wanted, labels = f"{name}[{','.join(parts)}]", structure.labels_of(name)
    if wanted not in labels:
        raise ModelError(f'"{label}" is no element of "{name}". {hint(wanted, labels)}', key)
    return name, labels.index(wanted)


def value_of(model: "Model", label: str) -> Array:
    """The present value of a parameter, of an initial value, or of one element of either."""
    name, position = locate(model, label)
    if name in model.parameters:
        value = model.parameters[name]
    elif name in model.initial:
        value = model.initial[name]
    else:
        dynamics = Dynamics(model)
        value = dynamics.split(dynamics.initial_state())[model.structure.compartments.index(name)]
    return value if position is None else value.reshape(-1)[position]


def changed(model: "Model", changes: Mapping[str, Any], key: Key = ()) -> "Model":
    """`model` with these values. Whole names are set first, then single elements."""
    changes = dict(changes)
    if "order" in changes and "order" not in model.structure.shape_of:
        order = changes["order"]
        if not model.structure.orders or order is None or _is_rule(order, model.structure):
            model = rebuilt(model, order=changes.pop("order"))
    located = [(locate(model, label, (*key, label)), label) for label in changes]
    for (name, position), label in sorted(located, key=lambda item: item[0][1] is not None):
        noun = "parameter" if name in model.parameters else "the initial value of"
        place = Place(f'{noun} "{label}"', (*key, label))
        model = _set(model, name, position, changes[label], place)
    return model


def _is_rule(entry: Any, structure: Structure) -> bool:
    """Whether an entry is more than numbers, so that it changes the structure."""
    if isinstance(entry, str):
        return bool(names_in(Place("the value").parse(entry, structure.start)[0]))
    return isinstance(entry, Mapping)


def _set(model: "Model", name: str, position: int | None, entry: Any, place: Place) -> "Model":
    structure, is_parameter = model.structure, name in model.parameters
    section = "parameters" if is_parameter else "compartments"
    old = (model.parameters if is_parameter else model.initial).get(name)
    if position is not None:
        value, whole = values.array_of(entry, place, structure.start), value_of(model, name)
        values.check_shape(value.shape, [()], len(structure.strata), place)
        entry = whole.reshape(-1).at[position].set(value).reshape(whole.shape)
    elif isinstance(entry, Mapping) or (not is_parameter and _is_rule(entry, structure)):
        old = None
    if old is not None:
        entry = values.array_of(entry, place, structure.start)
        if entry.ndim == 0 and old.ndim == 1:
            entry = jnp.broadcast_to(entry, old.shape)
        if entry.shape == old.shape:
            leaves = OrderedDict(model.parameters if is_parameter else model.initial)
            leaves[name] = entry
            return with_parts(model, **{"parameters" if is_parameter else "initial": leaves})
        if name in structure.table_of:
            place.fail(f"needs one value for each of its {old.size} times.")
    entries = definition(model)[section]
    entries[name] = with_value(entries[name], entry)
    return rebuilt(model, **{section: entries})


def with_parts(model: "Model", **parts: Any) -> "Model":
    """A copy with other fields, which the caller knows to fit each other."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model), **parts)
    return copy


def rebuilt(model: "Model", **sections: Any) -> "Model":
    """`model` with whole sections replaced. Its values may be traced, and go unchecked."""
    built = Assembly(definition(model) | sections)
    fields = ("parameters", "initial", "functions", "structure")
    return with_parts(model, **{field: getattr(built, field) for field in fields})


def check_values(model: "Model") -> None:
    """Refuse an initial state or an order that cannot be. Traced values pass unchecked."""
    if values.is_traced(model):
        return
    structure = model.structure
    with np.errstate(all="ignore"):
        dynamics = Dynamics(model, np)
        state = np.asarray(dynamics.initial_state())
        orders = np.asarray(dynamics.orders())
    # An expression such as 1 - 0.9 - 0.1 may fall below zero by rounding alone.
    rounding = 8 * np.finfo(state.dtype).eps * np.abs(state[np.isfinite(state)]).sum()
    for label, value, order in zip(structure.labels, state, orders, strict=True):
        name = label.partition("[")[0]
        place = Place(f'the initial value of "{label}"', ("compartments", name))
        if not np.isfinite(value):
            place.fail(f"comes to {value}, but must be a finite number.")
        if value < (0 if name in model.initial else -rounding) and name not in structure.signed:
            place.fail(f'is {value:g}. Only a compartment listed in "signed" may be negative.')
        if not 0 < order <= 1:
            raise ModelError(f"the order is {order:g}, but must lie in (0, 1].", ("order",))
