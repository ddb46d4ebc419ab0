"""An SBML file to a model."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import libsbml

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import (
    Expression,
    Name,
    Number,
    Time,
    apply,
    map_children,
    names_in,
)
from episim_jax.formats.sbml import annotation, quantities, reactions, units
from episim_jax.formats.sbml.algebra import ONE, ZERO
from episim_jax.formats.sbml.composition import flatten
from episim_jax.formats.sbml.document import Refusal, decoded, parsed, refuse
from episim_jax.formats.sbml.events.reading import add_events
from episim_jax.formats.sbml.events.stated import check_nan_triggers, read_events
from episim_jax.formats.sbml.events.switches import add_switches, are_switches
from episim_jax.formats.sbml.events.timing import timings_of
from episim_jax.formats.sbml.mathml_in import MathReader
from episim_jax.formats.sbml.signs import signed_states
from episim_jax.formats.sbml.system import System, reads_time, unused
from episim_jax.formats.sbml.writer import bare_document
from episim_jax.model.changes import with_parts
from episim_jax.model.events import Event
from episim_jax.model.flows import Flow
from episim_jax.model.model import Model
from episim_jax.model.reading.event_table import event_entry
from episim_jax.model.structure import Note
from episim_jax.support import limits
from episim_jax.support.errors import ModelError, warn
from episim_jax.support.files import FilePath, read_bytes


def read_sbml(path: FilePath) -> Model:
    """The model in an SBML file of Level 1, 2 or 3. Each id means what it does in SBML's math."""
    content = read_bytes(path, limits.FILE_BYTES, ModelError)
    try:
        document = parsed(decoded(content))
        original = annotation.taken_from(document)
        if original is not None and annotation.same_math(document, bare_document(original)):
            return original
        flatten(document)
        model = _translated(document.getModel(), Path(path).stem)
        return model if original is None else annotation.carried_over(original, model)
    except Refusal as error:
        raise ModelError(f"{path}, {error.cause}") from None
    except ModelError as error:
        raise ModelError(f"{path}: {error.cause}", error.key, error.text, error.span) from None
    except RecursionError:
        raise ModelError(f"{path}: has math that nests too deeply. Split it into rules.") from None


def _translated(source: libsbml.Model, title: str) -> Model:
    for constraint in source.getListOfConstraints():
        if constraint.isSetMath():
            refuse(constraint, "is not supported, since no run would check it. Remove it.")
    system = System()
    settable = quantities.declare(source, system)
    reader = MathReader(source, system)
    quantities.read_rules(source, system, reader, settable)
    changes = reactions.read_reactions(source, system, reader)
    unset = quantities.read_values(system, reader, settable)
    stated = read_events(source, reader, settable)

    integrated = set(system.rate_rules).union(*changes.values())
    system.states = [name for name in settable if name in integrated]
    changing = [name for event in stated for name in event.assignments]
    amounts = quantities.track_resized(source, system, changing)
    changing += [name for name, _ in reader.rates.values()]
    amounts |= quantities.track_amounts(source, system, changing)
    reactions.add_flows(source, system, changes, amounts)
    reactions.define_rates(source, system, reader, amounts)
    quantities.check_cycles(system)
    check_nan_triggers(source, system, stated)
    timings = timings_of(system, stated)
    if are_switches(system, stated, timings):
        add_switches(system, timings)
    else:
        add_events(system, stated, timings, amounts)
    quantities.check_unset(system, unset)

    sections = _sections(system)
    model = Model(
        **sections,
        signed=list(sections["compartments"]),
        name=source.getName() or source.getId() or title,
        time_unit=units.time_unit_of(source),
    )
    species = {amounts.get(entry.getId(), entry.getId()) for entry in source.getListOfSpecies()}
    signed = tuple(signed_states(model, species))
    return with_parts(model, structure=replace(model.structure, signed=signed))


def _sections(system: System) -> dict[str, Any]:
    if not system.states:
        clock = system.fresh("elapsed")
        system.states, system.starts[clock], system.rate_rules[clock] = [clock], ZERO, ONE
    initial, parameters = system.settle()
    flows, equations = list(system.flows), system.rate_rules
    if flows:
        names = {flow.name for flow in flows}
        flows += [Flow(unused(f"{k}_rule", names), None, k, v) for k, v in equations.items()]
        equations = {}
    else:
        equations = equations | {name: ZERO for name in system.states if name not in equations}
    nodes = [*initial.values(), *equations.values(), *(flow.rate for flow in flows)]
    nodes += system.event_math()
    rules = _rules_in_use(system, nodes)
    renamed = _renamed(system, rules, any(map(reads_time, (*nodes, *rules.values()))))

    def new_name(name: str) -> str:
        return renamed.get(name, name)

    def noted(name: str, value: float | str) -> dict[str, object]:
        note = system.notes.get(name, Note())
        return {"value": value, "about": note.about, "assumed": note.assumed}

    def flow_entry(flow: Flow) -> dict[str, float | str]:
        ends = {
            key: new_name(end) for key, end in (("from", flow.source), ("to", flow.target)) if end
        }
        return ends | {"rate": _entry(flow.rate, new_name)}

    def event_line(event: Event) -> dict[str, object]:
        written = tuple((new_name(name), value) for name, value in event.written)
        return event_entry(replace(event, written=written), lambda node: _entry(node, new_name))

    return {
        "events": {event.name: event_line(event) for event in system.events},
        "compartments": {
            new_name(k): noted(k, _entry(node, new_name)) for k, node in initial.items()
        },
        "parameters": {new_name(k): noted(k, value) for k, value in parameters.items()},
        "derived": {new_name(k): _entry(node, new_name) for k, node in rules.items()},
        "flows": {flow.name: flow_entry(flow) for flow in flows},
        "equations": {new_name(k): _entry(node, new_name) for k, node in equations.items()},
    }


def _rules_in_use(system: System, nodes: list[Expression]) -> dict[str, Expression]:
    """The rules, without the helpers that nothing came to read."""
    helpers = set(system.helpers.values())
    used = system.inputs((system.rules.keys() - helpers).union(*map(names_in, nodes)))
    return {name: node for name, node in system.rules.items() if name in used}


def _renamed(system: System, rules: dict[str, Expression], uses_time: bool) -> dict[str, str]:
    """New names for the ids that our expressions cannot spell. A rule `t = time` is dropped."""
    clashes = {"not", "t"} if uses_time else {"not"}
    if rules.get("t") == Time():
        del rules["t"]
        clashes.remove("t")
    renamed = {name: system.fresh(f"{name}_") for name in sorted(clashes & system.taken)}
    for old, new in renamed.items():
        warn(f'the id "{old}" has another meaning in expressions, so it is called "{new}" here.')
    return renamed


def _entry(node: Expression, new_name: Callable[[str], str]) -> float | str:
    """An expression as a model takes it. Infinity and NaN are spelled as divisions by zero."""

    def rewritten(part: Expression) -> Expression:
        if isinstance(part, Number) and not math.isfinite(part.value):
            sign = 0.0 if math.isnan(part.value) else math.copysign(1.0, part.value)
            return apply("/", Number(sign), ZERO)
        return (
            Name(new_name(part.name)) if isinstance(part, Name) else map_children(part, rewritten)
        )

    node = rewritten(node)
    return node.value if isinstance(node, Number) else unparse(node)
