"""The static part of a model: everything but its numbers."""

import datetime
import hashlib
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import (
    COMPARISONS,
    INEQUALITIES,
    ROUNDINGS,
    Apply,
    Element,
    Expression,
    Name,
    PythonCall,
    Time,
    is_root,
    names_in,
    walk,
)
from episim_jax.model.axes import Axis, Lists, Over, Table, labels_along
from episim_jax.model.axes import Shape as Shape
from episim_jax.model.events import Event
from episim_jax.model.flows import Flow
from episim_jax.support import limits

Test = Callable[[Expression], bool]
Named = tuple[tuple[str, Expression], ...]


class Varies(IntEnum):
    """What the value of an expression changes with during a run."""

    NEVER = 0
    WITH_TIME = 1
    WITH_STATE = 2


@dataclass(frozen=True)
class Note:
    """What a model says about one parameter or compartment."""

    about: str = ""
    unit: str = ""
    assumed: bool = False
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    """Names, expressions and descriptions. Hashable, so it keys JAX's compilation cache.

    A state is one flat vector, in the order of `labels`: each compartment in turn, and within
    it each stratum. `derived` and `initial_rules` are in an order fit for evaluation. The
    compartments that are `stepwise` change only at events. Unless the solver `locates` switches on
    the state, it meets them by error control alone.

    `flows` act element by element between whole compartments, and do what the `written_flows` say.
    `amounts` has what each of those moves. A compartment in `stages` is a derived name here, the
    sum of its stages, but it has the initial value.
    """

    compartments: tuple[str, ...]
    parameters: tuple[tuple[str, Shape], ...]
    tables: tuple[tuple[str, Table], ...] = ()
    lists: Lists = Lists()  # noqa: RUF009
    derived: Named = ()
    flows: tuple[Flow, ...] = ()
    equations: Named = ()
    new_infections: Named = ()
    initial_rules: Named = ()
    disease_free: Named = ()
    infected: tuple[str, ...] = ()
    signed: tuple[str, ...] = ()
    orders: Named = ()
    over: tuple[tuple[str, Over], ...] = ()
    start: datetime.date | None = None
    name: str = ""
    about: str = ""
    source: str = ""
    unit: str = ""
    time_unit: str = "day"
    days: float | None = None
    notes: tuple[tuple[str, Note], ...] = ()
    study: str = "{}"
    emptiness_tests: tuple[Expression, ...] = ()
    stages: tuple[tuple[str, tuple[str, ...]], ...] = ()
    written_flows: tuple[Flow, ...] = ()
    amounts: Named = ()
    events: tuple[Event, ...] = ()
    stepwise: tuple[str, ...] = ()
    locates: bool = True

    @cached_property
    def fingerprint(self) -> str:
        """A digest that is the same in every process."""
        return hashlib.sha256(repr(self).encode(errors="backslashreplace")).hexdigest()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.fingerprint == other.fingerprint

    @property
    def strata_name(self) -> str:
        """What the strata are of: `age`, or `age and region`."""
        return " and ".join(self.lists.names)

    @cached_property
    def strata(self) -> tuple[str, ...]:
        """The label of each stratum, as in `young,north` where there are several lists."""
        labels = (strata.labels for strata in self.lists.strata)
        return tuple(map(",".join, itertools.product(*labels))) if self.lists.strata else ()

    @cached_property
    def over_of(self) -> dict[str, Over]:
        """The lists of strata that each name is over."""
        return dict(self.over)

    def axes_of(self, name: str) -> tuple[Axis, ...]:
        """The axes of a name's values, as a leaf of the model has them."""
        table = self.table_of.get(name)
        return (table,) if table else self.lists.axes(self.over_of[name])

    def leaf_shape(self, name: str) -> Shape:
        """The shape of a name's values as users give them."""
        return tuple(len(axis.labels) for axis in self.axes_of(name))

    def labels_of(self, name: str) -> tuple[str, ...]:
        """The label of each element of `name`, flattened: `I[young]`, `C[young,old]`."""
        return labels_along(name, self.axes_of(name))

    @cached_property
    def stages_of(self) -> dict[str, tuple[str, ...]]:
        """The stages of each compartment that has them."""
        return dict(self.stages)

    def unstaged(self, names: Iterable[str]) -> tuple[str, ...]:
        """These compartments as they were written: the stages of one give way to its name."""
        return tuple(dict.fromkeys(self._whole_of.get(name, name) for name in names))

    @cached_property
    def _whole_of(self) -> dict[str, str]:
        return {stage: name for name, stages in self.stages for stage in stages}

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The label of each coordinate of a state."""
        return tuple(label for name in self.compartments for label in self.labels_of(name))

    @cached_property
    def rank(self) -> dict[str, int]:
        """The position of each compartment among the compartments."""
        return {name: rank for rank, name in enumerate(self.compartments)}

    def indices(self, compartments: Iterable[str]) -> list[int]:
        """The coordinates of a state that belong to these compartments."""
        return [k for name in compartments for k in self.span_of[name]]

    @cached_property
    def span_of(self) -> dict[str, range]:
        """The coordinates of each compartment."""
        spans, end = {}, 0
        for name in self.compartments:
            spans[name] = range(end, end := end + math.prod(self.shape_of[name]))
        return spans

    @cached_property
    def shape_of(self) -> dict[str, Shape]:
        """The shape that each name has in an expression. A table is a number at any instant."""
        return {name: self.lists.shape(over) for name, over in self.over}

    @cached_property
    def table_of(self) -> dict[str, Table]:
        """The parameters that are given over time."""
        return dict(self.tables)

    @cached_property
    def _note_of(self) -> dict[str, Note]:
        return dict(self.notes)

    def note(self, name: str) -> Note:
        """The note on a parameter or compartment, or on the one that a label belongs to."""
        return self._note_of.get(self.unstaged([name_of(name)])[0], Note())

    def settings(self, table: str) -> dict[str, Any]:
        """A fresh copy of the `scenarios`, `fit` or `sweep` table."""
        return json.loads(self.study).get(table, {})

    def is_infection(self, flow: Flow) -> bool:
        """Whether a flow counts as new infections."""
        if flow.infection is not None:
            return flow.infection
        infected = self._infected
        return flow.target in infected and flow.source is not None and flow.source not in infected

    @cached_property
    def _infected(self) -> frozenset[str]:
        return frozenset(self.infected)

    @property
    def rates(self) -> tuple[Expression, ...]:
        """The expressions that move the state."""
        return (*(flow.rate for flow in self.flows), *(rate for _, rate in self.equations))

    def needed(self, nodes: Iterable[Expression]) -> set[str]:
        """The names that these expressions read, directly or through derived names."""
        names = {name for node in nodes for name in names_in(node)}
        for name, node in reversed(self.derived):
            if name in names:
                names |= names_in(node)
        return names

    def parts(self, nodes: Iterable[Expression]) -> Iterator[Expression]:
        """Every node of these expressions and of the derived names that they read."""
        nodes = tuple(nodes)
        needed = self.needed(nodes)
        for node in (*(node for name, node in self.derived if name in needed), *nodes):
            yield from walk(node)

    def test_of(self, holds: Callable[[Apply | PythonCall, Test], bool]) -> Test:
        """A test of expressions that is true of `t`, and of the operations for which it `holds`.

        `holds` is given an operation, and the test itself for its operands. A derived name passes
        if its expression does, and no other name or number.
        """
        passing: set[str] = set()

        def test(node: Expression) -> bool:
            if isinstance(node, Apply | PythonCall):
                return holds(node, test)
            return isinstance(node, Time) or getattr(node, "name", None) in passing

        for name, node in self.derived:
            if test(node):
                passing.add(name)
        return test

    @cached_property
    def variation(self) -> dict[str, Varies]:
        """What each name changes with."""
        of = {name: Varies.NEVER for name, _ in self.parameters}
        of |= dict.fromkeys(self.table_of, Varies.WITH_TIME)
        of |= dict.fromkeys(self.compartments, Varies.WITH_STATE)
        for name, node in self.derived:
            of[name] = _varies(node, of)
        return of

    def varies(self, node: Expression) -> Varies:
        """What an expression changes with."""
        return _varies(node, self.variation)

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether any rate reads `t` or a table."""
        return self.reads_time(self.rates)

    def reads_time(self, nodes: Iterable[Expression]) -> bool:
        """Whether any of these expressions reads `t` or a table."""
        return any(self.varies(part) is Varies.WITH_TIME for part in self.parts(nodes))

    def can_cross(self, test: Apply) -> bool:
        """Whether a comparison reads the state, and its operands move between events."""
        moving = self.needed([test]) & (self.rank.keys() - {*self.stepwise})
        return self.varies(test) is Varies.WITH_STATE and bool(moving or self.reads_time([test]))

    @cached_property
    def state_switches(self) -> tuple[Apply, ...]:
        """The operations by which a rate jumps at a level of the state."""
        parts = dict.fromkeys(part for part in self.parts(self.rates) if isinstance(part, Apply))
        jumping = (part for part in parts if part.op in {*COMPARISONS, *ROUNDINGS, "%"})
        return tuple(x for x in jumping if self.can_cross(x) and x not in self.emptiness_tests)

    @cached_property
    def located(self) -> tuple[Apply, ...]:
        """The switches whose crossings a solver finds, by carrying each branch a little past them.

        That leaves out the test of a branch such as `sqrt(I - 100)`, which has no value there.
        Past the limit none is located, since those that slide are solved for together.
        """
        elements = sum(map(self._size, self.state_switches))
        if self.orders or not self.locates or not 0 < elements <= limits.SWITCHES:
            return ()
        choices = (x for x in self.parts(self.rates) if isinstance(x, Apply) and x.op == "if")
        guards = {test for x in choices if self._has_domain(x) for test in self.parts(x.args[:1])}
        return tuple(x for x in self.state_switches if x.op in INEQUALITIES and x not in guards)

    def _size(self, node: Expression) -> int:
        """How many values an expression has, or more."""
        if isinstance(node, Apply) and node.regrouping:
            return math.prod(node.regrouping.after.sizes)
        if isinstance(node, Apply | PythonCall) and getattr(node, "op", "") != "sum":
            sizes = list(map(self._size, node.args))
            return min(sizes) if getattr(node, "op", "") == "@" else max(sizes, default=1)
        return math.prod(self.shape_of[node.name]) if isinstance(node, Name) else 1

    def _has_domain(self, choice: Apply) -> bool:
        for part in self.parts(choice.args[1:]):
            if isinstance(part, Apply) and (is_root(part) or part.op in ("log", "log10")):
                operations = (x for x in self.parts(part.args[:1]) if isinstance(x, Apply))
                if self.can_cross(part) and any(x.op == "neg" for x in operations):
                    return True
        return False

    @property
    def switches_on_state(self) -> bool:
        """Whether a rate jumps at a level of the state that is met by error control alone."""
        return len(self.state_switches) > len(self.located)


def _varies(node: Expression, of: dict[str, Varies]) -> Varies:
    level = Varies.NEVER
    for part in walk(node):
        if isinstance(part, Time):
            level = max(level, Varies.WITH_TIME)
        elif isinstance(part, Name | Element):
            level = max(level, of[part.name])
    return level
