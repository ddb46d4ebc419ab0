"""What `episim analyze` finds, as tables and sentences."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise, product, zip_longest

import numpy as np

from episim_jax.analysis.events import bearing, pulses
from episim_jax.cli.analysis_content import Content, Context
from episim_jax.cli.output import note, print_paragraph
from episim_jax.expressions.labels import name_of
from episim_jax.model.changes import value_of
from episim_jax.model.model import Model
from episim_jax.outputs.reading import read_outputs
from episim_jax.support.errors import listed
from episim_jax.support.tables import Row, cell, print_table, without_blanks

_MOST_ROWS = 30
_WIDEST_MATRIX = 16


def print_analysis(model: Model, content: Content, context: Context, details: bool) -> None:
    """Print each part that `content` has. `details` adds the matrices, and cuts no table short."""
    most = None if details else _MOST_ROWS
    print_paragraph(*filter(None, [model.name]), *_reproduction(model, content, context))
    if content["r0"] is not None:
        name = "R0" if context.period is None else "R0 at time 0"
        _shares(name, float(content["r0"]), content["next_generation"]["shares"], most)
        if details:
            _matrices(content["next_generation"])
        _indices(model, name, content["sensitivity"], None, most)
    _equilibria(model, content["equilibria"], context.withheld, most)
    if details:
        _hurwitz(content["equilibria"])
    print_paragraph(content["positivity"]["summary"], content["population_bound"]["summary"])
    if "thresholds" in content:
        number = "R0" if context.period is None else "the periodic R0"
        print_paragraph(*(_threshold(model, number, *x) for x in content["thresholds"].items()))
    for output, found in content.get("sensitivity_of", {}).items():
        _indices(model, output, found["indices"], found["time"], most, _over(model, output))
    if "effective_r" in content:
        _effective(model, **content["effective_r"])
    if "bifurcation" in content:
        _bifurcation(content["bifurcation"])
    if found := content.get("lyapunov"):
        print_paragraph(f"Lyapunov function: {found['function']}", found["summary"])
    if "closed_forms" in content:
        print(content["closed_forms"]["text"])


def _over(model: Model, output: str) -> tuple[str, ...]:
    """The lists of strata that an output has a value for."""
    return next(iter(dict(read_outputs(model.structure, (output,)).over).values()), ())


def _table(columns: Sequence[str], rows: Sequence[Row], title: str, most: int | None) -> None:
    if most is not None and len(rows) > most:
        title += f" ({most} of {len(rows):,} rows; --details and --json give them all)"
    if rows:
        print_table(columns, rows[:most], title)


def _reproduction(model: Model, content: Content, context: Context) -> Iterator[str]:
    """R0 and what it means, and the other numbers where they tell something else."""
    r0, periodic, initial = (content[key] for key in ("r0", "periodic_r0", "initial_r"))
    unit = model.structure.time_unit
    if periodic is not None:
        what = "rates and events" if pulses(model.structure) else "rates"
        yield (
            f"Periodic R0 = {float(periodic):.7g}, for {what} that repeat after "
            f"{context.period:.10g} {unit}{'s' * (context.period != 1)}: {_fate(periodic)}."
        )
    if r0 is None:
        yield f"There is no R0{' at time 0' * (context.period is not None)}: {context.no_r0}"
    elif context.period is not None:
        yield f"With the rates frozen at time 0, R0 would be {r0:.10g}, which is no threshold."
    else:
        when = " at time 0" * model.structure.depends_on_time
        when = " at time 0, before any event" if bearing(model.structure) else when
        yield f"R0 = {r0:.10g}{when}: {_fate(r0)}."
    if context.growth:
        yield (
            f"Without infection the population {'grows' if context.growth > 0 else 'shrinks'} by "
            f"{100 * abs(context.growth):.4g}% a {unit}, and its shares settle. R0 tells whether "
            "the number of cases grows, not their share."
        )
    if r0 is not None and abs(initial - r0) > 0.01 * r0:
        yield f"In the initial state the effective reproduction number is {initial:.6g}."


def _fate(r0: float) -> str:
    if abs(r0 - 1) < 1e-9:
        return "on the threshold"
    return f"a few cases {'can spread' if r0 > 1 else 'die out'}"


def _shares(name: str, r0: float, shares: dict[str, float], most: int | None) -> None:
    rows = [(label, part, 100 * part / r0) for label, part in shares.items() if part > 1e-14 * r0]
    if rows[1:]:
        rows.sort(key=lambda row: -row[1])
        _table(("transmission from", f"part of {name}", "%"), rows, "", most)


def _matrices(generation: Content) -> None:
    labels = generation["compartments"]
    if len(labels) > _WIDEST_MATRIX:
        note(f"F and V have {len(labels)} columns, too many to print. --json gives them.")
        return
    for name, title in (("F", "New infections"), ("V", "Other movement")):
        rows = ((label, *row) for label, row in zip(labels, generation[name], strict=True))
        print_table((name, *labels), rows, title)


def _indices(
    model: Model,
    output: str,
    indices: Content,
    times: np.ndarray | None,
    most: int | None,
    over: tuple[str, ...] = (),
) -> None:
    """A row for each number among the parameters, the largest index first."""
    structure, rows = model.structure, []
    strata = [",".join(x) for x in product(*(x.labels for x in structure.lists.axes(over)))]
    shown = [] if times is None else _spread(len(times), 7)[1:]
    columns = ["index"] if times is None else [f"{structure.time_unit} {t:g}" for t in times[shown]]
    for name, index in indices.items():
        values, labels = np.ravel(model.parameters[name]), structure.labels_of(name)
        table = np.asarray(index)[shown] if shown else np.asarray(index)
        table = table.reshape(len(columns), -1, len(labels))
        for k, label in enumerate(labels):
            for j, stratum in enumerate(strata):
                numbers = np.round(table[:, j, k], 12)
                rows.append((label, stratum, values[k], *numbers, structure.note(name).about))
    rows.sort(key=lambda row: -np.nan_to_num(np.abs(row[-1 - len(columns) : -1])).max())
    heads = ["parameter", " and ".join(over), "value", *columns, "about"]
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


def _equilibria(model: Model, points: list[Content], withheld: bool, most: int | None) -> None:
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
    if not withheld and not any(point["kind"] == "endemic" for point in points):
        verdicts.append("No endemic equilibrium was found.")
    if verdicts:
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


def _threshold(model: Model, number: str, name: str, found: Content) -> str:
    if found["value"] is None:
        low, high = found["span"]
        return f"No value of {name} from {low:g} to {high:g} was found at which {number} is 1."
    subject, now = number[0].upper() + number[1:], float(value_of(model, name))
    return f"{subject} is 1 at {name} = {found['value']:.10g} (now {now:.6g})."


def _effective(model: Model, time: np.ndarray, values: np.ndarray) -> None:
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
