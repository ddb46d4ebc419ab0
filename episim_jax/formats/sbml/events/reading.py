"""SBML's events as those of a model.

Ours fire in the order listed, each with the values of just before. SBML's may instead take their
values from the moment of their trigger, before a delay or another event has changed them. A helper
event then fires first, and keeps those values in parameters.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from episim_jax.expressions.tree import Apply, Expression, Name, Number, Time, names_in, walk
from episim_jax.formats.sbml.algebra import ONE, ZERO, every, make, truth
from episim_jax.formats.sbml.document import refuse
from episim_jax.formats.sbml.events.stated import StatedEvent
from episim_jax.formats.sbml.events.timing import Timings
from episim_jax.formats.sbml.system import System, reachable, reads_time, unused
from episim_jax.model.events import Event
from episim_jax.model.structure import Note
from episim_jax.support import limits


def add_events(
    system: System, events: list[StatedEvent], timings: Timings, amounts: Mapping[str, str]
) -> None:
    """Enter the events in the order of their firing. `amounts` stand in for some concentrations."""
    live = [event for event in events if event not in timings or timings[event].fires != ZERO]
    if len(live) > limits.EVENTS:
        refuse(live[limits.EVENTS].element, f"is past the limit of {limits.EVENTS:,} events.")
    _Translation(system, live, timings, amounts).write()
    _settle_targets(system)


class _Translation:
    """Orders the events by priority, then as in the file, and writes each in our terms."""

    def __init__(
        self,
        system: System,
        events: list[StatedEvent],
        timings: Timings,
        amounts: Mapping[str, str],
    ) -> None:
        self.system, self.events, self.timings, self.amounts = system, events, timings, amounts
        self.names = set[str]()
        self.name_of = {event: unused(event.name, self.names) for event in events}
        self.targets = {e: {amounts.get(name, name) for name in e.assignments} for e in events}
        self.moving = system.moving(set().union(*self.targets.values()))
        self.clocked = system.readers(k for k, node in system.rules.items() if reads_time(node))

    def write(self) -> None:
        earlier: list[StatedEvent] = []
        for is_late in (False, True):
            keepers, acts = [], []
            turn = (event for event in self.events if self.is_late(event) == is_late)
            for event in sorted(turn, key=lambda event: event.precedence):
                rivals = (other for other in earlier if self.may_coincide(event, other))
                disturbed = set().union(*(self.targets[other] for other in rivals))
                keeper, act = self.translated(event, disturbed)
                keepers += [keeper] if keeper.written else []
                acts.append(act)
                earlier += [] if act.at else [event]
            self.system.events += keepers + acts

    def may_coincide(self, a: StatedEvent, b: StatedEvent) -> bool:
        """False if two events act at times that are different numbers."""
        if a not in self.timings or b not in self.timings:
            return True
        return make("==", self.timings[a].acts, self.timings[b].acts) != ZERO

    def is_late(self, event: StatedEvent) -> bool:
        """Whether an event at `time > T` may have to follow one at `time >= T`."""
        if event not in self.timings or not self.timings[event].strict:
            return False
        prompt = (e for e in self.events if e in self.timings and not self.timings[e].strict)
        return any(self.may_coincide(event, other) for other in prompt)

    def has_own_time(self, event: StatedEvent) -> bool:
        """Whether the clock sets off no other event at the moment when this one acts."""
        for other in (other for other in self.events if other is not event):
            if timing := self.timings.get(other):
                own = self.timings[event].acts
                if any(make("==", own, time) != ZERO for time in (timing.triggered, timing.acts)):
                    return False
            elif reads_time(other.trigger) or names_in(other.trigger) & self.clocked:
                return False
        return True

    def reads(self, node: Expression, names: set[str]) -> bool:
        return not self.system.inputs(names_in(node)).isdisjoint(names)

    def moments(self, event: StatedEvent) -> tuple[Event, Event]:
        """Events that set nothing yet: one that fires at the trigger, and one when it acts."""
        blank, timing = Event(self.name_of[event], (), ()), self.timings.get(event)
        if timing is None and event.delay != ZERO:
            refuse(
                event.element,
                "has a delay, and its trigger or that delay depends on the run. Only an event at "
                "a given time, as in time >= T, may have one.",
            )
        if timing and timing.fires == ONE and event.delay == ZERO and self.has_own_time(event):
            return (replace(blank, at=(timing.acts,)),) * 2
        if timing and (event.delay != ZERO or self.tests_equality(event.trigger)):
            triggered, acts = (
                replace(blank, when=every([timing.fires, make(">=", Time(), time)]), at_start=True)
                for time in (timing.triggered, timing.acts)
            )
            return triggered, acts
        at_start = not event.element.getTrigger().getInitialValue()
        return (replace(blank, when=truth(event.trigger), at_start=at_start),) * 2

    def tests_equality(self, trigger: Expression) -> bool:
        """Whether a trigger may hold for an instant only, as `time == 5` does."""
        rules = (self.system.rules.get(k, ZERO) for k in self.system.inputs(names_in(trigger)))
        parts = (part for node in (trigger, *rules) for part in walk(node))
        return any(isinstance(part, Apply) and part.op == "==" for part in parts)

    def translated(self, event: StatedEvent, disturbed: set[str]) -> tuple[Event, Event]:
        """An event's helper, and itself. Those that fire just before it may set the `disturbed`."""
        system, element = self.system, event.element
        triggered, acts = self.moments(event)
        disturbed = set() if acts.at else disturbed
        is_fragile = event not in self.timings and not element.getTrigger().getPersistent()
        kept, new = [], []
        for name, value in event.assignments.items():
            if name in system.rules and name not in self.amounts:
                refuse(element, f'sets "{name}", which an assignment rule sets too. Keep one.')
            is_stale = self.reads(value, disturbed) or (
                event.delay != ZERO and (reads_time(value) or self.reads(value, self.moving))
            )
            if is_stale and element.getUseValuesFromTriggerTime():
                store = system.fresh(f"{name}_after_{acts.name}")
                system.starts[store] = ZERO
                system.notes[store] = Note(about=f"the value that {acts.name} gives to {name}")
                kept.append((store, value))
                value = Name(store)
            if name in self.amounts:
                # The size is that of before the event, even if the event sets it too.
                size = Name(element.getModel().getSpecies(name).getCompartment())
                name, value = self.amounts[name], make("*", value, size)
            if is_fragile and self.reads(event.trigger, disturbed):
                # On its very edge only a derived name is sure to agree with the solver's crossing.
                holds = system.named(truth(event.trigger), f"{acts.name}_holds")
                value = make("if", holds, value, Name(name))
            new.append((name, value))
        helper = unused(f"{acts.name}_triggered", self.names)
        return replace(triggered, name=helper, written=(*kept,)), replace(acts, written=(*new,))


def _settle_targets(system: System) -> None:
    """Make a state of each id that events set and that cannot be a parameter.

    A parameter starts from a number, and a constant that is worked out from it would follow its
    changes.
    """
    targets = dict.fromkeys(name for event in system.events for name, _ in event.written)
    constants = system.starts.keys() - {*system.states, *system.rules, *targets}

    def read_at_start(name: str) -> set[str]:
        return names_in(system.starts.get(name) or system.rules.get(name, ZERO))

    frozen = reachable(constants, read_at_start)
    for name in (name for name in targets if name not in system.states):
        start = system.starts[name]
        if name in frozen or not (isinstance(start, Number) and math.isfinite(start.value)):
            system.states.append(name)
