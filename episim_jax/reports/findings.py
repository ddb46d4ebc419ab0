"""The findings that a report leads with. Each claims only what was computed."""

import numpy as np

from episim_jax.analysis.equilibria.points import Equilibrium
from episim_jax.analysis.populations import tallies
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.structure import Structure
from episim_jax.model.terms import transfers
from episim_jax.outputs.summaries import SUMMARIES
from episim_jax.reports.content import Finding
from episim_jax.reports.facts import Facts, attempted
from episim_jax.reports.levers import Lever
from episim_jax.reports.plot.runs import total_of
from episim_jax.reports.wording import (
    amount,
    bare_amount,
    joined,
    moment,
    near_one,
    number,
    sentence,
)
from episim_jax.support.errors import EpisimError

# Nearer to 1 than this, the side that R0 lies on is a matter of rounding.
_AT_THRESHOLD = 1e-9
# A relative change that three digits do not show.
_UNSEEN = 1e-3
_FAR_ABOVE = 1.1


def findings(facts: Facts) -> list[Finding]:
    """R0, the long run, this run, the levers, what ends the epidemic, and the fit."""
    found = [_reproduction(facts), _long_run(facts), _this_run(facts)]
    if attempted(facts.strongest):
        found += [_strongest(facts), _remedies(facts)]
    if attempted(facts.fit):
        found.append(_fit(facts))
    return found


def _reproduction(facts: Facts) -> Finding:
    try:
        r0 = float(facts.generation().r0)
    except EpisimError as error:
        return Finding("There is no R₀.", sentence(error))
    structure, shown = facts.model.structure, near_one(r0)
    when = " with the rates of time 0" if structure.depends_on_time else ""
    if abs(r0 - 1) < _AT_THRESHOLD:
        return Finding(f"R₀ is 1{when}.", "The model is at the threshold of an outbreak.")
    outcome = "a few cases grow into an outbreak" if r0 > 1 else "a few cases die out"
    return Finding(
        f"R₀ is {shown}{when}, so {outcome}.",
        f"In a population free of infection, each generation of cases is {shown} times the last.",
    )


def infected_at(structure: Structure, point: Equilibrium) -> float:
    """Everyone infected at an equilibrium."""
    return sum(point.state[structure.labels[k]] for k in structure.indices(structure.infected))


def _long_run(facts: Facts) -> Finding:
    structure = facts.model.structure
    if structure.depends_on_time:
        return Finding(
            "The long run depends on how the rates change.",
            "They vary over time, so the equilibria of time 0 do not tell where a run ends.",
        )
    try:
        points = facts.equilibria()
    except EpisimError as error:
        return Finding("The long run is not known.", sentence(error))
    if not structure.infected:
        stable = sum(point.stable for point in points)
        count = f"{len(points)} equilibri{'um was' if len(points) == 1 else 'a were'} found"
        return Finding(
            "Whether infection lasts is not known.",
            f'{count}, {stable} stable, but the model lists no compartments as "infected".',
        )
    headline, detail = _fate(facts, points)
    if structure.switches_on_state:
        detail += " A rate switches with the state, so a run may instead end on that switch."
    if _has_memory(facts):
        detail += " Below order 1 a run nears its end slowly, as a power of time."
    return Finding(headline, detail)


def _fate(facts: Facts, points: list[Equilibrium]) -> tuple[str, str]:
    structure = facts.model.structure
    endemic = [point for point in points if point.kind == "endemic"]
    free = next((point for point in points if point.kind == "disease-free"), None)
    levels = dict.fromkeys(
        amount(structure, infected_at(structure, p)) for p in endemic if p.stable
    )
    held = f"endemic equilibrium with {joined(levels, 'or')} infected" if levels else ""
    if levels and free and free.stable:
        return (
            "Infection either dies out or stays, depending on how it starts.",
            f"The disease-free state is stable, but so is an {held}. R₀ below 1 is not enough.",
        )
    if levels:
        return "In the long run infection stays.", f"The model has a stable {held}."
    if endemic and free and free.stable:
        return (
            "A small outbreak dies out, and a large one may not.",
            "The disease-free state is stable, but there is also an unstable endemic equilibrium.",
        )
    if endemic:
        spirals = any(point.eigenvalues[0].imag for point in endemic)
        return (
            "Infection is not expected to settle.",
            "Every equilibrium found is unstable"
            + (", so expect recurring waves." if spirals else "."),
        )
    if burns_out(structure) and attempted(facts.generation) is not None:
        return (
            "In the long run infection dies out.",
            "Nobody is born or becomes susceptible again, so an outbreak runs out of people to "
            "infect, and no endemic equilibrium was found.",
        )
    if free and free.stable:
        return (
            "In the long run infection is expected to die out.",
            "The disease-free state is stable, and no endemic equilibrium was found.",
        )
    return (
        "The equilibria do not settle the long run.",
        "Neither an endemic equilibrium nor a stable disease-free one was found.",
    )


def burns_out(structure: Structure) -> bool:
    """Whether the flows are one-way and nothing feeds them, so that infections are finite."""
    flows = [
        flow for flow in transfers(structure) if flow.target not in (None, *tallies(structure))
    ]
    if any(flow.source is None for flow in flows):
        return False
    catching = [flow for flow in flows if structure.is_infection(flow)]
    for infection in catching:
        reached = {infection.target}
        while further := {flow.target for flow in flows if flow.source in reached} - reached:
            reached |= further
        if infection.source in reached:
            return False
    return bool(catching)


def _has_memory(facts: Facts) -> bool:
    return bool((Dynamics(facts.model, np).orders() < 1).any())


def _this_run(facts: Facts) -> Finding:
    structure = facts.model.structure
    try:
        run = facts.run()
    except EpisimError as error:
        return Finding("The run from the initial values fails.", sentence(error))
    end = moment(structure, facts.times[-1])
    if not structure.infected:
        name = max(structure.compartments, key=lambda name: total_of(run, [name])[-1])
        size = amount(structure, total_of(run, [name])[-1])
        return Finding(f"On {end} the largest compartment is {name}.", f"It holds {size}.")
    curve = total_of(run, structure.infected)
    first, last = (bare_amount(structure, value) for value in (curve[0], curve[-1]))
    peak = amount(structure, peak_size(curve))
    if not curve.any():
        return Finding("Nobody is ever infected in this run.", "It starts without any cases.")
    highest = curve >= curve.max() * (1 - _UNSEEN)
    if highest.all():
        return Finding("In this run infection stays level.", f"It is {peak} until {end}.")
    if highest[0]:
        return Finding(
            "In this run infection is highest at the start.",
            f"It goes from {peak} to {last} on {end}.",
        )
    if highest[-1]:
        return Finding(
            "In this run infection is highest at the end.",
            f"It goes from {first} to {peak} on {end}.{_head_start(facts)}",
        )
    return Finding(
        f"In this run infection peaks around {moment(structure, peak_time(facts, curve))}.",
        f"It goes from {first} up to {peak}, and to {last} on {end}.{_head_start(facts)}",
    )


def _head_start(facts: Facts) -> str:
    """Why a wave is larger than R0 suggests, if it is."""
    generation = attempted(facts.generation)
    if generation is None or not facts.first_r() > max(_FAR_ABOVE * float(generation.r0), 1):
        return ""
    return (
        " The run starts far from the disease-free state, at a reproduction number of "
        f"{near_one(facts.first_r())}, so a first wave can come even with R₀ below 1."
    )


def peak_size(curve: np.ndarray) -> float:
    """The top of a curve, which may fall between the report's times, to three digits."""
    return float(f"{curve.max():.3g}")


def peak_time(facts: Facts, curve: np.ndarray) -> float:
    """When a curve is highest, to no more digits than the report's times resolve."""
    places = -int(np.ceil(np.log10(facts.times[1] - facts.times[0])))
    time = float(SUMMARIES["peak_time"].of_samples(facts.times, curve))
    return round(time, places) or time


def _strongest(facts: Facts) -> Finding:
    leading = facts.strongest()[:3]
    subject = "parameter that matters" if len(leading) == 1 else "parameters that matter"
    effects = (f"{x.index:+.2g}% for {x.name}".replace("-", "−", x.index < 0) for x in leading)
    return Finding(
        f"The {subject} most: {joined(x.name for x in leading)}.",
        f"A rise of 1% changes R₀ by {joined(effects)}.",
    )


def _move(lever: Lever, value: float) -> str:
    side = "above " if value > lever.value else "below "
    digits = next((k for k in range(3, 9) if number(value, k) != number(lever.value, k)), 9)
    if lever.whole:
        return f"all of {lever.name} to {side}{number(value, digits)} times its values"
    return f"{lever.name} from {number(lever.value, digits)} to {side}{number(value, digits)}"


def persists(facts: Facts) -> bool:
    """Whether there is an epidemic to end: R0 is above 1, or an endemic equilibrium exists."""
    points = attempted(facts.equilibria) or []
    return float(facts.generation().r0) > 1 or any(point.kind == "endemic" for point in points)


def _remedies(facts: Facts) -> Finding:
    leading, r0 = facts.leading(), float(facts.generation().r0)
    if abs(r0 - 1) < _AT_THRESHOLD:
        return Finding("The least change in one of them takes R₀ to one side of 1.", "")
    crossings = [_move(x, x.threshold) for x in leading if x.threshold is not None]
    if not persists(facts):
        if not crossings:
            return Finding("No parameter was found that alone brings R₀ above 1.", "")
        return Finding("Any one of these changes brings R₀ above 1:", f"{'; '.join(crossings)}.")
    if not (endings := facts.endings()):
        if not crossings:
            return Finding("No parameter was found that alone brings R₀ below 1.", "")
        when = " at time 0" * facts.model.structure.depends_on_time
        return Finding(
            f"Any one of these changes brings R₀{when} below 1:", f"{'; '.join(crossings)}."
        )
    moves = [_move(x, end) for x in leading if (end := endings[x.name]) is not None]
    detail = f"{'; '.join(moves)}." if moves else ""
    if r0 > 1 and any(x.threshold is not None and endings[x.name] != x.threshold for x in leading):
        detail += (
            " Bringing R₀ just below 1 is not always enough, as an endemic state can outlast it."
        )
    if not moves:
        return Finding(
            "None of the leading levers was found to end the epidemic alone.", detail.strip()
        )
    if failing := [name for name, end in endings.items() if end is None]:
        detail += f" No value of {joined(failing, 'or')} was found to do it alone."
    return Finding("Any one of these changes ends the epidemic:", detail)


def _fit(facts: Facts) -> Finding:
    fit = facts.fit()
    values = [f"{k} = {number(v)} ± {number(fit.stderr[k], 2)}" for k, v in fit.estimates.items()]
    shown = joined(values if len(values) <= 6 else [*values[:5], f"{len(values) - 5} more"])
    r0 = attempted(lambda: fit.r0)
    doubts = " Read the warnings under the fit before relying on it." * bool(fit.warnings)
    return Finding(
        "Fitted to the data" + (f", R₀ is {near_one(r0)}." if r0 is not None else ":"),
        f"The estimates are {shown}. All else in this report is at the model's own values.{doubts}",
    )
