"""Keeps hosts apart from vectors and reservoirs, whose sizes must never be added to theirs."""

from collections.abc import Iterable

from episim_jax.analysis.populations import Species, species, tallies
from episim_jax.model.structure import Structure
from episim_jax.support.errors import listed


def hosts(structure: Structure) -> Species:
    """The population that "everyone infected" counts."""
    return species(structure)[0]


def carriers(structure: Structure) -> list[Species]:
    """The other populations that carry infection."""
    return [group for group in species(structure)[1:] if group.infected]


def other_populations(structure: Structure) -> list[tuple[str, ...]]:
    """The compartments of each population but the hosts. A lone tally is none."""
    groups = species(structure)[1:] if structure.infected else ()
    return [
        structure.unstaged(x.compartments)
        for x in groups
        if not {*x.compartments} <= {*tallies(structure)}
    ]


def sum_of(structure: Structure, names: Iterable[str]) -> str:
    """Compartments as a sum, which names a population that the flows give no other name."""
    return listed(structure.unstaged(names), 6).replace(", ", " + ")


def infected_label(structure: Structure, plain: str) -> str:
    """`plain` where there is one infected population, and else the hosts' infected by name."""
    return sum_of(structure, hosts(structure).infected) if carriers(structure) else plain


def unit_of(structure: Structure, names: Iterable[str]) -> str:
    """The unit that these compartments share, if any. The model's own is that of its hosts."""
    apart = {name for group in other_populations(structure) for name in group}
    names = structure.unstaged(names)
    units = {structure.note(name).unit or structure.unit * (name not in apart) for name in names}
    return units.pop() if len(units) == 1 else ""
