"""`positivity` and `population_bound`: the region that a run cannot leave."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from episim_jax.analysis.display import Shown, state_text
from episim_jax.analysis.equilibria.balance import layout_of, nonzero
from episim_jax.analysis.equilibria.points import known_values
from episim_jax.analysis.populations import populations
from episim_jax.expressions.intervals import NOT_NEGATIVE, NUMPY, UNBOUNDED, Interval
from episim_jax.expressions.labels import name_of
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Apply, Element, Expression, Name, Number, apply
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.flows import signed_flows
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure, Varies
from episim_jax.model.terms import transfers
from episim_jax.support.errors import listed
from episim_jax.support.tables import Table

_SAMPLES = 300
_ROUNDING = 1e-12


@dataclass(frozen=True, repr=False)
class Positivity(Shown):
    """Whether no compartment can fall below 0. `proven` is False where `holds` rests on samples."""

    holds: bool
    proven: bool
    counterexample: dict[str, float] | None
    summary: str

    def _table(self) -> Table:
        return ("compartment", "counterexample"), list((self.counterexample or {}).items())


class Population(NamedTuple):
    """The most that a connected population can hold ever, and in the long run."""

    compartments: tuple[str, ...]
    bound: float | None
    limit: float | None
    proven: bool


@dataclass(frozen=True, repr=False)
class PopulationBound(Shown):
    """The total without tallies never passes `bound`, and in the long run not `limit`.

    Both are None if no bound was found. `proven` is False where they rest on samples.
    """

    bound: float | None
    limit: float | None
    proven: bool
    populations: tuple[Population, ...]
    summary: str

    def _table(self) -> Table:
        return Population._fields, [(", ".join(p[0]), *p[1:]) for p in self.populations]


def positivity(model: Model) -> Positivity:
    """Check that no compartment still falls when it is empty, at the model's present values.

    Interval arithmetic settles most models for all states and times. What it leaves open is
    sampled, at totals up to the initial one. Compartments listed as `signed` are exempt.
    """
    model = known_values(model, "positivity")
    structure, dynamics = model.structure, Dynamics(model, np)
    signed = structure.indices(structure.signed)
    doubtful = [k for k in range(len(structure.labels)) if k not in signed and _may_fall(model, k)]
    if not doubtful:
        return Positivity(
            True,
            True,
            None,
            "No compartment can fall below 0: by the signs of its terms, none that is empty "
            "has a negative rate, in any state or at any time.",
        )
    for k in doubtful:
        for t, state in _samples(dynamics, {}):
            state[k] = 0.0
            terms = _terms_at(dynamics, k, t, state)
            if sum(terms.values()) < -_ROUNDING * sum(map(abs, terms.values())):
                named = dict(zip(structure.labels, state.tolist(), strict=True))
                when = f" at time {t:.6g}" if structure.depends_on_time else ""
                summary = (
                    f"{structure.labels[k]} can fall below 0: its rate is "
                    f"{sum(terms.values()):.6g}{when} where {state_text(named)}. Make the flow "
                    f'"{min(terms, key=terms.__getitem__)}" vanish as {structure.labels[k]} does.'
                )
                return Positivity(False, False, named, summary)
    names = listed((structure.labels[k] for k in doubtful), 6)
    return Positivity(
        True,
        False,
        None,
        f"Numerical evidence only: {names} did not fall when empty in any of {_SAMPLES} sampled "
        "states. No other compartment can, by the signs of its terms.",
    )


def range_scope(model: Model, empty: int | None = None) -> Scope:
    """Every name over all times from 0 and all states, with the coordinate `empty` at zero."""
    structure, dynamics = model.structure, Dynamics(model, np)
    values = dynamics.values | {n: NUMPY.hull(*dynamics.values[n]) for n in structure.table_of}
    low, high = (np.full(len(structure.labels), end) for end in NOT_NEGATIVE)
    low[structure.indices(structure.signed)] = -np.inf
    if empty is not None:
        high[empty] = 0.0
    parts = map(Interval, dynamics.split(low), dynamics.split(high))
    values |= zip(structure.compartments, parts, strict=True)

    def unknown(key: str) -> Callable[..., Interval]:
        return lambda *_: Interval(*(np.full(structure.shape_of[f"#{key}"], e) for e in UNBOUNDED))

    functions = {key: unknown(key) for key in model.functions}
    scope = Scope(values, NOT_NEGATIVE, functions, {}, NUMPY.operations)
    for name, node in structure.derived:
        scope.values[name] = scope(node)
    return scope


def _terms(structure: Structure, k: int) -> Iterator[tuple[str, Expression]]:
    """The signed flows of the compartment that holds coordinate `k`."""
    for sign, flow in signed_flows(transfers(structure)).get(name_of(structure.labels[k]), ()):
        yield flow.name, flow.rate if sign > 0 else apply("neg", flow.rate)


@np.errstate(all="ignore")
def _may_fall(model: Model, k: int) -> bool:
    """Whether intervals leave a negative rate open, in the flows and in the equation as written."""
    structure, scope = model.structure, range_scope(model, empty=k)
    compartment, stratum = divmod(k, structure.stratum_count)
    readings: list[Expression] = [
        apply("+", Number(0.0), *(node for _, node in _terms(structure, k)))
    ]
    readings += [node for _, node in structure.equations[compartment : compartment + 1]]
    lows = (np.ravel(NUMPY.interval(scope(node)).low) for node in readings)
    return not any(low[stratum % len(low)] >= 0 for low in lows)


def _terms_at(dynamics: Dynamics, k: int, t: float, state: np.ndarray) -> dict[str, float]:
    terms: dict[str, float] = {}
    with np.errstate(all="ignore"):
        scope = dynamics.scope(t, state)
        for name, node in _terms(dynamics.structure, k):
            rates = np.ravel(dynamics.fill(scope(node)))
            terms[name] = terms.get(name, 0.0) + float(rates[k % len(rates)])
    return terms


def _samples(
    dynamics: Dynamics, totals: dict[tuple[str, ...], float]
) -> Iterator[tuple[float, np.ndarray]]:
    """Times and states, the initial one first. A group in `totals` holds exactly that many."""
    structure, random = dynamics.structure, np.random.default_rng(0)
    start = np.array(dynamics.initial_state())
    knots = [time for _, table in structure.tables for time in table.times]
    times = np.linspace(0, structure.days or 300, _SAMPLES, endpoint=False)
    times[len(times) - len(knots[:100]) :] = knots[:100]
    flips = np.isin(range(len(start)), structure.indices(structure.signed))
    for count, t in enumerate(times):
        state = np.abs(start)
        if count:
            state = random.gamma(random.choice([0.05, 0.3, 1.0]), size=len(start)) + 1e-30
        for group in populations(structure):
            members = structure.indices(group)
            share = random.choice([1.0, random.random()]) if count else 1.0
            state[members] *= share * nonzero(start[members].sum()) / nonzero(state[members].sum())
        for group, total in totals.items():
            members = structure.indices(group)
            state[members] *= total / nonzero(state[members].sum())
        yield float(t), np.where(flips & (random.random(len(start)) < 0.5), -state, state)


def population_bound(model: Model) -> PopulationBound:
    """Bound the total of each connected population, given that no compartment is negative.

    Where N' ≤ Λ - μ N follows from the flows, N stays below max(N(0), Λ / μ), for one Caputo
    order too. Otherwise the bound is the lowest total at which no sampled state grows.
    """
    model = known_values(model, "population_bound")
    structure = model.structure
    settling = {name_of(label) for label in layout_of(structure).labels}
    people = settling - {*structure.signed}
    groups = (tuple(name for name in group if name in people) for group in populations(structure))
    with np.errstate(all="ignore"):
        parts = _populations(model, [group for group in groups if group])
    if not parts:
        return PopulationBound(None, None, False, (), "Every compartment is signed: none counts.")
    if free := [name for part in parts if part.bound is None for name in part.compartments]:
        summary = f"No bound was found on the total of {listed(free, 12)}, which may keep growing."
        return PopulationBound(None, None, False, parts, summary)
    bound, limit = sum(p.bound or 0.0 for p in parts), sum(p.limit or 0.0 for p in parts)
    proven = all(part.proven for part in parts)
    apart = [name for name in structure.compartments if name not in people]
    summary = f"he total population{f' without {listed(apart, 6)}' if apart else ''}"
    summary += f" never passes {bound:,.9g}"
    summary += f", and in the long run not {limit:,.9g}" if limit < bound * (1 - 1e-9) else ""
    if proven:
        summary = f"T{summary}: this follows from its inflows and outflows."
    else:
        summary = f"Numerical evidence only: t{summary}, as no sampled state there grows."
    return PopulationBound(bound, limit, proven, parts, summary)


def _populations(model: Model, groups: list[tuple[str, ...]]) -> tuple[Population, ...]:
    """A population that another feeds, as hosts shed virus, is bounded once that one is."""
    proven: dict[tuple[str, ...], Population] = {}
    before = -1
    while before < len(proven):
        before = len(proven)
        for group in groups:
            if group not in proven and (found := _proven(model, group, [*proven.values()])):
                proven[group] = found
    others = {group: found.bound for group, found in proven.items() if found.bound}
    return tuple(proven.get(group) or _sampled(model, group, others) for group in groups)


def _border(structure: Structure, group: tuple[str, ...]) -> list[Expression]:
    """The signed rates of the flows into and out of a population."""
    return [
        flow.rate if flow.target in group else apply("neg", flow.rate)
        for flow in transfers(structure)
        if (flow.source in group) != (flow.target in group)
    ]


def _sampled(
    model: Model, group: tuple[str, ...], others: dict[tuple[str, ...], float]
) -> Population:
    """The lowest total at which nothing grows, with the `others` at their start or their bound."""
    structure, dynamics = model.structure, Dynamics(model, np)
    members, terms = structure.indices(group), _border(structure, group)
    if np.ptp(np.asarray(dynamics.orders())[members]) > 0:
        return Population(group, None, None, False)
    initial = float(dynamics.initial_state()[members].sum())

    def grows(total: float) -> bool:
        fills = ({}, others) if others else ({},)
        samples = (x for fill in fills for x in _samples(dynamics, fill | {group: total}))
        gains = (_gains(dynamics, terms, t, state) for t, state in samples)
        return any(gain.sum() > _ROUNDING * np.abs(gain).sum() for gain in gains)

    limit = _lowest_total(grows, initial or 1.0)
    return Population(group, limit, limit, False)


def _gains(
    dynamics: Dynamics, terms: Sequence[Expression], t: float, state: np.ndarray
) -> np.ndarray:
    scope = dynamics.scope(t, state)
    return np.ravel([dynamics.fill(scope(node)) for node in terms])


def _proven(model: Model, group: tuple[str, ...], others: list[Population]) -> Population | None:
    """Λ / μ if N' ≤ Λ - μ N, from the terms that are linear and the ranges of the rest."""
    structure, dynamics, scope = model.structure, Dynamics(model, np), range_scope(model)
    members, terms = structure.indices(group), _border(structure, group)
    if np.ptp(np.asarray(dynamics.orders())[members]) > 0:
        return None
    initial = float(dynamics.initial_state()[members].sum())
    degree = _degrees(structure)
    linear = [node for node in terms if degree(node) <= 1]
    inflow = sum(
        dynamics.fill(NUMPY.interval(scope(node)).high).sum() for node in terms if degree(node) > 1
    )
    size, step = len(structure.labels), 2.0**60
    base = _gains(dynamics, linear, 0.0, np.zeros(size))
    # The step is huge, so that subtracting the constant terms costs the slopes no digits.
    slopes = np.array([_gains(dynamics, linear, 0.0, step * unit) - base for unit in np.eye(size)])
    net = slopes.sum(1)
    net = np.where(np.abs(net) <= 1e-15 * np.abs(slopes).sum(1), 0.0, net) / step
    inflows, loss = np.full(2, inflow + base.sum()), -net[members].max()
    for other in others:
        feeding = structure.indices(other.compartments)
        inflows += max(net[feeding].max(), 0.0) * np.array([other.bound, other.limit], float)
        net[feeding] = 0.0
    if net[structure.indices(structure.signed)].any() or not (net <= 0).all():
        return None
    if loss > 0 and inflows[0] < np.inf:
        ever, eventually = (np.maximum(inflows, 0.0) / loss).tolist()
        return Population(group, max(initial, ever), eventually, True)
    return Population(group, initial, initial, True) if inflows[0] <= 0 else None


def _degrees(structure: Structure) -> Callable[[Expression], float]:
    """The degree of an expression in the state, or infinity if it is no fixed polynomial."""
    derived = dict(structure.derived)
    known: dict[Expression, float] = {}

    def degree(node: Expression) -> float:
        if node not in known:
            known[node] = 0 if structure.varies(node) is Varies.NEVER else of_varying(node)
        return known[node]

    def of_varying(node: Expression) -> float:
        match node:
            case Name(name) | Element(name) if name in derived:
                return degree(derived[name])
            case Name(name) | Element(name) if name in structure.compartments:
                return 1
            case Apply("+" | "neg" | "sum", args):
                return max(map(degree, args))
            case Apply("*" | "@", args):
                return sum(map(degree, args))
            case Apply("/", (above, below)) if degree(below) == 0:
                return degree(above)
        return np.inf

    return degree


def _lowest_total(grows: Callable[[float], bool], low: float) -> float | None:
    """The least total from `low` up at which nothing grows, to six digits or so."""
    if not grows(low):
        return low
    high = next((low * 4**k for k in range(1, 16) if not grows(low * 4**k)), None)
    if high is None:
        return None
    while high - low > 1e-6 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if grows(middle) else (low, middle)
    return high
