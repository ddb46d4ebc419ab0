"""`episim show`."""

from typing import TYPE_CHECKING, Annotated

import typer

from episim_jax.cli import options
from episim_jax.cli.output import print_json, print_paragraph
from episim_jax.support.errors import ModelError, hint
from episim_jax.support.tables import print_table

if TYPE_CHECKING:
    from episim_jax.model.model import Model

_FORMATS = ("toml", "latex", "mermaid", "sbml")


def command(
    source: options.ModelName,
    scenario: options.Scenario = None,
    changes: options.Changes = None,
    infected: options.Infected = None,
    form: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="|".join(_FORMATS),
            help="Print a model file, the equations, a flow diagram or SBML instead of tables.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Print a model: its compartments, parameters, flows, events and scenarios."""
    if form is not None and (form := form.casefold()) not in _FORMATS:
        raise ModelError(f'--format has no "{form}". {hint(form, _FORMATS)}')
    model = options.chosen_model(source, scenario, changes, infected)
    if form is not None and as_json:
        print_json({"format": form, "text": _written(model, form)})
    elif form is not None:
        print(_written(model, form).rstrip("\n"))
    elif as_json:
        print_json(_content(model))
    else:
        from episim_jax.model.display import description, model_tables

        print_paragraph(*filter(None, [model.name]), *description(model.structure))
        for table in model_tables(model):
            print_table(*table)


def _written(model: "Model", form: str) -> str:
    if form == "toml":
        from episim_jax.formats.models.model_file import to_toml

        return to_toml(model)
    if form == "mermaid":
        from episim_jax.formats.models.mermaid import to_mermaid

        return to_mermaid(model)
    if form == "sbml":
        from episim_jax.formats.sbml import to_sbml

        return to_sbml(model)
    from episim_jax.analysis.symbolic.closed_forms import equation_lines
    from episim_jax.analysis.symbolic.notation import as_latex

    return as_latex(equation_lines(model))


def _content(model: "Model") -> dict[str, object]:
    import numpy as np

    from episim_jax.expressions.printing import unparse
    from episim_jax.model.display import infects
    from episim_jax.model.dynamics import Dynamics
    from episim_jax.model.reading.event_table import event_entry

    structure = model.structure
    rules = {"order": structure.orders} | {
        key: getattr(structure, key)
        for key in ("derived", "equations", "new_infections", "disease_free")
    }
    return {
        **{key: getattr(structure, key) for key in ("name", "about", "source", "unit")},
        "time_unit": structure.time_unit,
        "strata": structure.strata,
        "lists": {strata.name: strata.labels for strata in structure.lists.strata},
        "over": {name: structure.lists.written(over) for name, over in structure.over if over},
        "stages": structure.stages_of,
        "infected": structure.infected,
        "compartments": dict(
            zip(model.compartments, Dynamics(model, np).initial_state(), strict=True)
        ),
        "parameters": {name: np.asarray(value) for name, value in model.parameters.items()},
        "notes": {name: vars(note) for name, note in structure.notes},
        "flows": [
            {
                "name": flow.name,
                "from": flow.source,
                "to": flow.target,
                "rate": unparse(flow.rate),
                "infection": infects(structure, flow),
            }
            | ({"stages": flow.stages} if flow.stages > 1 else {})
            for flow in structure.written_flows
        ],
        "events": {event.name: event_entry(event, unparse) for event in structure.events},
        **{key: {name: unparse(node) for name, node in rule} for key, rule in rules.items()},
        "scenarios": structure.settings("scenarios"),
    }
