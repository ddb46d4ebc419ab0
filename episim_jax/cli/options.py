"""The flags that commands share."""

from typing import TYPE_CHECKING, Annotated

import typer

from episim_jax.support.errors import ModelError

if TYPE_CHECKING:
    from episim_jax.model.model import Model

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in name, or a TOML or SBML file.")
]
Scenario = Annotated[str | None, typer.Option(metavar="NAME", help="A scenario of the model.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="A parameter or initial value. Repeatable."),
]
Infected = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="The infected compartments, where the file lacks them."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]
Days = Annotated[
    float | None, typer.Option(help="Length of the run. Default: the model's, or 300.")
]
Period = Annotated[
    float | None,
    typer.Option(help="The time after which the rates repeat. Default: the one that they show."),
]
Every = Annotated[float, typer.Option(help="Time between saved states.")]
Solver = Annotated[
    str | None,
    typer.Option(
        help="tsit5, dopri5, dopri8, rk4, rkf45; stiff: rodas5p, kvaerno5; Caputo: pece, gl, "
        "implicit."
    ),
]
Step = Annotated[float | None, typer.Option(help="A fixed step, in place of error control.")]
Rtol = Annotated[float | None, typer.Option(help="Relative tolerance.")]
Atol = Annotated[float | None, typer.Option(help="Absolute tolerance. Default: the model's scale.")]


def pairs(items: list[str] | None, flag: str, form: str = "NAME=VALUE") -> dict[str, str]:
    """The two sides of each `NAME=VALUE`."""
    found: dict[str, str] = {}
    for item in items or ():
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise ModelError(f'{flag} takes {form}, not "{item}".')
        if found.setdefault(name, value) != value:
            raise ModelError(f'{flag} gives "{name}" twice, as {found[name]} and as {value}.')
    return found


def names(text: str | None) -> list[str]:
    """The items of a comma-separated list. Commas inside brackets do not separate."""
    items, depth = [""], 0
    for character in text or "":
        depth += (character in "([") - (character in ")]")
        if character == "," and not depth:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items if item.strip()]


def new_values(changes: list[str] | None) -> dict[str, object]:
    """What `--set` gives, with each `[a, b]` as a list."""

    def value(text: str) -> object:
        is_list = text.startswith("[") and text.endswith("]")
        return [value(item) for item in names(text[1:-1])] if is_list else text

    return {name: value(text) for name, text in pairs(changes, "--set").items()}


def chosen_model(
    source: str, scenario: str | None, changes: list[str] | None, infected: str | None
) -> "Model":
    """The model that the shared flags describe."""
    from episim_jax.catalog.loading import load

    return load(source, scenario, infected=names(infected) or None).replace(new_values(changes))
