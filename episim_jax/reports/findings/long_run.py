"""The finding on what becomes of the infection in the end."""

from collections.abc import Sequence

import numpy as np

from episim_jax.analysis.equilibria.points import Equilibrium
from episim_jax.analysis.events import bearing, pulses
from episim_jax.analysis.populations import Species, tallies
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.structure import Structure
from episim_jax.model.terms import linked
from episim_jax.reports.content import Finding
from episim_jax.reports.facts import Facts, attempted
from episim_jax.reports.plot.runs import total_of
from episim_jax.reports.populations import carriers, hosts, sum_of
from episim_jax.reports.wording import (
    amount,
    joined,
    sentence,
)
from episim_jax.support.errors import EpisimError


def finding(facts: Facts) -> Finding:
    """Whether infection stays."""
    structure = facts.model.structure
    endless = [event for event in pulses(structure) if event.until is None and facts.cycle()]
    if len(bearing(structure)) > len(endless):
        return Finding(
            "The long run depends on the events.",
            "They change the state or the rates, so R₀ and the equilibria of the flows alone do "
            "not tell where a run ends.",
        )
    if facts.cycle() and (r0 := attempted(facts.r0)) is not None and not facts.at_threshold():
        return Finding(*_periodic_fate(structure, r0))
    if structure.depends_on_time:
        return Finding(
            "The long run depends on how the rates change.",
            "They vary over time, so the equilibria of time 0 do not tell where a run ends.",
        )
    if facts.growth() and not facts.is_endemic():
        return Finding(*_fate_of_shares(facts))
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
    if structure.state_switches:
        detail += " A rate switches with the state, so a run may instead end on that switch."
    if (Dynamics(facts.model, np).orders() < 1).any():
        detail += " Below order 1 a run nears its end slowly, as a power of time."
    return Finding(headline, detail)


def _periodic_fate(structure: Structure, r0: float) -> tuple[str, str]:
    if burns_out(structure):
        return _burnt_out(structure)
    if r0 > 1:
        return (
            "In the long run infection is expected to stay.",
            "R₀ over a whole period is above 1, so the disease-free state is unstable. With "
            f"periodic {'events' if pulses(structure) else 'rates'} a run rises and falls, and "
            "has no equilibrium to settle at.",
        )
    return (
        "In the long run a small outbreak dies out.",
        "R₀ over a whole period is below 1, so the disease-free state is stable, although cases "
        "may grow for a part of each period.",
    )


def _fate_of_shares(facts: Facts) -> tuple[str, str]:
    sizes = "Without infection the population never settles, and no equilibrium was found."
    if facts.share_grows():
        return (
            "In the long run the infected share is expected to stay.",
            f"A few cases make up an ever larger share at first. {sizes}",
        )
    slower = " Cases multiply, but the population does so faster." * (facts.r0() > 1)
    return "In the long run a small infected share falls to 0.", f"{sizes}{slower}"


def _fate(facts: Facts, points: list[Equilibrium]) -> tuple[str, str]:
    structure, r0 = facts.model.structure, attempted(facts.r0)
    endemic = [point for point in points if point.kind == "endemic"]
    stable = [point for point in endemic if point.stable]
    clears = any(point.kind == "disease-free" and point.stable for point in points)
    if stable:
        levels = joined(dict.fromkeys(_level(structure, point) for point in stable), "or")
        state = f"endemic equilibrium with {levels}.{_out_of_reach(facts, stable)}"
        if not clears:
            return "In the long run infection stays.", f"The model has a stable {state}"
        return (
            "Infection either dies out or stays, depending on how it starts.",
            f"The disease-free state is stable, but so is an {state}"
            + " R₀ below 1 is not enough." * (r0 is not None and r0 < 1),
        )
    if endemic and clears:
        return (
            "A small outbreak dies out, and a large one may not.",
            "The disease-free state is stable, but there is also an unstable endemic equilibrium.",
        )
    if endemic:
        spirals = any(point.eigenvalues[0].imag for point in endemic)
        return (
            "Infection is not expected to settle.",
            "No equilibrium found is stable" + ", so expect recurring waves" * spirals + ".",
        )
    if burns_out(structure) and r0 is not None:
        return _burnt_out(structure)
    if facts.withheld():
        return "The long run is not known.", " ".join(map(sentence, facts.equilibria().withheld))
    if clears:
        return (
            "In the long run infection is expected to die out.",
            "The disease-free state is stable, and no endemic equilibrium was found.",
        )
    return (
        "The equilibria do not settle the long run.",
        "Neither an endemic equilibrium nor a stable disease-free one was found.",
    )


def _level(structure: Structure, point: Equilibrium) -> str:
    """The infected at an equilibrium, each population apart."""

    def size(group: Species) -> str:
        return amount(structure, _total(structure, point, group.infected), group.infected)

    first = hosts(structure)
    apart = [
        f"{sum_of(structure, group.infected)} at {size(group)}" for group in carriers(structure)[:3]
    ]
    where = f" in {sum_of(structure, first.infected)}, and {joined(apart)}" if apart else ""
    return f"{size(first)} infected{where}"


def _total(structure: Structure, point: Equilibrium, names: Sequence[str]) -> float:
    return sum(point.state[structure.labels[k]] for k in structure.indices(names))


def _out_of_reach(facts: Facts, stable: list[Equilibrium]) -> str:
    """A strain that has no cases and no way in keeps a run from the equilibria that hold it."""
    structure, run = facts.model.structure, attempted(facts.run)
    empty = [] if run is None else [x for x in structure.infected if not total_of(run, [x]).any()]
    needed = [x for x in empty if all(_total(structure, point, [x]) > 0 for point in stable)]
    needed = list(structure.unstaged(needed))
    return (
        f" This run has no cases in {joined(needed[:6], 'or')}, and so does not near it."
        if needed
        else ""
    )


def _burnt_out(structure: Structure) -> tuple[str, str]:
    among = f" in {sum_of(structure, hosts(structure).infected)}" * bool(carriers(structure))
    return (
        f"In the long run infection{among} dies out.",
        "Nobody is born or becomes susceptible again, so an outbreak runs out of people to infect.",
    )


def burns_out(structure: Structure) -> bool:
    """Whether the hosts' flows are one-way and nothing feeds them, so that cases are finite."""
    living = {*hosts(structure).compartments} - {*tallies(structure)}
    flows = [flow for flow in linked(structure) if flow.target in living]
    refilled = living & {name for event in structure.events for name, _ in event.assignments}
    if refilled or any(flow.source is None for flow in flows):
        return False
    catching = [flow for flow in flows if structure.is_infection(flow)]
    for infection in catching:
        reached = {infection.target}
        while further := {flow.target for flow in flows if flow.source in reached} - reached:
            reached |= further
        if infection.source in reached:
            return False
    return bool(catching)
