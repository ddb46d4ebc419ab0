"""`episim models`."""

import tomllib

from episim_jax.catalog.index import BUILT_IN, path_of
from episim_jax.cli import options
from episim_jax.cli.output import print_json
from episim_jax.support.tables import print_table


def command(as_json: options.Json = False) -> None:
    """List the built-in models."""
    models = {}
    for name in BUILT_IN:
        file = tomllib.loads(path_of(name).read_text(encoding="utf-8"))
        models[name] = {
            "title": file["name"],
            "source": file["source"],
            "compartments": list(file["compartments"]),
            "scenarios": ["baseline", *file.get("scenarios", ())],
        }
    if as_json:
        print_json({"models": models})
        return
    rows = (
        (name, model["title"], len(model["compartments"]), ", ".join(model["scenarios"][1:]))
        for name, model in models.items()
    )
    print_table(("name", "model", "compartments", "scenarios"), rows)
