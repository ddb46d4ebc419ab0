"""The eigenvalues at an equilibrium, and whether they make it stable."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from episim_jax.analysis.equilibria.balance import (
    Balance,
    Values,
    law_count,
    nonzero,
    pinned,
    transitive_closure,
)
from episim_jax.analysis.equilibria.search import BALANCED, Linearise, imbalance
from episim_jax.support.newton import newton

# A real part this small beside the largest eigenvalue cannot be told from zero.
ROUNDING = 1e-13


class Spectrum(NamedTuple):
    """Eigenvalues, the largest real part first.

    `neutral` are zeros of conserved totals or of a continuum, and `growing` are unstable.
    """

    jacobian: np.ndarray
    eigenvalues: np.ndarray
    neutral: int
    growing: int
    stable: bool


def irreducible_blocks(jacobian: np.ndarray) -> list[np.ndarray]:
    """The sets of coordinates that all act on each other: the Jacobian's diagonal blocks."""
    reach = transitive_closure(jacobian != 0)
    first = (reach & reach.T).argmax(1)
    return [np.flatnonzero(first == k) for k in np.unique(first)]


def block_eigenvalues(jacobian: np.ndarray, neutral: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each irreducible block and its eigenvalues, the `neutral` smallest set to exactly zero."""
    blocks = irreducible_blocks(jacobian)
    values = np.concatenate([np.linalg.eigvals(jacobian[np.ix_(b, b)]) for b in blocks]) + 0j
    values[np.argsort(np.abs(values))[:neutral]] = 0
    parts = np.split(values, np.cumsum([len(block) for block in blocks])[:-1])
    return list(zip(blocks, parts, strict=True))


def spectrum(linearise: Linearise, x: np.ndarray, balance: Balance, orders: np.ndarray) -> Spectrum:
    """Judge the equilibrium `x` by its linearisation."""
    jacobian = linearise(x[None])[1][0]
    if not np.isfinite(jacobian).all():
        return Spectrum(jacobian, np.full(len(x), np.nan + 0j), 0, 0, False)
    neutral = law_count(balance.laws)
    sizes = np.abs(np.linalg.eigvals(jacobian))
    if (sizes <= 1e-7 * sizes.max()).sum() > neutral:
        neutral += flat_directions(linearise, x, balance)
    blocks = block_eigenvalues(jacobian, neutral)
    values = np.concatenate([part for _, part in blocks])
    noise = ROUNDING * sizes.max()
    if np.ptp(orders) == 0:
        margin = margins(values, orders[0])
        growing, unclear = (margin < -noise).sum(), (np.abs(margin) <= noise).sum()
    else:
        growing = sum(growing_modes(jacobian[np.ix_(b, b)], orders[b], part) for b, part in blocks)
        unclear = (np.abs(values) <= noise).sum()
    values = values[np.lexsort((-values.imag, -values.real))]
    return Spectrum(
        jacobian, values, neutral, int(growing), bool(not growing and unclear <= neutral)
    )


def margins(eigenvalues: Values, order: Values | float, xp: ModuleType = np) -> Values:
    """Positive where |arg λ| > order π/2, which is Matignon's condition. At order 1, -Re λ."""
    tilt = (1 - order) * np.pi / 2
    return xp.abs(eigenvalues.imag) * xp.sin(tilt) - eigenvalues.real * xp.cos(tilt)


def flat_directions(linearise: Linearise, x: np.ndarray, balance: Balance) -> int:
    """The dimension of the family of equilibria through `x` that share its conserved totals."""
    weights = np.where(x == 0, balance.sizes, np.abs(x))
    jacobian, speed = pinned(linearise(x[None])[1][0], balance.laws)
    scaled = jacobian * weights
    rows = nonzero(np.abs(scaled).max(1))
    left, strengths, right = np.linalg.svd(scaled / rows[:, None])
    null = strengths <= 1e-10 * strengths[0]
    if not null.any():
        return 0
    inverse = (right[~null].T / strengths[~null]) @ left[:, ~null].T / rows

    def step(_: int, y: np.ndarray) -> tuple[np.ndarray, bool]:
        y = y - (linearise(y)[0] - speed * (y - x) @ balance.laws.T) @ inverse.T * weights
        return np.where(np.abs(y) < 1e-13 * weights, 0.0, y), False

    # A zero eigenvalue may be a bifurcation. Along a continuum, equilibria lie a step away too.
    with np.errstate(all="ignore"):
        moved = newton(step, x + 1e-2 * right[null] * weights, 8, xp=np)
        errors = imbalance(moved, linearise(moved), balance._replace(start=x))
    return int((errors < BALANCED).sum())


def growing_modes(block: np.ndarray, orders: np.ndarray, eigenvalues: np.ndarray) -> int:
    """How many roots det(diag(s ** orders) - block) has in the right half-plane, zero aside.

    It counts the turns of the determinant around the upper half of that region's boundary.
    """
    sizes = np.abs(eigenvalues[eigenvalues != 0])
    if not len(sizes):
        return 0
    ends = np.log([1e-4 * sizes.min(), 1e4 * sizes.max()])[:, None] / [orders.min(), orders.max()]
    inner, outer, up = ends[0].min(), ends[1].max(), 0.5j * np.pi
    corners = [outer, outer + up, inner + up, inner]
    path = np.interp(np.linspace(0, 3, 301), range(4), corners)

    def phases(logs: np.ndarray) -> np.ndarray:
        powers = np.exp(logs[:, None] * orders)
        return np.linalg.slogdet(powers[..., None] * np.eye(len(block)) - block)[0]

    signs = phases(path)
    for _ in range(40):
        coarse = np.flatnonzero(np.abs(np.angle(signs[1:] / signs[:-1])) > 0.3)
        middles = (path[coarse] + path[coarse + 1]) / 2
        path = np.insert(path, coarse + 1, middles)
        signs = np.insert(signs, coarse + 1, phases(middles))
    return round(np.angle(signs[1:] / signs[:-1]).sum() / np.pi)
