"""`report`: a model in, one self-contained HTML file out."""

import contextlib
import html
import logging
import numbers
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from episim_jax.analysis.reproduction.period import checked_period, frozen_rates, period_of
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.reports.content import Block, Finding, Section, Text
from episim_jax.reports.exports import export, write_text
from episim_jax.reports.facts import Facts, attempted
from episim_jax.reports.findings import findings
from episim_jax.reports.page import page
from episim_jax.reports.sections import description, long_run, reproduction, studies
from episim_jax.reports.wording import number, sentence
from episim_jax.solvers.simulate import check_model
from episim_jax.solvers.times import regular_times
from episim_jax.support.errors import DataError, EpisimError, EpisimWarning, ModelError, listed
from episim_jax.support.files import FilePath

_SECTIONS: dict[str, tuple[str, Callable[[Facts], Iterator[Block]]]] = {
    "diagram": ("Flow diagram", description.diagram),
    "equations": ("Equations", description.equations),
    "parameters": ("Parameters", description.values),
    "trajectories": ("Trajectories", description.course),
    "r0": ("Reproduction number", reproduction.formula),
    "equilibria": ("Equilibria and stability", long_run.equilibria),
    "sensitivity": ("Sensitivity", reproduction.sensitivities),
    "bifurcation": ("Bifurcation", long_run.branches),
    "scenarios": ("Scenarios", studies.scenarios),
    "sweep": ("Sweep", studies.sweep),
    "fit": ("Fit", studies.fit),
}
_MOST_SAMPLES = 1_000_000
_PERIODS_RUN = 3


@dataclass(frozen=True, repr=False)
class Report:
    """What `report` wrote. `omitted` says, by section, why all or part of one is missing.

    `r0` has the rates of time 0. Where they repeat, `periodic_r0` is the threshold instead.
    """

    path: Path
    findings: tuple[str, ...]
    r0: float | None
    omitted: dict[str, str]
    warnings: tuple[str, ...]
    files: tuple[Path, ...]
    periodic_r0: float | None = None

    def __repr__(self) -> str:
        return "\n".join([f"<Report in {self.path}>", *self.findings])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(finding)}</li>" for finding in self.findings)
        return f"<ul>{items}</ul><p>The report is in {html.escape(str(self.path))}</p>"


def report(
    model: Model,
    path: FilePath = "report.html",
    *,
    scenario: str | None = None,
    changes: Mapping[str, object] | None = None,
    days: float | None = None,
    samples: int = 10_000,
    files: FilePath | None = None,
    progress: Callable[[str, int, int], object] | None = None,
    period: float | None = None,
) -> Report:
    """Analyse a model and write the results as one HTML file, the findings first.

    A section that does not apply says why, and the rest still appears.

    Args:
        scenario: The scenario to report on. Unlike a model loaded in one, this keeps the baseline
            to compare it with.
        changes: Values as for `Model.replace`, which hold in every scenario.
        days: The length of each run. The default is the model's, or else 300 or three periods.
        samples: The parameter sets of the sweep; 0 leaves it out.
        files: A folder to hold the tables as CSV and LaTeX, and the figures as PDF, SVG and PNG.
        progress: Called before each step with its name, the steps done and their total.
        period: The time after which the rates repeat, where the report does not find it itself.
    """
    facts = _facts(model, scenario, changes or {}, days, samples, period)
    path, folder = _checked_path(path), None if files is None else _made_folder(files)
    total = len(_SECTIONS) + 2
    begin = progress or (lambda *_: None)
    studies.prepare_sweep(facts)
    sections, caveats, lead = [], list[str](), list[Block]()
    # A doubt about R0 bears on every finding, so it stands with them.
    with _noting(lead, caveats):
        attempted(facts.r0)
    for done, (key, (title, build)) in enumerate(_SECTIONS.items()):
        begin(title, done, total)
        blocks: list[Block] = []
        with _noting(blocks, caveats):
            blocks.extend(build(facts))
        sections.append(Section(key, title, blocks))

    begin("Findings", total - 2, total)
    found: list[Finding] = []
    with _noting(lead, caveats):
        found = findings(facts)
        lead += [reproduction.lever_table(facts)] if attempted(facts.strongest) else []
    begin("Writing", total - 1, total)
    write_text(path, page(facts.model, _setting(scenario, changes or {}), found, lead, sections))
    blocks = [*lead, *(block for section in sections for block in section.blocks)]
    generation = attempted(facts.generation)
    return Report(
        path,
        tuple(map(str, found)),
        None if generation is None else float(generation.r0),
        {s.key: " ".join(texts) for s in sections if (texts := _texts(s.blocks, "omitted"))},
        tuple(_texts(blocks, "warning")),
        () if folder is None else tuple(export(blocks, folder)),
        attempted(facts.r0) if facts.cycle() else None,
    )


def _facts(
    model: Model,
    scenario: str | None,
    changes: Mapping[str, object],
    days: float | None,
    samples: int,
    period: float | None,
) -> Facts:
    check_model(model)
    if is_traced(model):
        raise ModelError("a report needs known values, so it cannot run under jit, vmap or grad.")
    if not isinstance(samples, numbers.Integral) or not 0 <= samples <= _MOST_SAMPLES:
        raise ModelError(
            f"samples must be a whole number from 0 to {_MOST_SAMPLES:,}, not {samples!r:.60}. "
            "Use sweep for more."
        )
    chosen = model.scenario(scenario or "baseline").replace(changes)
    cases = {name: model.scenario(name).replace(changes) for name in model.scenarios}
    period = None if period is None else checked_period(period)
    if days is None and model.structure.days is None and (cycle := period or period_of(chosen)):
        days = max(300.0, _PERIODS_RUN * cycle)
    end = regular_times(model.structure, days, days or model.structure.days or 300.0)[-1]
    # Fine enough to find a peak to the day, and of one length for most models.
    times = np.linspace(0, end, int(np.clip(2 * end, 1200, 20_000)) + 1)
    return Facts(chosen, cases, times, int(samples), period)


def _checked_path(path: FilePath) -> Path:
    """Refuse now what could not be written when the work is done."""
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise DataError(f"{path}: a report's name must end in .html. For a PDF, print that page.")
    if path.is_dir():
        raise DataError(f"{path}: is a folder. Name a file.")
    if not path.parent.is_dir():
        raise DataError(f"{path}: there is no folder {path.parent}. Make it, or name another.")
    if not os.access(path.parent, os.W_OK):
        raise DataError(f"{path}: its folder cannot be written to. Name another.")
    return path


def _made_folder(name: FilePath) -> Path:
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"{name}: cannot be made a folder: {error.strerror}.") from None
    return Path(name)


@contextlib.contextmanager
def _noting(blocks: list[Block], seen: list[str]) -> Iterator[None]:
    """Add to `blocks` the reason why the work stopped, each notice, and each new warning."""

    def keep(record: logging.LogRecord) -> bool:
        blocks.append(Text(sentence(record.getMessage())))
        return False

    logger = logging.getLogger("episim_jax")
    with warnings.catch_warnings(record=True) as caught, frozen_rates():
        warnings.simplefilter("always", EpisimWarning)
        logger.addFilter(keep)
        try:
            yield
        except EpisimError as error:
            blocks.append(Text(sentence(error), "omitted"))
        finally:
            logger.removeFilter(keep)
    seen += _texts(blocks, "warning")
    for warning in caught:
        if not issubclass(warning.category, EpisimWarning):
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        elif (text := sentence(warning.message)) not in seen:
            seen.append(text)
            blocks.append(Text(text, "warning"))


def _texts(blocks: list[Block], kind: str) -> list[str]:
    return [block.text for block in blocks if isinstance(block, Text) and block.kind == kind]


def _setting(scenario: str | None, changes: Mapping[str, object]) -> str:
    def shown(value: object) -> str:
        return number(value, 6) if isinstance(value, numbers.Real) else f"{value!s:.40}"

    values = listed((f"{name} = {shown(value)}" for name, value in changes.items()), 12)
    if scenario:
        return f"Scenario {scenario}" + f", with {values}" * bool(values)
    return f"With {values}" * bool(values)
