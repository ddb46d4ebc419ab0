"""The sections on R0: its formula, and what it is sensitive to."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby, product

import numpy as np
from matplotlib.axes import Axes

from episim_jax.analysis.symbolic.closed_forms import closed_forms
from episim_jax.analysis.symbolic.notation import as_latex
from episim_jax.expressions.labels import name_of
from episim_jax.expressions.typesetting import Typesetter
from episim_jax.reports import plot
from episim_jax.reports.content import Block, Formulas, ReportTable, Source, Text, picture
from episim_jax.reports.facts import Facts, attempted
from episim_jax.reports.formulas import closed_line
from episim_jax.reports.levers import MOST_THRESHOLDS, Lever, r0_with, reach
from episim_jax.reports.plot import style
from episim_jax.reports.plot.sweeps import MapAxis, draw_map
from episim_jax.reports.populations import carriers
from episim_jax.reports.sections.description import shown_value
from episim_jax.reports.wording import Limit, at_first, duration, joined, number, percent
from episim_jax.support.errors import listed

_MOST_BARS, _MOST_ROWS_OF_F, _MOST_LINES, _LONGEST_LINE = 16, 8, 24, 1200
_LEAST_BAR, _MAP_POINTS = 0.005, 21
# A map widens until it shows the line R0 = 1.
_MAP_REACHES = (0.5, 1.4), (0.25, 2.0), (0.05, 2.0), (0.05, 5.0)


def formula(facts: Facts) -> Iterator[Block]:
    """R0, its parts and its closed form."""
    model = facts.model
    if period := facts.cycle():
        bare = " and leaves out events" * bool(model.structure.events)
        yield Text(
            f"R₀ = {number(facts.r0(), 7)} over the period of {duration(model.structure, period)} "
            "is the spectral radius of the next-infection operator (Bacaër and Guernaoui, 2006; "
            "Wang and Zhao, 2008). The rest of this section holds the rates at their values of "
            f"time 0{bare}, which gives no threshold."
        )
    found = facts.generation()
    r0, parts = float(found.r0), defaultdict[str, float](float)
    for label, share in found.shares.items():
        parts[model.structure.unstaged([name_of(label)])[0]] += float(share)
    when = at_first(model.structure)
    text = (
        f"R₀{when} = {number(r0, 7)} is the spectral radius of the next-generation matrix F V⁻¹ "
        "at the disease-free state (van den Driessche and Watmough, 2002)."
    )
    shares = [
        f"{percent(part / r0)} from {name}" for name, part in parts.items() if part > 1e-9 * r0
    ]
    # Hosts and vectors that only infect each other have equal parts whatever their rates.
    alternate = carriers(model.structure) and not np.diag(found.matrix).any()
    yield Text(
        f"{text} Transmission comes {joined(shares)}." if shares[1:] and not alternate else text
    )
    if (first := attempted(facts.initial_r)) is not None and abs(first - r0) > 1e-3 * r0:
        yield Text(f"At the initial values the effective reproduction number is {number(first)}.")
    forms = closed_forms(model)
    typeset = Typesetter(model.structure.shape_of)
    lines = [line for line in forms.lines() if line.section != "Equations"]
    for title, group in groupby(lines, key=lambda line: line.section):
        members = list(group)
        if any(getattr(line.right, "rows", 0) > _MOST_ROWS_OF_F for line in members):
            continue
        shown = [closed_line(typeset, line) for line in members]
        longest = max(sum(len(part.text) for part in right) for _, right in shown)
        if len(shown) > _MOST_LINES or longest > _LONGEST_LINE:
            yield Text(
                f"{title}: the formulas are too long to print. episim show has them.", "omitted"
            )
        else:
            yield Formulas(title, shown)
    if forms.reason:
        yield Text(forms.reason, "omitted" if forms.r0 is None else "plain")
    if lines:
        yield Source("closed-forms", as_latex(lines))


def sensitivities(facts: Facts) -> Iterator[Block]:
    """The index and the threshold of each parameter, and a map over the first two."""
    levers, model = facts.levers(), facts.model
    moving = [lever for lever in levers if lever.index or lever.threshold is not None]
    yield Text(
        "The index (p / R₀) ∂R₀/∂p is the change in R₀, in percent, for a rise of 1% in a "
        "parameter p." + " A list or a matrix moves as a whole." * any(x.whole for x in levers)
    )
    if moving:
        least = _LEAST_BAR * max(abs(lever.index) for lever in moving)
        indices = {lever.name: lever.index for lever in moving if abs(lever.index) >= least}
        yield picture(
            "sensitivity",
            "The parameters that move R₀ most.",
            lambda ax: plot.sensitivity(indices, of="R₀", most=_MOST_BARS, ax=ax),
            0.8 + 0.19 * min(max(len(indices), 4), _MOST_BARS),
        )
        rows = [
            (
                x.name,
                shown_value(model, x.name),
                x.index,
                *(_critical(x, x.threshold) if k < MOST_THRESHOLDS else ("not sought", None)),
            )
            for k, x in enumerate(moving)
        ]
        caption = "Each index, and the value at which that parameter alone makes R₀ equal 1."
        columns = ("Parameter", "Value", "Index", "R₀ = 1 at", "Change")
        yield ReportTable("sensitivity", caption, columns, rows)
    if still := [lever.name for lever in levers if lever not in moving]:
        yield Text(f"The index is 0 for {listed(still)}.")
    if len(pair := [lever for lever in facts.leading() if lever.index][:2]) == 2:
        caption = f"R₀ over {pair[0].name} and {pair[1].name}. The dot marks the present values."
        yield picture("map", caption, lambda ax: _map(facts, pair[0], pair[1], ax), 3.6)


def _critical(lever: Lever, value: float | None) -> tuple[float | str, str | None]:
    if value is None:
        return "none found", None
    ratio = value / lever.value if lever.value else np.nan
    change = (
        f"{'+' if ratio > 1 else '−'}{percent(Limit(abs(ratio - 1)))}"
        if ratio < 3
        else f"× {number(Limit(ratio), 3)}"
    )
    limit = Limit(value, lever.value)
    return f"× {number(limit)}" if lever.whole else limit, change if ratio >= 0 else None


def lever_table(facts: Facts) -> ReportTable:
    """The leading levers, to stand under the findings."""
    model, endings = facts.model, facts.endings()
    rows = [
        (
            lever.name,
            model.structure.note(lever.name).about,
            lever.index,
            shown_value(model, lever.name),
            *_critical(lever, endings.get(lever.name, lever.threshold)),
        )
        for lever in facts.leading()
    ]
    goal = "Epidemic ends at" if endings else "R₀ = 1 at"
    columns = ("Lever", "Meaning", "Index", "Now", goal, "Change")
    caption = "The leading levers on R₀, each moved alone."
    return ReportTable("levers", caption, columns, rows, digits=3)


def _map(facts: Facts, first: Lever, second: Lever, ax: Axes) -> None:
    model = facts.model
    for factors in _MAP_REACHES:
        x, y = (_map_axis(facts, lever, factors) for lever in (first, second))
        ends = product(x.values[[0, -1]], y.values[[0, -1]])
        corners = np.array([r0_with(model, (first, a), (second, b)) for a, b in ends])
        if (corners < 0.9).any() and (corners > 1.1).any():
            break
    rows = (first.set(model, a) for a in x.values)
    r0 = np.array([[r0_with(row, (second, b)) for b in y.values] for row in rows])
    draw_map(x, y, r0, "R₀", r0, ax)
    ax.plot(first.value, second.value, "o", color="white", mec=style.INK, clip_on=False, zorder=5)


def _map_axis(facts: Facts, lever: Lever, factors: tuple[float, float]) -> MapAxis:
    """Values around the present one that take in the threshold, if that is within reach."""
    marks = [lever.value]
    if lever.threshold is not None and 1 / 30 < lever.threshold / lever.value < 30:
        marks.append(lever.threshold)
    ends = [mark * factor for mark in marks for factor in factors]
    low, high = np.clip([min(ends), max(ends)], *reach(facts.model, lever))
    unit = "times its values" if lever.whole else facts.model.structure.note(lever.name).unit
    return MapAxis(np.linspace(low, high, _MAP_POINTS), style.with_unit(lever.name, unit))
