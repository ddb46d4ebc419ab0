"""Warns of a switch, a table or an event that lies outside a run, and so does nothing in it."""

from typing import SupportsFloat

import numpy as np

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import COMPARISONS, Apply, Expression
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.solvers.jumps import switches
from episim_jax.support.errors import listed, warn


def _switch_times(model: Model) -> dict[Expression, np.ndarray]:
    """When each comparison that is linear in time turns; it may do so once for each stratum."""
    linear = [s for s in switches(model.structure)[0] if s.node.op in COMPARISONS]
    if not linear:
        return {}
    with np.errstate(all="ignore"):
        dynamics = Dynamics(model, np)
        zero, one = dynamics.clock(0.0), dynamics.clock(1.0)
        times = {s.node: np.ravel(np.divide(zero(s.gap), zero(s.gap) - one(s.gap))) for s in linear}
    return {node: t[np.isfinite(t)] for node, t in times.items() if np.isfinite(t).any()}


def warn_of_idle_switches(model: Model, first: SupportsFloat, last: SupportsFloat) -> None:
    """Warn once, naming each that the run from `first` to `last` never meets."""
    structure = model.structure
    if not (structure.depends_on_time or structure.events) or is_traced((model, first, last)):
        return
    first, last, times = float(first), float(last), _switch_times(model)
    slack = 1e-9 * max(abs(first), abs(last))
    met = {n for n, t in times.items() if ((first - slack <= t) & (t <= last + slack)).any()}
    for part in structure.parts(structure.rates) if met else ():
        # A period that starts within the run may well end after it.
        if isinstance(part, Apply) and part.op == "and" and met.intersection(part.args):
            met.update(part.args)
    idle = [
        f'the switch "{unparse(node):.60}" falls at time {t[0] + 0.0:.6g}'
        for node, t in times.items()
        if node not in met
    ]
    read = structure.needed(structure.rates)
    for name, table in structure.tables:
        begin, end = table.times[0], table.times[-1]
        if name in read and begin < end and (end < first or begin > last):
            idle.append(f'the table "{name}" covers times {begin:g} to {end:g}')
    for event in (event for event in structure.events if event.at):
        with np.errstate(all="ignore"):
            ts = np.array([*map(Dynamics(model, np).constants, event.at)], float)
        if ((ts > last + slack) | ((ts < first - slack) & (event.every is None))).all():
            idle.append(f'the event "{event.name}" falls at time {ts.min():.6g}')
    if idle:
        warn(
            f"{listed(idle, 4)}, outside the run from {first:g} to {last:g}, so nothing changes "
            "there during the run. Check the time, or make the run longer."
        )
