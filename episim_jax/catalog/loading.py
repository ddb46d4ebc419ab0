"""Finds a model by its built-in name or its path."""

import os
from collections.abc import Sequence
from pathlib import Path

from episim_jax.catalog.index import BUILT_IN, path_of
from episim_jax.formats.models.model_file import read_model, write_model
from episim_jax.model.changes import rebuilt
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, hint
from episim_jax.support.files import FilePath, written_whole

_SBML = (".xml", ".sbml")


def load(
    source: FilePath, scenario: str | None = None, *, infected: Sequence[str] | None = None
) -> Model:
    """A built-in model by name, or the model in a TOML or SBML file.

    `infected` names the infected compartments, which SBML has no way to say.
    """
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"load takes a built-in name or a path, not {source!r:.60}.")
    path = path_of(source) if isinstance(source, str) and source in BUILT_IN else Path(source)
    if not path.suffix and not os.path.lexists(path) and len(path.parts) <= 1:
        raise ModelError(f'"{source}" is no built-in model and no file. {hint(source, BUILT_IN)}')
    if path.suffix.lower() in _SBML:
        from episim_jax.formats.sbml import read_sbml

        model = read_sbml(path)
        model = model if scenario is None else model.scenario(scenario)
    else:
        model = read_model(path, scenario)
    return model if infected is None else rebuilt(model, infected=infected)


def save(model: Model, path: FilePath) -> None:
    """Write a model at its present values: as SBML if `path` ends in .xml or .sbml, else TOML."""
    if not isinstance(model, Model) or not isinstance(path, str | os.PathLike):
        raise ModelError('save takes a model and a path, as in save(model, "seir.toml").')
    if Path(path).suffix.lower() not in _SBML:
        return write_model(model, path)
    from episim_jax.formats.sbml import to_sbml

    with written_whole(path) as scratch:
        scratch.write_text(to_sbml(model), encoding="utf-8")
