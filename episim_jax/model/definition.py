"""A model back to the sections that would build it again."""

from collections.abc import Mapping
from typing import Any

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Expression, Number, PythonCall
from episim_jax.model.event_table import event_entry
from episim_jax.model.parts import ModelParts
from episim_jax.model.structure import Named, Note

_BLANK = vars(Note())


def definition(model: ModelParts) -> dict[str, Any]:
    """The arguments of `Model` that give this model, at its present values, traced or not."""
    structure = model.structure

    def entry(node: Expression) -> object:
        if isinstance(node, PythonCall):
            return model.functions[node.key]
        return node.value if isinstance(node, Number) and not node.text else unparse(node)

    def entries(rules: Named) -> dict[str, object]:
        return {name: entry(node) for name, node in rules}

    def annotated(name: str, value: object) -> object:
        note = {k: v for k, v in vars(structure.note(name)).items() if v != _BLANK[k]}
        if table := structure.table_of.get(name):
            return {"times": table.times, "values": value, "interpolate": table.interpolate} | note
        return {"value": value, **note} if note else value

    flows: dict[str, dict[str, Any]] = {}
    for flow in structure.flows:
        if flow.name in flows:
            sources = flows[flow.name]["from"]
            flows[flow.name]["from"] = sources = [sources] if isinstance(sources, str) else sources
            sources.append(flow.source)
            continue
        kind = "rate" if flow.per_capita is None else "per_capita"
        keys = {"from": flow.source, "to": flow.target, kind: entry(flow.per_capita or flow.rate)}
        keys["infection"] = flow.infection
        flows[flow.name] = {key: value for key, value in keys.items() if value is not None}

    initial = entries(structure.initial_rules) | dict(model.initial)
    order: Any = entries(structure.orders)
    shared = set(order.values())
    if len(order) == len(structure.compartments) and len(shared) == 1:
        order = only if isinstance(only := shared.pop(), str) else order
    sections = {
        **{key: getattr(structure, key) for key in ("name", "about", "source", "unit", "days")},
        "time_unit": "" if structure.time_unit == "day" else structure.time_unit,
        "start": structure.start,
        "infected": list(structure.infected),
        "signed": list(structure.signed),
        "order": order,
        "strata": {structure.strata_name: list(structure.strata)} if structure.strata else {},
        "compartments": {name: annotated(name, initial[name]) for name in structure.compartments},
        "parameters": {name: annotated(name, value) for name, value in model.parameters.items()},
        "derived": entries(structure.derived),
        "flows": flows,
        "equations": entries(structure.equations),
        "new_infections": entries(structure.new_infections),
        "disease_free": entries(structure.disease_free),
        "events": {event.name: event_entry(event, entry) for event in structure.events},
        **{key: structure.settings(key) for key in ("scenarios", "fit", "sweep")},
    }
    return {key: value for key, value in sections.items() if value}


def with_value(entry: object, value: object) -> object:
    """An entry of a definition with another value, and its note kept."""
    if not isinstance(entry, Mapping):
        return value
    note = {key: entry[key] for key in _BLANK if key in entry}
    return note | (dict(value) if isinstance(value, Mapping) else {"value": value})
