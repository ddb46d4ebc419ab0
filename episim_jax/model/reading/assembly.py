"""Turns the sections of a model into a checked structure and its numbers."""

import graphlib
import json
import math
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array

from episim_jax.expressions.parser import normal_name
from episim_jax.expressions.tree import (
    Apply,
    Expression,
    Name,
    Number,
    PythonCall,
    names_in,
    walk,
)
from episim_jax.model.axes import COLUMNS, Over, Table
from episim_jax.model.functions import PythonRate, argument_names, result_shape
from episim_jax.model.reading import flow_table, strata_table, values
from episim_jax.model.reading.alignment import Aligned, Alignment
from episim_jax.model.reading.emptiness import emptiness_tests
from episim_jax.model.reading.event_table import read_events
from episim_jax.model.reading.instants import refuse_instants
from episim_jax.model.reading.resolution import Place, Vocabulary
from episim_jax.model.reading.stages import in_stages, stages_of, with_stages
from episim_jax.model.structure import Named, Note, Structure, Varies
from episim_jax.support import limits
from episim_jax.support.errors import ModelError, hint, listed


class Assembly:
    """Reads the sections in the order in which they depend on each other."""

    def __init__(self, sections: Mapping[str, Any]) -> None:
        self.sections = sections = defaultdict(lambda: None, sections)
        self.parameters: dict[str, Array] = OrderedDict()
        self.initial: dict[str, Array] = OrderedDict()
        self.functions: dict[str, PythonRate] = OrderedDict()
        self.notes: dict[str, Note] = {}
        self.tables: dict[str, Table] = {}
        self.rates: list[tuple[Expression, Place]] = []
        self.values_read = 0
        start = sections["start"]
        self.start = None if start is None else values.date_of(start, Place('"start"', ("start",)))
        self.lists = strata_table.lists_of(sections["strata"])
        self.align = Alignment(self.lists, {}, python=self._python)
        self.over = self.align.over
        self.structure = self._structure()

    def _structure(self) -> Structure:
        compartments = values.named_entries(
            self.sections["compartments"], "compartments", "compartment"
        )
        parameters = values.named_entries(self.sections["parameters"], "parameters", "parameter")
        derived = values.named_entries(self.sections["derived"], "derived", "derived name")
        order = self._order_entry(parameters)
        self._declare(compartments, parameters, derived)
        _check_length(self.sections)
        for entry in parameters:
            self._parameter(*entry)
        rules = self._derived(derived)
        infected = self._compartment_list(self.sections["infected"], _top("infected"))
        structure = Structure(
            compartments=self.compartments,
            parameters=tuple((name, value.shape) for name, value in self.parameters.items()),
            tables=tuple(self.tables.items()),
            lists=self.lists,
            derived=rules,
            infected=infected,
            signed=self._compartment_list(self.sections["signed"], _top("signed")),
            start=self.start,
            **self._dynamics(infected),
            **self._descriptions(),
        )
        read = structure.needed(structure.rates)
        refuse_instants(structure, [*(self.rules[n] for n, _ in rules if n in read), *self.rates])
        structure = replace(
            structure,
            initial_rules=self._initial_rules(compartments, rules),
            disease_free=self._constants("disease_free", self.sections["disease_free"], structure),
            orders=self._constants("order", order, structure),
            over=tuple(self.over.items()),
            notes=tuple((name, note) for name, note in self.notes.items() if note != Note()),
        )
        structure = self._by_element(structure)
        return replace(
            structure,
            emptiness_tests=emptiness_tests(structure),
            events=read_events(self.sections["events"], structure, self._read),
        )

    def _by_element(self, structure: Structure) -> Structure:
        """The structure with a compartment for each stage, and flows between whole compartments."""
        written = structure.flows
        stages = stages_of(list(written), self.align)
        if stages and structure.orders:
            raise ModelError(
                'a model with a Caputo order cannot have "stages": its waits are not exponential, '
                "so a chain of them is not Erlang. Write the stages out as compartments.",
                ("order",),
            )
        self.over |= {stage: self.over[name] for name in stages for stage in stages[name]}
        structure = with_stages(structure, stages)
        _check_size(structure.compartments, self.align)
        chained = [step for flow in written for step in in_stages(flow, stages)]
        moves = [flow_table.by_element(flow, self.align, {*structure.infected}) for flow in chained]
        return replace(
            structure,
            over=tuple(self.over.items()),
            flows=tuple(piece for pieces, _ in moves for piece in pieces),
            written_flows=written,
            amounts=tuple((pieces[0].name, amount) for pieces, amount in moves),
        )

    def _read(self, entry: object, place: Place, key: str = "") -> Aligned:
        """An expression and what it is over. With a `key` it is a rate, and may be a callable."""
        node, place = self._bound(entry, place, key)
        aligned = self._aligned(node, place)
        if key:
            self.rates.append((aligned[0], place))
        return aligned

    def _order_entry(self, parameters: list[values.Entry]) -> Mapping[str, object] | None:
        """The order of each compartment. A plain number becomes the parameter `order`."""
        order = self.sections["order"]
        if order is None or isinstance(order, Mapping):
            return order
        if not isinstance(order, str):
            if any(name == "order" for name, _, _ in parameters):
                _top("order").fail(
                    'is a number, yet "order" is a parameter. Write order = "order".'
                )
            entry = {"value": order, "about": "order of the Caputo derivative"}
            parameters.append(("order", entry, _top("order")))
            order = "order"
        return dict.fromkeys(self.sections["compartments"] or (), order)

    def _declare(self, *sections: list[values.Entry]) -> None:
        self.compartments = tuple(name for name, _, _ in sections[0])
        if not self.compartments:
            raise ModelError("the model has no compartments. List them under [compartments].")
        places: dict[str, Place] = {}
        for name, _, place in (entry for section in sections for entry in section):
            if name in places:
                place.fail(f"has the same name as {places[name].words}. Rename one of them.")
            places[name] = place
        self.known_compartments = dict.fromkeys(self.compartments)
        self.align.compartments = self.known_compartments
        self.vocabulary = Vocabulary(places, self.known_compartments, self.lists.names)
        for name, entry, place in sections[0]:
            given = self._over(entry, place, matrix=False)
            self.over[name] = self.lists.names if given is None else given
        _check_size(self.compartments, self.align)

    def _over(self, entry: object, place: Place, matrix: bool) -> Over | None:
        """The lists that an entry says that it is over, if it does."""
        if isinstance(entry, Mapping) and "over" in entry:
            return strata_table.over_of(entry["over"], self.lists, place, matrix)
        return None

    def _annotated(self, name: str, entry: object, place: Place) -> object:
        """The value of an entry that may come with a note."""
        if not isinstance(entry, Mapping):
            return entry
        entry = values.table_of(entry, place, values.NOTE_KEYS)
        self.notes[name] = values.note_of(entry, place, self.start)
        if "value" not in entry:
            place.fail('has no "value".')
        return entry["value"]

    def _parameter(self, name: str, entry: object, place: Place) -> None:
        if isinstance(entry, Mapping) and entry.keys() & values.TABLE_KEYS:
            entry = values.table_of(entry, place, values.NOTE_KEYS + values.TABLE_KEYS)
            self.notes[name] = values.note_of(entry, place, self.start)
            self.tables[name], value = values.time_table(entry, place, self.start)
            if self._over(entry, place, matrix=True):
                place.fail("has times and strata. Multiply a table by a list instead.")
            self.over[name] = ()
        else:
            value = values.array_of(self._annotated(name, entry, place), place, self.start)
            if (over := self._over(entry, place, matrix=True)) is None:
                over = strata_table.inferred(value.shape, self.lists, place)
                if len(strata_table.readings(value.shape, self.lists)) > 1:
                    self.align.ambiguous.add(name)
            self.over[name], value = over, self._filled(value, over, place)
        self.parameters[name] = value

    def _filled(self, value: Array, over: Over, place: Place) -> Array:
        """A value for each stratum of these lists, from that or from one for all."""
        sizes = self.lists.sizes(over)
        strata_table.check_shape(value.shape, [(), sizes], self.lists, place)
        if math.prod(sizes) > limits.VALUES_READ:
            place.fail(f"has more than {limits.VALUES_READ:,} values, which is the limit.")
        return values.spread(value, sizes)

    def _bound(self, entry: object, place: Place, key: str = "") -> tuple[Expression, Place]:
        """An expression with its names bound. With a `key`, it may be a Python callable."""
        node: Expression
        if key and callable(entry):
            self.functions[key] = entry if isinstance(entry, PythonRate) else PythonRate(entry)
            names = argument_names(self.functions[key].function, place)
            node = PythonCall(key, tuple(Name(name) for name in names))
        else:
            node, place = place.parse(entry, self.start)
        return self.vocabulary.bind(node, place), place

    def _python(self, call: PythonCall, given: list[Over], place: Place) -> Over:
        if f"#{call.key}" not in self.over:
            every, shape = self.lists.names, self.lists.shape
            found = result_shape(
                self.functions[call.key], list(map(shape, given)), shape(every), place
            )
            square = (*every, *(name + COLUMNS for name in every))
            self.over[f"#{call.key}"] = ((), every, square)[len(found)]
        return self.over[f"#{call.key}"]

    def _aligned(self, node: Expression, place: Place) -> Aligned:
        node, over = self.align(node, place)
        for part in walk(node):
            if isinstance(part, Name):
                self.values_read += math.prod(self.lists.sizes(self.over[part.name]))
            elif isinstance(part, Apply) and part.regrouping:
                self.values_read += math.prod(part.regrouping.after.sizes)
        if self.values_read > limits.VALUES_READ:
            place.fail(
                f"takes the model past the limit of {limits.VALUES_READ:,} values read at one "
                "instant. Use fewer strata, or name under [derived] what repeats."
            )
        return node, over

    def _for(self, name: str, entry: object, place: Place, key: str = "") -> Expression:
        """An expression of one number, or of one for each stratum of the compartment `name`."""
        return self.align.onto(self._read(entry, place, key), self.over[name], place, f'"{name}"')

    def _derived(self, entries: list[values.Entry]) -> Named:
        bound = self.rules = {
            name: self._bound(entry, place, name) for name, entry, place in entries
        }
        order = _evaluation_order(bound)
        for name in order:
            node, self.over[name] = self._aligned(*bound[name])
            bound[name] = node, bound[name][1]
        return tuple((name, bound[name][0]) for name in order)

    def _compartment(self, entry: object, place: Place) -> str:
        name = normal_name(values.text_of(entry, place))
        if name not in self.known_compartments:
            advice = hint(name, self.compartments)
            place.fail(f'names "{name}", which is not a compartment. {advice}')
        return name

    def _compartment_list(self, entry: object, place: Place) -> tuple[str, ...]:
        if entry is None:
            return ()
        given = entry if isinstance(entry, list | tuple) else [entry]
        names = tuple(self._compartment(item, place) for item in given)
        if len(set(names)) < len(names):
            place.fail("names a compartment twice.")
        return names

    def _dynamics(self, infected: tuple[str, ...]) -> dict[str, Any]:
        flows = flow_table.read_flows(self.sections["flows"], self.align, {*infected}, self._read)
        equations = self._by_compartment("equations", "the equation for")
        new = self._by_compartment("new_infections", "the new infections in")
        if flows and equations:
            raise ModelError("a model takes [flows] or [equations], not both.", ("equations",))
        if not flows and not equations and self.sections["events"]:
            equations = dict.fromkeys(self.compartments, Number(0.0))
        if not flows and not equations:
            raise ModelError("the model has neither [flows] nor [equations], so nothing moves.")
        if flows and new:
            raise ModelError(
                "[new_infections] goes with [equations]. On a flow, write infection = true.",
                ("new_infections",),
            )
        if equations and (missing := [c for c in self.compartments if c not in equations]):
            raise ModelError(
                f'[equations] lacks {listed(missing)}. Write "0" for one that never changes.',
                ("equations",),
            )
        carriers = set(infected)
        for name in sorted(new.keys() - carriers):
            raise ModelError(
                f'[new_infections] names "{name}", which is not listed in "infected".',
                ("new_infections", name),
            )
        return {
            "flows": tuple(flows),
            "equations": tuple((name, equations[name]) for name in self.compartments if equations),
            "new_infections": tuple(new.items()),
        }

    def _by_compartment(self, section: str, noun: str) -> dict[str, Expression]:
        rules = {}
        for given, entry, place in values.named_entries(self.sections[section], section, noun):
            name = self._compartment(given, Place(f"[{section}]", place.key))
            rules[name] = self._for(name, entry, place, f"{section}.{name}")
        return rules

    def _initial_rules(self, compartments: list[values.Entry], derived: Named) -> Named:
        """Initial values that are expressions, with the derived names they need, in order."""
        rules: dict[str, tuple[Expression, Place]] = {}
        for name, entry, place in compartments:
            entry = self._annotated(name, entry, place)
            place = Place(f'the initial value of "{name}"', place.key)
            if isinstance(entry, str) and names_in(place.parse(entry, self.start)[0]):
                rules[name] = self._for(name, entry, place), place
                continue
            self.initial[name] = self._filled(values.array_of(entry, place), self.over[name], place)
        every = rules | {name: (node, Place(f'derived name "{name}"')) for name, node in derived}
        order, needed = _evaluation_order(every), set(rules)
        for name in reversed(order):
            if name in needed:
                needed |= names_in(every[name][0])
        return tuple((name, every[name][0]) for name in order if name in needed)

    def _constants(self, section: str, entry: object, structure: Structure) -> Named:
        """For some compartments each, an expression of the parameters alone."""
        rules = []
        for given, value in values.table_of(entry, _top(section)).items():
            place = Place(f'"{section}"', (section, given))
            node = self._for(name := self._compartment(given, place), value, place)
            if structure.varies(node) is not Varies.NEVER:
                place.fail("may use numbers and parameters, but not compartments or time.")
            rules.append((name, node))
        return tuple(sorted(rules, key=lambda rule: structure.rank[rule[0]]))

    def _descriptions(self) -> dict[str, Any]:
        keys = ("name", "about", "source", "unit", "time_unit")
        given = {key: self.sections[key] for key in keys if self.sections[key] not in (None, "")}
        found: dict[str, Any] = {key: values.text_of(v, _top(key)) for key, v in given.items()}
        if self.start and found.get("time_unit", "day") != "day":
            _top("start").fail('needs time_unit = "day".')
        if self.sections["days"] is not None:
            days = values.floats_of(self.sections["days"], _top("days"), self.start)
            if days.ndim or days <= 0:
                _top("days").fail("must be one positive number.")
            found["days"] = float(days)
        tables = ("scenarios", "fit", "sweep")
        study = {key: values.table_of(self.sections[key], _top(key)) for key in tables}
        study = {key: {k: v for k, v in study[key].items() if v is not None} for key in tables}
        try:
            found["study"] = json.dumps(study, default=_jsonable)
        except (TypeError, ValueError, RecursionError) as error:
            raise ModelError(f"scenarios, fit and sweep must hold plain values: {error}") from None
        return found


def _check_size(compartments: Iterable[str], align: Alignment) -> None:
    size = sum(math.prod(align.lists.sizes(align.over[name])) for name in compartments)
    if size > limits.COMPARTMENTS:
        raise ModelError(
            f"the model has {size:,} compartments over all strata, past the limit of "
            f"{limits.COMPARTMENTS:,}."
        )


def _top(key: str) -> Place:
    return Place(f'"{key}"', (key,))


def _jsonable(value: object) -> object:
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)


def _check_length(sections: Mapping[str, object]) -> None:
    """Refuse too much text before any is parsed. A flow counts once for each of its sources."""

    def length(entry: object, depth: int) -> int:
        if isinstance(entry, Mapping) and depth:
            sources = entry.get("from")
            copies = len(sources) if isinstance(sources, list | tuple) else 1
            kept = (v for key, v in entry.items() if key not in ("from", "about", "unit"))
            return copies * sum(length(inner, depth - 1) for inner in kept)
        if isinstance(entry, list | tuple) and depth:
            return sum(length(inner, depth - 1) for inner in entry if type(inner) is not float)
        return len(entry) if isinstance(entry, str) else 0

    tables = (v for key, v in sections.items() if isinstance(v, Mapping) and key != "fit")
    total = sum(length(entry, 4) for table in tables for entry in table.values())
    if total > limits.EXPRESSION_TOTAL:
        raise ModelError(
            f"the model's expressions have {total:,} characters in all, past the limit of "
            f"{limits.EXPRESSION_TOTAL:,}. Use [strata] or [derived] for what repeats."
        )


def _evaluation_order(rules: Mapping[str, tuple[Expression, Place]]) -> list[str]:
    """The names of `rules`, each after those that it reads."""
    reads = {name: sorted(names_in(node) & rules.keys()) for name, (node, _) in rules.items()}
    done: set[str] = set()
    for name, needs in reads.items():
        if not done.issuperset(needs):
            break
        done.add(name)
    else:
        return list(rules)
    try:
        return list(graphlib.TopologicalSorter(reads).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        place = next(rules[name][1] for name in cycle if rules[name][1].key)
        place.fail(
            f"is part of a cycle: {' needs '.join(cycle[:20])}. Give one a value of its own."
        )
