"""Compartments, species, parameters and stoichiometries: their values and their rules."""

import graphlib
from collections.abc import Collection

import libsbml

from episim_jax.expressions.tree import Expression, Name, Number, names_in
from episim_jax.formats.sbml.algebra import NAN, ONE, make
from episim_jax.formats.sbml.document import described, refuse
from episim_jax.formats.sbml.mathml_in import MathReader
from episim_jax.formats.sbml.system import System
from episim_jax.model.structure import Note
from episim_jax.support.errors import ModelError, hint, warn

Elements = dict[str, libsbml.SBase]


def declare(model: libsbml.Model, system: System) -> Elements:
    """Enter each id that math may read. Returns those that rules and events may set."""
    reactions = list(model.getListOfReactions())
    settable = [*model.getListOfSpecies(), *model.getListOfParameters()]
    settable += model.getListOfCompartments()
    settable += [entry for r in reactions for entry, _ in participants(r) if entry.getId()]
    for element in (*settable, *reactions):
        name = element.getId()
        if not name or name in system.taken:
            refuse(element, "needs an id of its own.")
        system.taken.add(name)
        system.notes[name] = note_of(element)
    return {element.getId(): element for element in settable}


def note_of(element: libsbml.SBase) -> Note:
    """An element's name, where that says more than its id."""
    return Note(about="" if element.getName() == element.getId() else element.getName())


def participants(reaction: libsbml.Reaction) -> list[tuple[libsbml.SpeciesReference, float]]:
    """The species references of a reaction, with -1 for a reactant and 1 for a product."""
    reactants = [(entry, -1.0) for entry in reaction.getListOfReactants()]
    return reactants + [(entry, 1.0) for entry in reaction.getListOfProducts()]


def target_of(element: libsbml.SBase, name: str, settable: Collection[str]) -> str:
    """The id that a rule or an assignment sets, which must be one that can be set."""
    if name not in settable:
        refuse(element, f"sets no species, parameter or compartment. {hint(name, settable)}")
    return name


def read_rules(model: libsbml.Model, system: System, math: MathReader, settable: Elements) -> None:
    """Enter rules and initial assignments. One without math has no effect, as SBML says."""
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            refuse(rule, "is not supported. Solve it for one id, and write an assignment rule.")
        if rule.isSetMath():
            name = target_of(rule, rule.getVariable(), settable)
            if name in system.rules or name in system.rate_rules:
                refuse(rule, "is the second rule for that id. Keep one.")
            (system.rate_rules if rule.isRate() else system.rules)[name] = math(rule)
    for assignment in model.getListOfInitialAssignments():
        if assignment.isSetMath():
            name = target_of(assignment, assignment.getSymbol(), settable)
            if name in system.rules or name in system.starts:
                refuse(assignment, "conflicts with another assignment to that id. Keep one.")
            system.starts[name] = math(assignment)


def check_cycles(system: System) -> None:
    """Refuse rules that need each other."""
    try:
        graphlib.TopologicalSorter({k: names_in(v) for k, v in system.rules.items()}).prepare()
    except graphlib.CycleError as error:
        cycle = " needs ".join(error.args[1][::-1][:20])
        raise ModelError(f"has a cycle of rules: {cycle}. Give one a value of its own.") from None


def container(species: libsbml.Species) -> libsbml.Compartment:
    """The compartment of a species."""
    found = species.getModel().getCompartment(species.getCompartment())
    if found is None:
        refuse(species, f'lies in "{species.getCompartment()}", which is no compartment.')
    return found


def is_concentration(species: libsbml.Species) -> bool:
    """Whether the id of a species stands for its concentration, and not for its amount."""
    home = container(species)
    point = home.getSpatialDimensionsAsDouble() == 0 and not home.isSetSize()
    return not species.getHasOnlySubstanceUnits() and not point


def stoichiometry(reference: libsbml.SpeciesReference, math: MathReader) -> Expression:
    """The stoichiometry that a species reference itself states."""
    if reference.isSetStoichiometryMath():
        return math(reference.getStoichiometryMath())
    if reference.getLevel() >= 3 and not reference.isSetStoichiometry():
        reaction = described(reference.getParentSBMLObject().getParentSBMLObject())
        warn(f'{reaction} gives no stoichiometry for "{reference.getSpecies()}", so 1 is assumed.')
        return ONE
    return Number(reference.getStoichiometry() / reference.getDenominator())


def read_values(system: System, math: MathReader, settable: Elements) -> Elements:
    """Enter the values that no rule or assignment overrides. Returns the ids that have none."""
    unset = {}
    for name, element in settable.items():
        if name in system.rules or name in system.starts:
            continue
        if hasattr(element, "getStoichiometry"):
            section = system.rules if element.isSetStoichiometryMath() else system.starts
            section[name] = stoichiometry(element, math)
        elif (value := _stated(element)) is None:
            system.starts[name], unset[name] = NAN, element
        else:
            system.starts[name] = value
    return unset


def _stated(element: libsbml.SBase) -> Expression | None:
    if hasattr(element, "getValue"):
        return Number(element.getValue()) if element.isSetValue() else None
    if hasattr(element, "getSize"):
        return Number(element.getSize()) if element.isSetSize() or element.getLevel() == 1 else None
    size, concentration = Name(element.getCompartment()), is_concentration(element)
    if element.isSetInitialAmount():
        amount = Number(element.getInitialAmount())
        return make("/", amount, size) if concentration and amount.value else amount
    if element.isSetInitialConcentration():
        value = Number(element.getInitialConcentration())
        return value if concentration or not value.value else make("*", value, size)
    return None


def track_amounts(
    model: libsbml.Model, system: System, changing: Collection[str]
) -> dict[str, str]:
    """Follow the amount of each concentration whose compartment changes size.

    The same goes for a fixed concentration that is stated as an amount, which is then a
    parameter. Returns the name of each amount. `changing` lists ids that move without a rule.
    """
    ruled = {*system.rules, *system.rate_rules}
    free = [s for s in model.getListOfSpecies() if s.getId() not in ruled and is_concentration(s)]
    amounts: dict[str, str] = {}
    while True:
        moving, count = system.moving(changing), len(amounts)
        for species in free:
            name, size = species.getId(), Name(species.getCompartment())
            stated = Number(species.getInitialAmount())
            as_amount = system.starts.get(name) == make("/", stated, size)
            if name in amounts or not (size.name in moving or (as_amount and name not in moving)):
                continue
            amounts[name] = _amount_of(system, name, size)
            if as_amount:
                system.starts[amounts[name]] = stated
                del system.starts[name]
        if len(amounts) == count:
            return amounts


def _amount_of(system: System, name: str, size: Name) -> str:
    """Put an amount in the place of a concentration, which then follows from it."""
    amount = system.fresh(f"{name}_amount")
    system.starts[amount] = make("*", Name(name), size)
    system.rules[name] = make("/", Name(amount), size)
    system.notes[amount] = Note(about=f"amount of {system.notes[name].about or name}")
    if name in system.states:
        system.states[system.states.index(name)] = amount
    return amount


def track_resized(
    model: libsbml.Model, system: System, set_by_events: Collection[str]
) -> dict[str, str]:
    """As `track_amounts`, for a concentration with a rate rule: events dilute it all the same."""
    by_events, by_rules = system.readers(set_by_events), system.moving()
    amounts = {}
    for species in model.getListOfSpecies():
        name, size = species.getId(), Name(species.getCompartment())
        if name in system.rate_rules and size.name in by_events and is_concentration(species):
            if size.name in by_rules:
                refuse(
                    species,
                    "has a rate rule in a compartment that both events and rules resize, which "
                    "is not supported. Write the rule for its amount.",
                )
            amounts[name] = _amount_of(system, name, size)
            system.rate_rules[amounts[name]] = make("*", size, system.rate_rules.pop(name))
    return amounts


def check_unset(system: System, unset: Elements) -> None:
    """Refuse a missing value that the run needs. A missing size is taken as 1."""
    needed = system.names_used([*system.starts.values(), *(flow.rate for flow in system.flows)])
    for name, element in unset.items():
        if name not in needed:
            continue
        if element.getElementName() != "compartment":
            refuse(element, "has no value. Give it one, or an initial assignment.")
        warn(f"{described(element)} has no size, so 1 is assumed.")
        for key in (name, system.start_names.get(name, name)):
            system.starts[key], system.notes[key] = ONE, Note(system.notes[key].about, assumed=True)
