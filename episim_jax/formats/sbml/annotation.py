"""Our own definition of an exported model, kept beside the SBML for what SBML cannot say.

The SBML is the authority. The definition is used whole only while it still exports to the same.
"""

import json
import re
from dataclasses import replace

import libsbml
import numpy as np

from episim_jax.expressions.tree import names_in
from episim_jax.formats.sbml.document import children_of, parsed
from episim_jax.formats.sbml.expansion import Expansion
from episim_jax.model.changes import rebuilt, with_parts
from episim_jax.model.definition import definition
from episim_jax.model.model import SECTIONS, Model
from episim_jax.model.structure import Named
from episim_jax.support.errors import ModelError, listed, warn

_NAMESPACE = "urn:episim-jax:definition:1"


def attach(document: libsbml.SBMLDocument, model: Model) -> None:
    """Add the definition of `model` to its document, as JSON."""

    def plain(value: object) -> object:
        return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)

    text = json.dumps(definition(model), default=plain)
    text = re.sub("[<>&]", lambda sign: f"\\u{ord(sign[0]):04x}", text)
    document.getModel().setAnnotation(f'<definition xmlns="{_NAMESPACE}">{text}</definition>')


def taken_from(document: libsbml.SBMLDocument) -> Model | None:
    """The model that a document's annotation defines, if any. The annotation is removed."""
    nodes = children_of(document.getModel().getAnnotation())
    ours = next((node for node in nodes if node.getURI() == _NAMESPACE), None)
    if ours is None:
        return None
    text = "".join(child.getCharacters() for child in children_of(ours))
    document.getModel().unsetAnnotation()
    try:
        sections = json.loads(text)
        if not isinstance(sections, dict) or not sections.keys() <= set(SECTIONS):
            raise ValueError("it is no table of a model's sections")
        return Model(**sections)
    except (ValueError, ModelError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        warn(f"the episim-jax annotation is damaged, so only the SBML itself is read: {cause}.")
        return None


def same_math(document: libsbml.SBMLDocument, exported: libsbml.SBMLDocument) -> bool:
    """Whether a document that was read says just what a freshly exported one does."""
    write = libsbml.writeSBMLToString
    return write(document) == write(parsed(write(exported)))


def carried_over(original: Model, model: Model) -> Model:
    """`model`, read from SBML that was edited after export, with what of `original` still fits."""
    old, new = original.structure, model.structure
    expansion = Expansion(old)
    ids = expansion.ids

    def kept(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(id_ for name in names for id_ in ids[name] if id_ in new.compartments)

    infected = kept(old.infected)
    overrides = {reaction.id: reaction.infection for reaction in expansion.reactions()}
    flows = tuple(
        replace(flow, infection=overrides.get(flow.name))
        if flow.target in infected or not infected
        else flow
        for flow in new.written_flows
    )

    def expanded(rules: Named) -> Named:
        return tuple(
            (id_, part)
            for name, node in rules
            for id_, part in zip(ids[name], expansion(node, name), strict=True)
            if id_ in new.compartments and names_in(part) <= new.shape_of.keys()
        )

    notes = {id_: note for name, note in old.notes for id_ in ids[name] if id_ in new.shape_of}
    structure = replace(
        new,
        infected=infected,
        written_flows=flows,
        new_infections=expanded(old.new_infections) if new.equations else (),
        disease_free=expanded(old.disease_free),
        notes=tuple(
            (dict(new.notes) | {k: replace(v, bounds=None) for k, v in notes.items()}).items()
        ),
        **{key: getattr(old, key) for key in ("about", "source", "unit", "days", "start")},
    )
    lost = [key for key in ("scenarios", "fit", "sweep") if old.settings(key)]
    lost += ["bounds"] if any(note.bounds for note in notes.values()) else []
    if lost:
        warn(
            "the SBML was changed after its export, so it is read as it now stands, without the "
            f"{listed(lost)} in its annotation."
        )
    return rebuilt(with_parts(model, structure=structure))
