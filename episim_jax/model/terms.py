"""Who moves where: a model's flows, read off its equations if it has none."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise, product

from episim_jax.expressions.polynomials import (
    Monomial,
    Polynomial,
    collected,
    expanded,
    scaled,
    total,
)
from episim_jax.expressions.tree import Apply, Expression, Name, apply
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Named, Structure, Varies

# For each product of the state, its coefficient in each compartment's equation.
_Terms = dict[Monomial, dict[str, Polynomial]]
_Move = tuple[str | None, str | None, Polynomial]


@functools.lru_cache(maxsize=64)
def transfers(structure: Structure) -> tuple[Flow, ...]:
    """The model's flows. For `[equations]`, flows that add up to those equations.

    A term that one equation loses and another gains is a flow between the two. Any other is an
    inflow or an outflow, and so is one that only looks like a transfer: see `_inflows`.
    """
    if not structure.equations:
        return structure.flows

    def parts(flows: tuple[Flow, ...]) -> int:
        return len(connected(structure.compartments, flows))

    def imports(flows: tuple[Flow, ...]) -> int:
        return sum(flow.source is None and flow.target in structure.infected for flow in flows)

    # Names such as N read better kept whole, but may hide a match.
    readings = (_inferred(structure, level) for level in (Varies.WITH_TIME, Varies.WITH_STATE))
    opened = min(readings, key=parts)
    if not imports(opened):
        return opened
    # Written out, a death rate g = a - b would read as a loss at a and an inflow at b.
    return min(opened, _inferred(structure, None), key=lambda flows: (parts(flows), imports(flows)))


@functools.lru_cache(maxsize=64)
def linked(structure: Structure) -> tuple[Flow, ...]:
    """`transfers`, with both ends on each half of a flow between strata.

    They tell who moves where. Adding up their rates would count such a flow twice.
    """
    flows = list(transfers(structure))
    for k, (leaving, entering) in enumerate(pairwise(structure.flows)):
        if leaving.name == entering.name and leaving.target is None and entering.source is None:
            flows[k] = replace(leaving, target=entering.target)
            flows[k + 1] = replace(entering, source=leaving.source)
    return tuple(flows)


def connected(names: Iterable[str], flows: Iterable[Flow]) -> tuple[tuple[str, ...], ...]:
    """`names` in the groups that flows between them join."""
    group = {name: {name} for name in names}
    for flow in flows:
        if flow.source in group and flow.target in group:
            joined = group[flow.source] | group[flow.target]
            group |= dict.fromkeys(joined, joined)
    members = defaultdict(list)
    for name, joined in group.items():
        members[id(joined)].append(name)
    return tuple(map(tuple, members.values()))


def _inferred(structure: Structure, opened: Varies | None) -> tuple[Flow, ...]:
    """The flows found when derived names that vary no more than `opened` are written out."""
    known: dict[str, Polynomial] = {}
    for name, node in structure.derived:
        if opened is not None and structure.variation[name] <= opened:
            known[name] = expanded(node, known)
    new = _terms(structure, structure.new_infections, known)
    infectious = {*structure.infected}
    rates: dict[tuple[str | None, str | None, bool | None], list[Expression]] = defaultdict(list)
    terms = _terms(structure, structure.equations, known)
    inflows = _inflows(structure, terms, new, known)
    for monomial, coefficients in terms.items():
        reads = structure.needed(node for node, _ in monomial)
        fed = {name for name in coefficients if (monomial, name) in inflows}
        for source, target, share in _moves(structure, coefficients, reads, fed):
            infection = None
            if new and target in infectious:
                # The two tables may spell one term differently.
                enters = any(target in targets for targets in new.values())
                caught = source not in (None, *infectious) and bool(reads & infectious)
                infection = target in new.get(monomial, ()) or (enters and caught)
            rates[source, target, infection].append(collected(share, monomial))
    return tuple(
        Flow(
            f"{source or 'outside'} to {target or 'outside'}",
            source,
            target,
            terms[0] if len(terms) == 1 else apply("+", *terms),
            infection=infection,
        )
        for (source, target, infection), terms in rates.items()
    )


def _terms(structure: Structure, equations: Named, known: dict[str, Polynomial]) -> _Terms:
    terms: _Terms = defaultdict(lambda: defaultdict(dict))
    for name, node in equations:
        for monomial, weight in expanded(node, known).items():
            moving = frozenset(f for f in monomial if structure.varies(f[0]) is Varies.WITH_STATE)
            terms[moving][name][monomial - moving] = weight
    return terms


def _inflows(
    structure: Structure, terms: _Terms, new: _Terms, known: dict[str, Polynomial]
) -> set[tuple[Monomial, str]]:
    """The gains that take nobody from the compartment that causes them, each with its target.

    With numbers for coefficients, any gain in proportion to I would match I's recovery, and so
    join people to the mosquitoes that they infect or the bacteria that they shed.
    """
    inflows, infected = set(), {*structure.infected}
    for monomial, gains in terms.items():
        source = _lone(monomial)
        if source not in gains:
            continue
        for target in _gainers(gains):
            crowded = monomial | {(Name(target), 1)}
            if (
                (source in infected and target in new.get(monomial, ()))
                or _saturates(structure, terms, (monomial, crowded), target, known)
                or (source in infected and _is_shed(structure, terms, gains, source, target))
            ):
                inflows.add((monomial, target))
    return inflows


def _lone(monomial: Monomial) -> str:
    """The name that a product consists of, or nothing if it has more to it."""
    match tuple(monomial):
        case ((Name(name), 1),):
            return name
    return ""


def _gainers(coefficients: dict[str, Polynomial]) -> list[str]:
    return [name for name, c in coefficients.items() if any(w > 0 for w in c.values())]


def _saturates(
    structure: Structure,
    terms: _Terms,
    pair: tuple[Monomial, Monomial],
    target: str,
    known: dict[str, Polynomial],
) -> bool:
    """Whether a gain is the first half of `a * y * (1 - x)`, whose second half nobody gains."""
    gain, loss = (terms.get(monomial, {}) for monomial in pair)
    if target not in loss or _gainers(loss):
        return False
    written = (_terms(structure, ((target, n),), known) for n in _summands(structure, target))
    return not total([gain[target], loss[target]]) or any({*pair} <= w.keys() for w in written)


def _summands(structure: Structure, name: str) -> tuple[Expression, ...]:
    node = dict(structure.equations)[name]
    return node.args if isinstance(node, Apply) and node.op == "+" else (node,)


def _is_shed(
    structure: Structure, terms: _Terms, gains: dict[str, Polynomial], source: str, target: str
) -> bool:
    """Whether the infected `source` emits `target`, rather than turns into it.

    It does if more arrives than leaves. It also does if `target` is a side branch that infects
    and leads nowhere, unless the branches take exactly what leaves. A sum such as N that holds
    both settles that they are people.
    """
    for node in structure.parts(structure.rates):
        if isinstance(node, Apply) and node.op == "+":
            added = {arg.name for arg in node.args if isinstance(arg, Name)}
            if {source, target} <= added and added - {*structure.infected}:
                return False
    lost = gains[source]
    if any(0 < -lost.get(key, 0) < size * (1 - 1e-12) for key, size in gains[target].items()):
        return True
    number: Monomial = frozenset()
    branches = [gains[name][number] for name in _gainers(gains) if number in gains[name]]
    infects = any(
        {*_gainers(row)} & {*structure.infected} - {target}
        for monomial, row in terms.items()
        if target in structure.needed(node for node, _ in monomial) and _lone(monomial) != target
    )
    leads_on = {*_gainers(terms.get(frozenset({(Name(target), 1)}), {}))} - {target}
    is_side = number in gains[target] and len({*branches}) > 1 and number in total(gains.values())
    return is_side and infects and not leads_on


def _moves(
    structure: Structure, left: dict[str, Polynomial], reads: set[str], fed: set[str]
) -> Iterator[_Move]:
    """The flows that share one product of the state. `left` is used up on the way.

    What the compartments in `fed` gain comes from outside.
    """
    sources = sorted(left, key=lambda name: (name not in reads, name in structure.infected))
    targets = sorted((n for n in left if n not in fed), key=lambda n: n not in structure.infected)
    read = structure.needed(structure.rates) | {*structure.infected}
    # A counter repeats the term of a true target, so compartments that nothing reads come last.
    for candidates in ([name for name in targets if name in read], targets):
        found = True
        while found:
            found = False
            for source, target in product(sources, candidates):
                if share := _matched(left[source], left[target]):
                    left[source] = total([left[source], share])
                    left[target] = total([left[target], scaled(share, -1.0)])
                    found = True
                    yield source, target, share
    for name, coefficient in left.items():
        for lead, group in _groups(coefficient).items():
            yield (None, name, group) if group[lead] > 0 else (name, None, scaled(group, -1.0))


def _matched(losing: Polynomial, gaining: Polynomial) -> Polynomial:
    """The part of one coefficient's gains that the other loses."""
    lost = _groups(losing)
    return total(
        scaled(group, min(1.0, -losing[lead] / group[lead]))
        for lead, group in _groups(gaining).items()
        if lead in lost and losing[lead] < 0 < group[lead]
    )


def _groups(coefficient: Polynomial) -> dict[Monomial, Polynomial]:
    """Terms that belong together, as `a` and `-p * a` do, under the one that gives their sign."""
    groups: dict[Monomial, Polynomial] = {}
    for monomial in sorted(coefficient, key=len):
        weight = coefficient[monomial]
        leads = (
            lead
            for lead, group in groups.items()
            if any(other < monomial and size * weight < 0 for other, size in group.items())
        )
        groups.setdefault(next(leads, monomial), {})[monomial] = weight
    return groups
