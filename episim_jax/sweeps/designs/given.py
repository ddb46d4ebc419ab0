"""Samples that the user made: a mapping of arrays, a DataFrame or a CSV file."""

import io
import math
import os
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from episim_jax.model.model import Model
from episim_jax.model.reading import values
from episim_jax.model.reading.resolution import Place
from episim_jax.support.errors import DataError, ModelError
from episim_jax.support.files import FilePath, marked_encoding, read_bytes
from episim_jax.sweeps.designs.ranges import plain_label

if TYPE_CHECKING:
    import pandas as pd

Samples: TypeAlias = "Mapping[str, ArrayLike] | pd.DataFrame | FilePath"

_FILE_BYTES = 1_000_000_000
_ROW_NUMBERS = re.compile(r"|sample|Unnamed: \d+")


def read_samples(model: Model, samples: Samples) -> tuple[tuple[str, ...], np.ndarray]:
    """The labels that vary, and their values as [sample, label]."""
    if isinstance(samples, str | os.PathLike):
        try:
            return _stacked(model, _csv_columns(model, samples))
        except ModelError as error:
            raise DataError(f"{samples}: {error.cause}") from None
    if not isinstance(samples, Mapping) and not hasattr(samples, "columns"):
        raise ModelError(
            'samples must map names to arrays, as in {"beta": [0.2, 0.3]}, or be a DataFrame, '
            f"a CSV path or a design, not {samples!r:.60}."
        )
    return _stacked(model, list(samples.items()))


def _stacked(model: Model, entries: list[tuple]) -> tuple[tuple[str, ...], np.ndarray]:
    columns: list[tuple[str, np.ndarray]] = []
    for name, entry in entries:
        label, numbers = plain_label(model, name), _numbers(model, name, entry)
        labels = _elements(model, label, numbers.shape[1:])
        columns += zip(labels, numbers.reshape(len(numbers), -1).T, strict=True)
    if not columns:
        raise ModelError('samples names nothing to vary. Give some, as in {"beta": [0.2, 0.3]}.')
    first, count = columns[0][0], len(columns[0][1])
    for label, column in columns:
        if len(column) != count:
            raise ModelError(
                f'"{first}" has {count:,} samples, but "{label}" has {len(column):,}. Give each '
                'the same number, or use design(..., kind="grid") for every combination.'
            )
    table = np.array([column for _, column in columns], dtype=float).T
    return tuple(label for label, _ in columns), table


def _numbers(model: Model, name: object, entry: ArrayLike) -> np.ndarray:
    if not isinstance(entry, np.ndarray) and values.is_traced(entry):
        raise ModelError("sweep cannot run under jit, vmap or grad. Use simulate there.")
    try:
        given = np.asarray(entry)
    except ValueError:
        raise ModelError(f'the samples of "{name}" have rows of different lengths.') from None
    if not given.ndim or not given.size:
        raise ModelError(
            f'"{name}" needs a value for each sample, not {entry!r:.60}. Use design for a range, '
            "and model.replace for a value that all samples share."
        )
    if given.dtype.kind in "iuf":
        return given
    cells = (given.astype("datetime64[us]") if given.dtype.kind == "M" else given).ravel().tolist()
    rows = np.arange(given.size) // (given.size // len(given))
    places = (Place(f'sample {row} of "{name}"') for row in rows)
    found = [_number(model, cell, place) for cell, place in zip(cells, places, strict=True)]
    return np.reshape(found, given.shape)


def _number(model: Model, cell: object, place: Place) -> float:
    value = values.floats_of(cell, place, model.structure.start)
    if value.ndim:
        place.fail("must be one number.")
    return float(value)


def _elements(model: Model, label: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """The label of each number that one sample holds under a name."""
    structure = model.structure
    if not shape:
        return (label,)
    if label in model.parameters:
        wanted = model.parameters[label].shape
    else:
        wanted = structure.leaf_shape(label) if label in structure.over_of else ()
    if shape == wanted:
        return structure.labels_of(label)
    if not wanted and shape == (1,):
        return (label,)
    advice = "Flatten them."
    if label in model.parameters and not wanted and shape in _shapes_by_stratum(model):
        advice = f"To vary it by stratum, first make it a list: model.replace({label}=[...])."
    if wanted:
        advice = f"Give them the shape (samples, {', '.join(map(str, wanted))})."
    raise ModelError(
        f'each sample of "{label}" has the shape {shape}, but in the model it has the shape '
        f"{wanted}. {advice}"
    )


def _shapes_by_stratum(model: Model) -> set[tuple[int, ...]]:
    lists = model.structure.lists
    return {lists.sizes(lists.names), *(lists.sizes((name,)) for name in lists.names)}


def _csv_columns(model: Model, path: FilePath) -> list[tuple[str, np.ndarray]]:
    """The columns of a file with a name over each, without any column of row numbers."""
    import pandas as pd

    content = read_bytes(path, _FILE_BYTES)
    text = content.decode(marked_encoding(content) or "utf-8", errors="replace").lstrip("\r\n")
    heading = re.split("[\r\n]", text, maxsplit=1)[0]
    separator = next((mark for mark in "\t;" if mark in heading), ",")
    options = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    try:
        cells = pd.read_csv(io.StringIO(text or '""'), sep=separator, **options).to_numpy()
    except pd.errors.ParserError as error:
        raise ModelError(f"is not a CSV table: {str(error).strip()}") from None
    rows = np.flatnonzero((cells[1:] != "").any(axis=1)) + 1
    if not rows.size:
        raise ModelError("needs a line of names, then a line for each sample.")
    columns = []
    for name, texts in zip(map(str.strip, cells[0]), cells[rows].T, strict=True):
        if not _ROW_NUMBERS.fullmatch(name) or name in model.structure.shape_of:
            plain_label(model, name)
            numbers = [
                _cell(model, text, row, name, separator)
                for text, row in zip(texts, rows.tolist(), strict=True)
            ]
            columns.append((name, np.array(numbers)))
    return columns


def _cell(model: Model, text: str, row: int, name: str, separator: str) -> float:
    text = text.replace(",", ".") if separator == ";" else text
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        number = 0.0
    place = Place(f'row {row + 1}, column "{name}"')
    if not text.strip():
        place.fail("is empty. Every sample needs every value.")
    return _number(model, text if math.isfinite(number) else number, place)
