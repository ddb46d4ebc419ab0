"""Events at a given time, as rules that switch on `t`.

The times may be parameters, which a sweep or a fit can reorder. So which event came last is
itself an expression, and it folds away where the times are numbers.
"""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import NoReturn

import libsbml

from episim_jax.expressions.tree import Apply, Expression, Name, Number, Time, names_in
from episim_jax.formats.sbml.algebra import ONE, ZERO, every, make, substituted, times
from episim_jax.formats.sbml.document import children_of, described, refuse
from episim_jax.formats.sbml.mathml_in import MathReader
from episim_jax.formats.sbml.quantities import target_of
from episim_jax.formats.sbml.system import System, reads_time
from episim_jax.support.errors import listed, warn

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}
# Events that read each other's values, in an order left open, need terms by the fourth power.
_MOST_UNORDERED = 12


@dataclass(eq=False)
class TimedEvent:
    """An SBML event: its math as read, and the schedule that `_Trigger` works out from that.

    If `fires`, it is triggered at `triggered` and acts at `acts`, or just after if `strict`.
    `rank` orders the events that act at one time.
    """

    element: libsbml.SBase
    name: str
    trigger: Expression
    delay: Expression
    priority: Expression
    assignments: dict[str, Expression]
    fires: Expression = ONE
    triggered: Expression = ZERO
    acts: Expression = ZERO
    strict: bool = False
    rank: tuple[bool, float, int] = (False, 0.0, 0)


def read_events(
    model: libsbml.Model, math: MathReader, settable: Collection[str]
) -> list[TimedEvent]:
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
            events.append(TimedEvent(element, name, trigger, delay, priority, assignments))
    return events


def check_nan_triggers(model: libsbml.Model, system: System, events: list[TimedEvent]) -> None:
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
            refuse(event.element, f"{cause}. Only a trigger at a given time is supported.")
        warn(
            f"{described(event.element)} {cause}, so it never fires and "
            f"{listed(event.assignments)} will not change. The trajectory does not depend on that."
        )


def _calls(node: libsbml.ASTNode | None) -> set[str]:
    """The names of the function definitions that some math calls."""
    own = {node.getName()} if node is not None and node.isUserFunction() else set()
    return own.union(*map(_calls, children_of(node)))


def apply_events(system: System, events: list[TimedEvent]) -> None:
    """Give each id that events set a rule in time."""
    targets = {name for event in events for name in event.assignments}
    moving = system.moving(targets)
    for position, event in enumerate(events):
        for name in event.assignments:
            if name in system.states or name in system.rules:
                refuse(
                    event.element,
                    f'sets "{name}", which reactions, a rule or the size of its compartment also '
                    "change. Only events that set parameters are supported.",
                )
        _Trigger(system, event, moving).schedule(position)
    _Timeline(system, [event for event in events if event.fires != ZERO], moving).write()


class _Trigger:
    """Finds the one stretch of time in which a trigger holds.

    `gates` gathers its tests that never change in a run, and `limits` its bounds on the time.
    """

    def __init__(self, system: System, event: TimedEvent, moving: set[str]) -> None:
        self.system, self.event, self.moving = system, event, moving
        self.gates: list[Expression] = []
        self.limits: list[tuple[str, Expression]] = []

    def fail(self, cause: str) -> NoReturn:
        refuse(
            self.event.element,
            f"{cause}. Only an event at a given time is supported, as in time >= T.",
        )

    def moves(self, node: Expression) -> bool:
        return reads_time(node) or bool(names_in(node) & self.moving)

    def written_out(self, node: Expression, part: str) -> Expression:
        """`node` in terms of time and constants."""

        def change(leaf: Name | Time) -> Expression:
            if isinstance(leaf, Time) or leaf.name not in self.moving:
                return leaf
            if leaf.name not in self.system.rules:
                self.fail(f'has a {part} that depends on "{leaf.name}", which changes in a run')
            if next(steps) > 10_000:
                self.fail(f"has a {part} that is too long")
            return substituted(self.system.rules[leaf.name], change)

        steps = iter(range(10_002))
        return substituted(node, change)

    def linear_form(self, node: Expression) -> tuple[float, Expression]:
        """The slope and offset of an expression that is linear in time."""
        match node:
            case _ if not self.moves(node):
                return 0.0, node
            case Time():
                return 1.0, ZERO
            case Apply("+", terms):
                slopes, offsets = zip(*map(self.linear_form, terms), strict=True)
                return sum(slopes), make("+", *offsets)
            case Apply("neg", (inner,)):
                return self.linear_form(Apply("*", (Number(-1.0), inner)))
            case Apply("/", (inner, Number(divisor))) if divisor:
                slope, offset = self.linear_form(inner)
                return slope / divisor, make("/", offset, Number(divisor))
            case Apply("*", (Number(factor), inner) | (inner, Number(factor))):
                slope, offset = self.linear_form(inner)
                return factor * slope, times(Number(factor), offset)
        self.fail("has a trigger that is no plain comparison of time")

    def collect(self, node: Expression) -> None:
        match node:
            case _ if not self.moves(node):
                self.gates.append(node)
            case Apply("and", tests):
                for test in tests:
                    self.collect(test)
            case Apply("not", (Apply(op, args),)) if op in _OPPOSITE:
                self.collect(Apply(_OPPOSITE[op], args))
            case Apply(op, (left, right)) if op in _MIRRORED:
                slope, offset = self.linear_form(make("+", left, make("neg", right)))
                if not slope:
                    self.fail("has a trigger in which time cancels")
                op = op if slope > 0 else _MIRRORED[op]
                time = make("/", make("neg", offset) if slope > 0 else offset, Number(abs(slope)))
                self.limits += [(">=", time), ("<=", time)] if op == "==" else [(op, time)]
            case _:
                self.fail("has a trigger that is no plain comparison of time")

    def schedule(self, position: int) -> None:
        event, named = self.event, self.system.named
        self.collect(self.written_out(event.trigger, "trigger"))
        if every(self.gates) == ZERO:
            event.fires = ZERO
            return
        trigger = event.element.getTrigger()
        opening = [(op, time) for op, time in self.limits if op in (">", ">=")]
        time = make("max", *(time for _, time in opening)) if opening else Number(-1.0)
        event.strict = any(op == ">" for op, _ in opening)
        if trigger.getInitialValue():
            # Only a change from false to true fires it, and it counts as true before time 0.
            self.gates.append(make(">=" if event.strict else ">", time, ZERO))
        else:
            event.strict &= not (isinstance(time, Number) and time.value < 0)
            time = make("max", time, ZERO)
        time = event.triggered = named(time, f"{event.name}_time")
        delay = self.written_out(event.delay, "delay")
        delay = substituted(delay, lambda leaf: time if isinstance(leaf, Time) else leaf)
        if isinstance(delay, Number) and not delay.value >= 0:
            refuse(event.element, f"has the delay {delay.value:g}, which must be 0 or more.")
        event.acts = named(make("+", time, delay), f"{event.name}_due")
        until = time if trigger.getPersistent() else event.acts
        for op, end in self.limits:
            if op in ("<", "<="):
                self.gates.append(make("<" if event.strict else op, until, end))
        event.fires = named(every(self.gates), f"{event.name}_fires")
        if not isinstance(event.priority, Number):
            refuse(event.element, "has a priority that is no plain number, which is not supported.")
        event.rank = event.strict, -event.priority.value, position


class _Timeline:
    """The value that each event assigns, and from those the value of each target at any time."""

    def __init__(self, system: System, events: list[TimedEvent], moving: set[str]) -> None:
        def likely_order(event: TimedEvent) -> tuple[float, tuple[bool, float, int]]:
            return event.acts.value if isinstance(event.acts, Number) else float("inf"), event.rank

        self.system, self.moving, self.events = system, moving, sorted(events, key=likely_order)
        self.setters: dict[str, list[TimedEvent]] = {}
        for event in self.events:
            for name in event.assignments:
                self.setters.setdefault(name, []).append(event)
        self.values: dict[tuple[TimedEvent, str], Expression] = {}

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
                    self.events[-1].element,
                    f"is one of more than {_MOST_UNORDERED} events that build on each other at "
                    "times given by parameters. Write the times as numbers.",
                )
        passed = {e: make(">" if e.strict else ">=", Time(), e.acts) for e in self.events}
        rules = {name: self.latest(name, passed) for name in self.setters}
        self.system.rules |= rules

    def assign(self, event: TimedEvent) -> None:
        early = event.element.getUseValuesFromTriggerTime()
        time = event.triggered if early else event.acts

        def precedes(other: TimedEvent) -> Expression:
            tie = other.strict < event.strict if early else other.rank < event.rank
            return ZERO if other is event else _earlier(other.acts, time, tie)

        @functools.cache
        def value_then(leaf: Name | Time) -> Expression:
            if isinstance(leaf, Time):
                return time
            if leaf.name in self.system.states:
                refuse(
                    event.element,
                    f'assigns a value that depends on "{leaf.name}", which reactions or a rate '
                    "rule change. Only values of time and parameters are supported.",
                )
            if leaf.name in self.setters:
                return self.latest(leaf.name, {e: precedes(e) for e in self.setters[leaf.name]})
            if leaf.name in self.moving and leaf.name in self.system.rules:
                return self.system.small(substituted(self.system.rules[leaf.name], value_then))
            return leaf

        for name, node in event.assignments.items():
            value = substituted(node, value_then)
            self.values[event, name] = self.system.named(value, f"{name}_after_{event.name}")

    def latest(self, name: str, passed: dict[TimedEvent, Expression]) -> Expression:
        """The value that `name` has from the last of the events that have `passed`."""
        small = self.system.small
        result: Expression = self.system.start_of(name)
        seen: list[tuple[TimedEvent, Expression]] = []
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
