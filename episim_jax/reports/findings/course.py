"""The finding on the run from the initial values."""

from collections.abc import Sequence

import numpy as np

from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.outputs.unfinished import Stage, stage_at_end
from episim_jax.reports.content import Finding
from episim_jax.reports.facts import Facts, attempted
from episim_jax.reports.plot.runs import total_of
from episim_jax.reports.populations import carriers, hosts, sum_of
from episim_jax.reports.wording import (
    amount,
    bare_amount,
    firings,
    moment,
    near_one,
    sentence,
)
from episim_jax.solvers.trajectory import Trajectory
from episim_jax.support.errors import EpisimError

# A relative change that three digits do not show.
_UNSEEN = 1e-3
# Below this share of its peak, the digits of a curve are mostly the solver's error.
_NOISE = 1e-7
_FAR_ABOVE = 1.1
_MOST_EVENTS = 4


def finding(facts: Facts) -> Finding:
    """When infection is highest, and how high."""
    structure = facts.model.structure
    try:
        run = facts.run()
    except EpisimError as error:
        return Finding("The run from the initial values fails.", sentence(error))
    end = moment(structure, facts.times[-1])
    if not structure.infected:
        name = max(
            structure.unstaged(structure.compartments), key=lambda name: total_of(run, [name])[-1]
        )
        size = amount(structure, total_of(run, [name])[-1], [name])
        return Finding(
            f"On {end} the largest compartment is {name}.", f"It holds {size}.{_events(facts)}"
        )
    if not total_of(run, structure.infected).any():
        return Finding("Nobody is ever infected in this run.", "It starts without any cases.")
    others = carriers(structure)
    when, detail = _course(facts, hosts(structure).infected)
    subject = (
        f"infection in {sum_of(structure, hosts(structure).infected)}" if others else "infection"
    )
    curve = total_of(run, hosts(structure).infected)
    (running, states), peak = run._whole(), curve.max()
    final = np.asarray(states)[-1]
    rises = bool(curve[0] < peak * (1 - _UNSEEN))
    stage = stage_at_end(running, hosts(structure).compartments, facts.times, final, peak, np)
    detail += " The outbreak is not over by then." * bool(stage == Stage.DECLINING)
    for group in others[:3]:
        detail += " Counted apart, {} {}. {}".format(
            sum_of(structure, group.infected), *_course(facts, group.infected)
        )
    return Finding(
        f"In this run {subject} {when}.", detail + _head_start(facts) * rises + _events(facts)
    )


def _events(facts: Facts) -> str:
    """When the first few events fired."""
    fired = [
        f"{name} {firings(facts.model.structure, np.asarray(times).tolist())}"
        for name, times in list(facts.run().events.items())[:_MOST_EVENTS]
    ]
    more = len(facts.model.structure.events) - len(fired)
    return f" Events fire: {'; '.join(fired + [f'and {more} more'] * bool(more))}." * bool(fired)


def _course(facts: Facts, names: Sequence[str]) -> tuple[str, str]:
    """When the sum of these compartments is highest, and a sentence on its sizes."""
    structure, curve = facts.model.structure, total_of(facts.run(), names)
    end, peak = moment(structure, facts.times[-1]), amount(structure, peak_size(curve), names)
    first, last = (bare_amount(structure, value, names) for value in (curve[0], curve[-1]))
    last = "almost 0" if abs(curve[-1]) < _NOISE * curve.max() else last
    highest = curve >= curve.max() * (1 - _UNSEEN)
    if highest.all():
        return "stays level", f"It is {peak} until {end}."
    rising = curve[-1] > (1 + _UNSEEN) * curve[-1 - len(curve) // 50] > _NOISE * curve.max()
    if highest[-1] and not highest[0]:
        unended = " It is still rising, so a longer run is needed to see how far." * bool(rising)
        return "is highest at the end", f"It goes from {first} to {peak} on {end}.{unended}"
    again = ", when it is rising again" * bool(rising)
    if highest[0]:
        return "is highest at the start", f"It goes from {peak} to {last} on {end}{again}."
    return (
        f"peaks around {moment(structure, peak_time(facts.run(), curve))}",
        f"It goes from {first} up to {peak}, and to {last} on {end}{again}.",
    )


def _head_start(facts: Facts) -> str:
    """Why a wave is larger than R0 suggests, if it is."""
    frozen, first = attempted(facts.generation), attempted(facts.initial_r)
    if frozen is None or first is None or not first > max(_FAR_ABOVE * float(frozen.r0), 1):
        return ""
    below = max(float(frozen.r0), attempted(facts.r0) or 0.0) < 1
    outcome = "can come even with R₀ below 1" if below else "can be larger than R₀ suggests"
    return (
        " The run starts far from the disease-free state, at a reproduction number of "
        f"{near_one(first)}, so a first wave {outcome}."
    )


def peak_size(curve: np.ndarray) -> float:
    """The top of a curve, which may fall between the report's times, to three digits."""
    return float(f"{curve.max():.3g}")


def peak_time(run: Trajectory, curve: np.ndarray) -> float:
    """When a curve is highest, to no more digits than the report's times resolve."""
    times = np.asarray(run.ts)
    places = -int(np.ceil(np.log10(times[-1] / (len(times) - 1))))
    time = float(SUMMARIES["peak_time"].of_samples(times, curve))
    return round(time, places) or time
