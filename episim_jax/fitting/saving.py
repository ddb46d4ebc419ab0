"""A fitted model whose [fit] table repeats the fit, data included."""

from pathlib import Path

import jax
import numpy as np

from episim_jax.fitting.search.objective import Objective
from episim_jax.fitting.settings import FitSettings
from episim_jax.model.changes import rebuilt
from episim_jax.model.definition import definition
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError
from episim_jax.support.files import FilePath


def check_destination(path: FilePath) -> None:
    """Refuse a path that a fitted model should not go to, such as that of the data."""
    if Path(path).suffix.lower() != ".toml":
        raise ModelError(f"{path}: a fit is saved as a model file. Give a name that ends in .toml.")
    if not (folder := Path(path).expanduser().parent).is_dir():
        raise ModelError(f"{path}: cannot be written: there is no folder {folder}.")


def with_fit_table(fitted: Model, objective: Objective, settings: FitSettings) -> Model:
    """`fitted` with the settings and data of its fit, so that it needs no other file."""
    data, unknowns, structure = objective.data, objective.unknowns, fitted.structure
    origin = _plain(np.array([data.axis.origin]))[0]
    columns = {str(name): row.tolist() for name, row in zip(data.observe, data.values, strict=True)}
    time = data.axis.time_name
    if data.axis.period:
        # A heading tells of these rows alone, where a setting would apply to any later table too.
        time = f"{data.axis.period} {'beginning' if data.axis.dated_by_start else 'ending'}"
    dated = "start" if data.axis.dated_by_start else settings.reading.get("dated")
    usual = time
    while time in columns:
        time = f"row {time}"
    weights: dict[str, object] = {}
    for name, row in zip(list(columns), np.nan_to_num(data.weights), strict=True):
        if np.ptp(row):
            weights[name] = heading = f"weight of {name}"
            columns[heading] = row.tolist()
        elif row[0] != 1:
            weights[name] = row[0]
    ends = zip(unknowns.labels, unknowns.low.tolist(), unknowns.high.tolist(), strict=True)
    table = {
        "observe": {str(name): text for name, text in data.observe.items()},
        "free": list(settings.free),
        "likelihood": settings.likelihood.name,
        "origin": origin,
        "bounds": {label: [low, high] for label, low, high in ends} if settings.bounds else None,
        "weights": weights or None,
        "spread": "shared" if settings.shared else None,
        "holdout": settings.holdout or None,
        "time": None if time == usual else time,
        "dated": None if data.axis.period else dated,
        "batched": settings.batched or None,
        **{k: v for k, v in settings.solving.items() if isinstance(v, str | float | int)},
        "data": {time: _plain(data.stamps), **columns},
    }
    changed: dict[str, object] = {"fit": {k: v for k, v in table.items() if v is not None}}
    for section, leaves in (("parameters", fitted.parameters), ("compartments", fitted.initial)):
        changed[section] = entries = definition(fitted).get(section, {})
        for name, value in jax.device_get(leaves).items():
            note = structure.note(name)
            if note.bounds:
                # Bounds given in the call may have let a value leave those of the file.
                low, high = note.bounds
                entries[name]["bounds"] = [min(low, value.min()), max(high, value.max())]
            if note.assumed and set(structure.labels_of(name)) <= set(unknowns.labels):
                entries[name]["assumed"] = False
    if data.axis.dated and structure.time_unit == "day" and len(str(origin)) == len("2020-03-01"):
        changed["start"] = origin
    return rebuilt(fitted, **changed)


def _plain(stamps: np.ndarray) -> list[str | float]:
    dated = stamps.dtype.kind == "M"
    return (np.datetime_as_string(stamps, unit="auto") if dated else stamps).tolist()
