"""The events that bear on an analysis, and what they do to a state."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from episim_jax.analysis.populations import tallies
from episim_jax.expressions.tree import Number, apply
from episim_jax.model.changes import with_parts
from episim_jax.model.dynamics import AnyState, Dynamics
from episim_jax.model.events import Event
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.support.errors import listed


@functools.lru_cache(maxsize=64)
def bearing(structure: Structure) -> tuple[Event, ...]:
    """The events that can change the course of a run, unlike one that only resets a tally."""
    read = structure.needed(
        [*structure.rates, *(x for e in structure.events for x in e.expressions)]
    )
    live = (read | {*structure.compartments}) - {*tallies(structure)}
    return tuple(event for event in structure.events if live & dict(event.assignments).keys())


def pulses(structure: Structure) -> tuple[Event, ...]:
    """Those of them that come at regular times."""
    return tuple(event for event in bearing(structure) if event.every and not event.once)


def pulses_on_cases(structure: Structure) -> tuple[Event, ...]:
    """The pulses that set an infected compartment."""
    return tuple(e for e in pulses(structure) if {*structure.infected} & dict(e.assignments).keys())


def event_names(events: Iterable[Event]) -> str:
    """`the event "a"`, or `the events "a", "b"`."""
    names = [f'"{event.name}"' for event in events]
    return f"the event{'s' * (len(names) > 1)} {listed(names, 6)}"


def between_events(structure: Structure) -> str:
    """The sentence that ends a verdict which leaves events out. Empty if none bears on it."""
    if not (events := bearing(structure)):
        return ""
    names = event_names(events)
    return f" This is the model between events, at its first values: it leaves out {names}."


def with_events(model: Model, events: tuple[Event, ...]) -> Model:
    """The model with these events in place of its own."""
    if events == model.structure.events:
        return model
    return with_parts(model, structure=replace(model.structure, events=events))


def in_the_long_run(model: Model) -> Model:
    """The model with its pulses alone, each as if it had always come and always would.

    All come an instant late, so that none falls on the edge between two periods.
    """
    if not (events := pulses(model.structure)):
        return with_events(model, ())
    instant = Number(float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6)
    delay = apply("*", instant, apply("+", *(event.every for event in events if event.every)))

    def endless(event: Event) -> Event:
        assert event.every
        phases = tuple(apply("%", apply("+", at, delay), event.every) for at in event.at)
        return replace(event, at=phases, until=None)

    return with_events(model, tuple(map(endless, events)))


def fired(dynamics: Dynamics, event: Event, t: ArrayLike, y: AnyState) -> Array:
    """The state after an event, in a model whose compartments hold all that it sets."""
    scope, values = dynamics.scope(t, y), dict(event.assignments)
    names = dynamics.structure.compartments
    return dynamics.join([scope(values[x]) if x in values else scope.values[x] for x in names])
