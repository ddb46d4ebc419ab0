"""SBML's events as the file states them."""

from collections.abc import Collection
from dataclasses import dataclass

import libsbml

from episim_jax.expressions.tree import Expression, Number
from episim_jax.formats.sbml.algebra import ZERO
from episim_jax.formats.sbml.document import children_of, described, refuse
from episim_jax.formats.sbml.mathml_in import MathReader
from episim_jax.formats.sbml.quantities import target_of
from episim_jax.formats.sbml.system import System
from episim_jax.support.errors import listed, warn


@dataclass(eq=False)
class StatedEvent:
    """The math of an SBML event. A missing delay or priority is 0."""

    element: libsbml.SBase
    name: str
    trigger: Expression
    delay: Expression
    priority: Expression
    assignments: dict[str, Expression]

    @property
    def precedence(self) -> float:
        """The lower it is, the sooner the event acts among those of one instant."""
        if not isinstance(self.priority, Number):
            refuse(self.element, "has a priority that is no plain number, which is not supported.")
        return -self.priority.value


def read_events(
    model: libsbml.Model, math: MathReader, settable: Collection[str]
) -> list[StatedEvent]:
    """The events that assign anything."""

    def optional(part: libsbml.SBase | None) -> Expression:
        return math(part) if part is not None and part.isSetMath() else ZERO

    events = []
    for number, element in enumerate(model.getListOfEvents(), 1):
        assignments = {
            target_of(entry, entry.getVariable(), settable): math(entry)
            for entry in element.getListOfEventAssignments()
            if entry.isSetMath()
        }
        parts = (element.getTrigger(), element.getDelay(), element.getPriority())
        trigger, delay, priority = map(optional, parts)
        if assignments:
            name = element.getId() or f"event_{number}"
            events.append(StatedEvent(element, name, trigger, delay, priority, assignments))
    return events


def check_nan_triggers(model: libsbml.Model, system: System, events: list[StatedEvent]) -> None:
    """Name each trigger that calls a function defined as NaN, as COPASI writes `rateOf`."""
    functions = model.getListOfFunctionDefinitions()
    blank = {f.getId() for f in functions if f.getBody() is not None and f.getBody().isNaN()}
    for event in events:
        trigger = event.element.getTrigger()
        if trigger is None or not (called := blank & _calls(trigger.getMath())):
            continue
        cause = f'is triggered by "{listed(sorted(called))}", which the file defines as NaN'
        nodes = [node for e in events for node in (e.trigger, e.delay, *e.assignments.values())]
        if event.trigger != ZERO or system.names_used(nodes) & event.assignments.keys():
            refuse(event.element, f"{cause}. Use the rateOf of SBML Level 3 Version 2.")
        warn(
            f"{described(event.element)} {cause}, so it never fires and "
            f"{listed(event.assignments)} will not change. The trajectory does not depend on that."
        )


def _calls(node: libsbml.ASTNode | None) -> set[str]:
    """The names of the function definitions that some math calls."""
    own = {node.getName()} if node is not None and node.isUserFunction() else set()
    return own.union(*map(_calls, children_of(node)))
