"""Notices a contact matrix that has been given the wrong way round.

Group i makes N_i C_ij contacts with group j, and these are the contacts that j makes with i. So
N_i C_ij is near symmetric in real data, and R0 cannot show the mistake: C and its transpose
often give the same one.
"""

import numpy as np

from episim_jax.expressions.printing import unparse
from episim_jax.expressions.scope import Scope
from episim_jax.expressions.tree import Apply, Expression
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.parts import ModelParts
from episim_jax.model.structure import Structure, Varies
from episim_jax.support.errors import warn


def _imbalance(contacts: np.ndarray, sizes: np.ndarray) -> float:
    totals = sizes[:, None] * contacts
    return float(np.abs(totals - totals.T).sum() / np.abs(totals + totals.T).sum())


def _group_sizes(
    structure: Structure, scope: Scope, node: Expression, totals: np.ndarray
) -> np.ndarray | None:
    """The populations by which `node` divides, if it is a share of each group such as `I / N`."""
    for part in structure.parts([node]):
        if not isinstance(part, Apply) or part.op != "/":
            continue
        sizes = np.asarray(scope(part.args[1]))
        if structure.varies(part.args[0]) is Varies.WITH_STATE and sizes.shape == totals.shape:
            counted = structure.varies(part.args[1]) is Varies.WITH_STATE
            if counted or np.allclose(sizes / sizes.sum(), totals / totals.sum(), rtol=0.1):
                return sizes
    return None


def warn_if_transposed(model: ModelParts) -> None:
    """Warn of each matrix of contacts per person that fits the populations better transposed."""
    structure = model.structure
    parts = structure.parts(structure.rates) if len(structure.lists.strata) == 1 else ()
    products = dict.fromkeys(p for p in parts if isinstance(p, Apply) and p.op == "@")
    if not products:
        return
    dynamics, warned = Dynamics(model, np), set()
    with np.errstate(all="ignore"):
        state = dynamics.initial_state()
        scope, totals = (
            dynamics.scope(0.0, state),
            np.sum([x for x in dynamics.split(state) if x.shape], 0),
        )
        for product in list(products)[:100]:
            on_left = np.ndim(scope(product.args[0])) == 2
            matrix, shares = product.args if on_left else product.args[::-1]
            contacts = np.asarray(scope(matrix))
            contacts = contacts if on_left else contacts.T
            sizes = _group_sizes(structure, scope, shares, totals)
            if sizes is None or contacts.ndim != 2 or matrix in warned:
                continue
            given, turned = _imbalance(contacts, sizes), _imbalance(contacts.T, sizes)
            if given > 0.05 and turned < given / 2:
                warned.add(matrix)
                warn(
                    f'the contact matrix "{unparse(matrix):.60}" fits the populations better '
                    f"transposed: the contacts that groups make and receive differ by {given:.0%} "
                    f"as given, and by {turned:.0%} transposed. In C @ (I / N), row i must hold "
                    "the contacts that one person of group i makes. Swap rows and columns, or "
                    "add transpose = true beside the name of the matrix's file."
                )
