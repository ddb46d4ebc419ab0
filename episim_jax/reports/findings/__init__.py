"""The findings that a report leads with. Each claims only what was computed."""

from episim_jax.reports.content import Finding
from episim_jax.reports.facts import Facts, attempted
from episim_jax.reports.findings import course, long_run, remedies, spread
from episim_jax.reports.wording import at_first, joined, near_one, number


def findings(facts: Facts) -> list[Finding]:
    """R0, the long run, this run, the levers, what ends the epidemic, and the fit."""
    found = [spread.finding(facts), long_run.finding(facts), course.finding(facts)]
    if attempted(facts.strongest):
        found += [remedies.strongest(facts), remedies.finding(facts)]
    if attempted(facts.fit):
        found.append(_fit(facts))
    return found


def _fit(facts: Facts) -> Finding:
    fit = facts.fit()
    values = [f"{k} = {number(v)} ± {number(fit.stderr[k], 2)}" for k, v in fit.estimates.items()]
    shown = joined(values if len(values) <= 6 else [*values[:5], f"{len(values) - 5} more"])
    r0 = attempted(lambda: fit.r0)
    when = at_first(facts.model.structure)
    doubts = " Read the warnings under the fit before relying on it." * bool(fit.warnings)
    return Finding(
        "Fitted to the data" + (f", R₀{when} is {near_one(r0)}." if r0 is not None else ":"),
        f"The estimates are {shown}. All else in this report is at the model's own values.{doubts}",
    )
