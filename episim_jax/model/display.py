"""A model as tables, for a notebook and for `episim show`."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.printing import unparse
from episim_jax.model.axes import COLUMNS
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.events import Event
from episim_jax.model.flows import Flow
from episim_jax.model.parts import ModelParts
from episim_jax.model.reading.values import is_traced
from episim_jax.model.structure import Named, Note, Structure
from episim_jax.support.errors import listed
from episim_jax.support.tables import Row, Table, cell, html_table, without_blanks

_ROWS_SHOWN = 60


def model_html(model: ModelParts) -> str:
    """The description and the tables, as a notebook shows them."""
    lines = "".join(f"<p>{escape(line)}</p>" for line in description(model.structure))
    tables = "".join(html_table(*table, most_rows=_ROWS_SHOWN) for table in model_tables(model))
    return f"<div><b>{escape(model.structure.name or 'Model')}</b>{lines}{tables}</div>"


def description(structure: Structure) -> list[str]:
    """What a model says of itself, a line for each fact."""
    facts = {
        "Source": structure.source,
        "Counted in": structure.unit,
        **{f"Strata by {x.name}": listed(x.labels) for x in structure.lists.strata},
        "Caputo order": listed(dict.fromkeys(unparse(node) for _, node in structure.orders)),
    }
    lines = [structure.about] if structure.about else []
    return lines + [f"{key}: {value}" for key, value in facts.items() if value]


def model_tables(model: ModelParts) -> Iterator[Table]:
    """The compartments, parameters, rates, events and scenarios. What is absent has no columns."""
    structure = model.structure
    scenarios = (
        (name, listed(f"{key} = {cell(value)}" for key, value in values.items()))
        for name, values in structure.settings("scenarios").items()
    )
    yield without_blanks(
        ("compartment", "over", "initial", "infected", "about"), _compartments(model)
    )
    yield without_blanks(
        ("parameter", "over", "value", "unit", "bounds", "about"), _parameters(model)
    )
    yield _rules(("derived", "expression"), structure.derived[len(structure.stages) :])
    yield without_blanks(("flow", "from", "to", "rate", "stages"), _flows(structure))
    yield without_blanks(("event", "fires", "sets"), map(event_row, structure.events))
    yield _rules(("compartment", "derivative"), structure.equations)
    yield _rules(("compartment", "new infections"), structure.new_infections)
    yield _rules(("compartment", "disease-free value"), structure.disease_free)
    yield without_blanks(("scenario", "sets"), scenarios)


def meaning(note: Note) -> str:
    """What a model says of a name, and whether its value is assumed."""
    return f"{note.about} (assumed)".strip() if note.assumed else note.about


def event_row(event: Event) -> tuple[str, str, str]:
    """The name of an event, when it fires, and what it sets."""
    words = [f"at {listed(map(unparse, event.at), 6)}"] if event.at else []
    nodes = {"when": event.when, "every": event.every, "until": event.until}
    words += [f"{key} {unparse(node)}" for key, node in nodes.items() if node is not None]
    words += ["also at the start"] * event.at_start + ["once"] * event.once
    changes = "; ".join(f"{label} = {unparse(value)}" for label, value in event.written)
    return event.name, ", ".join(words), changes


def lists_of(structure: Structure, name: str) -> str:
    """The lists of strata that a name is over. Empty where the model leaves no doubt of them."""
    every = structure.lists.names
    if len(every) < 2 and all(structure.over_of[x] == every for x in structure.compartments):
        return ""
    return " by ".join(structure.lists.written(structure.over_of[name]))


def coordinates(structure: Structure, names: Iterable[str]) -> list[int]:
    """The coordinates of a state that these compartments have, with all the stages of each."""
    return structure.indices(x for name in names for x in structure.stages_of.get(name, (name,)))


def infects(structure: Structure, written: Flow) -> bool:
    """Whether a flow, as it was written, counts as new infections."""
    if written.infection is not None:
        return written.infection
    infected = structure.unstaged(structure.infected)
    source, target = (name_of(end or "") for end in (written.source, written.target))
    return target in infected and bool(source) and source not in infected


def _rules(columns: Sequence[str], rules: Named) -> Table:
    return without_blanks(columns, ((name, unparse(node)) for name, node in rules))


def _values(values: np.ndarray) -> float | str:
    return values[0] if len(values) == 1 else listed((f"{x:.7g}" for x in values), 6)


def _compartments(model: ModelParts) -> Iterable[Row]:
    structure = model.structure
    state = None if is_traced(model) else np.asarray(Dynamics(model, np).initial_state())
    infected = structure.unstaged(structure.infected)
    for name in structure.unstaged(structure.compartments):
        first = structure.span_of[structure.stages_of.get(name, (name,))[0]]
        initial = "traced" if state is None else _values(state[first])
        about = meaning(structure.note(name))
        yield name, lists_of(structure, name), initial, "yes" * (name in infected), about


def _parameters(model: ModelParts) -> Iterable[Row]:
    for name, value in model.parameters.items():
        note, shown = model.structure.note(name), "traced" if is_traced(value) else ""
        if not shown and (table := model.structure.table_of.get(name)):
            shown = listed(map("{} at {:g}".format, map(cell, np.asarray(value)), table.times), 4)
        is_matrix = any(over.endswith(COLUMNS) for over in model.structure.over_of[name])
        entry = shown or ("a matrix" if is_matrix else _values(np.asarray(value).ravel()))
        bounds = " to ".join(map(cell, note.bounds or ()))
        yield name, lists_of(model.structure, name), entry, note.unit, bounds, meaning(note)


def _flows(structure: Structure) -> Iterable[Row]:
    """A row for each name, with all its sources."""
    sources: dict[str, list[str]] = {}
    for flow in structure.written_flows:
        sources.setdefault(flow.name, []).extend(filter(None, [flow.source]))
    for name, flow in {flow.name: flow for flow in structure.written_flows}.items():
        shared = sources[name][1:] and flow.per_capita and f"{unparse(flow.per_capita)} per capita"
        stages = flow.stages if flow.stages > 1 else None
        yield name, listed(sources[name]), flow.target, shared or unparse(flow.rate), stages
