"""Reads `[flows]`, and turns what was written into flows that act element by element.

A flow between strata, or between compartments over different lists, becomes an outflow and an
inflow of one name.
"""

from collections.abc import Callable
from typing import NamedTuple

from episim_jax.expressions.labels import label_of, name_of, split_label
from episim_jax.expressions.parser import normal_name
from episim_jax.expressions.tree import Element, Expression, Name, apply
from episim_jax.model.axes import Over
from episim_jax.model.flows import Flow
from episim_jax.model.reading import values
from episim_jax.model.reading.alignment import Aligned, Alignment
from episim_jax.model.reading.resolution import Place
from episim_jax.support import limits
from episim_jax.support.errors import ModelError, hint

_KEYS = ("from", "to", "rate", "per_capita", "infection", "stages")

# From an entry, its place and the key of a Python rate to its expression.
Reader = Callable[[object, Place, str], Aligned]


class _End(NamedTuple):
    """A compartment, and the one place at which a flow touches it along some of its lists."""

    name: str
    fixed: dict[str, int]


def read_flows(section: object, align: Alignment, infected: set[str], read: Reader) -> list[Flow]:
    """The flows as written. An end may be a label, and a rate is over just what it reads."""
    table = values.table_of(section, Place("[flows]", ("flows",)))
    if len({normal_name(name) for name in table}) < len(table):
        raise ModelError("two flows have names that look alike. Rename one.", ("flows",))
    return [flow for item in table.items() for flow in _flows(*item, align, infected, read)]


def place_of(name: str) -> Place:
    """Where a flow stands in a model."""
    return Place(f'flow "{name}"', ("flows", name))


def _labels(entry: object, place: Place, align: Alignment) -> list[str]:
    found = []
    for item in [] if entry is None else entry if isinstance(entry, list | tuple) else [entry]:
        name, parts = split_label(values.text_of(item, place))
        if (name := normal_name(name)) not in align.compartments:
            place.fail(
                f'names "{name}", which is not a compartment. {hint(name, align.compartments)}'
            )
        found.append(label_of(name, parts))
    if len(set(found)) < len(found):
        place.fail("names a compartment twice.")
    return found


def _flows(
    name: str, given: object, align: Alignment, infected: set[str], read: Reader
) -> list[Flow]:
    place, name = place_of(name), normal_name(name)
    entry = values.table_of(given, place, _KEYS)
    sources, targets = (_labels(entry.get(key), place.at(key), align) for key in ("from", "to"))
    infection = values.flag_of(entry["infection"], place) if "infection" in entry else None
    if not sources and not targets:
        place.fail('needs "from", "to" or both.')
    if len(targets) > 1:
        place.fail('goes "to" several compartments. Write a flow for each, with its share.')
    target = targets[0] if targets else None
    if infection and infected and name_of(target or "") not in infected:
        place.fail('has infection = true, but does not lead to one of "infected".')
    if ("rate" in entry) == ("per_capita" in entry):
        place.fail('needs one of "rate" (people per unit time) and "per_capita".')
    stages = entry.get("stages", 1)
    if isinstance(stages, bool) or stages not in range(1, limits.STAGES + 1):
        place.at("stages").fail(f'needs "stages" as a whole number from 1 to {limits.STAGES}.')
    if stages > 1 and ("rate" in entry or any(split_label(source)[1] for source in sources)):
        place.fail('has "stages", which needs "per_capita" and a whole compartment as "from".')
    if "rate" in entry:
        if len(sources) > 1:
            place.fail('has one "rate" for several sources. Use "per_capita".')
        rate, _ = read(entry["rate"], place.at("rate"), f"flows.{name}")
        return [Flow(name, sources[0] if sources else None, target, rate, None, infection)]
    if not sources:
        place.fail('has "per_capita" but no "from". An inflow takes "rate".')
    each, _ = read(entry["per_capita"], place.at("per_capita"), f"flows.{name}")
    rates = (align(apply("*", each, _node(source)), place)[0] for source in sources)
    pairs = zip(sources, rates, strict=True)
    return [
        Flow(name, source, target, rate, each, infection, int(stages)) for source, rate in pairs
    ]


def _node(label: str) -> Expression:
    name, parts = split_label(label)
    return Element(name, parts) if parts else Name(name)


def by_element(flow: Flow, align: Alignment, infected: set[str]) -> tuple[list[Flow], Expression]:
    """Flows between whole compartments that do the same, and the number that they move."""
    place = place_of(flow.name)
    source, target = (_end(label, align, place) for label in (flow.source, flow.target))
    if source and target:
        # People who leave one stratum stay in it, along each list that the target does not name.
        kept = {name: at for name, at in source.fixed.items() if name in align.over[target.name]}
        if (target := _End(target.name, kept | target.fixed)) == source:
            place.fail(f'goes from "{flow.source}" to itself.')
    ends = [end for end in (source, target) if end]
    free = [tuple(name for name in align.over[end.name] if name not in end.fixed) for end in ends]
    over = free[0] if {*free[-1]} <= {*free[0]} else align.lists.ordered(free[0] + free[-1])
    picks = {name: at for end in ends[::-1] for name, at in end.fixed.items() if name not in over}
    written = align(flow.per_capita or flow.rate, place)
    key = place.at("per_capita" if flow.per_capita else "rate")
    value = align.picked(written, picks)
    each = align.onto(
        value, over, key, " or ".join(f'"{x}"' for x in (flow.source, flow.target) if x)
    )
    amount, each_over = each, over if value[1] else ()
    if flow.per_capita and source:
        amount = apply(
            "*",
            each,
            align.spread(
                align.picked((Name(source.name), align.over[source.name]), source.fixed), over
            ),
        )

    def at(end: _End, node: Expression, has: Over) -> Expression:
        lists = align.over[end.name]
        if not end.fixed and {*over} <= {*lists}:
            return align.spread((node, has), lists)
        return align.regrouped((align.regrouped((node, has), over), over), lists, None, end.fixed)

    def piece(source: _End | None, target: _End | None, infection: bool | None) -> Flow:
        names = [end and end.name for end in (source, target)]
        if source and flow.per_capita:
            per_capita = at(source, each, each_over)
            return Flow(
                flow.name,
                source.name,
                names[1],
                apply("*", per_capita, Name(source.name)),
                per_capita,
                infection,
            )
        rate = at(source or ends[-1], amount, align(amount, place)[1])
        return Flow(flow.name, names[0], names[1], rate, None, infection)

    if not (source and target) or (source.fixed, align.over[source.name]) == (
        target.fixed,
        align.over[target.name],
    ):
        pieces = [piece(source, target, flow.infection)]
        return pieces, pieces[0].rate
    is_new = target.name in infected and source.name not in infected
    pieces = [
        piece(source, None, False),
        piece(None, target, is_new if flow.infection is None else flow.infection),
    ]
    return pieces, align.regrouped(align(amount, place), over)


def _end(label: str | None, align: Alignment, place: Place) -> _End | None:
    if label is None:
        return None
    node = _node(label)
    return _End(
        name_of(label),
        align.fixed(align.over[node.name], node, place) if isinstance(node, Element) else {},
    )
