"""What `episim analyze` finds, as tables and sentences."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, pairwise, zip_longest
from typing import Any

import numpy as np

import episim_jax as epi
from episim_jax.cli.output import note, print_paragraph
from episim_jax.expressions.labels import name_of
from episim_jax.support.errors import listed
from episim_jax.support.tables import Row, cell, print_table, without_blanks

# The command's JSON, or a part of it.
Content = dict[str, Any]

_MOST_ROWS = 30
_WIDEST_MATRIX = 16


def print_analysis(model: "epi.Model", content: Content, details: bool) -> None:
    """Print each part that `content` has. `details` adds the matrices, and cuts no table short."""
    most = None if details else _MOST_ROWS
    _reproduction(model, content, most)
    if details:
        _matrices(content["next_generation"])
    _indices(model, "R0", content["sensitivity"], None, most)
    _equilibria(model, content["equilibria"], most)
    if details:
        _hurwitz(content["equilibria"])
    print_paragraph(content["positivity"]["summary"], content["population_bound"]["summary"])
    if "thresholds" in content:
        print_paragraph(*(_threshold(model, *item) for item in content["thresholds"].items()))
    for output, found in content.get("sensitivity_of", {}).items():
        _indices(model, output, found["indices"], found["time"], most)
    if "effective_r" in content:
        _effective(model, **content["effective_r"])
    if "bifurcation" in content:
        _bifurcation(content["bifurcation"])
    if found := content.get("lyapunov"):
        print_paragraph(f"Lyapunov function: {found['function']}", found["summary"])
    if "closed_forms" in content:
        print(content["closed_forms"]["text"])


def _table(columns: Sequence[str], rows: Sequence[Row], title: str, most: int | None) -> None:
    if most is not None and len(rows) > most:
        title += f" ({most} of {len(rows):,} rows; --details and --json give them all)"
    if rows:
        print_table(columns, rows[:most], title)


def _reproduction(model: "epi.Model", content: Content, most: int | None) -> None:
    r0 = float(content["r0"])
    when = " at time 0" if model.structure.depends_on_time else ""
    fate = "can spread" if r0 > 1 else "die out"
    verdict = "on the threshold" if abs(r0 - 1) < 1e-9 else f"a few cases {fate}"
    print_paragraph(*filter(None, [model.name]), f"R0 = {r0:.10g}{when}: {verdict}.")
    shares = content["next_generation"]["shares"].items()
    rows = [(name, part, 100 * part / r0) for name, part in shares if part > 1e-14 * r0]
    if rows[1:]:
        rows.sort(key=lambda row: -row[1])
        _table(("transmission from", "part of R0", "%"), rows, "", most)


def _matrices(generation: Content) -> None:
    labels = generation["compartments"]
    if len(labels) > _WIDEST_MATRIX:
        note(f"F and V have {len(labels)} columns, too many to print. --json gives them.")
        return
    for name, title in (("F", "New infections"), ("V", "Other movement")):
        rows = ((label, *row) for label, row in zip(labels, generation[name], strict=True))
        print_table((name, *labels), rows, title)


def _indices(
    model: "epi.Model", output: str, indices: Content, times: np.ndarray | None, most: int | None
) -> None:
    """A row for each number among the parameters, the largest index first."""
    structure, rows = model.structure, []
    shown = [] if times is None else _spread(len(times), 7)[1:]
    columns = ["index"] if times is None else [f"{structure.time_unit} {t:g}" for t in times[shown]]
    for name, index in indices.items():
        values, labels = np.ravel(model.parameters[name]), structure.labels_of(name)
        table = np.asarray(index)[shown] if shown else np.asarray(index)
        table = table.reshape(len(columns), -1, len(labels))
        for k, label in enumerate(labels):
            for j, stratum in enumerate(structure.strata if table.shape[1] > 1 else [""]):
                numbers = np.round(table[:, j, k], 12)
                rows.append((label, stratum, values[k], *numbers, structure.note(name).about))
    rows.sort(key=lambda row: -np.nan_to_num(np.abs(row[-1 - len(columns) : -1])).max())
    heads = ["parameter", structure.strata_name, "value", *columns, "about"]
    _table(
        *without_blanks(heads, rows), f"Sensitivity of {output}: % change for a rise of 1%", most
    )


def _spread(count: int, most: int) -> list[int]:
    return list(dict.fromkeys(np.linspace(0, count - 1, most).round().astype(int).tolist()))


def _names(points: list[Content]) -> list[str]:
    kinds = [point["kind"] for point in points]
    return [
        f"{kind} {kinds[: k + 1].count(kind)}" if kinds.count(kind) > 1 else kind
        for k, kind in enumerate(kinds)
    ]


def _equilibria(model: "epi.Model", points: list[Content], most: int | None) -> None:
    names, title = _names(points), "Equilibria"
    labels = points[0]["state"] if points else ()
    rows = [(label, *(point["state"][label] for point in points)) for label in labels]
    if model.structure.strata and most is not None and len(rows) > most:
        title += f", summed over {model.structure.strata_name} (--details and --json give each)"
        groups = groupby(rows, lambda row: name_of(row[0]))
        rows = [(name, *np.sum([row[1:] for row in group], axis=0)) for name, group in groups]
    _table(("compartment", *names), rows, title, most)
    columns = (_eigenvalues(point["eigenvalues"]) for point in points)
    _table(names, list(zip_longest(*columns)), "Eigenvalues", most)
    verdicts = []
    for name, point in zip(names, points, strict=True):
        plain = "Locally stable." if point["stable"] else "Not stable."
        verdicts.append(f"{name.capitalize()}. {(point['stability'] or {}).get('summary', plain)}")
    if not any(point["kind"] == "endemic" for point in points):
        verdicts.append("No endemic equilibrium was found.")
    print_paragraph(*verdicts)


def _eigenvalues(values: np.ndarray) -> list[str]:
    """Each conjugate pair once, and each repeated value once with its count."""
    upper = (z for z in values if not z.imag < 0)
    counts = Counter(f"{z.real + 0.0: .6g}" + f" ± {z.imag:.6g}i" * bool(z.imag) for z in upper)
    return [text + f" ({count} times)" * (count > 1) for text, count in counts.items()]


def _hurwitz(points: list[Content]) -> None:
    columns = ("block", "coefficients", "Hurwitz determinants", "Routh-Hurwitz", "Liénard-Chipart")
    for name, point in zip(_names(points), points, strict=True):
        rows = (
            [listed(block["compartments"], 12)]
            + [listed(map(cell, block[key])) for key in ("coefficients", "hurwitz")]
            + ["holds" if block[key] else "fails" for key in ("routh_hurwitz", "lienard_chipart")]
            for block in point["stability"]["blocks"]
        )
        print_table(columns, rows, f"Factors of the characteristic polynomial: {name}")


def _threshold(model: "epi.Model", name: str, found: Content) -> str:
    from episim_jax.model.changes import value_of

    if found["value"] is None:
        low, high = found["span"]
        return f"No value of {name} from {low:g} to {high:g} was found at which R0 is 1."
    return f"R0 is 1 at {name} = {found['value']:.10g} (now {float(value_of(model, name)):.6g})."


def _effective(model: "epi.Model", time: np.ndarray, values: np.ndarray) -> None:
    values, unit = np.asarray(values), model.structure.time_unit
    rows = ((time[k], values[k]) for k in _spread(len(time), 11))
    print_table((unit, "R"), rows, "Effective reproduction number")
    crossings = np.flatnonzero((values[:-1] >= 1) != (values[1:] >= 1))
    events = (
        f"{'above' if values[k] >= 1 else 'below'} 1 from {unit} {time[k]:g}" for k in crossings + 1
    )
    if crossings.size:
        print_paragraph(f"It is {listed(events, 8)}.")


def _bifurcation(found: Content) -> None:
    name = found["parameter"]
    stretches = []
    changes = [point["value"] for point in found["points"]]
    for count, branch in enumerate(found["branches"], start=1):
        values, stable = branch["values"], branch["stable"]
        turns = np.flatnonzero(stable[1:] != stable[:-1]).tolist()
        # The point at which stability changes ends one stretch and starts the next.
        cuts = [0, *(k if values[k] in changes else k + 1 for k in turns), len(values) - 1]
        verdicts = stable[[0, *(k + 1 for k in turns)]]
        for (first, last), verdict in zip(pairwise(cuts), verdicts, strict=True):
            if np.ptp(x := values[first : last + 1]) > 1e-9 * np.abs(x).max():
                stretches.append((f"{count}: {branch['kind']}", x.min(), x.max(), verdict))
    _table(("branch", "from", "to", "stable"), stretches, f"Equilibria along {name}", None)
    print_paragraph(found["summary"])
