"""Whether an outbreak is over when its run ends. If not, `final(R)` is no final size.

It is judged from the first and last states alone, so that a sweep need record nothing more.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.expressions.tree import names_in
from episim_jax.model.dynamics import AnyState, Dynamics
from episim_jax.model.flows import Flow, net_flows
from episim_jax.model.parts import ModelParts
from episim_jax.model.terms import linked, transfers
from episim_jax.outputs.plan import Outputs
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.support.errors import listed

# An outbreak is over once less than this share of it is still to come at the last pace of decline.
# A decline gathers pace, so about a tenth really is.
_NEGLIGIBLE = 0.125
# Infection can persist if births and waning replace this share of those it takes, now or in all.
_REPLACED = 0.1
# Growth counts from this many e-folds in another run of the same length, at the last pace.
_LEAST_FOLDS = 0.5
# A Caputo derivative remembers the rise to a level that has long been flat, as up to 1.3 folds.
_LEAST_CAPUTO_FOLDS = 1.5


class Stage(IntEnum):
    """Where an outbreak stands at the end of a run. One that is endemic has `ENDED`."""

    ENDED = 0
    DECLINING = 1
    GROWING = 2


def stage_at_end(
    model: ModelParts,
    hosts: Sequence[str],
    ts: Array | np.ndarray,
    final: AnyState,
    peak: ArrayLike | None = None,
    xp: ModuleType = jnp,
) -> Array:
    """The `Stage` of the outbreak among the compartments `hosts`, in a run that ends at `final`.

    `peak` is the highest sum of the infected hosts, if that is known.
    """
    structure = model.structure
    infected = structure.indices(name for name in hosts if name in structure.infected)
    level = xp.asarray(final)[np.array(infected, int)].sum()
    with np.errstate(all="ignore"):
        return _stage(Dynamics(model, xp), hosts, ts, final, None if peak is None else level / peak)


def is_watched(plan: Outputs) -> bool:
    """Whether these outputs sum up a whole outbreak, and so need it to be over."""
    return bool(plan.structure.infected) and any(q.kind in SUMMARIES for q in plan.quantities)


def stage_of_run(
    plan: Outputs,
    model: ModelParts,
    hosts: Sequence[str],
    ts: Array,
    recorded: Sequence[Array],
    summaries: Mapping[str, Array],
) -> Array:
    """`stage_at_end` from a solution's `Values`. `model` is the user's, without counters."""
    dynamics, structure, share = Dynamics(model), model.structure, None
    final, infected = recorded[1][: len(structure.labels)], {*hosts} & {*structure.infected}
    for quantity in plan.record.followed:
        read = plan.structure.needed([quantity.of]) & plan.structure.rank.keys()
        if quantity.kind == "peak" and read and read <= infected and share is None:
            share = dynamics.scope(ts[-1], final)(quantity.of) / summaries[quantity.name]
    return _stage(dynamics, hosts, ts, final, share)


def _stage(
    dynamics: Dynamics,
    hosts: Sequence[str],
    ts: Array | np.ndarray,
    final: AnyState,
    share_of_peak: ArrayLike | None,
) -> Array:
    structure, xp, length = dynamics.structure, dynamics.xp, ts[-1] - ts[0]
    infected = [name for name in hosts if name in structure.infected]
    if not infected:
        return xp.asarray(Stage.ENDED.value)
    halves, scope = transfers(structure), dynamics.scope(ts[-1], final)
    # Of a flow between strata, the half that enters stands for both.
    flows = [f for f, own in zip(linked(structure), halves, strict=True) if f.target == own.target]
    catching = [f for f in flows if f.target in infected and structure.is_infection(f)]
    susceptible = [name for name in hosts if any(f.source == name for f in catching)]
    rate = functools.cache(lambda flow: dynamics.fill(scope(flow.rate), flow.ends[-1][0]))

    def total(chosen: Iterable[Flow]) -> Array:
        return sum((rate(flow).sum() for flow in chosen), xp.zeros(()))

    def levels(state: AnyState, names: Sequence[str]) -> Array:
        return xp.asarray(state)[np.array(structure.indices(names), int)]

    watched = {*infected, *susceptible}
    net = net_flows((f for f in halves if {f.source, f.target} & watched), rate)
    slopes = dynamics.join([net.get(name, 0.0) for name in infected], infected)
    first, each = dynamics.initial_state(), levels(final, infected)
    seed, level, slope = levels(first, infected).sum(), each.sum(), slopes.sum()
    left, incidence = levels(final, susceptible).sum(), total(catching)
    population = xp.abs(levels(final, hosts)).sum()
    floor = 1e-10 * population  # Numbers this small may be the solver's error.

    # Where nobody becomes susceptible again, an outbreak must die out before it is over.
    struck = seed + xp.maximum(levels(first, susceptible).sum() - left, 0)
    renewing = [f for f in flows if f.target in susceptible and f.source not in susceptible]
    renewing += [f for f in flows if f.target in infected and f.source is None]
    is_replaced = total(renewing) > _REPLACED * xp.clip(incidence, 0, struck / length)
    must_end = ~is_replaced & bool(susceptible)
    to_come = xp.maximum(incidence, incidence - slope) * xp.minimum(level / xp.abs(slope), length)
    is_spreading = ((slopes * length > each) & (each > floor)).any()
    is_unfinished = must_end & (is_spreading | (to_come > _NEGLIGIBLE * struck))

    # Elsewhere infection rises and falls for ever, and only its first rise is unfinished. Growth
    # in step with the population's does not count.
    births = sum((net[name].sum() for name in susceptible), xp.zeros(())) / (left + floor)
    pace, least = xp.maximum(slope / level - xp.maximum(births, 0), 0), _LEAST_FOLDS
    if structure.orders:
        pace, least = pace ** (1 / levels(dynamics.orders(), infected).mean()), _LEAST_CAPUTO_FOLDS
        is_unfinished = xp.zeros((), bool)  # With memory, the tail of an outbreak never ends.
    folds = pace * length
    if share_of_peak is None:
        # A first rise is near its mean pace since the start. A ripple barely outruns recovery.
        risen = xp.log(level / xp.maximum(seed, floor))
        is_first = (folds > risen / 3) & (folds < 1.5 * risen + 1) & (slope > 0.02 * incidence)
        if susceptible:
            # It has infected at most `incidence / pace`, which with vaccination must account for
            # the fall in the susceptible share. After an earlier wave it cannot.
            at_first = levels(first, susceptible).sum() / xp.abs(levels(first, hosts)).sum()
            spared = {*hosts} - watched
            vaccinated = total(f for f in flows if f.source in susceptible and f.target in spared)
            missing = at_first * population - left - vaccinated * length
            is_first &= (missing * pace < 1.2 * incidence) & (incidence < pace * population)
    else:
        is_first = xp.asarray(share_of_peak) > 0.999
    is_rising = (folds > least) & (level > floor) & (is_first | must_end)
    is_growing = is_rising | (is_unfinished & (slope > 0))
    return xp.where(is_growing, Stage.GROWING.value, Stage.DECLINING.value * is_unfinished)


def unfinished_notice(plan: Outputs, stage: ArrayLike, end: float) -> str:
    """What to tell the user of a run that ends at this `Stage`. Empty if there is nothing."""
    return unfinished_runs_notice(plan, stage_counts(stage), end)


def stage_counts(stages: ArrayLike) -> np.ndarray:
    """How many runs end at each `Stage`. One that failed, and is NaN, counts for none."""
    return np.array([np.count_nonzero(np.asarray(stages) == stage) for stage in Stage])


def unfinished_runs_notice(plan: Outputs, counts: np.ndarray, end: float) -> str:
    """`unfinished_notice` for the `stage_counts` of any number of runs."""
    _, declining, growing = counts.tolist()
    # A peak that has passed is right, and `time_below` is NaN until it is known.
    kinds = SUMMARIES.keys() if growing else {"final", "total"} if declining else set()
    names = {quantity.name for quantity in plan.quantities if quantity.kind in kinds}
    if not (cut := [label for label, node in plan.scalars if names_in(node) & names]):
        return ""
    states = (("still growing", growing), ("past its peak but not over", declining))
    found = [
        words + (f" in {count:,} of {counts.sum():,} samples" if counts.sum() > 1 else "")
        for words, count in states
        if count
    ]
    return (
        f"When the run ends, at {plan.structure.time_unit} {end:g}, the outbreak is "
        f"{', and '.join(found)}. So only its first part counts in {listed(cut, 6)}. "
        "Run for longer: give later times, or more --days."
    )
