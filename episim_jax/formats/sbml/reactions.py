"""Reactions as flows between species."""

from collections.abc import Mapping

import libsbml

from episim_jax.expressions.tree import Expression, Name, Number
from episim_jax.formats.sbml.algebra import ONE, ZERO, make, minus, times
from episim_jax.formats.sbml.document import refuse
from episim_jax.formats.sbml.mathml_in import MathReader
from episim_jax.formats.sbml.quantities import (
    is_concentration,
    note_of,
    participants,
    stoichiometry,
)
from episim_jax.formats.sbml.system import System, unused
from episim_jax.model.flows import Flow, signed_flows
from episim_jax.support.errors import hint

# For each species that a reaction changes, its net stoichiometry and the side it first stands on.
Changes = dict[str, tuple[Expression, float]]


def read_reactions(model: libsbml.Model, system: System, math: MathReader) -> dict[str, Changes]:
    """Enter each kinetic law as the rule for its reaction's id. Returns what each changes."""
    changes = {}
    for reaction in model.getListOfReactions():
        name, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            refuse(reaction, 'is "fast", which is not supported. Give it a large finite rate.')
        if law is None or not law.isSetMath():
            refuse(reaction, "has no kinetic law, so its rate is unknown. Give it one.")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            if not parameter.isSetValue():
                refuse(parameter, f'of reaction "{name}" has no value. Give it one.')
            id_ = system.fresh(f"{name}_{parameter.getId()}")
            system.starts[id_], system.notes[id_] = Number(parameter.getValue()), note_of(parameter)
            local[parameter.getId()] = Name(id_)
        system.rules[name] = math(law, local)
        changes[name] = _changes(reaction, system, math)
    return changes


def _changes(reaction: libsbml.Reaction, system: System, math: MathReader) -> Changes:
    model = reaction.getModel()
    net: dict[str, list[tuple[Expression, float]]] = {}
    for reference, side in participants(reaction):
        name = reference.getSpecies()
        if (species := model.getSpecies(name)) is None:
            advice = hint(name, (entry.getId() for entry in model.getListOfSpecies()))
            refuse(reaction, f'names "{name}", which is no species. {advice}')
        count = Name(reference.getId()) if reference.getId() else stoichiometry(reference, math)
        if species.getBoundaryCondition():
            continue
        if species.getConstant() or name in system.rules or name in system.rate_rules:
            refuse(
                reaction,
                f'changes "{name}", which is constant or has a rule. Make it a boundary species.',
            )
        net.setdefault(name, []).append((make("*", Number(side), count), side))
    changes: Changes = {}
    for name, terms in net.items():
        total = system.total([term for term, _ in terms])
        if total != ZERO:
            changes[name] = total, total.value if isinstance(total, Number) else terms[0][1]
    return changes


def add_flows(
    model: libsbml.Model, system: System, changes: Mapping[str, Changes], amounts: Mapping[str, str]
) -> None:
    """Pair what each reaction uses up with what it makes, so that infections can be recognised.

    A flow between two species carries the whole gain of its target. Where the source loses more
    or less than that, a flow of its own makes up the difference.
    """
    read = system.inputs(changes)
    names = set(changes)
    for reaction, changed in changes.items():
        losses: list[tuple[str, Expression]] = []
        gains: list[tuple[str, Expression]] = []
        # A product that no rate reads only counts cases, so a loss is paired with it last.
        for name in sorted(changed, key=lambda name: name not in read):
            count, side = changed[name]
            size = times(count if side > 0 else make("neg", count), _scale(model, name, amounts))
            (gains if side > 0 else losses).append((amounts.get(name, name), size))
        moves: list[tuple[str | None, str | None, Expression]] = []
        rests: list[tuple[str, Expression]] = []
        for (source, lost), (target, gained) in zip(losses, gains, strict=False):
            moves.append((source, target, gained))
            rests.append((source, minus(lost, gained)))
        paired = len(moves)
        moves += [(None, target, gained) for target, gained in gains[paired:]]
        for source, lost in (*losses[paired:], *rests):
            if isinstance(lost, Number) and lost.value < 0:
                moves.append((None, source, make("neg", lost)))
            elif lost != ZERO:
                moves.append((source, None, lost))
        for rank, (origin, end, size) in enumerate(moves):
            name = unused(f"{reaction}_{end or origin}", names) if rank else reaction
            system.flows.append(Flow(name, origin, end, times(size, Name(reaction))))


def _scale(model: libsbml.Model, name: str, amounts: Mapping[str, str]) -> Expression:
    """What one unit of a reaction's extent does to the state that stands for a species."""
    species = model.getSpecies(name)
    factor = species.getConversionFactor() or model.getConversionFactor()
    if factor and model.getParameter(factor) is None:
        refuse(species, f'has the conversion factor "{factor}", which is no parameter.')
    scale = Name(factor) if factor else ONE
    if is_concentration(species) and name not in amounts:
        return make("/", scale, Name(species.getCompartment()))
    return scale


def define_rates(
    model: libsbml.Model, system: System, math: MathReader, amounts: Mapping[str, str]
) -> None:
    """Enter the rule for each `rateOf` that the model uses."""
    flows, moving = signed_flows(system.flows), system.moving()

    def rate(name: str, element: libsbml.SBase) -> Expression:
        if name in amounts:
            size = Name(model.getSpecies(name).getCompartment())
            dilution = times(rate(size.name, element), Name(name))
            return make("/", minus(rate(amounts[name], element), dilution), size)
        if name in system.rules and name in moving:
            refuse(element, f'needs the rateOf "{name}", which an assignment rule sets.')
        terms = [system.rate_rules[name]] if name in system.rate_rules else []
        terms += [make("*", Number(float(sign)), flow.rate) for sign, flow in flows.get(name, ())]
        return system.total(terms)

    for name, (helper, element) in math.rates.items():
        system.rules[helper] = rate(name, element)
