"""A model as tables, for a notebook and for `episim show`."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np

from episim_jax.expressions.printing import unparse
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.parts import ModelParts
from episim_jax.model.structure import Named, Note, Structure
from episim_jax.model.values import is_traced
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
        f"Strata by {structure.strata_name}": listed(structure.strata),
        "Caputo order": listed(dict.fromkeys(unparse(node) for _, node in structure.orders)),
    }
    lines = [structure.about] if structure.about else []
    return lines + [f"{key}: {value}" for key, value in facts.items() if value]


def model_tables(model: ModelParts) -> Iterator[Table]:
    """The compartments, parameters, rates and scenarios. What the model lacks has no columns."""
    structure = model.structure
    scenarios = (
        (name, listed(f"{key} = {cell(value)}" for key, value in values.items()))
        for name, values in structure.settings("scenarios").items()
    )
    yield without_blanks(("compartment", "initial", "infected", "about"), _compartments(model))
    yield without_blanks(("parameter", "value", "unit", "bounds", "about"), _parameters(model))
    yield _rules(("derived", "expression"), structure.derived)
    yield without_blanks(("flow", "from", "to", "rate"), _flows(structure))
    yield _rules(("compartment", "derivative"), structure.equations)
    yield _rules(("compartment", "new infections"), structure.new_infections)
    yield _rules(("compartment", "disease-free value"), structure.disease_free)
    yield without_blanks(("scenario", "sets"), scenarios)


def meaning(note: Note) -> str:
    """What a model says of a name, and whether its value is assumed."""
    return f"{note.about} (assumed)".strip() if note.assumed else note.about


def _rules(columns: Sequence[str], rules: Named) -> Table:
    return without_blanks(columns, ((name, unparse(node)) for name, node in rules))


def _values(values: np.ndarray) -> float | str:
    return values[0] if len(values) == 1 else listed((f"{x:.7g}" for x in values), 6)


def _compartments(model: ModelParts) -> Iterable[Row]:
    structure = model.structure
    state = None if is_traced(model) else np.asarray(Dynamics(model, np).initial_state())
    for name in structure.compartments:
        initial = "traced" if state is None else _values(state[structure.indices([name])])
        yield name, initial, "yes" * (name in structure.infected), meaning(structure.note(name))


def _parameters(model: ModelParts) -> Iterable[Row]:
    for name, value in model.parameters.items():
        note, shown = model.structure.note(name), "traced" if is_traced(value) else ""
        if not shown and (table := model.structure.table_of.get(name)):
            shown = listed(map("{} at {:g}".format, map(cell, np.asarray(value)), table.times), 4)
        entry = shown or ("a matrix" if value.ndim > 1 else _values(np.asarray(value).ravel()))
        yield name, entry, note.unit, " to ".join(map(cell, note.bounds or ())), meaning(note)


def _flows(structure: Structure) -> Iterable[Row]:
    """A row for each name, with all its sources."""
    sources: dict[str, list[str]] = {}
    for flow in structure.flows:
        sources.setdefault(flow.name, []).extend(filter(None, [flow.source]))
    for name, flow in {flow.name: flow for flow in structure.flows}.items():
        shared = sources[name][1:] and flow.per_capita and f"{unparse(flow.per_capita)} per capita"
        yield name, listed(sources[name]), flow.target, shared or unparse(flow.rate)
