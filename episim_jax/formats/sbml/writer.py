"""A model to SBML Level 3 Version 2."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Expression, names_in
from episim_jax.formats.sbml import annotation, units
from episim_jax.formats.sbml.document import sbml_library
from episim_jax.formats.sbml.expansion import Expansion, table_formula
from episim_jax.formats.sbml.mathml_out import mathml
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, listed
from episim_jax.support.files import FilePath, written_whole


def to_sbml(model: Model) -> str:
    """SBML text for a model at its present values. What SBML lacks is kept in an annotation."""
    document = bare_document(model)
    annotation.attach(document, model)
    return sbml_library().writeSBMLToString(document)


def write_sbml(model: Model, path: FilePath) -> None:
    """Write a model as SBML."""
    text = to_sbml(model)
    with written_whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def bare_document(model: Model) -> Any:
    """The libSBML document of a model, without our annotation."""
    if model.functions:
        raise ModelError(
            f"SBML cannot hold the Python rates {listed(model.functions)}. "
            "Write them as expressions or as tables."
        )
    if model.structure.orders:
        raise ModelError(
            "SBML cannot hold a Caputo order. Save the model as TOML, or export the ordinary "
            "model that model.replace(order=None) gives."
        )
    document = sbml_library().SBMLDocument(3, 2)
    _Writer(model, document.createModel()).write()
    return document


class _Writer:
    """Our compartments are species, counted as amounts, in one SBML compartment of size 1."""

    def __init__(self, model: Model, target: Any) -> None:
        self.model, self.structure, self.target = model, model.structure, target
        self.expand = Expansion(model.structure)

    def write(self) -> None:
        target, structure = self.target, self.structure
        home = target.createCompartment()
        home.setId(self.expand.new_id("population"))
        home.setSize(1.0)
        home.setConstant(True)
        target.setId(self.expand.new_id(structure.name or "model"))
        target.setName(_printable(structure.name))
        units.set_time_unit(target, structure.time_unit)
        self.species(home.getId())
        self.parameters()
        for name, node in structure.derived:
            self.rules(name, self.expand(node, name))
        for name, node in structure.equations:
            for id_, rate in zip(self.expand.ids[name], self.expand(node), strict=True):
                _with_math(target.createRateRule(), rate).setVariable(id_)
        self.reactions()

    def created(self, create: Any, name: str, constant: bool) -> Iterator[Any]:
        """A new species or parameter for each element of a name."""
        about = self.structure.note(name).about
        for id_, label in zip(self.expand.ids[name], self.expand.labels(name), strict=True):
            element = create()
            element.setId(id_)
            element.setName(_printable(about + label[len(name) :] if about else label))
            element.setConstant(constant)
            yield element

    def species(self, home: str) -> None:
        rules = dict(self.structure.initial_rules)
        for name in self.structure.compartments:
            starts: Any = self.model.initial.get(name)
            starts = self.expand(rules[name]) if starts is None else np.ravel(np.asarray(starts))
            created = self.created(self.target.createSpecies, name, False)
            for species, start in zip(created, starts, strict=True):
                species.setCompartment(home)
                species.setHasOnlySubstanceUnits(True)
                species.setBoundaryCondition(False)
                if name in self.model.initial:
                    species.setInitialAmount(float(start))
                else:
                    assignment = _with_math(self.target.createInitialAssignment(), start)
                    assignment.setSymbol(species.getId())

    def parameters(self) -> None:
        for name, array in self.model.parameters.items():
            values = np.asarray(array).ravel().tolist()
            if table := self.structure.table_of.get(name):
                self.rules(name, [table_formula(table, values)])
                continue
            created = self.created(self.target.createParameter, name, True)
            for parameter, value in zip(created, values, strict=True):
                parameter.setValue(value)

    def rules(self, name: str, nodes: list[Expression]) -> None:
        created = self.created(self.target.createParameter, name, False)
        for parameter, node in zip(created, nodes, strict=True):
            _with_math(self.target.createAssignmentRule(), node).setVariable(parameter.getId())

    def reactions(self) -> None:
        ids = self.expand.ids
        species = {id_ for name in self.structure.compartments for id_ in ids[name]}
        for flow, names in self.expand.reactions:
            for stratum, rate in enumerate(self.expand(flow.rate)):
                reaction = self.target.createReaction()
                reaction.setId(names[stratum])
                reaction.setReversible(False)
                _with_math(reaction.createKineticLaw(), rate)
                modifiers = names_in(rate) & species
                ends = (flow.source, reaction.createReactant), (flow.target, reaction.createProduct)
                for end, create in ends:
                    if end is not None:
                        reference = create()
                        reference.setSpecies(ids[end][stratum])
                        reference.setStoichiometry(1.0)
                        reference.setConstant(True)
                        modifiers.discard(ids[end][stratum])
                for modifier in sorted(modifiers):
                    reaction.createModifier().setSpecies(modifier)


def _with_math(element: Any, node: Expression) -> Any:
    library = sbml_library()
    tree = library.readMathMLFromStringWithNamespaces(mathml(node), element.getNamespaces())
    if tree is None or element.setMath(tree) != library.LIBSBML_OPERATION_SUCCESS:
        raise ModelError(f"libSBML cannot hold the formula {unparse(node):.200}.")
    return element


def _printable(text: str) -> str:
    """`text` without the characters that XML forbids."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
