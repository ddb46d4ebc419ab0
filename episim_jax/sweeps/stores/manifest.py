"""What a store says about its sweep, and whether two sweeps are the same one."""

import dataclasses
import hashlib
import json
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote

import jax
import numpy as np

from episim_jax.formats.models.model_file import to_toml
from episim_jax.model.changes import with_parts
from episim_jax.model.definition import definition
from episim_jax.model.model import Model
from episim_jax.support.errors import DataError, listed
from episim_jax.support.version import __version__
from episim_jax.sweeps.designs.design import Design
from episim_jax.sweeps.execution.engine import Engine
from episim_jax.sweeps.layout import Layout

FORMAT = 1
ATTRIBUTE = "episim_sweep"

Manifest = dict[str, Any]

_PROSE = ("name", "about", "source", "unit", "time_unit", "days", "scenarios", "fit", "sweep")
_OPTIONAL = ("lists", "gathered")
_CHECKED_SAMPLES = 64
_DECLARED = "model but for its Python rates"


def manifest_of(
    model: Model,
    variants: Sequence[Model],
    design: Design,
    engines: Sequence[Engine],
    layout: Layout,
) -> Manifest:
    """The record of a sweep. `variants` is the model under each scenario."""
    recipe = {
        "kind": design.kind,
        "samples": design.size,
        "seed": design.seed,
        "scenarios": design.scenarios,
        "ranges": dict(zip(design.labels, map(dataclasses.asdict, design.ranges), strict=False)),
    }
    settings = [engine.settings for engine in engines]
    packages = {name: metadata.version(name) for name in ("jax", "diffrax", "numpy", "scipy")}
    versions = {"episim-jax": __version__, "python": platform.python_version()}
    manifest = {
        "format": FORMAT,
        "model": None if model.functions else to_toml(model),
        "design": recipe,
        "solver": settings[0],
        "versions": versions | packages,
        "identity": {
            "model": _digest([_substance(variant) for variant in variants]),
            **({_DECLARED: _digest(list(map(_declared, variants)))} if model.functions else {}),
            "design": _digest([recipe, design.labels, _samples_digest(design)]),
            "outputs": _digest(layout.gathered or sorted(layout.outputs)),
            "times": _digest(engines[0].times),
            "solver settings": _digest(
                re.sub(r" at 0x\w+", "", json.dumps(settings, sort_keys=True))
            ),
        },
        "layout": {k: v for k, v in dataclasses.asdict(layout).items() if v or k not in _OPTIONAL},
        "arrays": array_names(layout.dtypes()),
    }
    return json.loads(json.dumps(manifest))


def _digest(content: object) -> str:
    text = json.dumps(content, sort_keys=True, default=lambda item: np.asarray(item).tolist())
    return hashlib.sha256(text.encode()).hexdigest()


def _samples_digest(design: Design) -> str:
    """A recipe's first rows show whether another SciPy would draw other samples from its seed."""
    if design.table is not None:
        return hashlib.sha256(np.ascontiguousarray(design.table, "<f8").tobytes()).hexdigest()
    # The last digits of a logarithmic range follow the machine's exp.
    return _digest([f"{x:.6g}" for x in next(design.chunks(_CHECKED_SAMPLES))[1].ravel()])


def _substance(model: Model) -> list:
    """All that decides a model's numbers. A Python rate's snapshot covers whatever it reads."""
    snapshots = [rate.rest.snapshot for rate in model.functions.values()]
    return [*_declared(model), *(snapshot.digest for snapshot in snapshots if snapshot)]


def _declared(model: Model) -> list:
    """The model without its descriptions, and without the code of its Python rates."""

    def plain(entry: object) -> object:
        if isinstance(entry, dict):
            return [[key, plain(value)] for key, value in entry.items()]
        return "Python" if callable(entry) else entry

    structure = dataclasses.replace(model.structure, notes=())
    sections = definition(with_parts(model, structure=structure))
    sections["start"] = str(structure.start)
    found = [[key, plain(sections[key])] for key in sorted(sections) if key not in _PROSE]
    return [*found, jax.tree.leaves(model.functions)] if model.functions else found


def array_names(names: Iterable[str]) -> dict[str, str]:
    """A name for each array that NetCDF and every file system accept, and tell apart."""
    found: dict[str, str] = {}
    taken: set[str] = set()
    for position, name in enumerate(names):
        key = quote(name.strip(), safe="()[],+-=@^ ")[:100].rstrip(". ")
        key = key if key[:1].isalnum() else f"x{key}"
        found[name] = key = f"{key}#{position}" if key.casefold() in taken else key
        taken.add(key.casefold())
    return found


def read_manifest(content: str | bytes | Manifest, path: Path) -> Manifest:
    """The manifest that a store holds as JSON text or as a table, in a format that is known."""
    try:
        manifest = json.loads(content) if isinstance(content, str | bytes) else content
        version = manifest["format"]
        if version == FORMAT:
            if Layout(**manifest["layout"]).dtypes().keys() != manifest["arrays"].keys():
                raise KeyError
            dict(manifest["identity"]), dict(manifest["versions"])
    except (KeyError, TypeError, ValueError, AttributeError):
        raise DataError(f"{path}: is not a sweep that episim-jax wrote, or is damaged.") from None
    if version != FORMAT:
        raise DataError(
            f"{path}: has format {version!r}, but this release reads format {FORMAT}. "
            "Upgrade episim-jax if a later one wrote it."
        )
    return manifest


def check_same(
    read: Callable[[Path], Manifest],
    wanted: Manifest,
    path: Path,
    is_reproduced: Callable[[Manifest], bool] = lambda _: False,
) -> Manifest:
    """The manifest that `read(path)` finds, provided that it is of the sweep that is wanted.

    Another JAX traces a Python rate differently, and the first release digested it in another way.
    There `is_reproduced` decides, by whether the wanted model gives the stored numbers.
    """
    remedy = "It was left as it is. Choose another path, or delete it first."
    try:
        found = read(path)
    except DataError as error:
        raise DataError(f"{error} {remedy}") from None
    identity, ours = found["identity"], wanted["identity"]
    other = [key for key in ours if key != _DECLARED and identity.get(key) != ours[key]]
    if other == ["model"] and _DECLARED in ours and found.get("model") is None:
        is_other_jax = found["versions"].get("jax") != wanted["versions"]["jax"]
        may_match = is_other_jax and identity.get(_DECLARED) == ours[_DECLARED]
        if (may_match or _DECLARED not in identity) and is_reproduced(found):
            return found
    if other:
        raise DataError(f"{path}: holds a sweep that differs in its {listed(other)}. {remedy}")
    return found
