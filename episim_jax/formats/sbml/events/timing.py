"""The time of an event whose trigger is linear in time, as an expression of constants."""

import contextlib
from dataclasses import dataclass

from episim_jax.expressions.tree import Apply, Expression, Name, Number, Time, names_in
from episim_jax.formats.sbml.algebra import ZERO, every, make, substituted, times
from episim_jax.formats.sbml.document import refuse
from episim_jax.formats.sbml.events.stated import StatedEvent
from episim_jax.formats.sbml.system import System, reads_time

_OPPOSITE = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "=="}


@dataclass(frozen=True)
class Timing:
    """If an event `fires`, it is `triggered` at one time and `acts` at another.

    If `strict`, both are just after those times.
    """

    fires: Expression
    triggered: Expression = ZERO
    acts: Expression = ZERO
    strict: bool = False


Timings = dict[StatedEvent, Timing]


def timings_of(system: System, events: list[StatedEvent]) -> Timings:
    """The timing of each event for which it is known before the run."""
    moving = system.moving(name for event in events for name in event.assignments)
    found = {}
    for event in events:
        with contextlib.suppress(_Untimed):
            found[event] = _Trigger(system, event, moving).timing()
    return found


class _Untimed(Exception):
    """Only a run can tell when this event acts."""


class _Trigger:
    """Finds the one stretch of time in which a trigger holds.

    `gates` gathers its tests that never change in a run, and `limits` its bounds on the time.
    """

    def __init__(self, system: System, event: StatedEvent, moving: set[str]) -> None:
        self.system, self.event, self.moving = system, event, moving
        self.gates: list[Expression] = []
        self.limits: list[tuple[str, Expression]] = []

    def moves(self, node: Expression) -> bool:
        return reads_time(node) or bool(names_in(node) & self.moving)

    def written_out(self, node: Expression) -> Expression:
        """`node` in terms of time and constants."""

        def change(leaf: Name | Time) -> Expression:
            if isinstance(leaf, Time) or leaf.name not in self.moving:
                return leaf
            if leaf.name not in self.system.rules or next(steps) > 10_000:
                raise _Untimed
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
        raise _Untimed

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
                    raise _Untimed
                op = op if slope > 0 else _MIRRORED[op]
                time = make("/", make("neg", offset) if slope > 0 else offset, Number(abs(slope)))
                self.limits += [(">=", time), ("<=", time)] if op == "==" else [(op, time)]
            case _:
                raise _Untimed

    def timing(self) -> Timing:
        event, named = self.event, self.system.named
        self.collect(self.written_out(event.trigger))
        if every(self.gates) == ZERO:
            return Timing(ZERO)
        trigger, delay = event.element.getTrigger(), self.written_out(event.delay)
        opening = [(op, time) for op, time in self.limits if op in (">", ">=")]
        time = make("max", *(time for _, time in opening)) if opening else Number(-1.0)
        strict = any(op == ">" for op, _ in opening)
        if trigger.getInitialValue():
            # Only a change from false to true fires it, and it counts as true before time 0.
            self.gates.append(make(">=" if strict else ">", time, ZERO))
        else:
            strict &= not (isinstance(time, Number) and time.value < 0)
            time = make("max", time, ZERO)
        time = named(time, f"{event.name}_time")
        delay = substituted(delay, lambda leaf: time if isinstance(leaf, Time) else leaf)
        if isinstance(delay, Number) and not delay.value >= 0:
            refuse(event.element, f"has the delay {delay.value:g}, which must be 0 or more.")
        acts = named(make("+", time, delay), f"{event.name}_due")
        until = time if trigger.getPersistent() else acts
        for op, end in self.limits:
            if op in ("<", "<="):
                self.gates.append(make("<" if strict else op, until, end))
        return Timing(named(every(self.gates), f"{event.name}_fires"), time, acts, strict)
