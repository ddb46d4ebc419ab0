"""The sections on where a model can rest: equilibria, their stability, and bifurcations."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from episim_jax.analysis.equilibria.bifurcation import bifurcation
from episim_jax.analysis.equilibria.points import Equilibrium
from episim_jax.analysis.equilibria.stability import stability
from episim_jax.analysis.invariance.region import population_bound, positivity
from episim_jax.expressions.labels import name_of
from episim_jax.model.structure import Structure
from episim_jax.reports import plot
from episim_jax.reports.content import Block, ReportTable, Text, picture
from episim_jax.reports.facts import Facts
from episim_jax.reports.findings.long_run import burns_out
from episim_jax.reports.levers import reach
from episim_jax.reports.populations import infected_label
from episim_jax.reports.wording import number, sizes_caption
from episim_jax.support.errors import ModelError, listed

_MOST_SHOWN = 6
# Hurwitz determinants and continuation both grow slow beyond this many compartments.
_MOST_FOLLOWED = 24


def equilibria(facts: Facts) -> Iterator[Block]:
    """Each equilibrium, with the verdict on its stability."""
    model, structure, points = facts.model, facts.model.structure, list(facts.equilibria())
    if not points and facts.withheld():
        raise ModelError("there is no equilibrium to show.")
    if not points:
        raise ModelError("no equilibrium was found. There may be none, or the search missed it.")
    if len(points) > _MOST_SHOWN:
        yield Text(f"Of {len(points)} equilibria, {_MOST_SHOWN} are shown, the stable ones first.")
        points = sorted(points, key=lambda point: not point.stable)[:_MOST_SHOWN]
    titles, states = _titles(points), [_totals(structure, point) for point in points]
    rows: list[list[object]] = [[name, *(state[name] for state in states)] for name in states[0]]
    rows.append(["Largest Re λ", *(float(point.eigenvalues[0].real) for point in points)])
    rows.append(["Stable", *(point.stable for point in points)])
    caption = sizes_caption("Equilibria", structure)
    if left_out := [
        name for name in structure.unstaged(structure.compartments) if name not in states[0]
    ]:
        caption += f" Left out, as a count that never settles: {listed(left_out)}."
    yield ReportTable("equilibria", caption, ("Compartment", *titles), rows, digits=6)
    values = [
        (title, value.real, value.imag)
        for title, point in zip(titles, points, strict=True)
        for value in point.eigenvalues.tolist()
    ]
    yield ReportTable("eigenvalues", "", ("Equilibrium", "Re", "Im"), values, shown=False)
    if len(model.compartments) <= _MOST_FOLLOWED:
        for title, point in zip(titles, points, strict=True):
            yield Text(f"{title} equilibrium. {stability(model, point).summary}")
        yield Text(f"{positivity(model).summary} {population_bound(model).summary}")
    caption = "The eigenvalues of the Jacobian at each equilibrium."
    yield picture("eigenvalues", caption, lambda ax: plot.eigenvalues(model, points, ax=ax), 2.6)


def _titles(points: list[Equilibrium]) -> list[str]:
    kinds = [point.kind.capitalize() for point in points]
    numbers = (
        f" {kinds[: k + 1].count(kind)}" * (kinds.count(kind) > 1) for k, kind in enumerate(kinds)
    )
    return [kind + number for kind, number in zip(kinds, numbers, strict=True)]


def _totals(structure: Structure, point: Equilibrium) -> dict[str, float]:
    totals: dict[str, float] = defaultdict(float)
    for label, value in point.state.items():
        totals[structure.unstaged([name_of(label)])[0]] += value
    return totals


def branches(facts: Facts) -> Iterator[Block]:
    """The equilibria along the strongest lever that can bring R0 to 1."""
    model = facts.model
    if len(model.compartments) > _MOST_FOLLOWED:
        raise ModelError(
            f"a report follows the equilibria of at most {_MOST_FOLLOWED} compartments, strata "
            "included. Use bifurcation in Python, which has no limit."
        )
    if facts.withheld():
        raise ModelError("the equilibria are not all known here, so their branches are not drawn.")
    facts.equilibria()
    single = [lever for lever in facts.leading() if not lever.whole]
    if burns_out(model.structure):
        raise ModelError(
            "Nobody is born or becomes susceptible again, so there is no endemic branch to follow."
        )
    if not single:
        raise ModelError("no single number is among the strongest levers, so none was followed.")
    lever = next((lever for lever in single if lever.threshold), single[0])
    ending = facts.endings().get(lever.name)
    ends = [
        x * factor for x in (lever.value, lever.threshold, ending) if x for factor in (0.3, 1.6)
    ]
    span = np.clip(
        [float(f"{x:.2g}") for x in (min(ends), max(ends))], *reach(model, lever)
    ).tolist()
    found = bifurcation(model, lever.name, span)
    if all(branch.kind == "disease-free" for branch in found.branches):
        yield Text(
            f"No endemic equilibrium was found at any {lever.name} from {number(span[0])} to "
            f"{number(span[1])}, so there is no branch to draw.",
            "omitted",
        )
        return
    meanings = {
        "forward": " Forward means that the endemic branch leaves towards R₀ above 1.",
        "backward": " Backward means that endemic equilibria exist where R₀ is below 1.",
    }
    yield Text(found.summary + meanings.get(found.direction or "", ""))
    what = infected_label(model.structure, "Everyone infected")
    caption = f"{what} at each equilibrium, as {lever.name} changes."
    yield picture("bifurcation", caption, lambda ax: plot.bifurcation(model, found, ax=ax), 3.0)
