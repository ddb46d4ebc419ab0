"""A model's flow diagram in the language of Mermaid."""

import re

from episim_jax.expressions.printing import unparse
from episim_jax.model.model import Model
from episim_jax.model.terms import transfers
from episim_jax.support.escaping import printable


def to_mermaid(model: Model) -> str:
    """A flowchart with a box for each compartment, and an arrow for each flow with its rate.

    Infected compartments are tinted, and new infections have thick arrows.
    """
    structure = model.structure
    # A compartment may be called "end", which Mermaid would read as a keyword.
    node = {name: f"c{k}" for k, name in enumerate(structure.compartments)}
    lines = [f"{node[name]}[{_quoted(name)}]" for name in node]
    for k, flow in enumerate(transfers(structure)):
        source, target = (node.get(end or "", f'o{k}((" "))') for end in (flow.source, flow.target))
        arrow = "==>" if structure.is_infection(flow) else "-->"
        lines.append(f"{source} {arrow}|{_quoted(unparse(flow.rate))}| {target}")
    if structure.infected:
        lines.append("classDef infected fill:#fbe0d9,stroke:#b5412a,color:#000")
        lines.append(f"class {','.join(node[name] for name in structure.infected)} infected")
    return "\n  ".join(["flowchart LR", *lines]) + "\n"


def _quoted(text: str) -> str:
    """A label in which nothing reads as Markdown or HTML."""
    text = printable(text).replace(" ** ", "^").replace(" * ", "·")
    return '"' + re.sub(r'["#&<>|*`]', lambda found: f"#{ord(found[0])};", text) + '"'
