"""A model's events as SBML's, which know no list of times, no period and no `once`."""

from typing import NamedTuple

from episim_jax.expressions.tree import Apply, Expression, Name, Number, Time
from episim_jax.formats.sbml.algebra import ONE, ZERO, every, make, minus
from episim_jax.formats.sbml.expansion import Expansion
from episim_jax.model.events import Event

# The share of a period by which rounding may put a last firing past `until`.
_SLACK = Number(1e-9)


class SingleEvent(NamedTuple):
    """One trigger, and the values that it gives to ids."""

    id: str
    trigger: Expression
    at_start: bool
    values: dict[str, Expression]


def single_events(expand: Expansion) -> tuple[dict[str, Expression], list[SingleEvent]]:
    """The first value of each counter that the events need, and the events in firing order."""
    counters: dict[str, Expression] = {}
    singles = []
    for event in expand.structure.events:
        values = _values(event, expand)
        gate: Expression = ONE
        if event.once:
            done = expand.new_id(f"{event.name}_done")
            counters[done], values[done], gate = ZERO, ONE, make("==", Name(done), ZERO)
        if event.when is not None:
            trigger = every([gate, *expand(event.when)])
            singles.append(SingleEvent(expand.new_id(event.name), trigger, event.at_start, values))
        for (first,) in map(expand, event.at):
            id_, tick = expand.new_id(event.name), {}
            tests = [make(">=", first, ZERO), make(">=", Time(), first)]
            if event.every is not None:
                count, (period,) = expand.new_id(f"{id_}_count"), expand(event.every)
                counters[count] = _missed(first, period)
                tick[count] = make("+", Name(count), ONE)
                due = make("+", first, make("*", Name(count), period))
                tests = [make(">=", Time(), due)]
                for until in expand(event.until) if event.until else ():
                    tests.append(make("<=", due, make("+", until, make("*", _SLACK, period))))
            singles.append(SingleEvent(id_, every([gate, *tests]), True, values | tick))
    return counters, singles


def _missed(first: Expression, period: Expression) -> Expression:
    """How many firings lie before time 0."""
    if isinstance(first, Number) and first.value >= 0:
        return ZERO
    return make("max", make("ceil", make("/", minus(ZERO, first), period)), ZERO)


def _values(event: Event, expand: Expansion) -> dict[str, Expression]:
    """The new value of each id, without the strata that the event leaves alone."""
    values = {}
    for name, node in event.assignments:
        for id_, value in zip(expand.ids[name], expand(node, name), strict=True):
            if (value := _chosen(value)) != Name(id_):
                values[id_] = value
    return values


def _chosen(node: Expression) -> Expression:
    while isinstance(node, Apply) and node.op == "if" and isinstance(node.args[0], Number):
        node = make("if", *node.args)
    return node
