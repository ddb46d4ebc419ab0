"""Model files in TOML, in and out."""

import datetime
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from episim_jax.formats.text import FilePath, marked_encoding, read_bytes, written_whole
from episim_jax.model import limits
from episim_jax.model.definition import definition
from episim_jax.model.errors import Key, ModelError, hint, underline
from episim_jax.model.model import SECTIONS, Model

FORMAT = 1


def read_model(path: FilePath, scenario: str | None = None) -> Model:
    """The model in a TOML file."""
    content = read_bytes(path, limits.FILE_BYTES, ModelError)
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ModelError(
            f"{path}, line {line}: has a byte that is not UTF-8. Save the file as UTF-8."
        ) from None
    return from_toml(text, Path(path), scenario)


def from_toml(text: str, path: Path = Path("model"), scenario: str | None = None) -> Model:
    """The model in TOML text. `path` names it in errors."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        sections = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f"{path}: is not valid TOML: {error}") from None
    try:
        version = sections.pop("format", FORMAT)
        if type(version) is not int or version != FORMAT:
            raise ModelError(
                f"has format = {version!r}, but this release reads format {FORMAT}. "
                "Upgrade episim-jax if a later one wrote the file.",
                ("format",),
            )
        for key in sections:
            if key not in SECTIONS:
                raise ModelError(f'"{key}" is not a key of a model. {hint(key, SECTIONS)}', (key,))
        model = Model(**{"name": path.stem, **sections})
        return model if scenario is None else model.scenario(scenario)
    except ModelError as error:
        raise _located(error, text, path) from None


def _located(error: ModelError, text: str, path: Path) -> ModelError:
    """The error with the file's name, and the user's own line in place of the expression."""
    lines = text.split("\n")
    number = _line_of(error.key, lines)
    if number is None:
        return ModelError(f"{path}: {error.cause}", error.key, error.text, error.span)
    cause, line = f"{path}, line {number + 1}: {error.cause}", lines[number].strip()
    if not error.text:
        return ModelError(f"{cause}\n{underline(line, (0, 0)).splitlines()[0]}", error.key)
    quoted = re.search(f"[\"']{re.escape(error.text)}[\"']", line)
    if quoted is None:
        return ModelError(cause, error.key, error.text, error.span)
    first, last = (quoted.start() + 1 + end for end in error.span)
    return ModelError(cause, error.key, line, (first, last))


def _line_of(key: Key, lines: list[str]) -> int | None:
    """The line that defines the longest leading part of `key`. `tomllib` keeps no positions."""

    def parts(dotted: str) -> Key:
        return tuple(p.strip("\"'") for p in re.findall(r"\"[^\"]*\"|'[^']*'|[^.\s]+", dotted))

    table: Key = ()
    best, length = None, 0
    for number, line in enumerate(line.strip() for line in lines):
        if line.startswith("["):
            found = table = parts(line[1:].partition("]")[0])
        elif "=" in line and not line.startswith("#"):
            found = table + parts(line.partition("=")[0])
        else:
            continue
        if found == key[: len(found)] and len(found) > length:
            best, length = number, len(found)
    return best


def to_toml(model: Model) -> str:
    """Text that reads back as this model, at its present values."""
    import tomlkit

    if model.functions:
        raise ModelError("a model with Python rates cannot be written as a file.")

    def item(value: Any, depth: int) -> Any:
        if isinstance(value, Mapping):
            table = tomlkit.table() if depth > 0 else tomlkit.inline_table()
            table.update({key: item(inner, depth - 1) for key, inner in value.items()})
            return table
        if isinstance(value, str | bool | int | datetime.date):
            return value
        if isinstance(value, list | tuple) or np.ndim(value):
            rows = value if isinstance(value, list | tuple) else np.asarray(value)
            return [item(inner, 0) for inner in rows]
        number = float(value)
        return int(number) if number.is_integer() and abs(number) < 1e15 else number

    document = tomlkit.document()
    sections = {"format": FORMAT, "name": model.name, **definition(model)}
    for key, value in sorted(sections.items(), key=lambda pair: isinstance(pair[1], Mapping)):
        document[key] = item(value, 2 if key == "scenarios" else 1)
    return tomlkit.dumps(document)


def write_model(model: Model, path: FilePath) -> None:
    """Write a model as TOML."""
    text = to_toml(model)
    with written_whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
