"""Reads outputs: expressions of a run, which may count flows and summarise over time."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from episim_jax.expressions.labels import label_of
from episim_jax.expressions.tree import (
    PICK,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    Time,
    apply,
    map_children,
    names_in,
)
from episim_jax.model.axes import Over, is_square
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.resolution import Place
from episim_jax.model.running.extension import running_structure, with_compartments
from episim_jax.model.structure import Structure, Varies
from episim_jax.outputs.plan import LONG_RUN, Increment, Outputs, Quantity, is_rough
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.support.errors import hint


@functools.lru_cache(maxsize=256)
def read_outputs(structure: Structure, texts: tuple[str, ...]) -> Outputs:
    """Parse and check outputs against a model's structure."""
    reader = _Reader(running_structure(structure))
    series: dict[str, Expression] = {}
    scalars: dict[str, Expression] = {}
    over: dict[str, Over] = {}
    for text in texts:
        node, place = Place(f'output "{text}"').parse(text, structure.start)
        for label, part in reader.read(node, text, place).items():
            summarised = bool(names_in(part) & {q.name for q in reader.quantities.values()})
            if summarised and reader.moves(part):
                place.fail("mixes a summary with values that change over time.")
            (scalars if summarised else series)[label] = part
        over[text] = reader.wanted
    return Outputs(
        reader.counting_structure(),
        tuple(series.items()),
        tuple(scalars.items()),
        tuple(reader.increments.values()),
        tuple(reader.quantities.values()),
        tuple(over.items()),
    )


class _Reader:
    """Replaces each call of an output function by a name, and collects what the names need."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.align = Alignment.of(structure)
        self.over = self.align.over
        self.counters: dict[tuple[Expression, str | None], str] = {}
        self.increments: dict[tuple[str, float | None], Increment] = {}
        self.quantities: dict[tuple[str, Expression, Expression], Quantity] = {}
        self.timed_events: set[str] = set()
        # The stratum that an output is being read for, and the lists that it turned out to be over.
        self.stratum: dict[str, int] = {}
        self.wanted: Over = ()

    def read(self, node: Expression, text: str, place: Place) -> dict[str, Expression]:
        """The output by its label: as one expression, or as one for each stratum."""
        self.stratum, self.wanted, before = {}, (), dict(self.quantities)
        whole, lists = self.one_number(self.lift(node, place), place), self.structure.lists
        if not (over := self.wanted):
            return {text: whole}
        self.quantities, parts = before, {}
        for at in itertools.product(*map(range, lists.sizes(over))):
            self.stratum = dict(zip(over, at, strict=True))
            part = self.one_number(self.lift(node, place), place)
            label = label_of(
                text, (lists.by_name[name].labels[k] for name, k in self.stratum.items())
            )
            # The elements of `I[young]` are `I[young,north]` and so on.
            parts[
                label_of(part.name, part.labels)
                if isinstance(part, Element) and isinstance(node, Element)
                else label
            ] = part
        return parts

    def one_number(self, node: Expression, place: Place) -> Expression:
        (aligned, over), lists = self.align.read(node, place), self.structure.lists
        if any(name not in lists.names for name in over):
            place.fail("comes to a matrix.")
        if not over:
            return aligned
        if {*over} - {*self.wanted}:
            self.wanted = lists.ordered(over + self.wanted) if self.wanted else over
        picks = {name: self.stratum.get(name, 0) for name in over}
        if (
            isinstance(node, Element)
            and isinstance(aligned, Apply)
            and len(lists.names) > 1
            and not is_square(self.over[node.name])
        ):
            picks = self.align.fixed(self.over[node.name], node, place) | picks
            aligned = Name(node.name)
        if isinstance(aligned, Name) and picks.keys() == {*self.over[aligned.name]}:
            labels = tuple(lists.by_name[x].labels[picks[x]] for x in self.over[aligned.name])
            return self.align(Element(aligned.name, labels), place)[0]
        position = np.ravel_multi_index([picks[name] for name in over], lists.sizes(over))
        return apply(PICK, aligned, Number(int(position)))

    def moves(self, node: Expression) -> bool:
        """Whether an expression changes over time, the quantities in it aside."""
        fixed = {quantity.name for quantity in self.quantities.values()}

        def blank(part: Expression) -> Expression:
            if isinstance(part, Name) and part.name in fixed:
                return Number(0.0)
            return map_children(part, blank)

        node = blank(node)
        counted = any(name.startswith("#") for name in names_in(node))
        return counted or self.structure.varies(node) is not Varies.NEVER

    def lift(self, node: Expression, place: Place) -> Expression:
        if isinstance(node, Name) and node.name in ("r0", "R0") and node.name not in self.over:
            return self.quantity("r0", Number(0.0), Number(0.0))
        if isinstance(node, Apply) and node.op in _FUNCTIONS:
            return _FUNCTIONS[node.op](self, node, place)
        if isinstance(node, Apply) and node.op.isidentifier() and node.op not in self.over:
            advice = hint(node.op, _FUNCTIONS)
            if len(node.op) > 3 and advice.startswith("Did"):
                place.fail(f'calls "{node.op}", which is not a function. {advice}', node)
        return map_children(node, lambda child: self.lift(child, place))

    def summary(self, node: Apply, place: Place) -> Name:
        summary = SUMMARIES.get(node.op)
        arguments = ("x", "level") if summary and summary.has_level else ("x",)
        if len(node.args) != len(arguments):
            place.fail(f"must have the form {node.op}({', '.join(arguments)}).", node)
        of, *level = (self.one_number(self.lift(arg, place), place) for arg in node.args)
        inner = {name for part in (of, *level) for name in names_in(part)}
        if inner & {quantity.name for quantity in self.quantities.values()}:
            place.fail("has a summary inside another.", node)
        if level and self.moves(level[0]):
            place.fail("needs a level that does not change over time.", node)
        if node.op in LONG_RUN and any(name.startswith("#") for name in inner):
            place.fail("counts a flow at an equilibrium. Use the flow's rate.", node)
        if summary and not any(name.startswith("#increment") for name in inner):
            # As a compartment, an integral comes under the solver's error control. So does a
            # rough expression, whose jumps and corners the solver would otherwise not look for.
            if summary.of_integral:
                return self.quantity(summary.of_integral, self.integral(of), Number(0.0))
            if summary.follower and is_rough(self.structure, of):
                self.integral(of)
        return self.quantity(node.op, of, level[0] if level else Number(0.0))

    def event(self, node: Apply, place: Place) -> Name:
        names, name = (
            [event.name for event in self.structure.events],
            getattr(node.args[0], "name", ""),
        )
        if len(node.args) != 1 or name not in names:
            place.fail(f"must name an event, as in {node.op}(name). {hint(name, names)}", node)
        self.timed_events.add(name)
        count, time = Name(f"#count {name}"), Name(f"#time {name}")
        of = count if node.op == "event_count" else apply("if", count, time, Number(-math.inf))
        return self.quantity(node.op, of, Number(0.0))

    def integral(self, of: Expression) -> Expression:
        name = self.counters.setdefault((of, None), f"#counter{len(self.counters)}")
        self.over[name] = ()
        return Name(name)

    def quantity(self, kind: str, of: Expression, level: Expression) -> Name:
        fresh = Quantity(f"#quantity{len(self.quantities)}", kind, of, level)
        name = self.quantities.setdefault((kind, of, level), fresh).name
        self.over[name] = ()
        return Name(name)

    def count(self, node: Apply, place: Place) -> Expression:
        window, spans = None, node.args[1:]
        if node.op == "incidence" and len(spans) == 1 and isinstance(spans[0], Number):
            window, spans = spans[0].value, ()
        if spans or window == 0:
            place.fail("must be cumulative(flow), incidence(flow) or incidence(flow, days).", node)
        rate, over = self.align.read(self.flow_rates(node.args[0], place), place)
        if any(name not in self.structure.lists.names for name in over):
            place.fail("counts a matrix.")
        # A flow at one rate moves that many in each of its strata.
        for flow in self.structure.flows if not over and isinstance(node.args[0], Name) else ():
            if Name(flow.name) == node.args[0] and flow.rate == rate:
                over = self.over[flow.ends[0][0]]
        rate = self.align.regrouped(self.align(rate, place), over)
        key = rate, self.order_source(node.args[0])
        counter = self.counters.setdefault(key, f"#counter{len(self.counters)}")
        name = counter
        if node.op == "incidence":
            fresh = Increment(f"#increment{len(self.increments)}", counter, window)
            name = self.increments.setdefault((counter, window), fresh).name
        self.over[counter] = self.over[name] = over
        return Name(name, span=node.span)

    def flow_rates(self, node: Expression, place: Place) -> Expression:
        """`node` with the name of each flow replaced by that flow's rate."""
        if not isinstance(node, Name | Element):
            return map_children(node, lambda child: self.flow_rates(child, place))
        structure = self.structure
        rates = tuple(amount for name, amount in structure.amounts if name == node.name)
        if not rates and node.name == "infection" and node.name not in self.over:
            rates = tuple(flow.rate for flow in structure.flows if structure.is_infection(flow))
            rates += tuple(rate for _, rate in structure.new_infections)
        if not rates:
            if node.name not in self.over and node.name not in ("t", "pi"):
                names = dict.fromkeys(flow.name for flow in structure.written_flows) or self.over
                place.fail(
                    f'counts "{node.name}", which is no flow. {hint(node.name, names)}', node
                )
            return node
        rate = rates[0] if len(rates) == 1 else Apply("+", rates)
        if isinstance(node, Element):
            value = self.align(rate, place)
            return self.align.picked(
                value, self.align.fixed(value[1] or structure.lists.names, node, place)
            )[0]
        return rate

    def order_source(self, node: Expression) -> str | None:
        """The compartment whose Caputo order a counter takes, so that the books balance."""
        orders = dict(self.structure.orders)
        if not orders:
            return None
        named = [flow for flow in self.structure.flows if flow.name in names_in(node)]
        if named:
            return named[0].source or named[0].target
        compartments, read = self.structure.compartments, self.structure.needed([node])
        return next((name for name in compartments if name in read), compartments[0])

    def counting_structure(self) -> Structure:
        """The structure with a compartment for each counter, and two for each event asked about."""
        structure, orders, events = self.structure, dict(self.structure.orders), []
        rates = {name: rate for (rate, _), name in self.counters.items()}
        added = {name: self.over[name] for name in rates}
        for event in structure.events:
            if event.name in self.timed_events:
                count, time = f"#count {event.name}", f"#time {event.name}"
                added |= {count: (), time: ()}
                more = (
                    (count, apply("+", Name(count), Number(1.0))),
                    (time, apply("if", Name(count), Name(time), Time())),
                )
                event = replace(event, assignments=event.assignments + more)
            events.append(event)
        if not added:
            return structure
        orders |= {
            name: orders[like] for (_, like), name in self.counters.items() if like in orders
        }
        structure = with_compartments(structure, added, rates)
        return replace(structure, orders=tuple(orders.items()), events=tuple(events))


# Each function that an output may call, and the method that reads a call of it.
_FUNCTIONS: dict[str, Callable[[_Reader, Apply, Place], Expression]] = {
    **dict.fromkeys((*SUMMARIES, *LONG_RUN), _Reader.summary),
    **dict.fromkeys(("event_time", "event_count"), _Reader.event),
    **dict.fromkeys(("cumulative", "incidence"), _Reader.count),
}
