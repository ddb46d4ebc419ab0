"""The equations of an SBML model, gathered on the way to a `Model`."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace

from episim_jax.expressions.tree import (
    Apply,
    Expression,
    Name,
    Number,
    Time,
    children,
    names_in,
    walk,
)
from episim_jax.formats.sbml.algebra import ZERO, make, substituted
from episim_jax.model.events import Event
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Note

# A larger part of a formula gets a name, so that the whole stays within the parser's limits.
_DEEPEST, _LARGEST = 20, 500


@dataclass
class System:
    """The ids of an SBML model, and the expressions that give their values.

    A name in `rules` follows its assignment rule. One in `states` is integrated from its value in
    `starts`, and any other keeps that value until one of the `events` sets it. `helpers` name parts
    of formulas that the reader split off, and are dropped if nothing reads them.
    """

    taken: set[str] = field(default_factory=set)
    rules: dict[str, Expression] = field(default_factory=dict)
    starts: dict[str, Expression] = field(default_factory=dict)
    states: list[str] = field(default_factory=list)
    rate_rules: dict[str, Expression] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    notes: dict[str, Note] = field(default_factory=dict)
    helpers: dict[Expression, str] = field(default_factory=dict)
    start_names: dict[str, str] = field(default_factory=dict)
    _sizes: dict[int, tuple[Expression, int, int]] = field(default_factory=dict)

    def fresh(self, wanted: str) -> str:
        """`wanted`, or the nearest name that is still free."""
        return unused(wanted, self.taken)

    def named(self, node: Expression, wanted: str) -> Expression:
        """A name for `node`, unless it is as short as one."""
        if not isinstance(node, Apply):
            return node
        if node not in self.helpers:
            self.helpers[node] = self.fresh(wanted)
            self.rules[self.helpers[node]] = node
        return Name(self.helpers[node])

    def small(self, node: Expression) -> Expression:
        """`node`, or a name for it if it has grown large."""
        depth, size = self._measure(node)
        if depth <= _DEEPEST and size <= _LARGEST:
            return node
        return self.named(node, f"part_{len(self.helpers) + 1}")

    def _measure(self, node: Expression) -> tuple[int, int]:
        if id(node) not in self._sizes:
            inner = [self._measure(child) for child in children(node)]
            depth = 1 + max((depth for depth, _ in inner), default=0)
            self._sizes[id(node)] = node, depth, 1 + sum(size for _, size in inner)
        return self._sizes[id(node)][1:]

    def total(self, terms: list[Expression]) -> Expression:
        """The sum of any number of terms."""
        terms = [self.small(term) for term in terms]
        while len(terms) > 1 and sum(self._measure(term)[1] for term in terms) > _LARGEST:
            terms = [self.small(make("+", *terms[k : k + 2])) for k in range(0, len(terms), 2)]
        return make("+", ZERO, *terms)

    def readers(self, roots: Iterable[str]) -> set[str]:
        """`roots`, and the names whose rules read them, directly or through other rules."""
        read_by = defaultdict(list)
        for name, node in self.rules.items():
            for read in names_in(node):
                read_by[read].append(name)
        return reachable(roots, read_by.__getitem__)

    def inputs(self, roots: Iterable[str]) -> set[str]:
        """`roots`, and the names that their rules read, directly or through other rules."""
        return reachable(roots, lambda name: names_in(self.rules.get(name, ZERO)))

    def names_used(self, more: Iterable[Expression]) -> set[str]:
        """The states, and the names that a rule, an event or one of `more` reads."""
        nodes = (*self.rules.values(), *self.rate_rules.values(), *self.event_math(), *more)
        return set(self.states).union(*map(names_in, nodes))

    def event_math(self) -> list[Expression]:
        """Every expression of the events."""
        values = (value for event in self.events for _, value in event.written)
        return [*values, *(node for event in self.events for node in event.expressions)]

    def moving(self, also: Iterable[str] = ()) -> set[str]:
        """The names that change during a run, given that those in `also` do."""
        timed = (name for name, node in self.rules.items() if reads_time(node))
        return self.readers([*self.states, *timed, *also])

    def start_of(self, name: str) -> Name:
        """A constant that holds the value of `name` at time 0, before any event."""
        if name not in self.start_names:
            constant = self.start_names[name] = self.fresh(f"{name}_0")
            self.starts[constant] = self.starts.get(name) or self.rules[name]
            note = self.notes.get(name, Note())
            self.notes[constant] = replace(note, about=f"{note.about or name} at the start")
        return Name(self.start_names[name])

    def settle(self) -> tuple[dict[str, Expression], dict[str, float]]:
        """The initial value of each state, and the parameters. Other constants become rules."""
        moving = self.moving()
        overruled = self.readers(self.starts.keys() & self.rules.keys())
        initial = {name: self._at_start(self.starts[name], overruled) for name in self.states}
        parameters: dict[str, float] = {}
        done = {*self.states, *self.rules}
        while waiting := [name for name in self.starts if name not in done]:
            done.update(waiting)
            for name in waiting:
                value = self._at_start(self.starts[name], moving)
                if isinstance(value, Number) and math.isfinite(value.value):
                    parameters[name] = value.value
                else:
                    self.rules[name] = value
        shared = {name: Name(start) for name, start in self.start_names.items() if name in initial}
        return initial | shared, parameters

    def _at_start(self, node: Expression, frozen: Collection[str]) -> Expression:
        def change(leaf: Name | Time) -> Expression:
            if isinstance(leaf, Time):
                return ZERO
            return self.start_of(leaf.name) if leaf.name in frozen else leaf

        return substituted(node, change)


def reachable(roots: Iterable[str], neighbours: Callable[[str], Iterable[str]]) -> set[str]:
    """`roots`, and all the names that a chain of `neighbours` leads to."""
    found = new = set(roots)
    while new:
        new = set().union(*map(neighbours, new)) - found
        found |= new
    return found


def unused(wanted: str, taken: set[str]) -> str:
    """`wanted`, numbered if it is among `taken`, to which it is then added."""
    name, count = wanted, 1
    while name in taken:
        count += 1
        name = f"{wanted}_{count}"
    taken.add(name)
    return name


def reads_time(node: Expression) -> bool:
    """Whether time itself stands in an expression."""
    return any(isinstance(part, Time) for part in walk(node))
