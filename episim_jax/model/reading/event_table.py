"""Reads and checks a model's `[events]` table, and writes it again."""

import datetime
from collections.abc import Callable

import numpy as np

from episim_jax.expressions.labels import label_of, split_label
from episim_jax.expressions.parser import normal_name
from episim_jax.expressions.tree import COMPARISONS, Apply, Element, Expression, Name, Number, apply
from episim_jax.model.events import Event
from episim_jax.model.reading import values
from episim_jax.model.reading.alignment import Aligned, Alignment
from episim_jax.model.reading.resolution import Place
from episim_jax.model.structure import Named, Structure, Varies
from episim_jax.support import limits
from episim_jax.support.errors import ModelError, hint

_KEYS = ("at", "every", "until", "when", "once", "at_start", "set")
_TESTS = {*COMPARISONS, "and", "or", "not"}

# From an entry to its bound expression and what that is over.
Reader = Callable[[object, Place], Aligned]


def read_events(section: object, structure: Structure, read: Reader) -> tuple[Event, ...]:
    """The events of a model whose other sections are in `structure`."""
    entries = values.named_entries(section, "events", "event")
    if entries and structure.orders:
        raise ModelError(
            "a model with a Caputo order cannot have [events]: its derivative remembers the whole "
            "past, so a jump in the state has no one meaning. Switch a rate on time instead.",
            ("events",),
        )
    events = tuple(_event(*entry, structure, read) for entry in entries)
    if sum(len(event.at) or 1 for event in events) > limits.EVENTS:
        raise ModelError(
            f"[events] has more than {limits.EVENTS:,} events and listed times, its limit. "
            'Repeat an event with "every".',
            ("events",),
        )
    changed = {name for event in events for name, _ in event.assignments}
    for event, (_, _, place) in zip(events, entries, strict=True):
        for name in sorted(structure.needed(event.timing) & changed):
            place.fail(f'takes a time from "{name}", which an event sets. Use when = "t > {name}".')
    return events


def _event(name: str, entry: object, place: Place, structure: Structure, read: Reader) -> Event:
    table = values.table_of(entry, place, _KEYS)

    def at(key: str) -> Place:
        return Place(f'"{key}" of {place.words}', (*place.key, key))

    def time(key: str, entry: object) -> Expression:
        is_date = isinstance(entry, datetime.date)
        node, over = read(str(entry) if is_date else entry, at(key))
        if over or structure.varies(node) is not Varies.NEVER:
            at(key).fail('must be one number, date or expression of parameters. Or use "when".')
        return node

    if ("at" in table) == ("when" in table):
        place.fail('needs one of "at" (a time) and "when" (a condition).')
    for key, needed in (("every", "at"), ("until", "every"), ("at_start", "when")):
        if key in table and needed not in table:
            place.fail(f'has "{key}", which goes with "{needed}".')
    times = table.get("at", [])
    times = np.asarray(times).tolist() if hasattr(times, "__array__") else times
    times = times if isinstance(times, list | tuple | range) else [times]
    if "at" in table and not 0 < len(times) <= limits.EVENTS:
        at("at").fail(f"must list 1 to {limits.EVENTS:,} times.")
    every, until = (time(key, table[key]) if key in table else None for key in ("every", "until"))
    if isinstance(every, Number) and every.value <= 0:
        at("every").fail("must be positive.")
    changes = values.table_of(table.get("set"), at("set"))
    return Event(
        name,
        *_assignments(changes, at("set"), structure, read),
        tuple(time("at", entry) for entry in times),
        every,
        until,
        _condition(table["when"], at("when"), structure, read) if "when" in table else None,
        *(values.flag_of(table.get(key, False), at(key)) for key in ("once", "at_start")),
    )


def _condition(entry: object, place: Place, structure: Structure, read: Reader) -> Expression:
    node, over = read(values.text_of(entry, place), place)
    if over:
        place.fail('has a value for each stratum. Test one, or a total, as in "sum(I) > 100".')
    tests = [part for part in structure.parts([node]) if isinstance(part, Apply)]
    if not any(test.op in _TESTS for test in tests):
        place.fail('must be a condition, such as "I > 100".')
    for test in (test for test in tests if test.op in ("==", "!=")):
        if any(_is_continuous(structure, side) for side in test.args):
            place.fail(f'uses "{test.op}" on a value that passes in an instant. Use "<" or ">".')
    return node


def _is_continuous(structure: Structure, node: Expression) -> bool:
    parts = structure.parts([node])
    is_stepped = any(isinstance(x, Apply) and x.op in {*_TESTS, "floor", "ceil"} for x in parts)
    return not is_stepped and structure.varies(node) is not Varies.NEVER


def _assignments(
    changes: dict[str, object], place: Place, structure: Structure, read: Reader
) -> tuple[Named, Named]:
    """What an event sets, as written and as new values of whole names."""
    align, written, whole = Alignment.of(structure), [], dict[str, Expression]()
    known = (*dict(structure.parameters), *structure.unstaged(structure.compartments))
    taken: dict[str, list[dict[str, int]]] = {}
    for label, entry in changes.items():
        (name, parts), inner = split_label(label), place.at(label)
        if (name := normal_name(name.strip())) in structure.table_of:
            inner.fail(f'sets "{name}", which is a table over time. Set a factor of it instead.')
        if name not in known:
            inner.fail(f'sets "{name}", which is no compartment or parameter. {hint(name, known)}')
        over = structure.over_of[name]
        fixed = align.fixed(over, Element(name, parts), inner) if parts else {}
        if any(
            all(fixed.get(k, at) == at for k, at in other.items()) for other in taken.get(name, ())
        ):
            inner.fail(f'sets "{label}" twice.')
        taken.setdefault(name, []).append(fixed)
        given = read(entry, inner)
        free = tuple(k for k in over if k not in fixed)
        value = align.onto(align.picked(given, fixed), free, inner, f'"{label}"')
        if fixed:
            is_set = align.regrouped((Number(1.0), ()), over, None, fixed)
            value = align.regrouped(align(value, inner), over, None, fixed)
            value = apply("if", is_set, value, whole.get(name, Name(name)))
        written.append((label_of(name, parts), given[0]))
        whole[name] = value
    return tuple(written), tuple(x for item in whole.items() for x in _by_stage(*item, structure))


def _by_stage(name: str, value: Expression, structure: Structure) -> Named:
    """People who are added start in the first stage. Those taken away leave each stage alike."""
    if name not in structure.stages_of:
        return ((name, value),)
    first, *later = map(Name, structure.stages_of[name])
    shrinks, share = apply("<", value, Name(name)), apply("/", value, Name(name))
    grown = apply("+", first, value, apply("neg", Name(name)))
    pairs: tuple[tuple[Name, Expression], ...] = (
        (first, grown),
        *((stage, stage) for stage in later),
    )
    return tuple((x.name, apply("if", shrinks, apply("*", x, share), new)) for x, new in pairs)


def event_entry(event: Event, entry: Callable[[Expression], object]) -> dict[str, object]:
    """The line of `[events]` that gives this event. `entry` writes an expression."""
    times = [entry(node) for node in event.at]
    nodes = {"every": event.every, "until": event.until, "when": event.when}
    flags = {"once": event.once, "at_start": event.at_start}
    return {
        **({"at": times[0] if len(times) == 1 else times} if times else {}),
        **{key: entry(node) for key, node in nodes.items() if node is not None},
        **{key: True for key, flag in flags.items() if flag},
        "set": {label: entry(value) for label, value in event.written},
    }
