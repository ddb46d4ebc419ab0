"""A model's flow diagram in the language of Mermaid."""

import re

from episim_jax.expressions.labels import name_of
from episim_jax.expressions.printing import unparse
from episim_jax.model.events import Event
from episim_jax.model.model import Model
from episim_jax.model.terms import transfers
from episim_jax.support.escaping import printable


def to_mermaid(model: Model) -> str:
    """A flowchart with a box for each compartment, and an arrow for each flow with its rate.

    Infected compartments are tinted, and new infections have thick arrows. An event is a hexagon,
    with a dotted line to each compartment that it sets.
    """
    structure, infected = model.structure, model.infected
    # A compartment may be called "end", which Mermaid would read as a keyword.
    node = {name: f"c{k}" for k, name in enumerate(structure.unstaged(structure.compartments))}
    stages = {name: f" ({len(names)} stages)" for name, names in structure.stages}
    lines = [f"{node[name]}[{_quoted(name + stages.get(name, ''))}]" for name in node]
    for k, flow in enumerate(structure.written_flows or transfers(structure)):
        ends = flow.source or "", flow.target or ""
        source, target = map(name_of, ends)
        is_new = bool(source) and source not in infected and target in infected
        arrow = "==>" if (is_new if flow.infection is None else flow.infection) else "-->"
        label = unparse(flow.rate)
        if ends != (source, target):
            label = f"{' → '.join(ends).strip()}: {label}"
        source, target = (node.get(name, f'o{k}((" "))') for name in (source, target))
        lines.append(f"{source} {arrow}|{_quoted(label)}| {target}")
    for k, event in enumerate(structure.events):
        lines.append(f"e{k}{{{{{_quoted(_described(event))}}}}}")
        changed = dict.fromkeys(name_of(label) for label, _ in event.written)
        lines += [f"e{k} -.- {node[name]}" for name in changed if name in node]
    if infected:
        lines.append("classDef infected fill:#fbe0d9,stroke:#b5412a,color:#000")
        lines.append(f"class {','.join(node[name] for name in infected)} infected")
    return "\n  ".join(["flowchart LR", *lines]) + "\n"


def _described(event: Event) -> str:
    """An event in the words of its entry."""
    keys = {"every": event.every, "until": event.until, "when": event.when}
    timing = [f"at {', '.join(map(unparse, event.at))}"] if event.at else []
    timing += [f"{key} {unparse(node)}" for key, node in keys.items() if node is not None]
    changes = ", ".join(f"{label} = {unparse(value)}" for label, value in event.written)
    return " ".join([event.name, *["once"] * event.once, *timing]) + f": {changes}" * bool(changes)


def _quoted(text: str) -> str:
    """A label in which nothing reads as Markdown or HTML."""
    text = printable(text).replace(" ** ", "^").replace(" * ", "·")
    return '"' + re.sub(r'["#&<>|*`]', lambda found: f"#{ord(found[0])};", text) + '"'
