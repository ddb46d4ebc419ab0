"""`design`: which parameter sets a sweep runs."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from episim_jax.model.changes import locate
from episim_jax.model.model import Model
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import ModelError, hint, listed
from episim_jax.support.tables import result_html
from episim_jax.sweeps.designs import sampling
from episim_jax.sweeps.designs.given import Samples, read_samples
from episim_jax.sweeps.designs.ranges import MOST_POINTS, Range, read_ranges
from episim_jax.sweeps.memory import check_memory

if TYPE_CHECKING:
    import pandas as pd

KINDS = {
    "lhs": "Latin hypercube",
    "sobol": "Sobol sequence",
    "random": "random sample",
    "grid": "grid",
    "saltelli": "Saltelli design",
}
TITLES = KINDS | {"given": "table", "scenarios": "comparison of scenarios"}
DEFAULT_SAMPLES = 1024
_GRID_POINTS = 11
_MOST_SAMPLES = 10**12


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """`size` sets of values for `labels`, to be run under each of `scenarios`.

    A design holds its recipe. Its rows are made as they are needed.
    """

    kind: str
    labels: tuple[str, ...]
    size: int
    ranges: tuple[Range, ...] = ()
    seed: int | None = None
    scenarios: tuple[str, ...] = ()
    table: np.ndarray | None = None

    def __post_init__(self) -> None:
        if len(set(self.labels)) < len(self.labels):
            twice = next(label for label in self.labels if self.labels.count(label) > 1)
            raise ModelError(f'"{twice}" is varied twice. Give it once.')

    def __len__(self) -> int:
        return self.size

    def _pages(self) -> Iterator[np.ndarray]:
        if self.kind == "grid":
            shares = sampling.grid(tuple(len(span.levels) for span in self.ranges), self.size)
        else:
            shares = sampling.SAMPLERS[self.kind](self.size, len(self.labels), self.seed or 0)
        for page in shares:
            yield np.array([span.at(page[:, k]) for k, span in enumerate(self.ranges)]).T

    def chunks(self, rows: int) -> Iterator[tuple[int, np.ndarray]]:
        """Each run of `rows` samples as [sample, label], after the number of its first."""
        if self.table is not None:
            yield from ((k, self.table[k : k + rows]) for k in range(0, self.size, rows))
            return
        pages, page = self._pages(), np.empty((0, len(self.labels)))
        for start in range(0, self.size, rows):
            chunk, filled = np.empty((min(rows, self.size - start), len(self.labels))), 0
            while filled < len(chunk):
                page = page if len(page) else next(pages)
                part, page = page[: len(chunk) - filled], page[len(chunk) - filled :]
                chunk[filled : filled + len(part)] = part
                filled += len(part)
            yield start, chunk

    def whole(self) -> np.ndarray:
        """Every sample, as [sample, label]."""
        return next(self.chunks(self.size))[1]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each sample and a column for each label."""
        import pandas as pd

        check_memory(8 * self.size * len(self.labels), "this design", "Sweep it as it is.")
        return pd.DataFrame(self.whole(), columns=list(self.labels)).rename_axis("sample")

    def __repr__(self) -> str:
        parts = [TITLES[self.kind], f"{self.size:,} samples of {listed(self.labels, 8)}"]
        parts = parts if self.labels else parts[:1]
        parts += [] if self.seed is None else [f"seed {self.seed}"]
        parts += [f"under {listed(self.scenarios, 8)}"] if self.scenarios else []
        return f"<Design: {'; '.join(parts)}>"

    def _repr_html_(self) -> str:
        spans = zip(self.labels, self.ranges, strict=False)
        rows = [(label, s.low, s.high, s.log, len(s.levels) or "any") for label, s in spans]
        return result_html(repr(self)[1:-1], (("", "low", "high", "log", "levels"), rows))


def design(
    model: Model,
    vary: "Mapping[str, object] | Samples | None" = None,
    samples: int | None = None,
    *,
    kind: str | None = None,
    seed: int = 0,
    scenarios: Sequence[str] | None = None,
) -> Design:
    """Choose the parameter sets of a sweep.

    Args:
        vary: The range of each parameter or initial value: `(low, high)`, `(low, high, "log")`,
            `"low:high:points"`, `"20%"` around its value, or levels as an array. Or ready-made
            samples, as a DataFrame or a CSV path.
        samples: How many sets; 1,024 by default. A grid takes the most points per axis that stay
            within it, or 11 by default. `saltelli` runs `samples * (len(vary) + 2)`.
        kind: `lhs`, `sobol`, `random`, `grid`, or `saltelli` for `sobol_indices`. The default is
            `grid` if every range has levels, and otherwise `lhs`.
        seed: One seed gives the same samples on any machine, however the work is divided.
        scenarios: Names of scenarios to run side by side, each with the same samples.
    """
    check_model(model)
    names = scenario_names(model, scenarios)
    if vary is None or (isinstance(vary, Mapping) and not vary):
        if not names:
            raise ModelError('a design needs ranges, as in {"beta": (0.1, 0.5)}, or scenarios.')
        _refuse_sampling(samples, kind, "nothing is varied")
        return Design("scenarios", (), 1, scenarios=names, table=np.empty((1, 0)))
    if not isinstance(vary, Mapping):
        _refuse_sampling(samples, kind, "the samples are given")
        return given_design(model, vary, names)
    labels, ranges = zip(*read_ranges(model, vary), strict=True)
    if kind is None:
        kind = "grid" if all(span.levels for span in ranges) else "lhs"
    if not isinstance(kind, str) or kind not in KINDS:
        raise ModelError(f'"{kind}" is not a design. {hint(kind, KINDS)}', ("sweep", "design"))
    count = None if samples is None else _whole_number(samples, "samples", 1)
    if kind == "grid":
        ranges = _axes(ranges, count)
        size = math.prod(len(span.levels) for span in ranges)
    else:
        size = (count or DEFAULT_SAMPLES) * (len(labels) + 2 if kind == "saltelli" else 1)
    most = sampling.MOST_SOBOL_POINTS if kind in ("sobol", "saltelli") else _MOST_SAMPLES
    if size > most:
        raise ModelError(
            f"this {KINDS[kind]} over {len(labels)} parameters has {size:,} samples, past the "
            f"limit of {most:,}. Take fewer samples or parameters."
        )
    seed = _whole_number(seed, "seed", 0)
    return Design(kind, labels, size, ranges, None if kind == "grid" else seed, names)


def given_design(model: Model, samples: Samples, scenarios: tuple[str, ...] = ()) -> Design:
    """The design that holds a user's own samples."""
    labels, table = read_samples(model, samples)
    return Design("given", labels, len(table), scenarios=scenarios, table=table)


def set_by_scenario(model: Model, scenario: str) -> set[str]:
    """The parameters and compartments to which a scenario gives other values."""
    entries = model.structure.settings("scenarios").get(scenario, {})
    changed = model.scenario(scenario)
    return {locate(changed, key)[0] for key in entries if key != "about"}


def scenario_names(model: Model, scenarios: object) -> tuple[str, ...]:
    """The names as checked, each once."""
    if scenarios is None:
        return ()
    names = tuple(scenarios) if isinstance(scenarios, list | tuple) else (scenarios,)
    for name in names:
        if name not in model.scenarios:
            raise ModelError(f'there is no scenario "{name}". {hint(name, model.scenarios)}')
    return tuple(dict.fromkeys(names))


def _refuse_sampling(samples: int | None, kind: str | None, reason: str) -> None:
    if samples is not None or kind is not None:
        what = "a kind of design" if samples is None else "a number of samples"
        raise ModelError(f"{reason}, so {what} has no use. Leave it out, or give ranges.")


def _whole_number(value: float, name: str, least: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not least <= value < 2**63 or value != int(value):
        cause = f"{name} must be a whole number from {least} to 9e18, not {value!r:.60}."
        raise ModelError(cause, ("sweep", name))
    return int(value)


def _axes(ranges: tuple[Range, ...], samples: int | None) -> tuple[Range, ...]:
    """The ranges as levels, those that have none sharing what is left of `samples`."""
    free = sum(not span.levels for span in ranges)
    fixed = math.prod(len(span.levels) for span in ranges if span.levels)
    points = _GRID_POINTS
    if samples is not None and free:
        points = round((samples / fixed) ** (1 / free))
        points = min(points - (fixed * points**free > samples), MOST_POINTS)
    if samples is not None and (needed := fixed * 2**free) > samples:
        raise ModelError(
            f"a grid over these ranges needs at least {needed:,} samples in all, not {samples:,}. "
            "Give the points of an axis as LOW:HIGH:POINTS, or choose the design lhs."
        )
    return tuple(span if span.levels else span.spaced(points) for span in ranges)
