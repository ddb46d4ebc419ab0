"""`positivity` and `population_bound`: the region that a run cannot leave."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from episim_jax.analysis.display import Shown, state_text
from episim_jax.analysis.equilibria.balance import layout_of, nonzero
from episim_jax.analysis.equilibria.problem import known_values
from episim_jax.analysis.invariance.ceilings import (
    ROUNDING,
    SAMPLES,
    Population,
    ceilings,
    sampled_times,
)
from episim_jax.analysis.invariance.firings import firings, may_be_set_negative
from episim_jax.analysis.invariance.ranges import range_scope
from episim_jax.analysis.populations import populations, species
from episim_jax.expressions.intervals import NUMPY
from episim_jax.expressions.labels import name_of
from episim_jax.expressions.tree import Expression, Number, apply
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.flows import signed_flows
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure
from episim_jax.model.terms import transfers
from episim_jax.support.errors import listed
from episim_jax.support.tables import Table


@dataclass(frozen=True, repr=False)
class Positivity(Shown):
    """Whether no compartment can fall below 0. `proven` is False where `holds` rests on samples."""

    holds: bool
    proven: bool
    counterexample: dict[str, float] | None
    summary: str

    def _table(self) -> Table:
        return ("compartment", "counterexample"), list((self.counterexample or {}).items())


@dataclass(frozen=True, repr=False)
class PopulationBound(Shown):
    """The total without tallies never passes `bound`, and in the long run not `limit`.

    Both are None if no bound was found. `proven` is False where they rest on samples. They add up
    all `populations`, so with vectors or a reservoir read those, which `summary` keeps apart.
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
    sampled, at totals up to the initial one. Compartments listed as `signed` are exempt. Events
    count, as if each could fire in any state.
    """
    model = known_values(model, "positivity")
    structure, dynamics = model.structure, Dynamics(model, np)
    signed = structure.indices(structure.signed)
    doubtful = [k for k in range(len(structure.labels)) if k not in signed and _may_fall(model, k)]
    settable = may_be_set_negative(model) if structure.events else []
    if not (doubtful or settable):
        return Positivity(
            True,
            True,
            None,
            "No compartment can fall below 0: by the signs of its terms, none that is empty "
            "has a negative rate, in any state or at any time."
            + " Nor can an event make one negative."
            * bool(structure.events),
        )
    for _, state, _, after in firings(model, _samples(dynamics)) if settable else ():
        for event, y in after.items():
            if y[k := settable[np.argmin(y[settable])]] < -ROUNDING * np.abs(state).sum():
                named = dict(zip(structure.labels, state.tolist(), strict=True))
                summary = (
                    f'{structure.labels[k]} can fall below 0: the event "{event.name}" sets it to '
                    f"{y[k]:.6g} if it fires where {state_text(named)}. Let it take no more than "
                    "is there, with min or max."
                )
                return Positivity(False, False, named, summary)
    for k in doubtful:
        for t, state, now, _ in firings(model, _samples(dynamics)):
            state[k] = 0.0
            terms = _terms_at(now, k, t, state)
            if sum(terms.values()) < -ROUNDING * sum(map(abs, terms.values())):
                named = dict(zip(structure.labels, state.tolist(), strict=True))
                when = f" at time {t:.6g}" if structure.depends_on_time else ""
                when += ", after events," * (now.model is not model)
                summary = (
                    f"{structure.labels[k]} can fall below 0: its rate is "
                    f"{sum(terms.values()):.6g}{when} where {state_text(named)}. Make the flow "
                    f'"{min(terms, key=terms.__getitem__)}" vanish as {structure.labels[k]} does.'
                )
                return Positivity(False, False, named, summary)
    names = listed((structure.labels[k] for k in sorted({*doubtful, *settable})), 6)
    return Positivity(
        True,
        False,
        None,
        f"Numerical evidence only: {names} did not fall when empty"
        f"{', or below 0 at an event,' * bool(settable)} in any of {SAMPLES} sampled "
        "states. No other compartment can, by the signs of its terms.",
    )


def _terms(structure: Structure, k: int) -> Iterator[tuple[str, Expression]]:
    """The signed flows of the compartment that holds coordinate `k`."""
    for sign, flow in signed_flows(transfers(structure)).get(name_of(structure.labels[k]), ()):
        yield flow.name, flow.rate if sign > 0 else apply("neg", flow.rate)


@np.errstate(all="ignore")
def _may_fall(model: Model, k: int) -> bool:
    """Whether intervals leave a negative rate open, in the flows and in the equation as written."""
    structure, scope = model.structure, range_scope(model, empty=k)
    name = name_of(structure.labels[k])
    stratum = k - structure.span_of[name].start
    readings: list[Expression] = [
        apply("+", Number(0.0), *(node for _, node in _terms(structure, k)))
    ]
    readings += [node for compartment, node in structure.equations if compartment == name]
    lows = (np.ravel(NUMPY.interval(scope(node)).low) for node in readings)
    return not any(low[stratum % len(low)] >= 0 for low in lows)


def _terms_at(dynamics: Dynamics, k: int, t: float, state: np.ndarray) -> dict[str, float]:
    terms: dict[str, float] = {}
    first = dynamics.structure.span_of[name_of(dynamics.structure.labels[k])].start
    with np.errstate(all="ignore"):
        scope = dynamics.scope(t, state)
        for name, node in _terms(dynamics.structure, k):
            rates = np.ravel(scope(node))
            terms[name] = terms.get(name, 0.0) + float(rates[(k - first) % len(rates)])
    return terms


def _samples(dynamics: Dynamics) -> Iterator[tuple[float, np.ndarray]]:
    """Times and states, the initial one first."""
    structure, random = dynamics.structure, np.random.default_rng(0)
    start = np.array(dynamics.initial_state())
    flips = np.isin(range(len(start)), structure.indices(structure.signed))
    for count, t in enumerate(sampled_times(structure)):
        state = np.abs(start)
        if count:
            state = random.gamma(random.choice([0.05, 0.3, 1.0]), size=len(start)) + 1e-30
        for group in populations(structure):
            members = structure.indices(group)
            share = random.choice([1.0, random.random()]) if count else 1.0
            state[members] *= share * nonzero(start[members].sum()) / nonzero(state[members].sum())
        yield t, np.where(flips & (random.random(len(start)) < 0.5), -state, state)


def population_bound(model: Model) -> PopulationBound:
    """Bound the total of each connected population, given that no compartment is negative.

    Where N' ≤ Λ - μ N follows from the flows, N stays below max(N(0), Λ / μ), for one Caputo
    order too. Otherwise the bound is the lowest total, above every equilibrium's, at which no
    sampled state grows. It is withheld if a run passes it, or if an event may.
    """
    model = known_values(model, "population_bound")
    structure = model.structure
    settling = {name_of(label) for label in layout_of(structure).labels}
    people = settling - {*structure.signed}
    groups = (tuple(name for name in group if name in people) for group in populations(structure))
    parts, reasons = ceilings(model, [group for group in groups if group])
    if not parts:
        return PopulationBound(None, None, False, (), "Every compartment is signed: none counts.")
    kinds = (
        [p for p in parts if p.compartments[0] in kind.compartments] for kind in species(structure)
    )
    totals = [_together(kind) for kind in kinds if kind]
    apart = [name for name in structure.compartments if name not in people]
    whole = f"population{f' without {listed(apart, 6)}' if apart else ''}"
    sentences = [*_sentences(totals, whole), *reasons]
    return PopulationBound(*_together(parts)[1:], parts, " ".join(sentences))


def _together(parts: Sequence[Population]) -> Population:
    names = tuple(name for part in parts for name in part.compartments)
    if any(part.bound is None for part in parts):
        return Population(names, None, None, False)
    bound, limit = sum(p.bound or 0.0 for p in parts), sum(p.limit or 0.0 for p in parts)
    return Population(names, bound, limit, all(part.proven for part in parts))


def _sentences(totals: Sequence[Population], whole: str) -> Iterator[str]:
    """The bound on each species, never their sum. A lone one is called the `whole`."""
    claims: dict[bool, list[str]] = {True: [], False: []}
    for names, bound, limit, proven in totals:
        if bound is None or limit is None:
            yield f"No bound was found on the total of {listed(names, 12)}, which may keep growing."
            continue
        called = f"of {listed(names, 12)}" if totals[1:] else whole
        later = f", and in the long run not {limit:,.9g}" if limit < bound * (1 - 1e-9) else ""
        claims[proven].append(f"the total {called} never passes {bound:,.9g}{later}")
    for claim in claims[True]:
        yield f"T{claim[1:]}: this follows from its inflows and outflows."
    if claims[False]:
        sampled = "; ".join(claims[False])
        yield f"Numerical evidence only: {sampled}, as no sampled state there grows."
