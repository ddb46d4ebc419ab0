"""A model to SBML Level 3 Version 2."""

import re
from collections.abc import Callable, Iterator

import libsbml
import numpy as np

from episim_jax.expressions.labels import label_of, split_label
from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Expression, names_in
from episim_jax.formats.sbml import annotation, units
from episim_jax.formats.sbml.expansion import Expansion, table_formula
from episim_jax.formats.sbml.mathml_out import mathml
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, listed


def to_sbml(model: Model) -> str:
    """SBML text for a model at its present values. What SBML lacks is kept in an annotation."""
    document = bare_document(model)
    annotation.attach(document, model)
    return libsbml.writeSBMLToString(document)


def bare_document(model: Model) -> libsbml.SBMLDocument:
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
    document = libsbml.SBMLDocument(3, 2)
    _Writer(model, document.createModel()).write()
    return document


class _Writer:
    """Our compartments are species, counted as amounts, in one SBML compartment of size 1."""

    def __init__(self, model: Model, target: libsbml.Model) -> None:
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

    def created(
        self, create: Callable[[], libsbml.SBase], name: str, constant: bool
    ) -> Iterator[libsbml.SBase]:
        """A new species or parameter for each element of a name."""
        about = self.structure.note(name).about
        for id_, label in zip(self.expand.ids[name], self.expand.labels(name), strict=True):
            element = create()
            element.setId(id_)
            element.setName(_printable(label_of(about or name, split_label(label)[1])))
            element.setConstant(constant)
            yield element

    def species(self, home: str) -> None:
        rules = dict(self.structure.initial_rules)
        for name in self.structure.compartments:
            given = self.model.initial.get(name)
            starts = (
                self.expand(rules[name]) if given is None else np.asarray(given).ravel().tolist()
            )
            created = self.created(self.target.createSpecies, name, False)
            for species, start in zip(created, starts, strict=True):
                species.setCompartment(home)
                species.setHasOnlySubstanceUnits(True)
                species.setBoundaryCondition(False)
                if isinstance(start, float):
                    species.setInitialAmount(start)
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


def _with_math(element: libsbml.SBase, node: Expression) -> libsbml.SBase:
    tree = libsbml.readMathMLFromStringWithNamespaces(mathml(node), element.getNamespaces())
    if tree is None or element.setMath(tree) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise ModelError(f"libSBML cannot hold the formula {unparse(node):.200}.")
    return element


def _printable(text: str) -> str:
    """`text` without the characters that XML forbids."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
