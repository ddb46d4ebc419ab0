"""A model as a notebook shows it."""

from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice

import numpy as np
from jaxtyping import Array

from episim_jax.expressions.printing import unparse
from episim_jax.model.parts import ModelParts
from episim_jax.model.values import is_traced
from episim_jax.support.tables import Row, html_table, without_blanks

_ROWS_SHOWN = 60


def _numbers(value: Array) -> str:
    if is_traced(value):
        return "traced"
    if value.ndim > 1:
        return " by ".join(map(str, value.shape)) + " matrix"
    flat = np.ravel(np.asarray(value))
    return ", ".join(f"{number:.6g}" for number in flat[:6]) + ", …" * (flat.size > 6)


def _table(columns: Sequence[str], rows: Iterable[Row]) -> str:
    shown = list(islice(rows, _ROWS_SHOWN + 1))
    return html_table(*without_blanks(columns, shown), most_rows=_ROWS_SHOWN) if shown else ""


def model_html(model: ModelParts) -> str:
    """Tables of a model's compartments, parameters and rates."""
    structure, rules = model.structure, dict(model.structure.initial_rules)

    def compartment(name: str) -> tuple[str, ...]:
        value = unparse(rules[name]) if name in rules else _numbers(model.initial[name])
        return name, value, "yes" * (name in structure.infected), structure.note(name).about

    def parameter(name: str) -> tuple[str, ...]:
        value = _numbers(model.parameters[name]) + " over time" * (name in structure.table_of)
        return name, value, structure.note(name).unit, structure.note(name).about

    facts = [structure.about]
    if structure.strata:
        facts.append(f"Strata by {structure.strata_name}: {', '.join(structure.strata)}.")
    if orders := dict.fromkeys(unparse(node) for _, node in structure.orders):
        facts.append(f"Caputo order: {', '.join(orders)}.")
    flows = ((f.name, f.source or "", f.target or "", unparse(f.rate)) for f in structure.flows)
    tables = (
        _table(
            ("compartment", "initial", "infected", "about"),
            map(compartment, structure.compartments),
        ),
        _table(("parameter", "value", "unit", "about"), map(parameter, model.parameters)),
        _table(("derived", "expression"), ((n, unparse(x)) for n, x in structure.derived)),
        _table(("flow", "from", "to", "rate"), flows),
        _table(("compartment", "derivative"), ((n, unparse(x)) for n, x in structure.equations)),
    )
    text = escape(" ".join(filter(None, facts)))
    return f"<div><b>{escape(structure.name or 'Model')}</b><p>{text}</p>{''.join(tables)}</div>"
