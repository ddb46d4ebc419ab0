"""Outputs: expressions of a run, which may count flows and summarise over time."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from episim_jax.expressions.labels import label_of
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import (
    COMPARISONS,
    KINKS,
    PICK,
    ROUNDINGS,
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
from episim_jax.model.events import Assignment
from episim_jax.model.extension import extended, running_structure, with_compartments
from episim_jax.model.model import Model
from episim_jax.model.resolution import Place, Vocabulary, shape_of
from episim_jax.model.structure import Named, Shape, Structure, Varies
from episim_jax.outputs.summaries import SUMMARIES, Follower
from episim_jax.support.errors import hint

LONG_RUN = ("endemic", "disease_free")


@dataclass(frozen=True)
class Quantity:
    """One number taken from a run or from the model: `kind(of)`, or `r0`."""

    name: str
    kind: str
    of: Expression
    level: Expression


@dataclass(frozen=True)
class Increment:
    """What a counter gained over the `window` before an output time, or since the last one."""

    name: str
    counter: str
    window: float | None


@dataclass(frozen=True)
class Record:
    """What a solver keeps of a run, beside its last state.

    It saves the compartments `kept` at every time, and gathers the summaries `followed`. It logs
    the first `event_times` firings of each event.
    """

    kept: tuple[str, ...]
    followed: tuple[Quantity, ...] = ()
    event_times: int = 0

    def followers(self, structure: Structure, constants: Scope) -> list[Follower]:
        """One for each summary that is followed, at the level that these constants give it."""
        return [
            kind(q.of, constants(q.level), is_rough(structure, q.of))
            for q in self.followed
            if (kind := SUMMARIES[q.kind].follower)
        ]


@dataclass(frozen=True)
class Outputs:
    """Outputs taken apart. Names that start with `#` stand for the parts, and are no user's.

    `structure` is the model's, with a compartment added for each counted flow. `series` are
    functions of time and may read `increments`; `scalars` read `quantities` and parameters.
    Each is one number: an output with a value per stratum appears once for each, as `I[young]`.
    """

    structure: Structure
    series: Named
    scalars: Named
    increments: tuple[Increment, ...]
    quantities: tuple[Quantity, ...]

    def counting(self, model: Model) -> Model:
        """`model` with the counters that these outputs need, and the parameters that events set."""
        return extended(model, self.structure)

    def reads_increments(self, node: Expression) -> bool:
        """Whether an expression exists only at the output times."""
        return any(increment.name in names_in(node) for increment in self.increments)

    @property
    def needs_run(self) -> bool:
        """Whether some output comes from a run, and not from the model alone."""
        return bool(self.series) or any(q.kind in SUMMARIES for q in self.quantities)

    @functools.cached_property
    def summaries_of_counts(self) -> tuple[Quantity, ...]:
        """The summaries that are taken over the output times."""
        return tuple(q for q in self.quantities if self.reads_increments(q.of))

    @functools.cached_property
    def record(self) -> Record:
        """What these outputs need of a run of the counting model."""
        counts = self.summaries_of_counts
        needed = self.structure.needed([*dict(self.series).values(), *(q.of for q in counts)])
        needed |= {increment.counter for increment in self.increments}
        continuous = (q for q in self.quantities if q.kind in SUMMARIES and q not in counts)
        return Record(
            tuple(name for name in self.structure.compartments if name in needed),
            tuple(quantity for quantity in continuous if SUMMARIES[quantity.kind].follower),
        )


def is_rough(structure: Structure, node: Expression) -> bool:
    """Whether an expression may jump or bend."""
    ops = {part.op for part in structure.parts([node]) if isinstance(part, Apply)}
    return bool(ops & {*COMPARISONS, *ROUNDINGS, *KINKS, "%"})


@functools.lru_cache(maxsize=256)
def read_outputs(structure: Structure, texts: tuple[str, ...]) -> Outputs:
    """Parse and check outputs against a model's structure."""
    reader = _Reader(running_structure(structure))
    series: dict[str, Expression] = {}
    scalars: dict[str, Expression] = {}
    for text in texts:
        node, place = Place(f'output "{text}"').parse(text, structure.start)
        for strata, part in reader.read(node, place):
            summarised = bool(names_in(part) & {q.name for q in reader.quantities.values()})
            if summarised and reader.moves(part):
                place.fail("mixes a summary with values that change over time.")
            (scalars if summarised else series)[label_of(text, strata)] = part
    return Outputs(
        reader.counting_structure(),
        tuple(series.items()),
        tuple(scalars.items()),
        tuple(reader.increments.values()),
        tuple(reader.quantities.values()),
    )


class _Reader:
    """Replaces each call of an output function by a name, and collects what the names need."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.shapes: dict[str, Shape] = dict(structure.shape_of)
        self.vocabulary = Vocabulary(self.shapes, structure.compartments, structure.strata)
        self.counters: dict[tuple[Expression, str | None], str] = {}
        self.increments: dict[tuple[str, float | None], Increment] = {}
        self.quantities: dict[tuple[str, Expression, Expression], Quantity] = {}
        self.timed_events: set[str] = set()
        self.stratum: int | None = None
        self.wants_strata = False

    def read(self, node: Expression, place: Place) -> Sequence[tuple[tuple[str, ...], Expression]]:
        """The output as one expression, or one for each stratum with that stratum's label."""
        self.stratum, self.wants_strata, before = None, False, dict(self.quantities)
        whole = self.one_number(self.lift(node, place), place)
        if not self.wants_strata:
            return [((), whole)]
        self.quantities, parts = before, []
        for self.stratum, label in enumerate(self.structure.strata):  # noqa: B020
            parts.append(((label,), self.one_number(self.lift(node, place), place)))
        return parts

    def one_number(self, node: Expression, place: Place) -> Expression:
        node = self.vocabulary.bind(node, place)
        shape = shape_of(node, self.shapes, place)
        if len(shape) > 1:
            place.fail("comes to a matrix.")
        if not shape:
            return node
        self.wants_strata = True
        position = self.stratum or 0
        if isinstance(node, Name):
            return Element(node.name, (self.structure.strata[position],), (position,))
        return apply(PICK, node, Number(position))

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
        if isinstance(node, Name) and node.name in ("r0", "R0") and node.name not in self.shapes:
            return self.quantity("r0", Number(0.0), Number(0.0))
        if isinstance(node, Apply) and node.op in _FUNCTIONS:
            return _FUNCTIONS[node.op](self, node, place)
        if isinstance(node, Apply) and node.op.isidentifier() and node.op not in self.shapes:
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
        self.shapes[name] = self.structure.compartment_shape
        return Element(name, self.structure.strata[:1], (0,)) if self.shapes[name] else Name(name)

    def quantity(self, kind: str, of: Expression, level: Expression) -> Name:
        fresh = Quantity(f"#quantity{len(self.quantities)}", kind, of, level)
        name = self.quantities.setdefault((kind, of, level), fresh).name
        self.shapes[name] = ()
        return Name(name)

    def count(self, node: Apply, place: Place) -> Expression:
        window, spans = None, node.args[1:]
        if node.op == "incidence" and len(spans) == 1 and isinstance(spans[0], Number):
            window, spans = spans[0].value, ()
        if spans or window == 0:
            place.fail("must be cumulative(flow), incidence(flow) or incidence(flow, days).", node)
        rate = self.vocabulary.bind(self.flow_rates(node.args[0], place), place)
        if len(shape := shape_of(rate, self.shapes, place)) > 1:
            place.fail("counts a matrix.")
        key = rate, self.order_source(node.args[0])
        counter = self.counters.setdefault(key, f"#counter{len(self.counters)}")
        name = counter
        if node.op == "incidence":
            fresh = Increment(f"#increment{len(self.increments)}", counter, window)
            name = self.increments.setdefault((counter, window), fresh).name
        self.shapes[counter] = self.shapes[name] = width = self.structure.compartment_shape
        is_flow = any(flow.name in names_in(node.args[0]) for flow in self.structure.flows)
        if width and not shape and not (is_flow and isinstance(node.args[0], Name)):
            return Element(name, self.structure.strata[:1], span=node.span)
        return Name(name, span=node.span)

    def flow_rates(self, node: Expression, place: Place) -> Expression:
        """`node` with the name of each flow replaced by that flow's rate."""
        if not isinstance(node, Name | Element):
            return map_children(node, lambda child: self.flow_rates(child, place))
        structure = self.structure
        rates = tuple(flow.rate for flow in structure.flows if flow.name == node.name)
        if not rates and node.name == "infection" and node.name not in self.shapes:
            rates = tuple(flow.rate for flow in structure.flows if structure.is_infection(flow))
            rates += tuple(rate for _, rate in structure.new_infections)
        if not rates:
            if node.name not in self.shapes and node.name not in ("t", "pi"):
                names = dict.fromkeys(flow.name for flow in structure.flows) or self.shapes
                place.fail(
                    f'counts "{node.name}", which is no flow. {hint(node.name, names)}', node
                )
            return node
        rate = rates[0] if len(rates) == 1 else Apply("+", rates)
        if isinstance(node, Element):
            picked = self.vocabulary.bind(replace(node, name=structure.compartments[0]), place)
            if isinstance(picked, Element) and shape_of(rate, self.shapes, place):
                return apply(PICK, rate, Number(picked.positions[0]))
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
        shapes = {name: self.shapes[name] for name in rates}
        for event in structure.events:
            if event.name in self.timed_events:
                count, time = f"#count {event.name}", f"#time {event.name}"
                shapes |= {count: (), time: ()}
                more = (
                    Assignment(count, count, apply("+", Name(count), Number(1.0))),
                    Assignment(time, time, apply("if", Name(count), Name(time), Time())),
                )
                event = replace(event, assignments=event.assignments + more)
            events.append(event)
        if not shapes:
            return structure
        orders |= {
            name: orders[like] for (_, like), name in self.counters.items() if like in orders
        }
        structure = with_compartments(structure, shapes, rates)
        return replace(structure, orders=tuple(orders.items()), events=tuple(events))


# Each function that an output may call, and the method that reads a call of it.
_FUNCTIONS: dict[str, Callable[[_Reader, Apply, Place], Expression]] = {
    **dict.fromkeys((*SUMMARIES, *LONG_RUN), _Reader.summary),
    **dict.fromkeys(("event_time", "event_count"), _Reader.event),
    **dict.fromkeys(("cumulative", "incidence"), _Reader.count),
}
