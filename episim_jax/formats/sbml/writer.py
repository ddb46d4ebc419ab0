"""A model to SBML Level 3 Version 2."""

import re
from collections.abc import Callable, Iterator

import libsbml
import numpy as np

from episim_jax.expressions.labels import label_of, split_label
from episim_jax.expressions.printing import unparse
from episim_jax.expressions.tree import Expression, Number, names_in
from episim_jax.formats.sbml import annotation, units
from episim_jax.formats.sbml.events.writing import single_events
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
            for id_, rate in zip(self.expand.ids[name], self.expand(node, name), strict=True):
                _with_math(target.createRateRule(), rate).setVariable(id_)
        self.reactions()
        self.events()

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
        # Those who are there at the start are all in the first stage.
        wholes = {stages[0]: name for name, stages in self.structure.stages}
        for name in self.structure.compartments:
            given = self.model.initial.get(whole := wholes.get(name, name))
            starts = (
                self.expand(rules[whole], name)
                if given is None
                else np.asarray(given).ravel().tolist()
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
        changed = {name for event in self.structure.events for name, _ in event.assignments}
        for name, array in self.model.parameters.items():
            values = np.asarray(array).ravel().tolist()
            if table := self.structure.table_of.get(name):
                self.rules(name, [table_formula(table, values)])
                continue
            created = self.created(self.target.createParameter, name, name not in changed)
            for parameter, value in zip(created, values, strict=True):
                parameter.setValue(value)

    def rules(self, name: str, nodes: list[Expression]) -> None:
        created = self.created(self.target.createParameter, name, False)
        for parameter, node in zip(created, nodes, strict=True):
            _with_math(self.target.createAssignmentRule(), node).setVariable(parameter.getId())

    def reactions(self) -> None:
        ids = self.expand.ids
        species = {id_ for name in self.structure.compartments for id_ in ids[name]}
        for id_, source, target, rate, _ in self.expand.reactions():
            reaction = self.target.createReaction()
            reaction.setId(id_)
            reaction.setReversible(False)
            _with_math(reaction.createKineticLaw(), rate)
            for end, create in (source, reaction.createReactant), (target, reaction.createProduct):
                if end is not None:
                    reference = create()
                    reference.setSpecies(end)
                    reference.setStoichiometry(1.0)
                    reference.setConstant(True)
            for modifier in sorted((names_in(rate) & species) - {source, target}):
                reaction.createModifier().setSpecies(modifier)

    def events(self) -> None:
        counters, events = single_events(self.expand)
        for id_, start in counters.items():
            counter = self.target.createParameter()
            counter.setId(id_)
            counter.setConstant(False)
            if isinstance(start, Number):
                counter.setValue(start.value)
            else:
                _with_math(self.target.createInitialAssignment(), start).setSymbol(id_)
        for rank, single in enumerate(events):
            event = self.target.createEvent()
            event.setId(single.id)
            event.setUseValuesFromTriggerTime(False)
            trigger = _with_math(event.createTrigger(), single.trigger, is_test=True)
            trigger.setInitialValue(not single.at_start)
            trigger.setPersistent(True)
            _with_math(event.createPriority(), Number(float(len(events) - rank)))
            for id_, value in single.values.items():
                _with_math(event.createEventAssignment(), value).setVariable(id_)


def _with_math(element: libsbml.SBase, node: Expression, is_test: bool = False) -> libsbml.SBase:
    text = mathml(node, is_test)
    tree = libsbml.readMathMLFromStringWithNamespaces(text, element.getNamespaces())
    if tree is None or element.setMath(tree) != libsbml.LIBSBML_OPERATION_SUCCESS:
        raise ModelError(f"libSBML cannot hold the formula {unparse(node):.200}.")
    return element


def _printable(text: str) -> str:
    """`text` without the characters that XML forbids."""
    return re.sub("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", " ", text)
