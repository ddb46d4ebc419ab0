"""What events can do to the sign of a compartment, and to the total of a population."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from episim_jax.analysis.events import fired
from episim_jax.analysis.invariance.ranges import degrees, range_scope
from episim_jax.expressions.intervals import NUMPY
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.events import Event
from episim_jax.model.model import Model
from episim_jax.model.running.extension import extended, running_structure, with_settings

Samples = Iterable[tuple[float, np.ndarray]]
_NOISE = 1e-12


class Firing(NamedTuple):
    """A state at time `t`, the model as earlier events left it, and the state after each event."""

    t: float
    state: np.ndarray
    dynamics: Dynamics
    after: dict[Event, np.ndarray]


def firings(model: Model, samples: Samples) -> Iterator[Firing]:
    """Each event at each sample. Between samples one of them, at random, sets its parameters."""
    count, events, now = len(model.structure.labels), model.structure.events, Dynamics(model, np)
    running = Dynamics(extended(model, running_structure(model.structure)), np)
    settings, random = running.initial_state()[count:], np.random.default_rng(0)
    for t, state in samples:
        with np.errstate(all="ignore"):
            whole = np.concatenate([state, settings])
            after = {event: fired(running, event, t, whole) for event in events}
        yield Firing(t, state, now, {event: np.asarray(y[:count]) for event, y in after.items()})
        if len(settings):
            settings = after[events[random.integers(len(events))]][count:]
            now = Dynamics(with_settings(model, settings), np)


@np.errstate(all="ignore")
def may_be_set_negative(model: Model) -> list[int]:
    """The coordinates to which, for all that intervals tell, an event may give a negative value."""
    structure = model.structure
    values = [x for e in structure.events for x in e.assignments if x[0] in structure.rank]
    scope, found = range_scope(model), set[int]()
    for name, node in (entry for entry in values if entry[0] not in structure.signed):
        low = np.broadcast_to(NUMPY.interval(scope(node)).low, structure.shape_of[name]).ravel()
        found |= {k for k, x in zip(structure.span_of[name], low, strict=True) if not x >= 0}
    return sorted(found)


def raising(model: Model, group: tuple[str, ...], samples: Samples) -> tuple[list[Event], bool]:
    """The events that can raise the total of a population, and whether others surely cannot."""
    structure, running = model.structure, running_structure(model.structure)
    values = [value for e in structure.events for name, value in e.assignments if name in group]
    if not values:
        return [], True
    read, size = structure.needed(values), len(structure.labels)
    is_linear = max(map(degrees(running), values)) <= 1 and not read & {*running.signed}
    if is_linear:
        samples = ((0.0, 2.0**60 * np.eye(1, size, k - 1)[0]) for k in range(size + 1))
    members, found = structure.indices(group), dict[Event, None]()
    for _, state, _, after in firings(model, samples):
        most = state[members].sum() * (1 + _NOISE)
        found |= {event: None for event, y in after.items() if not y[members].sum() <= most}
    return list(found), is_linear
