"""Roots of the equations that are no states of the population, such as a share above 1."""

import functools
from types import ModuleType

import numpy as np

from episim_jax.analysis.equilibria.balance import Values, layout_of, nonzero, rates, whole_state
from episim_jax.expressions.polynomials import Polynomial, expanded
from episim_jax.expressions.tree import Apply, Expression, Name
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.model import Model
from episim_jax.model.structure import Structure, Varies

_SLACK = 1e-7


@functools.lru_cache(maxsize=64)
def remainders(structure: Structure) -> tuple[tuple[Expression, tuple[str, ...]], ...]:
    """Factors such as `1 - i - r`, which count those who have no compartment of their own.

    Each comes with the compartments that it subtracts.
    """
    known: dict[str, Polynomial] = {}
    for name, node in structure.derived:
        known[name] = expanded(node, known)
    products = (p for p in structure.parts(structure.rates) if isinstance(p, Apply) and p.op == "*")
    found, infected = [], {*structure.infected}
    for factor in dict.fromkeys(arg for product in products for arg in product.args):
        added, taken = set[str](), set[str]()
        for monomial, weight in expanded(factor, known).items():
            match [part for part in monomial if structure.varies(part[0]) is Varies.WITH_STATE]:
                case []:
                    added |= {""} if weight > 0 else set()
                case [(Name(name), 1)]:
                    (added if weight > 0 else taken).add(name)
                case _:
                    break
        else:
            if added and taken & infected and not added & infected:
                found.append((factor, tuple(sorted(taken))))
    return tuple(found)


def is_feasible(model: Model, x: Values, start: Values, xp: ModuleType = np) -> Values:
    """Whether `x` lies on the initial state's side of every edge that runs cannot cross.

    An edge is where a remainder is 0, or where a population has its initial total. It counts only
    if the flow there, at the point nearest to `x`, does not lead out. So bacteria that are shed
    may pass their carrying capacity, and disease may thin a population.
    """
    return ~(_overdrawn(model, x, start, xp) | _off_total(model, x, start, xp))


def _overdrawn(model: Model, x: Values, start: Values, xp: ModuleType) -> Values:
    structure, dynamics = model.structure, Dynamics(model, xp)
    kept, edge, passed = layout_of(structure).kept, x, []

    def value(node: Expression, y: Values) -> Values:
        return xp.ravel(dynamics.scope(0.0, whole_state(structure, y, xp=xp))(node))

    for node, names in remainders(structure):
        taken = np.isin(kept, structure.indices(names))
        room, left = value(node, xp.where(taken, 0.0, edge)), value(node, edge)
        beyond = (left < -_SLACK * room) & (value(node, start) >= -_SLACK * room) & (room > 0)
        shrink = xp.where(beyond, room / nonzero(room - left, xp), 1.0)
        fits = (x in names and len(span) == len(shrink) for x, span in structure.span_of.items())
        each = [
            shrink.reshape(structure.shape_of[x]) if fit else shrink.min()
            for x, fit in zip(structure.compartments, fits, strict=True)
        ]
        edge = xp.where(taken, edge * dynamics.join(each)[kept], edge)
        passed.append((node, beyond))
    refused = xp.asarray(False)
    for node, beyond in passed:
        # A remainder is linear, so this is its rate of change at the edge.
        change = value(node, rates(model, edge, xp)) - value(node, 0 * edge)
        refused |= (beyond & (change >= 0)).any()
    return refused


def _off_total(model: Model, x: Values, start: Values, xp: ModuleType) -> Values:
    """Equations in shares keep s + i + r at 1, and yet have roots with other totals."""
    layout = layout_of(model.structure)
    peers = np.asarray(layout.population[:, None] == layout.population, float)
    total, initial = peers @ x, peers @ start
    off = (peers @ layout.infected > 0) & (abs(total - initial) > _SLACK * initial) & (total > 0)
    f = rates(model, xp.where(off, x * initial / nonzero(total, xp), x), xp)
    return (off & (abs(peers @ f) < 1e-12 * (peers @ abs(f)))).any()
