"""The flows that go on without infection, and their coefficients where they are linear."""

import functools
from dataclasses import dataclass, replace

from episim_jax.analysis.populations import populations, susceptible, tallies
from episim_jax.expressions.tree import (
    REGROUP,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    apply,
    children,
    names_in,
)
from episim_jax.model.axes import Over
from episim_jax.model.flows import Flow
from episim_jax.model.structure import Named, Structure, Varies
from episim_jax.model.terms import linked, transfers
from episim_jax.support.errors import ModelError

# The coefficient of each compartment in a rate, and under None the constant. Empty means zero.
Linear = dict[str | None, Expression]

_ONE, _ZERO = Number(1.0), Number(0.0)
_MOST_UNROLLED = 60


@dataclass(frozen=True)
class Demography:
    """A model with its infected compartments at zero and those under `[disease_free]` fixed.

    `groups` are the populations of the other compartments, tallies apart. `flows` have None for
    an end that is fixed. `linear` has the coefficients of each flow, if every flow is per capita
    or is an inflow linear in its own population, with strata that do not mix.

    If the flows take off a population's growth, `growth` has its per-capita rate for each
    compartment, and `apart` for each group the lists whose strata have a rate each. With
    `may_fill`, a constant inflow that nothing balances counts as growth too. Nobody ever enters
    the compartments that are `empty`.
    """

    groups: tuple[tuple[str, ...], ...]
    tallies: tuple[str, ...]
    flows: tuple[Flow, ...]
    linear: tuple[Linear, ...] | None
    growth: Named = ()
    apart: tuple[Over, ...] = ()
    empty: frozenset[str] = frozenset()
    may_fill: bool = False

    @property
    def free(self) -> tuple[str, ...]:
        """The compartments that have to settle."""
        return tuple(name for group in self.groups for name in group)


@functools.lru_cache(maxsize=64)
def demography(structure: Structure) -> Demography:
    """What is left of a model without infection."""
    for name, node in structure.disease_free:
        if name in structure.infected and node != _ZERO:
            cause = f'[disease_free] gives "{name}" a value, but it is infected, so it must be 0.'
            raise ModelError(cause, ("disease_free", name))
    given = {name for name, _ in structure.disease_free}
    counted = tuple(name for name in tallies(structure) if name not in given)
    apart = {*given, *counted, *structure.infected}
    every = (tuple(name for name in group if name not in apart) for group in populations(structure))
    groups = tuple(filter(None, every))
    group_of = {name: group for group in groups for name in group}

    known: dict[str, Linear | None] = {name: {name: _ONE} for name in group_of}
    known |= {name: {None: node} for name, node in structure.disease_free}
    known |= {name: {} for name in structure.infected}
    for name, node in structure.derived:
        if structure.variation[name] is Varies.WITH_STATE:
            known[name] = _linear(node, known)

    flows, forms, simple = [], [], len(group_of) <= _MOST_UNROLLED
    going_on = []
    for flow, link in zip(transfers(structure), linked(structure), strict=True):
        source = flow.source if flow.source in group_of else None
        target = flow.target if flow.target in (*group_of, *counted) else None
        form = _linear(flow.rate, known)
        if {link.source, link.target} & {*structure.infected} or form == {}:
            continue
        if source or target:
            allowed = {source} if source else {None, *group_of.get(str(target), group_of)}
            simple = simple and form is not None and form.keys() <= allowed
            over = structure.over_of[str(source or target)]
            simple = simple and all(structure.over_of[x] == over for x in form or () if x)
            going_on.append((flow, link))
            flows.append(replace(flow, source=source, target=target))
            forms.append(form or {})
    linear, empty = tuple(forms) if simple else None, _empty(structure, groups, going_on)
    return Demography(groups, counted, tuple(flows), linear, empty=empty)


def _empty(
    structure: Structure, groups: tuple[tuple[str, ...], ...], flows: list[tuple[Flow, Flow]]
) -> frozenset[str]:
    """The compartments that start empty and stay so. Each flow comes with its `linked` form."""
    sources = {*susceptible(structure)}
    empty = {name for group in groups if sources & {*group} for name in group} - sources
    empty -= {flow.source for flow, _ in flows if flow.per_capita is None}
    while filled := empty & {link.target for _, link in flows if link.source not in empty}:
        empty -= filled
    return frozenset(empty)


def _linear(node: Expression, known: dict[str, Linear | None]) -> Linear | None:
    """The coefficients of `node`, or None if it is not linear stratum by stratum."""
    if not names_in(node) & known.keys():
        return {} if node == _ZERO else {None: node}
    if isinstance(node, Name):
        return known[node.name]
    if isinstance(node, Element):
        return {} if known[node.name] == {} else None
    forms = [_linear(child, known) for child in children(node)]
    if not isinstance(node, Apply):
        return None
    op = node.op
    if (op in ("*", "@") and {} in forms) or (op == "/" and forms[0] == {}):
        return {}
    if (op in ("sum", REGROUP) and all(f == {} for f in forms)) or (
        op == "if" and forms[1:] == [{}, {}]
    ):
        return {}
    parts = [form for form in forms if form is not None]
    if len(parts) < len(forms):
        return None
    fixed = [part.get(None, _ZERO) if part.keys() <= {None} else None for part in parts]
    keys = dict.fromkeys(key for part in parts[op == "if" :] for key in part)
    match op, fixed:
        case "+", _:
            terms = {key: [part[key] for part in parts if key in part] for key in keys}
            return {key: t[0] if len(t) == 1 else apply("+", *t) for key, t in terms.items()}
        case "neg", _:
            return {key: apply("neg", value) for key, value in parts[0].items()}
        case "*", [factor, _] if factor is not None:
            return {key: _times(factor, value) for key, value in parts[1].items()}
        case "*", [_, factor] if factor is not None:
            return {key: _times(factor, value) for key, value in parts[0].items()}
        case "/", [_, divisor] if divisor is not None:
            return {key: apply("/", value, divisor) for key, value in parts[0].items()}
        case "if", [test, _, _] if test is not None:
            return {key: apply("if", test, *(p.get(key, _ZERO) for p in parts[1:])) for key in keys}
    # A value under [disease_free] may be one number for all strata, which "sum" would count once.
    if None in fixed or op in ("sum", "@"):
        return None
    return {None: replace(node, args=tuple(filter(None, fixed)), written=None)}


def _times(factor: Expression, value: Expression) -> Expression:
    return factor if value == _ONE else apply("*", factor, value)
