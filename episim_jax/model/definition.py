"""A model back to the sections that would build it again."""

from collections.abc import Mapping
from typing import Any

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Expression, Number, PythonCall, children
from episim_jax.model.parts import ModelParts
from episim_jax.model.reading.event_table import event_entry
from episim_jax.model.structure import Named, Note, Structure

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
        if _needs_over(structure, name):
            note["over"] = structure.lists.written(structure.over_of[name])
        if table := structure.table_of.get(name):
            return {"times": table.times, "values": value, "interpolate": table.interpolate} | note
        return {"value": value, **note} if note else value

    flows: dict[str, dict[str, Any]] = {}
    for flow in structure.written_flows:
        if flow.name in flows:
            sources = flows[flow.name]["from"]
            flows[flow.name]["from"] = sources = [sources] if isinstance(sources, str) else sources
            sources.append(flow.source)
            continue
        kind = "rate" if flow.per_capita is None else "per_capita"
        keys = {"from": flow.source, "to": flow.target, kind: entry(flow.per_capita or flow.rate)}
        keys |= {"infection": flow.infection, "stages": flow.stages if flow.stages > 1 else None}
        flows[flow.name] = {key: value for key, value in keys.items() if value is not None}

    initial = entries(structure.initial_rules) | dict(model.initial)
    order: Any = entries(structure.orders)
    shared = set(order.values())
    if len(order) == len(structure.compartments) and len(shared) == 1:
        order = only if isinstance(only := shared.pop(), str) else order
    resting = dict(structure.disease_free)
    for name, stages in structure.stages:
        for stage in resting.keys() & stages:
            resting[name] = children(resting.pop(stage))[0]
    sections = {
        **{key: getattr(structure, key) for key in ("name", "about", "source", "unit", "days")},
        "time_unit": "" if structure.time_unit == "day" else structure.time_unit,
        "start": structure.start,
        "infected": list(structure.unstaged(structure.infected)),
        "signed": list(structure.unstaged(structure.signed)),
        "order": order,
        "strata": {strata.name: list(strata.labels) for strata in structure.lists.strata},
        "compartments": {
            name: annotated(name, initial[name])
            for name in structure.unstaged(structure.compartments)
        },
        "parameters": {name: annotated(name, value) for name, value in model.parameters.items()},
        "derived": entries(structure.derived[len(structure.stages) :]),
        "flows": flows,
        "equations": entries(structure.equations),
        "new_infections": entries(structure.new_infections),
        "disease_free": entries(tuple(resting.items())),
        "events": {event.name: event_entry(event, entry) for event in structure.events},
        **{key: structure.settings(key) for key in ("scenarios", "fit", "sweep")},
    }
    return {key: value for key, value in sections.items() if value}


def _needs_over(structure: Structure, name: str) -> bool:
    """Whether the shape of a value would not say what it is over."""
    over, every = structure.over_of[name], structure.lists.names
    if name in structure.rank or name in structure.stages_of:
        return over != every
    return bool(over) and len(every) > 1


def with_value(entry: object, value: object, keeps_lists: bool) -> object:
    """An entry of a definition with another value, and its note kept."""
    if not isinstance(entry, Mapping):
        return value
    note = {key: entry[key] for key in (*_BLANK, *["over"] * keeps_lists) if key in entry}
    return note | (dict(value) if isinstance(value, Mapping) else {"value": value})
