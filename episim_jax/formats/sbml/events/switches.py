"""Events that only set parameters at given times, as rules that switch on `t`.

Such a model has no jump in its state, so it needs no `[events]` and every analysis applies to it.
The times may be parameters, which a sweep or a fit can reorder. So which event came last is
itself an expression, and it folds away where the times are numbers.
"""

import functools
from dataclasses import dataclass

from episim_jax.expressions.tree import Expression, Name, Number, Time, names_in
from episim_jax.formats.sbml.algebra import ZERO, every, make, substituted
from episim_jax.formats.sbml.document import refuse
from episim_jax.formats.sbml.events.stated import StatedEvent
from episim_jax.formats.sbml.events.timing import Timing, Timings
from episim_jax.formats.sbml.system import System

# Events that read each other's values, in an order left open, need terms by the fourth power.
_MOST_UNORDERED = 12


@dataclass(frozen=True, kw_only=True)
class _Switch(Timing):
    """A timed event. `rank` orders those that act at one time."""

    stated: StatedEvent
    rank: tuple[bool, float, int]

    def __hash__(self) -> int:
        return hash(self.stated)


def are_switches(system: System, events: list[StatedEvent], timings: Timings) -> bool:
    """Whether all the events are timed, and neither set nor read what reactions or rules move."""
    if any(event not in timings for event in events):
        return False
    targets = {name for event in events for name in event.assignments}
    values = (x for e in events if timings[e].fires != ZERO for x in e.assignments.values())
    touched = system.inputs(targets.union(*map(names_in, values)))
    return touched.isdisjoint(system.states) and targets.isdisjoint(system.rules)


def add_switches(system: System, timings: Timings) -> None:
    """Give each id that events set a rule in time."""
    switches = [
        _Switch(**vars(timing), stated=event, rank=(timing.strict, event.precedence, position))
        for position, (event, timing) in enumerate(timings.items())
        if timing.fires != ZERO
    ]
    moving = system.moving(name for event in timings for name in event.assignments)
    _Timeline(system, switches, moving).write()


class _Timeline:
    """The value that each event assigns, and from those the value of each target at any time."""

    def __init__(self, system: System, events: list[_Switch], moving: set[str]) -> None:
        def likely_order(event: _Switch) -> tuple[float, tuple[bool, float, int]]:
            return event.acts.value if isinstance(event.acts, Number) else float("inf"), event.rank

        self.system, self.moving, self.events = system, moving, sorted(events, key=likely_order)
        self.setters: dict[str, list[_Switch]] = {}
        for event in self.events:
            for name in event.stated.assignments:
                self.setters.setdefault(name, []).append(event)
        self.values: dict[tuple[_Switch, str], Expression] = {}

    def write(self) -> None:
        # Each round settles one more link of the longest chain of events that read each other.
        for count in range(len(self.events)):
            before = dict(self.values)
            for event in self.events:
                self.assign(event)
            if self.values == before:
                break
            if count > 1 and len(self.events) > _MOST_UNORDERED:
                refuse(
                    self.events[-1].stated.element,
                    f"is one of more than {_MOST_UNORDERED} events that build on each other at "
                    "times given by parameters. Write the times as numbers.",
                )
        passed = {e: make(">" if e.strict else ">=", Time(), e.acts) for e in self.events}
        rules = {name: self.latest(name, passed) for name in self.setters}
        self.system.rules |= rules

    def assign(self, event: _Switch) -> None:
        early = event.stated.element.getUseValuesFromTriggerTime()
        time = event.triggered if early else event.acts

        def precedes(other: _Switch) -> Expression:
            tie = other.strict < event.strict if early else other.rank < event.rank
            return ZERO if other is event else _earlier(other.acts, time, tie)

        @functools.cache
        def value_then(leaf: Name | Time) -> Expression:
            if isinstance(leaf, Time):
                return time
            if leaf.name in self.setters:
                return self.latest(leaf.name, {e: precedes(e) for e in self.setters[leaf.name]})
            if leaf.name in self.moving and leaf.name in self.system.rules:
                return self.system.small(substituted(self.system.rules[leaf.name], value_then))
            return leaf

        for name, node in event.stated.assignments.items():
            value = substituted(node, value_then)
            self.values[event, name] = self.system.named(value, f"{name}_after_{event.stated.name}")

    def latest(self, name: str, passed: dict[_Switch, Expression]) -> Expression:
        """The value that `name` has from the last of the events that have `passed`."""
        small = self.system.small
        result: Expression = self.system.start_of(name)
        seen: list[tuple[_Switch, Expression]] = []
        for event in self.setters[name]:
            test = happened = every([event.fires, passed[event]])
            if happened == ZERO or (event, name) not in self.values:
                continue
            for other, also in () if isinstance(event.acts, Number) else seen:
                later = _earlier(event.acts, other.acts, event.rank < other.rank)
                test = small(every([test, make("not", every([also, later]))]))
            result = small(make("if", test, self.values[event, name], result))
            seen.append((event, happened))
        return result


def _earlier(a: Expression, b: Expression, tie: bool) -> Expression:
    """Whether time `a` comes before `b`. `tie` says so for equal times."""
    return Number(float(tie)) if a == b else make("<=" if tie else "<", a, b)
