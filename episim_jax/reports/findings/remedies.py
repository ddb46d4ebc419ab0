"""The findings on the parameters: which matter most, and what value of each ends the epidemic."""

from episim_jax.reports.content import Finding
from episim_jax.reports.facts import Facts
from episim_jax.reports.levers import Lever, outlasts
from episim_jax.reports.wording import (
    Limit,
    at_first,
    joined,
    number,
)


def strongest(facts: Facts) -> Finding:
    """The three largest sensitivity indices, and any that tie with the third."""
    ranked = facts.strongest()
    leading = [x for x in ranked if abs(x.index) >= abs(ranked[:3][-1].index) * (1 - 1e-9)]
    subject = "parameter that matters" if len(leading) == 1 else "parameters that matter"
    effects = (f"{x.index:+.2g}% for {x.name}".replace("-", "−", x.index < 0) for x in leading)
    return Finding(
        f"The {subject} most: {joined(x.name for x in leading)}.",
        f"A rise of 1% changes R₀ by {joined(effects)}.",
    )


def _move(lever: Lever, value: float) -> str:
    limit = Limit(value, lever.value)
    side, digits = "above" if value > lever.value else "below", limit.digits(3)
    if lever.whole:
        return f"all of {lever.name} to {side} {number(limit, digits)} times its values"
    return f"{lever.name} from {number(lever.value, digits)} to {side} {number(limit, digits)}"


def finding(facts: Facts) -> Finding:
    """The changes that end the epidemic, or that would start one."""
    leading, spreads = facts.leading(), facts.r0() > 1
    if facts.at_threshold():
        return Finding("The least change in one of them takes R₀ to one side of 1.", "")
    if not (endings := facts.endings()):
        when = "" if facts.cycle() else at_first(facts.model.structure)
        goal = f"R₀{when} {'below' if spreads else 'above'} 1"
        crossings = [_move(x, x.threshold) for x in leading if x.threshold is not None]
        if not crossings:
            return Finding(f"No parameter was found that alone brings {goal}.", "")
        return Finding(f"Any one of these changes brings {goal}:", f"{'; '.join(crossings)}.")
    moves = [_move(x, end) for x in leading if (end := endings[x.name]) is not None]
    detail = f"{'; '.join(moves)}." if moves else ""
    if spreads and any(
        endings[x.name] != x.threshold and outlasts(facts.model, x) for x in leading
    ):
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
