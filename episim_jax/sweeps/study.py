"""A whole sweep from a few settings: the model's `[sweep]` table, and defaults for the rest."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from episim_jax.analysis.populations import species
from episim_jax.analysis.reproduction.numbers import frozen_r0
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.expressions.labels import name_of
from episim_jax.model.axes import COLUMNS
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading import values
from episim_jax.model.reading.resolution import Place
from episim_jax.model.structure import Structure
from episim_jax.solvers.times import regular_times
from episim_jax.support.errors import EpisimError, ModelError
from episim_jax.sweeps.designs.design import Design, design, scenario_names, set_by_scenario
from episim_jax.sweeps.designs.ranges import percentage, present_values
from episim_jax.sweeps.execution.engine import Engine

if TYPE_CHECKING:
    import xarray as xr

_SPREAD = "20%"
_SOLVER_KEYS = ("solver", "step", "rtol", "atol", "dtype")
_SAMPLING_KEYS = ("vary", "samples", "design", "seed", "scenarios")
# The keys of the [sweep] table, which are also the flags of the command.
KEYS = (*_SAMPLING_KEYS, "output", "days", "every", *_SOLVER_KEYS, "out", "scheduler")
_MOST_COMPARTMENTS_SHOWN = 6
_MOST_EVENTS_SHOWN = 3
# A value over several lists has a range for each stratum, and more would drown the other values.
_MOST_STRATA_VARIED = 32

SweepTable = dict[str, Any]


@dataclass(frozen=True)
class Study:
    """The arguments of a sweep.

    `spread` is the percentage for all parameters, if any, and `held` says why it skips some.
    `out` and `scheduler` are as the settings give them; `run` uses neither unless they are passed.
    """

    model: Model
    design: Design
    times: np.ndarray
    outputs: tuple[str, ...]
    options: SweepTable
    spread: str | None
    held: dict[str, str]
    out: Path | None
    scheduler: str | None

    def run(self, *more_outputs: str, **arguments: object) -> "xr.Dataset":
        """Sweep, with any further outputs and arguments of `sweep`."""
        # Imported here, so that xarray loads while `compile_ahead` is at work.
        from episim_jax.sweeps.sweep import sweep

        outputs = (*self.outputs, *more_outputs)
        options: SweepTable = self.options | arguments
        return sweep(self.model, self.design, self.times, outputs, **options)

    def compile_ahead(self, *more_outputs: str) -> None:
        """Start to compile what `run` will need. Compiling frees the interpreter for other work."""
        outputs = tuple(dict.fromkeys((*self.outputs, *more_outputs)))
        # Whatever is wrong with the settings is for `run` to say.
        with contextlib.suppress(EpisimError, TypeError):
            engine = Engine(self.model, self.design.labels, self.times, outputs, **self.options)
            engine.compile_ahead()


def plan(model: Model, folder: Path = Path(), **flags: object) -> Study:
    """The study that `episim sweep` runs. `flags` that are not None win over the `[sweep]` table.

    With no settings at all it varies every parameter by 20% over a Latin hypercube. Paths in the
    table are read from `folder`.
    """
    flags = {key: value for key, value in flags.items() if value is not None}
    table = _table(model, folder)
    if _is_file(flags.get("design")):
        table = {key: value for key, value in table.items() if key not in ("vary", "samples")}
    elif "vary" in flags and _is_file(table.get("design")):
        del table["design"]
    settings: SweepTable = table | flags
    chosen, spread, held = _design(model, settings)
    outputs = settings.get("output") or default_outputs(model)
    days, every = (_number(model, settings, key) for key in ("days", "every"))
    return Study(
        model,
        chosen,
        regular_times(model.structure, days, 1.0 if every is None else every),
        tuple(outputs) if isinstance(outputs, list | tuple) else (outputs,),
        {key: settings[key] for key in _SOLVER_KEYS if key in settings},
        spread,
        held,
        settings.get("out"),
        settings.get("scheduler"),
    )


def _place(key: str) -> Place:
    return Place(f'"{key}" in [sweep]', ("sweep", key))


def _is_file(kind: object) -> bool:
    return isinstance(kind, str | Path) and bool(Path(kind).suffix)


def _table(model: Model, folder: Path) -> SweepTable:
    table = values.table_of(model.structure.settings("sweep"), Place("[sweep]", ("sweep",)), KEYS)
    if table.get("scheduler", "local") != "local":
        # A Dask scheduler can run code on its clients, so a file must not be able to choose one.
        _place("scheduler").fail('may only be "local". Give an address with --scheduler.')
    if "out" in table:
        table["out"] = folder / values.text_of(table["out"], _place("out"))
    if _is_file(table.get("design")):
        table["design"] = folder / table["design"]
    return table


def _number(model: Model, settings: SweepTable, key: str) -> float | None:
    if key not in settings:
        return None
    start = model.structure.start if key == "days" else None
    if (number := values.floats_of(settings[key], Place(f'"{key}"'), start)).ndim:
        _place(key).fail("must be one number.")
    return float(number)


def _design(model: Model, settings: SweepTable) -> tuple[Design, str | None, dict[str, str]]:
    kind, samples, scenarios = (settings.get(key) for key in ("design", "samples", "scenarios"))
    if scenarios in ("all", ["all"]) and "all" not in model.scenarios:
        scenarios = model.scenarios
    if _is_file(kind):
        if "vary" in settings:
            raise ModelError(f"{kind} gives the samples, so there is nothing left to vary.")
        return design(model, kind, samples, scenarios=scenarios), None, {}
    if scenarios and not settings.keys() & {"vary", "samples", "design"}:
        return design(model, scenarios=scenarios), None, {}
    named, spread = _vary(settings.get("vary", _SPREAD))
    ranges, held = ({}, {}) if spread is None else _by_percentage(model, spread, named, scenarios)
    if not ranges and not named:
        reasons = "".join(f" {name} is {reason}." for name, reason in held.items())
        raise ModelError(f"there is nothing to vary.{reasons} Give a range as NAME=LOW:HIGH.")
    seed = settings.get("seed", 0)
    chosen = design(model, {**ranges, **named}, samples, kind=kind, seed=seed, scenarios=scenarios)
    return chosen, spread, held


def _vary(entry: object) -> tuple[Mapping[str, object], str | None]:
    """The ranges that are given by name, and the percentage for every other parameter."""
    if isinstance(entry, Mapping):
        return dict(entry), None
    named: dict[str, str] = {}
    spread = None
    for item in entry if isinstance(entry, list) else [entry]:
        name, equals, span = (part.strip() for part in str(item).partition("="))
        if not equals and name.endswith("%") and spread is None:
            percentage(spread := name, Place("the spread"))
        elif not (name and span):
            raise ModelError(
                f'vary takes NAME=LOW:HIGH, or one percentage for all parameters, not "{item}".'
            )
        elif named.setdefault(name, span) != span:
            raise ModelError(f'"{name}" is varied twice, as {named[name]} and as {span}.')
    return named, spread


def _by_percentage(
    model: Model, spread: str, named: Mapping[str, object], scenarios: object
) -> tuple[dict[str, str], dict[str, str]]:
    """The parameters that a percentage suits, and the reason for leaving each of the others."""
    structure, ranges, held = model.structure, {}, {}
    rules = (*structure.initial_rules, *structure.orders, *structure.disease_free)
    events = (node for event in structure.events for node in event.expressions)
    used = structure.needed((*structure.rates, *events, *(node for _, node in rules)))
    compared = scenario_names(model, scenarios)
    differing = set().union(*(set_by_scenario(model, scenario) for scenario in compared))
    for name, value in model.parameters.items():
        if name in {name_of(str(label)) for label in named}:
            continue
        if name not in used:
            held[name] = "unused"
        elif name in differing:
            held[name] = "set by a scenario"
        elif name in structure.table_of:
            held[name] = "a table over time"
        elif any(over.endswith(COLUMNS) for over in structure.over_of[name]):
            held[name] = "a matrix"
        elif value.ndim > 1 and value.size > _MOST_STRATA_VARIED:
            held[name] = f"over more than {_MOST_STRATA_VARIED} strata"
        elif not any(present_values(model, name).values()):
            held[name] = "zero"
        else:
            ranges[name] = spread
    return ranges, held


def infectious_total(model: Model) -> str | None:
    """The sum of the hosts' compartments that infect, as an output; None without `infected`."""
    structure = model.structure
    if not structure.infected:
        return None
    dynamics, hosts = Dynamics(model, np), species(structure)[0].infected

    def infects(name: str) -> bool:
        state = np.ones(len(structure.labels))
        state[structure.indices(structure.infected)] = 0.0
        without = dynamics.new_infections(0.0, state)
        state[structure.indices([name])] = 1e-3
        return bool((dynamics.new_infections(0.0, state) > without).any())

    with np.errstate(all="ignore"):
        return total_text(structure, list(filter(infects, hosts)) or hosts)


def total_text(structure: Structure, compartments: Sequence[str]) -> str:
    """An output that adds these compartments over all their strata.

    Those over different lists are summed apart, since `I + W` would repeat the smaller.
    """
    alike: dict[tuple[str, ...], list[str]] = {}
    for name in structure.unstaged(compartments):
        alike.setdefault(structure.over_of[name], []).append(name)
    totals = ((over, " + ".join(names)) for over, names in alike.items())
    return " + ".join(f"sum({total})" if over else total for over, total in totals)


def default_outputs(model: Model) -> tuple[str, ...]:
    """R0 and the course of infection, or of each compartment where none is marked as infected.

    Then come the first time and the count of events on the state, which no parameter tells.
    """
    structure = model.structure
    triggered = [event for event in structure.events if event.when is not None]
    firings = [
        f"{summary}({event.name})"
        for event in triggered[:_MOST_EVENTS_SHOWN]
        for summary in ("event_time", "event_count")
    ]
    if (total := infectious_total(model)) is None:
        names = structure.unstaged(structure.compartments)[:_MOST_COMPARTMENTS_SHOWN]
        totals = [total_text(structure, [name]) for name in names]
        return (*(f"{summary}({x})" for x in totals for summary in ("peak", "final")), *firings)
    outputs = [f"{summary}({total})" for summary in ("peak", "peak_time", "total", "final")]
    # Vectors and reservoirs are counted in other units than the hosts, so each has its own peak.
    others = [group.infected for group in species(structure)[1:] if group.infected]
    outputs += [
        f"peak({total_text(structure, names)})" for names in others[:_MOST_COMPARTMENTS_SHOWN]
    ]
    return (*_reproduction_output(model), *outputs, *firings)


def _reproduction_output(model: Model) -> list[str]:
    """The name under which R0 is an output, if the model has an R0 and leaves it a name.

    With seasons there is none, since the output is the R0 of time 0, which is then no threshold.
    """
    if period_of(model) is not None:
        return []
    try:
        frozen_r0(model)
    except EpisimError:
        return []
    return [name for name in ("r0", "R0") if name not in model.structure.shape_of][:1]
