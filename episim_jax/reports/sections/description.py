"""The sections that describe a model: its diagram, its equations, its values and one run."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from episim_jax.analysis.symbolic.closed_forms import equation_lines as symbolic_lines
from episim_jax.analysis.symbolic.notation import as_latex
from episim_jax.expressions.labels import name_of
from episim_jax.model.display import coordinates, event_row, lists_of, meaning
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.running.extension import running_structure
from episim_jax.model.structure import Structure
from episim_jax.reports.content import Block, Formulas, Picture, ReportTable, Source, Text, picture
from episim_jax.reports.facts import Facts
from episim_jax.reports.formulas import derived_lines, equation_lines
from episim_jax.reports.plot.diagram import fitted_diagram
from episim_jax.reports.plot.runs import draw_totals
from episim_jax.reports.populations import other_populations
from episim_jax.reports.wording import firings, joined, number, sizes_caption
from episim_jax.support.errors import listed
from episim_jax.sweeps.designs.ranges import present_values

_MOST_CURVES, _MOST_POPULATIONS = 7, 3


def course(facts: Facts) -> Iterator[Block]:
    """The run from the initial values."""
    run, structure = facts.run(), facts.model.structure
    groups = list(_drawn_together(structure))
    for name, words, members in groups:
        caption = f"{words} over time" + ", summed over the strata" * bool(structure.strata) + "."
        caption += " Grey lines mark the events." * any(map(len, run.events.values()))
        height = 3.2 if len(groups) == 1 else 2.7
        yield picture(name, caption, partial(draw_totals, run, members, "auto"), height)
    if fired := [
        (name, firings(structure, np.asarray(x).tolist())) for name, x in run.events.items()
    ]:
        yield ReportTable("firings", "The events of this run.", ("Event", "Fired"), fired)
        times = [(name, time) for name, x in run.events.items() for time in np.asarray(x).tolist()]
        yield ReportTable("event-times", "", ("Event", "Time"), times, shown=False)
    frame = run.to_pandas()
    rows = np.column_stack([run.ts, frame.to_numpy()])
    yield ReportTable("trajectories", "", ("time", *frame.columns), rows, shown=False)  # type: ignore[arg-type]


def _drawn_together(structure: Structure) -> Iterator[tuple[str, str, Sequence[str]]]:
    """The name, the subject and the compartments of each figure. Each population has its own."""
    apart = other_populations(structure)[:_MOST_POPULATIONS]
    written = structure.unstaged(structure.compartments)
    rest = [name for name in written if not any(name in x for x in apart)]
    infected = [name for name in rest if name in structure.unstaged(structure.infected)]
    if len(rest) > _MOST_CURVES and 0 < len(infected) < len(rest):
        others = [name for name in rest if name not in infected]
        for kind, names in (("infected", infected), ("uninfected", others)):
            yield (
                f"trajectories-{kind}",
                listed(names, 8) if apart else f"The {kind} compartments",
                names,
            )
    else:
        yield "trajectories", listed(rest, 8) if apart else "Each compartment", rest
    for k, members in enumerate(apart, start=2):
        yield f"trajectories-{k}", f"{listed(members, 8)}, counted apart,", members


def diagram(facts: Facts) -> Iterator[Block]:
    """The flow diagram."""
    structure = facts.model.structure
    caption = "Each arrow carries the whole rate of its flow."
    caption += " Infected compartments and new infections are orange." * bool(structure.infected)
    caption += " The flows were read off the equations." * bool(structure.equations)
    yield Picture("diagram", caption, fitted_diagram(facts.model))


def equations(facts: Facts) -> Iterator[Block]:
    """The differential equations."""
    structure = facts.model.structure
    if structure.orders:
        yield Text("D is the Caputo derivative, of the order that stands above it.")
    if any(lists_of(structure, name) for name in structure.compartments):
        lists = joined(f"{x.name} ({len(x.labels)})" for x in structure.lists.strata)
        yield Text(
            f"Values are over the strata of {lists}, as the tables of values say. Products are "
            "stratum by stratum, and a value is repeated along a list that it lacks. A dot after "
            "a matrix sums over the list of its columns, and sum(x, list) sums x over that list."
        )
    elif structure.strata:
        yield Text(
            f"Each compartment has a value for each of the {len(structure.strata)} strata of "
            f"{structure.strata_name}. Products are stratum by stratum, and a dot between a "
            "matrix and a list is the matrix product."
        )
    if any(name_of(end) != end for flow in structure.written_flows for end, _ in flow.ends):
        yield Text("1[label] is 1 in that stratum and 0 in the others.")
    for name, stages in structure.stages:
        yield Text(f"{name} is {len(stages)} stages in a row, so the wait in it is Erlang.")
    if facts.model.functions:
        yield Text("A rate shown as a function is Python code, with the names that it reads.")
    yield Formulas("", equation_lines(structure))
    if lines := derived_lines(structure):
        yield Formulas("where", lines)
    if structure.events:
        caption = (
            "The equations hold between these events. Each computes its new values from those "
            "just before it; one with a condition fires as that turns from false to true."
        )
        rows = list(map(event_row, structure.events))
        yield ReportTable("events", caption, ("Event", "Fires", "Sets"), rows)
    yield Source("equations", as_latex(symbolic_lines(facts.model)))


def values(facts: Facts) -> Iterator[Block]:
    """The parameters and the initial values."""
    model, structure = facts.model, facts.model.structure
    if model.parameters:
        rows = [
            (
                name,
                lists_of(structure, name),
                shown_value(model, name),
                (note := structure.note(name)).unit,
                meaning(note),
            )
            for name in model.parameters
        ]
        columns = ("Parameter", "Over", "Value", "Unit", "Meaning")
        caption = "The values that this report is for."
        if changed := running_structure(structure).stepwise:
            caption += f" Events change {listed(changed)} from the first values given here."
        yield ReportTable("parameters", caption, columns, rows, digits=6)
    state = np.asarray(Dynamics(model, np).initial_state())
    starts = [
        (
            name,
            lists_of(structure, name),
            float(state[coordinates(structure, [name])].sum()),
            "yes" * (name in structure.unstaged(structure.infected)),
            meaning(structure.note(name)),
        )
        for name in structure.unstaged(structure.compartments)
    ]
    caption = sizes_caption("Initial values", structure)
    columns = ("Compartment", "Over", "Value", "Infected", "Meaning")
    yield ReportTable("initial-values", caption, columns, starts, digits=6)
    if any(np.ndim(value) for value in model.parameters.values()):
        elements = [
            item for name in model.parameters for item in present_values(model, name).items()
        ]
        yield ReportTable("parameter-elements", "", ("Parameter", "Value"), elements, shown=False)


def shown_value(model: Model, name: str) -> float | str:
    """A parameter's value, or a few words for a list, a matrix or a table."""
    value = np.asarray(model.parameters[name])
    if not value.ndim:
        return float(value)
    over = " over time" * (name in model.structure.table_of)
    if value.ndim == 1 and value.size <= 4:
        return "; ".join(map(number, value)) + over
    size = " × ".join(map(str, value.shape))
    return f"{size} values{over}, {number(value.min(), 3)} to {number(value.max(), 3)}"
