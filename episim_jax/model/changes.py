"""New values for a model's parameters and initial values, by name or by label."""

import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.expressions.labels import label_of, name_of, split_label
from episim_jax.expressions.parser import normal_name
from episim_jax.expressions.tree import Name, names_in
from episim_jax.model.axes import is_square
from episim_jax.model.definition import definition, with_value
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.parts import ModelParts
from episim_jax.model.reading import strata_table, values
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.assembly import Assembly
from episim_jax.model.reading.resolution import Place
from episim_jax.model.structure import Structure
from episim_jax.support.errors import Key, ModelError, hint

AnyModel = TypeVar("AnyModel", bound=ModelParts)

_ONLY_SIGNED = 'Only a compartment listed in "signed" may be negative.'


def _is_settable(model: ModelParts, name: str) -> bool:
    structure = model.structure
    is_compartment = name in structure.rank and structure.unstaged([name]) == (name,)
    return name in model.parameters or name in structure.stages_of or is_compartment


def locate(model: ModelParts, label: str, key: Key = ()) -> tuple[str, int | None]:
    """The parameter or compartment that `label` names, and the flat position of its element.

    `order` stands for the parameter that is the model's Caputo order, whatever its name.
    """
    structure = model.structure
    given, parts = split_label(str(label))
    name = normal_name(given.strip())
    if not _is_settable(model, name):
        orders = {node for _, node in structure.orders}
        if name == "order" and len(orders) == 1 and isinstance(order := orders.pop(), Name):
            name = order.name
    if not _is_settable(model, name):
        if name in structure.rank:
            cause = f'"{name}" is a stage. Set "{structure.unstaged([name])[0]}" instead.'
        elif name in structure.shape_of:
            cause = f'"{name}" is derived from other names. Use the parameters that it reads.'
        else:
            known = (*model.parameters, *structure.unstaged(structure.compartments))
            cause = f'"{name}" is not a parameter or a compartment. {hint(name, known)}'
        raise ModelError(cause, key)
    if not parts:
        return name, None
    wanted = label_of(name, (part.strip("'\"") for part in parts))
    positions = _positions(structure, name)
    if wanted == name or wanted not in positions:
        raise ModelError(f'"{label}" is no element of "{name}". {hint(wanted, positions)}', key)
    return name, positions[wanted]


@functools.lru_cache(maxsize=32)
def _positions(structure: Structure, name: str) -> dict[str, int]:
    return {label: position for position, label in enumerate(structure.labels_of(name))}


def value_of(model: ModelParts, label: str) -> Array:
    """The present value of a parameter, of an initial value, or of one element of either."""
    name, position = locate(model, label)
    value = model.parameters.get(name, model.initial.get(name))
    if value is not None and position is None:
        return value
    xp = jnp if values.is_traced(model if value is None else value) else np
    if value is None:
        dynamics = Dynamics(model, xp)
        first = model.structure.stages_of.get(name, (name,))[0]
        value = dynamics.split(dynamics.initial_state())[model.structure.rank[first]]
        value = value.reshape(model.structure.leaf_shape(name))
    value = value if position is None else xp.asarray(value).reshape(-1)[position]
    return value if xp is jnp else values.on_device(value)


def changed(model: AnyModel, changes: Mapping[str, object], key: Key = ()) -> AnyModel:
    """`model` with these values. Whole names are set first, then single elements."""
    changes = dict(changes)
    if "order" in changes and _replaces_order(model, changes["order"]):
        model = _with_order(model, changes.pop("order"))
    wholes: dict[str, tuple[object, Place]] = {}
    elements: dict[str, dict[int, Array]] = {}
    for label, entry in changes.items():
        name, position = locate(model, label, (*key, label))
        place = _place(model, name, label, key)
        if position is None:
            wholes[name] = entry, place
        else:
            elements.setdefault(name, {})[position] = _element(model, entry, place)
    model = _with_wholes(model, wholes)
    # An initial value that is an expression is worked out last, from the other new values.
    for name in sorted(elements, key=lambda name: name not in model.parameters | model.initial):
        patched = _patched(value_of(model, name), elements[name])
        model = _with_wholes(model, {name: (patched, _place(model, name, name, key))})
    return model


def _place(model: ModelParts, name: str, label: str, key: Key) -> Place:
    noun = "parameter" if name in model.parameters else "the initial value of"
    return Place(f'{noun} "{label}"', (*key, label))


def _replaces_order(model: ModelParts, order: object) -> bool:
    """Whether a new order changes the structure, and not only the value of a parameter."""
    structure = model.structure
    if "order" in structure.shape_of and order is not None:
        return False
    orders = {node for _, node in structure.orders}
    is_parameter = len(orders) == 1 and getattr(orders.pop(), "name", "") in model.parameters
    return not is_parameter or order is None or _is_rule(order, structure)


def _with_order(model: AnyModel, order: object) -> AnyModel:
    """With no order left, its parameter goes too: setting that would then change nothing."""
    structure, parameters = model.structure, definition(model).get("parameters", {})
    rules = (*structure.derived, *structure.initial_rules, *structure.disease_free)
    if order is None and "order" not in structure.needed([*structure.rates, *dict(rules).values()]):
        parameters.pop("order", None)
    return rebuilt(model, order=order, parameters=parameters)


def _is_rule(entry: object, structure: Structure) -> bool:
    """Whether an entry is more than numbers, so that it changes the structure."""
    if isinstance(entry, str):
        return bool(names_in(Place("the value").parse(entry, structure.start)[0]))
    return isinstance(entry, Mapping)


def _element(model: ModelParts, entry: object, place: Place) -> Array:
    value = values.array_of(entry, place, model.structure.start)
    if value.shape:
        place.fail("takes one number.")
    return value


def _patched(whole: Array, new: dict[int, Array]) -> ArrayLike:
    if values.is_traced((whole, new)):
        flat = whole.reshape(-1).at[np.array(list(new))].set(jnp.stack(list(new.values())))
        return flat.reshape(whole.shape)
    patched = np.array(whole)
    patched.flat[list(new)] = [float(value) for value in new.values()]
    return patched


def _leaf(model: ModelParts, name: str, entry: object, place: Place) -> Array | None:
    """The entry as numbers fit for `name`, or None if it is an expression or a table."""
    structure, is_parameter = model.structure, name in model.parameters
    if isinstance(entry, Mapping) or (not is_parameter and _is_rule(entry, structure)):
        return None
    value, shape = values.array_of(entry, place, structure.start), structure.leaf_shape(name)
    if value.ndim == 0 and shape and not is_square(structure.over_of[name]):
        return values.spread(value, shape)
    if name in structure.table_of:
        if value.shape != shape:
            place.fail(f"needs one value for each of its {shape[0]} times.")
    elif not is_parameter:
        strata_table.check_shape(value.shape, [(), shape], structure.lists, place)
    elif value.shape != shape:
        strata_table.inferred(value.shape, structure.lists, place)
    return value


def _with_wholes(model: AnyModel, wholes: Mapping[str, tuple[object, Place]]) -> AnyModel:
    if not wholes:
        return model
    parameters, initial = OrderedDict(model.parameters), OrderedDict(model.initial)
    structural = {}
    for name, (entry, place) in wholes.items():
        leaves = parameters if name in parameters else initial
        value = _leaf(model, name, entry, place)
        if value is not None and name in leaves and leaves[name].shape == value.shape:
            leaves[name] = value
        else:
            structural[name] = entry if value is None else value
    model = with_parts(model, parameters=parameters, initial=initial)
    if not structural:
        return model
    sections = definition(model)
    for name, entry in structural.items():
        entries = sections["parameters" if name in parameters else "compartments"]
        entries[name] = with_value(entries[name], entry, keeps_lists=name not in parameters)
    return rebuilt(model, **sections)


def check_scenario(model: ModelParts, scenario: str, changes: Mapping[str, object]) -> None:
    """Refuse names and values that cannot be, at a cost that does not grow with the model."""
    structure, key = model.structure, ("scenarios", scenario)
    for label, entry in changes.items():
        place = Place(f'"{label}" in scenario "{scenario}"', (*key, label))
        is_order = label == "order" and label not in structure.shape_of
        name, position = ("", None) if is_order else locate(model, label, place.key)
        if isinstance(entry, Mapping):
            if entry.keys() & values.TABLE_KEYS and name in model.parameters:
                values.time_table(entry, place, structure.start)
            elif not is_order:
                values.table_of(entry, place, values.NOTE_KEYS)
        elif (
            name not in model.parameters and position is None and _is_text_rule(model, entry, place)
        ):
            continue
        elif is_order:
            if not np.all(((order := values.floats_of(entry, place)) > 0) & (order <= 1)):
                place.fail("must lie in (0, 1].")
        else:
            is_whole = position is None
            value = _leaf(model, name, entry, place) if is_whole else _element(model, entry, place)
            lowest = np.asarray(value).min()
            if (
                lowest < 0
                and name not in model.parameters
                and name not in structure.unstaged(structure.signed)
            ):
                place.fail(f"is {lowest:g}. {_ONLY_SIGNED}")


def _is_text_rule(model: ModelParts, entry: object, place: Place) -> bool:
    """Whether an entry is an expression of names, all of which must be the model's."""
    if not isinstance(entry, str):
        return False
    structure = model.structure
    node, place = place.parse(entry, structure.start)
    Alignment.of(structure).read(node, place)
    return bool(names_in(node))


def with_parts(model: AnyModel, **parts: object) -> AnyModel:
    """A copy with other fields, which the caller knows to fit each other."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model), **parts)
    return copy


def rebuilt(model: AnyModel, **sections: object) -> AnyModel:
    """`model` with whole sections replaced. Its values may be traced, and go unchecked."""
    built = Assembly(definition(model) | sections)
    fields = ("parameters", "initial", "functions", "structure")
    return with_parts(model, **{field: getattr(built, field) for field in fields})


def check_values(model: ModelParts) -> None:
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
    signed = set(structure.signed)
    for k in np.flatnonzero(~np.isfinite(state) | (state < 0)):
        label, value = structure.labels[k], state[k]
        name = name_of(label)
        place = Place(f'the initial value of "{label}"', ("compartments", name))
        if not np.isfinite(value):
            place.fail(f"comes to {value}, but must be a finite number.")
        if value < (0 if name in model.initial else -rounding) and name not in signed:
            place.fail(f"is {value:g}. {_ONLY_SIGNED}")
    for order in orders[~((orders > 0) & (orders <= 1))]:
        raise ModelError(f"the order is {order:g}, but must lie in (0, 1].", ("order",))
