"""The finding on R0, and on how the start of the run differs from the state that R0 is for."""

import numpy as np

from episim_jax.expressions.labels import name_of
from episim_jax.reports.content import Finding
from episim_jax.reports.facts import Facts, attempted
from episim_jax.reports.populations import carriers, hosts, sum_of
from episim_jax.reports.wording import (
    at_first,
    duration,
    is_changing,
    joined,
    near_one,
    percent,
    sentence,
)
from episim_jax.support.errors import EpisimError

# A start whose reproduction number is within this share of R0 needs no sentence of its own.
_ALIKE = 0.02


def finding(facts: Facts) -> Finding:
    """Whether a few cases spread."""
    try:
        r0 = facts.r0()
    except EpisimError as error:
        return Finding("There is no R₀.", sentence(error))
    structure, shown, period = facts.model.structure, near_one(r0), facts.cycle()
    when = " with the rates of time 0" if structure.depends_on_time else at_first(structure)
    when = f" over the period of {duration(structure, period)}" if period else when
    if facts.at_threshold():
        return Finding(f"R₀ is 1{when}.", "The model is at the threshold of an outbreak.")
    outcome = "a few cases grow into an outbreak" if r0 > 1 else "a few cases die out"
    detail = (
        f"In a population free of infection, each generation of cases is {shown} times the last."
    )
    if period:
        outcome = f"a few cases {'grow' if r0 > 1 else 'dwindle'} from one period to the next"
        if frozen := attempted(facts.generation):
            bare = ", with no event," * bool(structure.events)
            detail = (
                f"The rates of time 0 alone{bare} would give {near_one(float(frozen.r0))}, "
                "which does not tell whether infection lasts."
            )
    elif structure.depends_on_time:
        outcome = f"a few cases {'multiply' if r0 > 1 else 'dwindle'} while those rates hold"
    elif is_changing(structure):
        outcome = f"a few cases {'multiply' if r0 > 1 else 'dwindle'} at first"
    if growth := facts.growth():
        detail += (
            f" The population itself {'grows' if growth > 0 else 'shrinks'} by "
            f"{percent(abs(growth))} a {structure.time_unit}, and R₀ is the threshold for the "
            "number of cases, not for their share."
        )
    return Finding(f"R₀ is {shown}{when}, so {outcome}.", detail + _passage(facts) + _start(facts))


def _passage(facts: Facts) -> str:
    """Papers on vectors give either R0 or its square, so the report says which it is."""
    structure, found = facts.model.structure, attempted(facts.generation)
    rows = zip(found.compartments, found.F, strict=True) if found else ()
    caught = {name_of(label) for label, row in rows if row.any()}
    others = [sum_of(structure, x.infected) for x in carriers(structure) if caught & {*x.infected}]
    if not others:
        return ""
    first = sum_of(structure, hosts(structure).infected)
    return f" Each passage between {joined([first, *others[:3]])} counts as a generation."


def _start(facts: Facts) -> str:
    frozen, first = attempted(facts.generation), attempted(facts.initial_r)
    if frozen is None or first is None or np.isnan(first):
        return ""
    r0 = float(frozen.r0)
    same_side = (first > 1) == (r0 > 1)
    if same_side and abs(first - r0) <= _ALIKE * r0:
        return ""
    verdict = "" if same_side else f", which is {'above' if first > 1 else 'not above'} 1"
    return f" At this run's initial values the effective number is {near_one(first, 4)}{verdict}."
