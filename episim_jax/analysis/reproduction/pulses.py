"""The pulses of one period: when they come, and what they do to a few cases."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.events import event_names, fired, pulses
from episim_jax.expressions.tree import Apply, Element
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.events import Event
from episim_jax.model.model import Model
from episim_jax.model.running.extension import extended, running_structure
from episim_jax.model.structure import Structure
from episim_jax.support.errors import ModelError


def check_pulses(structure: Structure) -> None:
    """Refuse the repeated events that the periodic R0 cannot take into account."""
    infected = {*structure.infected}
    held, healthy = dict(structure.disease_free).keys() - infected, structure.rank.keys() - infected
    for event in pulses(structure):
        for name, value in event.assignments:
            if name in held:
                raise ModelError(
                    f'the event "{event.name}" sets "{name}", which [disease_free] holds fixed, '
                    "so the periodic R0 cannot follow it. Take it out of [disease_free]."
                )
            if name in infected and (read := sorted(structure.needed([value]) & healthy)):
                raise ModelError(
                    f'the event "{event.name}" sets the infected "{name}" from "{read[0]}". The '
                    "periodic R0 takes events that move or remove cases, not those that infect. "
                    "Write those infections as a flow with a short spell of high transmission."
                )


def mixes_strata(structure: Structure, group: tuple[str, ...]) -> bool:
    """Whether a pulse may move the people of these compartments between strata."""
    values = (x for event in pulses(structure) for name, x in event.assignments if name in group)
    return any(
        isinstance(x, Element) or (isinstance(x, Apply) and (x.regrouping or x.op in ("@", "sum")))
        for x in structure.parts(values)
        if structure.needed([x]) & {*group}
    )


def check_proportional(model: Model, state: np.ndarray) -> None:
    """Refuse pulses of a fixed size, which a population that grows or shrinks leaves behind."""
    dynamics, count = Dynamics(extended(model, running_structure(model.structure)), np), len(state)
    settings = dynamics.initial_state()[count:]

    def shares(event: Event, scale: float) -> Array:
        return fired(dynamics, event, 0.0, np.append(scale * state, settings))[:count] / scale

    with np.errstate(all="ignore"):
        fixed = [
            e for e in pulses(model.structure) if not np.allclose(shares(e, 1e-9), shares(e, 1e9))
        ]
    if fixed:
        raise ModelError(
            "there is no periodic R0: the population grows or shrinks for ever, and "
            f"{event_names(fixed)} will not keep in step. Move a share, or balance the births."
        )


class Timers:
    """Each listed time of each event of a model that is `in_the_long_run`."""

    def __init__(self, model: Model, margin: Array) -> None:
        constants, events = Dynamics(model).constants, model.structure.events
        self.model, self.margin = model, margin
        self.owners = np.array([k for k, event in enumerate(events) for _ in event.at], int)
        self.firsts = jnp.array([constants(at) for event in events for at in event.at], float)
        self.gaps = jnp.array([constants(e.every) for e in events if e.every for _ in e.at], float)

    def ticks(self, t: Array) -> Array:
        """How often each has come by time `t`."""
        return jnp.floor((t + self.margin - self.firsts) / self.gaps) + 1

    def after(self, t: Array) -> Array:
        """The time of the next pulse."""
        times = self.firsts + self.ticks(t) * self.gaps
        return times[jnp.argmin(times)]

    def jumps(self, starts: Array, states: Array) -> tuple[Float[Array, "step case case"], Array]:
        """What the pulses at the start of each step do to a few cases, and whether that is linear.

        `states` are those within each step, with the parameters that events set.
        """
        structure = self.model.structure
        dynamics = Dynamics(extended(self.model, running_structure(structure)))
        infected = np.array(structure.indices(structure.infected))
        due = jnp.diff(jax.vmap(self.ticks)(starts), axis=0, prepend=0.0) > 0

        def jump(cases: Array, t: Array, y: Array, due: Array) -> Array:
            y = y.at[infected].set(cases)
            for k, event in enumerate(structure.events):
                y = jnp.where(due[self.owners == k].any(), fired(dynamics, event, t, y), y)
            return y[infected]

        # Not at 0, where the share that an event takes from each stage is 0 / 0.
        few, ramp = float(jnp.finfo(states.dtype).eps), np.geomspace(1, 30, len(infected))
        slopes = jax.vmap(jax.jacfwd(jump), (None, 0, 0, 0))
        before = jnp.roll(states, 1, axis=0)
        first, second = (
            slopes(few * jnp.asarray(x), starts, before, due) for x in (ramp, ramp[::-1])
        )
        noise = few**0.5 * abs(first).max()
        return first, jnp.all((abs(first - second) <= noise) & (first >= -noise))
