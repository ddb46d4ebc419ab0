"""`reproduce`: the figures that the papers print, beside the values computed now."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import astuple, dataclass, fields
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from episim_jax.analysis.display import Shown
from episim_jax.analysis.equilibria.points import Equilibrium, equilibria
from episim_jax.analysis.equilibria.stability import stability
from episim_jax.analysis.reproduction.numbers import r0
from episim_jax.analysis.sensitivity import sensitivity
from episim_jax.catalog.index import PUBLISHED
from episim_jax.catalog.loading import load
from episim_jax.catalog.published import published_figures
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.resolution import Place, Vocabulary
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.solvers.simulate import simulate
from episim_jax.support.errors import DataError, SolveError, listed
from episim_jax.support.files import FilePath
from episim_jax.support.tables import Table

Entry = Mapping[str, Any]

# The papers calculate in ten digits, so the last one or two that they print are rounding.
_TEN_DIGITS = 5e-9
_TITLES = {
    "r0": "R0",
    "disease-free": "disease-free {}",
    "endemic": "endemic {}",
    "index": "sensitivity of R0 to {}",
    "hurwitz": "Hurwitz determinant {}",
    "peak": "peak of {}",
    "peak-time": "day of the peak of {}",
    "rmse": "RMSE of the fit",
}


@dataclass(frozen=True)
class Row:
    """One figure. `verdict` is `agrees`, `differs`, `bettered` or `not checked`."""

    model: str
    figure: str
    scenario: str
    published: str
    computed: float | None
    verdict: str
    reason: str


@dataclass(frozen=True, repr=False)
class Reproduction(Shown):
    """A row for each published figure."""

    rows: tuple[Row, ...]

    @property
    def summary(self) -> str:
        """How many rows have each verdict."""
        counts = Counter(row.verdict for row in self.rows).most_common()
        return f"{len(self.rows)} figures. " + " ".join(
            f"{v.capitalize()}: {n}." for v, n in counts
        )

    def _table(self) -> Table:
        return [field.name for field in fields(Row)], [astuple(row) for row in self.rows]


def reproduce(name: str | None = None, data: FilePath | None = None) -> Reproduction:
    """Check the published figures of one built-in model, or of all five.

    A figure agrees if it is within one unit of its last printed digit, or right to nine. Fits need
    case files that are not shipped: `data` is their folder, by default `EPISIM_DATA`.
    """
    if data is not None and not Path(data).is_dir():
        raise DataError(f'"{data}" is no folder. Give the one that holds the case files.')
    given = os.environ.get("EPISIM_DATA") if data is None else data
    folder = Path(given) if given else None
    names = PUBLISHED if name is None else (name,)
    return Reproduction(tuple(row for each in names for row in _rows(each, folder)))


def _rows(name: str, folder: Path | None) -> Iterator[Row]:
    entries, base = published_figures(name), load(name)
    for entry in entries:
        scenario, values = entry.get("scenario", "baseline"), entry.get("set", {})
        model = base.scenario(scenario).replace(values)
        where = ", ".join(f"{key} = {value:g}" for key, value in values.items()) or scenario
        title, printed = _TITLES[entry["quantity"]], entry.get("published")
        if "formula" in entry:
            title, printed = f"{title} by the printed formula", _evaluated(model, entry["formula"])
        figures = printed if isinstance(printed, dict) else {"": printed}
        file = _case_file(entry, folder)
        if "file" in entry and file is None:
            reason = (
                f'It needs the case file "{entry["file"]}", which is not shipped. Give its folder '
                "with --data or EPISIM_DATA."
            )
            yield Row(name, title, where, str(printed), None, "not checked", reason)
            continue
        found = _computed(model, entry, file)
        for key, text in figures.items():
            value = float(np.asarray(found[key]))
            verdict, reason = _judged(model, entry, key, str(text), value)
            yield Row(name, title.format(key), where, str(text), value, verdict, reason)


def _case_file(entry: Entry, folder: Path | None) -> Path | None:
    if folder is None or "file" not in entry:
        return None
    paths = (place / entry["file"] for place in (folder, folder / "cases"))
    return next((path for path in paths if path.is_file()), None)


def _evaluated(model: Model, formula: str) -> str:
    node, place = Place("the printed formula").parse(formula, None)
    node = Vocabulary(model.parameters).bind(node, place)
    return f"{Dynamics(model, np).constants(node):.10g}"


def _computed(model: Model, entry: Entry, file: Path | None = None) -> Mapping[str, ArrayLike]:
    """The entry's quantity, by compartment, parameter or number, or under "" if it is single."""
    match quantity := entry["quantity"]:
        case "r0":
            return {"": r0(model)}
        case "index":
            return sensitivity(model)
        case "disease-free" | "endemic":
            return _equilibrium(model, quantity).state
        case "hurwitz":
            blocks = stability(model, _equilibrium(model, entry["at"])).blocks
            (block,) = (b for b in blocks if set(b.compartments) == set(entry["block"]))
            return {str(k): value for k, value in enumerate(block.hurwitz, start=1)}
        case "peak" | "peak-time":
            times = np.linspace(0, model.structure.days or 300, 30_001)
            ys = np.asarray(simulate(model, times).ys)
            values = SUMMARIES[quantity.replace("-", "_")].of_samples(times, ys)
            return dict(zip(model.compartments, values, strict=True))
    return {"": _refitted_error(model, entry, file)}


def _equilibrium(model: Model, kind: str) -> Equilibrium:
    found = [point for point in equilibria(model) if point.kind == kind]
    if len(found) != 1:
        raise SolveError(f'"{model.name}" should have one {kind} point, but has {len(found)}.')
    return found[0]


def _refitted_error(model: Model, entry: Entry, file: Path | None) -> float:
    from episim_jax.fitting.fit import fit

    observe = {entry["column"]: f"{entry['population']} * ({entry['observe']})"}
    reading = {key: entry[key] for key in ("start", "end")}
    found = fit(model, file, observe, entry["free"], starts=1, **reading, **entry["options"])
    return found.metrics["rmse"] / entry["population"]


def _judged(model: Model, entry: Entry, key: str, text: str, value: float) -> tuple[str, str]:
    """The verdict, which the numbers decide, and the catalog's reason where it is needed."""
    printed, unit = float(text), 10.0 ** int(Decimal(text).as_tuple().exponent)
    # An index is a sum of terms near 1, and has their rounding however small it is.
    size = max(abs(value), 1.0) if entry["quantity"] == "index" else abs(value)
    if abs(value - printed) <= max(unit / 2, _TEN_DIGITS * size):
        return "agrees", ""
    if abs(value - printed) < unit:
        cut = abs(printed) < abs(value)
        return "agrees", "Cut, not rounded." if cut else "One too high in the last digit."
    if names := entry.get("unpublished"):
        return "not checked", f"It rests on {listed(names)}, which the paper does not give."
    reason = entry.get("reason", "")
    reason = reason.get(key, "") if isinstance(reason, dict) else reason
    if "other" in entry:
        other = _computed(model.replace(entry["other"]), entry)[key]
        reason = reason.format(other=f"{float(np.asarray(other)):.10g}")
    if entry["quantity"] == "rmse" and value < printed:
        return "bettered", reason
    return "differs", reason or f"It is off by {abs(printed / value - 1):.1e} of the value."
