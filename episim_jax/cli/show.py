"""`episim show`."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from episim_jax.cli import options
from episim_jax.cli.output import print_json, print_paragraph
from episim_jax.support.errors import ModelError, hint, listed
from episim_jax.support.tables import Row, cell, print_table, without_blanks

if TYPE_CHECKING:
    import numpy as np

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
    """Print a model: its compartments, parameters, flows and scenarios."""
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
        _print(model, _content(model))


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


def _content(model: "Model") -> dict[str, Any]:
    import numpy as np

    from episim_jax.expressions.printing import unparse
    from episim_jax.model.dynamics import Dynamics

    structure = model.structure
    rules = {"order": structure.orders} | {
        key: getattr(structure, key)
        for key in ("derived", "equations", "new_infections", "disease_free")
    }
    return {
        **{key: getattr(structure, key) for key in ("name", "about", "source", "unit")},
        "time_unit": structure.time_unit,
        "strata": structure.strata,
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
                "infection": structure.is_infection(flow),
            }
            for flow in structure.flows
        ],
        **{key: {name: unparse(node) for name, node in rule} for key, rule in rules.items()},
        "scenarios": structure.settings("scenarios"),
    }


def _print(model: "Model", content: dict[str, Any]) -> None:
    from episim_jax.reports.wording import meaning

    structure = model.structure
    facts = {
        "Source": structure.source,
        "Counted in": structure.unit,
        f"Strata by {structure.strata_name}": listed(structure.strata),
        "Caputo order": listed(dict.fromkeys(content["order"].values())),
    }
    lines = (f"{key}: {value}" for key, value in facts.items() if value)
    print_paragraph(*filter(None, (model.name, structure.about, *lines)))

    def compartment(name: str) -> Row:
        initial = [content["compartments"][label] for label in structure.labels_of(name)]
        return (
            name,
            _values(initial),
            "yes" * (name in structure.infected),
            meaning(structure.note(name)),
        )

    def parameter(name: str) -> Row:
        note, value = structure.note(name), content["parameters"][name]
        shown = "a matrix" if value.ndim > 1 else _values(value.ravel())
        if table := structure.table_of.get(name):
            shown = listed(map("{} at {:g}".format, map(cell, value), table.times), 4)
        return name, shown, note.unit, " to ".join(map(cell, note.bounds or ())), meaning(note)

    _table(
        ("compartment", "initial", "infected", "about"), map(compartment, structure.compartments)
    )
    _table(("parameter", "value", "unit", "bounds", "about"), map(parameter, model.parameters))
    _table(("derived", "expression"), content["derived"].items())
    _table(("flow", "from", "to", "rate"), _flow_rows(model))
    _table(("compartment", "derivative"), content["equations"].items())
    _table(("compartment", "new infections"), content["new_infections"].items())
    _table(("compartment", "disease-free value"), content["disease_free"].items())
    scenarios = (
        (name, listed(f"{key} = {cell(value)}" for key, value in values.items()))
        for name, values in content["scenarios"].items()
    )
    _table(("scenario", "sets"), scenarios)


def _values(values: "Sequence[float] | np.ndarray") -> float | str:
    return values[0] if len(values) == 1 else listed((f"{x:.7g}" for x in values), 6)


def _flow_rows(model: "Model") -> list[Row]:
    """A row for each name, with all its sources."""
    from episim_jax.expressions.printing import unparse

    rows: list[Row] = []
    for name, flow in {flow.name: flow for flow in model.structure.flows}.items():
        sources = [f.source for f in model.structure.flows if f.name == name and f.source]
        rate = f"{unparse(flow.per_capita)} per capita" if sources[1:] and flow.per_capita else None
        rows.append((name, listed(sources), flow.target, rate or unparse(flow.rate)))
    return rows


def _table(columns: Sequence[str], rows: Iterable[Row]) -> None:
    print_table(*without_blanks(columns, rows))
