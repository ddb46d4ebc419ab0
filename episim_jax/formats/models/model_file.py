"""Model files in TOML, in and out."""

import contextlib
import os
from pathlib import Path

from episim_jax.formats.models import toml_in
from episim_jax.formats.models.linked_files import STUDIES, with_files_read
from episim_jax.formats.models.toml_out import toml_text
from episim_jax.model.definition import definition
from episim_jax.model.model import SECTIONS, Model
from episim_jax.support import limits
from episim_jax.support.errors import ModelError, hint, warn
from episim_jax.support.files import FilePath, decoded, read_bytes, written_whole

FORMAT = 1


def read_model(path: FilePath, scenario: str | None = None) -> Model:
    """The model in a TOML file."""
    content = read_bytes(path, limits.FILE_BYTES, ModelError)
    text, encoding, guessed = decoded(content, str(path), error=ModelError)
    model = from_toml(text, Path(path), scenario)
    if guessed:
        warn(f"{path} has bytes that are not UTF-8, and was read as {encoding}. Save it as UTF-8.")
    return model


def from_toml(text: str, path: Path = Path("model"), scenario: str | None = None) -> Model:
    """The model in TOML text. `path` names it in errors, and other files are found beside it."""
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    sections = toml_in.tables(text, path)
    try:
        version = sections.pop("format", FORMAT)
        if type(version) is not int:
            raise ModelError(f'"format" is a whole number: write format = {FORMAT}.', ("format",))
        if version != FORMAT:
            raise ModelError(
                f"has format = {version}, but this release reads format {FORMAT}. "
                "Upgrade episim-jax if a later one wrote the file.",
                ("format",),
            )
        for key in sections:
            if key not in SECTIONS:
                raise ModelError(f'"{key}" is not a key of a model. {hint(key, SECTIONS)}', (key,))
        model = Model(**{"name": path.stem, **with_files_read(sections, path.parent)})
        return model if scenario is None else model.scenario(scenario)
    except ModelError as error:
        raise toml_in.located(error, text, path) from None


def to_toml(model: Model, folder: Path | None = None) -> str:
    """Text that reads back as this model, at its present values, from a file in `folder`."""
    if model.functions:
        raise ModelError("a model with Python rates cannot be written as a file.")
    sections = {"format": FORMAT, "name": model.name, **definition(model)}
    for study in (sections[key] for key in STUDIES if key in sections):
        if folder is not None and isinstance(study.get("file"), str):
            with contextlib.suppress(ValueError):  # On another drive there is no relative path.
                relative = os.path.relpath(os.path.realpath(study["file"]), folder.resolve())
                study["file"] = Path(relative).as_posix()
    return toml_text(sections)


def write_model(model: Model, path: FilePath) -> None:
    """Write a model as TOML."""
    text = to_toml(model, Path(path).parent)
    with written_whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")
