"""Newton's method from many starts, in NumPy or JAX, for equilibria with no negative coordinate."""

import itertools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from episim_jax.analysis.equilibria.balance import Balance, Values, nonzero, rate_scales
from episim_jax.support.newton import newton

# From rows of states to the rates and the Jacobian at each, and perhaps more.
Linearise = Callable[..., tuple[np.ndarray, ...]]

_ITERATIONS = 60
# For this many steps a start keeps its level of infection while the rest settles around it.
_SETTLING = 3
_DAMPING = 0.25
BALANCED = 1e-11
_EXTINCT = 1e-24


class Starts(NamedTuple):
    """For each start: its state, its `Balance.reach`, whether it settles, and whether it is damped.

    Damped steps follow the flow while the rates are far from balance (pseudo-transient
    continuation). They find a stable point from much further off, and seldom an unstable one.
    """

    states: Values
    reach: Values
    settles: Values
    damped: Values


def _newton_step(
    now: Starts, linear: Sequence[Values], balance: Balance, settling: Values, xp: ModuleType
) -> tuple[Values, Values]:
    """The next iterate of each start, and the largest relative change that Newton asked for.

    Each infected equation is divided by the infection upstream of it, as `reach` gives it, which
    removes the disease-free root. Steps are relative, so a small coordinate keeps its digits, and
    are solved by least squares, so conserved totals are just further equations.
    """
    (x, reach, _, damped), (f, jacobian, *_), size = now, linear, len(balance.sizes)
    weights, (drift, totals) = balance.magnitudes(x, xp), balance.drift(x, xp)
    alive = weights > 0
    gross = rate_scales(f, jacobian, weights, balance, xp)
    upstream = nonzero((reach * x[..., None, :]).sum(-1), xp)
    deflated = jacobian - (f / upstream)[..., None] * reach
    slopes = xp.where(alive[..., None, :], deflated, 0.0) * weights[..., None, :]
    drag = _DAMPING * damped * xp.abs(f / gross).max(-1)
    slopes -= (drag[:, None] * xp.where(xp.isfinite(gross), gross, 0.0))[..., None] * np.eye(size)
    infection = xp.where(balance.infected, x, 0.0) * settling
    level = infection / nonzero(infection.sum(-1, keepdims=True), xp)

    def rows(matrix: Values, growth: Values, residual: Values) -> Values:
        return xp.concatenate([matrix, growth[..., None], -residual[..., None]], axis=-1)

    # While settling, a growth rate common to all infection is the unknown in place of its level.
    nothing = xp.zeros_like(x[..., :1])
    system = xp.concatenate(
        [
            xp.where(alive[..., None], rows(slopes, infection, f) / gross[..., None], 0.0),
            rows(balance.laws * weights[..., None, :], 0 * drift, drift) / totals[..., None],
            rows(level[..., None, :], nothing, nothing),
        ],
        axis=-2,
    )
    change = _least_squares(system, xp)[..., :size]
    factor = xp.where(change > -0.9, 1 + change, xp.clip(xp.abs(1 + change), 1e-3, 0.1))
    moved = x * xp.minimum(factor, 30.0)
    moved = xp.where(moved < _EXTINCT * balance.sizes, 0.0, moved)
    # An empty coordinate that something flows into cannot stay empty.
    speed = nonzero(xp.abs(xp.diagonal(jacobian, axis1=-2, axis2=-1)), xp)
    filled = ~alive & (f > 0) & (f / speed > 1e3 * _EXTINCT * balance.sizes)
    moved = xp.where(filled, xp.minimum(f / speed, balance.sizes), moved)
    moved = xp.where(balance.signed, x + weights * xp.clip(change, -30.0, 30.0), moved)
    return moved, xp.where(filled, 1.0, xp.abs(change)).max(-1)


def _least_squares(system: Values, xp: ModuleType) -> Values:
    """The solution for the last column, with a trace of damping for what is left undetermined."""
    unknowns = system.shape[-1] - 1
    system = xp.where(xp.isfinite(system), system, 0.0)
    norms = nonzero(xp.abs(system[..., :-1]).max(-2), xp)
    system = system / xp.concatenate([norms, xp.ones_like(norms[..., :1])], -1)[..., None, :]
    damping = 1e-12 * np.eye(unknowns, unknowns + 1)
    damping = xp.broadcast_to(damping, (*system.shape[:-2], *damping.shape))
    triangle = xp.linalg.qr(xp.concatenate([system, damping], axis=-2), mode="r")[..., :-1, :]
    return xp.linalg.solve(triangle[..., :-1], triangle[..., -1:])[..., 0] / norms


def imbalance(x: Values, linear: Sequence[Values], balance: Balance, xp: ModuleType = np) -> Values:
    """The worst net rate as a share of its turnover, or the worst drift of a conserved total."""
    f, jacobian, *_ = linear
    net = xp.abs(f) / rate_scales(f, jacobian, balance.magnitudes(x, xp), balance, xp)
    drift, totals = balance.drift(x, xp)
    # The laws come from samples, and hold to fewer digits than the rates do.
    worst = xp.concatenate([net, 1e-2 * xp.abs(drift) / totals], axis=-1).max(-1)
    return xp.where(xp.isfinite(worst) & xp.isfinite(f).all(-1), worst, np.inf)


def confirmed(x: Values, linear: Sequence[Values], balance: Balance, xp: ModuleType = np) -> Values:
    """Whether each row of `x` is an equilibrium, by a test that cancelling terms cannot fool.

    A small imbalance is not enough. Beside huge terms that cancel, or travel back and forth, a flow
    that nothing balances is lost in rounding. There the equations all but ignore one direction, so
    the error bound of Newton's method, the residual over the least singular value, is near 1. That
    is so on a true continuum too, which is believed only at an ordinary scale.
    """
    f, jacobian, *_ = linear
    weights, totals = balance.magnitudes(x, xp), balance.drift(x, xp)[1]
    alive, residual = weights > 0, imbalance(x, linear, balance, xp)
    slopes = jacobian / rate_scales(f, jacobian, weights, balance, xp)[..., None]
    scaled = xp.concatenate([slopes, balance.laws / totals[..., None]], -2) * weights[..., None, :]
    scaled = xp.where(xp.isfinite(scaled), scaled, 0.0)
    empty = ~alive[..., None] * np.eye(x.shape[-1])
    _, values, vectors = xp.linalg.svd(xp.concatenate([scaled, empty], -2), full_matrices=False)
    loose = values < 50 * (residual[..., None] + 1e-15)
    moves = (loose[..., None] * vectors**2).sum(-2) > 1e-2
    ordinary = (weights > 1e-7 * balance.sizes) & (weights < 1e5 * balance.sizes)
    is_continuum = (residual < 1e-14) & (ordinary | ~moves).all(-1)
    return (residual < BALANCED) & (~loose.any(-1) | is_continuum)


def faces(reach: Values, among: np.ndarray, most: int, stages: bool = True) -> np.ndarray:
    """Sets of the coordinates `among` that may be infected while the rest are not, all first."""
    # A stage that only follows infection, such as quarantine, seldom keeps it going by itself.
    cycles = (reach & reach.T).sum(0) > 1
    sources = reach.sum(1) == (reach & reach.T).sum(1)
    strains = np.unique(reach[:, among & (cycles | sources)].T, axis=0)
    counts = sorted(range(1, len(strains)), key=lambda k: min(k, len(strains) - k + 0.5))
    groups = (group for k in counts for group in itertools.combinations(strains, k))
    unions = (np.any(group, axis=0) for group in itertools.islice(groups, most))
    singles = reach[:, among & stages].T
    found = {face.tobytes(): face for face in (among, *unions, *singles)}
    return np.array(list(found.values())[:most])


def starts(balance: Balance) -> Starts:
    """Starts at all levels of infection and for each set of strains."""
    random, size = np.random.default_rng(0), len(balance.sizes)
    classified = balance.infected.any()
    among = balance.infected if classified else ~balance.signed
    count = 96 if size <= 40 else 24 if size <= 150 else 8
    reach = balance.reach & among
    chosen = faces(balance.reach, among, count) if among.any() else among[None]
    each = max(count // 24, 1, min(count // 6, 2 * count // len(chosen)))
    present = np.concatenate([chosen[[0] * count], np.repeat(chosen[1:], each, axis=0)])
    levels = [np.linspace(0.5, -8, count), *[np.linspace(-0.5, -6, each)] * (len(chosen) - 1)]
    level = 10 ** np.concatenate(levels)[:, None] / nonzero(present.sum(1, keepdims=True))
    scatter = np.where(np.arange(len(level)) % 2, 2.0, 0.3)[:, None]
    states = balance.sizes * 10 ** (-scatter * random.random(present.shape))
    if classified:
        states = np.where(among, states * level * present, states)
    else:
        states *= np.where(among, present * level ** random.random(present.shape), 1.0)
    flips = np.where(balance.signed, random.choice([-1.0, 1.0], present.shape), 1.0)
    deflating = classified | (np.arange(len(level)) % 3 > 0)
    states, reach = states * flips, reach & deflating[:, None, None]
    # What multiplies by itself can rest far above the scale that it starts at. Hosts that only the
    # disease keeps from multiplying cannot settle at a wrong level of it, so these starts do not.
    far = np.linspace(0, count // 2, count // 4, dtype=int)
    lifts = 10 ** (np.linspace(1, 6, len(far))[:, None] * (random.random((len(far), size)) < 0.6))
    lifted = states[far] * np.where(balance.laws.any(0), 1.0, lifts)
    states, reach = np.concatenate([states, lifted]), np.concatenate([reach, reach[far]])
    damped = np.arange(len(states)) % 5 == 4
    damped[count : -len(far)] = False
    return Starts(states, reach, ~damped & (np.arange(len(states)) < len(present)), damped)


def iterated(linearise: Linearise, first: Starts, balance: Balance, xp: ModuleType = np) -> Values:
    """Where Newton's method takes each start, which need not be an equilibrium."""

    def step(count: int, rows: Starts) -> tuple[Starts, Values]:
        linear, settling = linearise(rows.states), rows.settles & (count < _SETTLING)
        moved, change = _newton_step(rows, linear, balance, settling[:, None], xp)
        cured = balance.infected.any() & ~((moved != 0) & balance.infected).any(1)
        done = (change < 1e-10) & ~settling
        return rows._replace(states=moved), done | cured | ~xp.isfinite(linear[0]).all(1)

    return newton(step, first, _ITERATIONS, len(first.states), xp).states


def joined(
    linearise: Linearise, states: Values, other: Values, balance: Balance, xp: ModuleType = np
) -> Values:
    """Whether each of these equilibria is the same as `other`: a state between them balances too.

    No fixed distance would serve both beside a fold, where roots are close, and beside R0 = 1,
    where they have few digits. The golden section, unlike the middle, is never a third root.
    """
    between = other + 0.381966 * (states - other)
    return imbalance(between, linearise(between), balance, xp) < BALANCED


def distinct(
    linearise: Linearise, states: np.ndarray, balance: Balance, known: list[np.ndarray]
) -> list[np.ndarray]:
    """One of each equilibrium that is not `known`."""
    found: list[np.ndarray] = []
    waiting = list(known)
    while len(states):
        if not waiting:
            emptiest = np.argmin(np.count_nonzero(states, axis=1))
            found.append(states[emptiest])
            waiting.append(states[emptiest])
        other = waiting.pop()
        apart = ((states == 0) != (other == 0)) & (np.abs(states - other) > 1e-9 * balance.sizes)
        states = states[~joined(linearise, states, other, balance) | apart.any(1)]
    return found


def search(
    linearise: Linearise, balance: Balance, known: list[np.ndarray], with_infection: bool = True
) -> list[np.ndarray]:
    """The equilibria that hold infection, or that hold none. All, in a model that names none."""
    with np.errstate(all="ignore"):
        first, infected = starts(balance), balance.infected
        if not with_infection:
            first = first._replace(states=first.states * ~infected, reach=first.reach & False)
            balance = balance._replace(infected=infected & False)
        lean = balance._replace(laws=balance.laws[balance.laws.any(1)])
        states = np.asarray(iterated(linearise, first, lean))
        errors = imbalance(states, linearise(states), lean)
        states = states[np.argsort(errors)[: (errors < BALANCED).sum()]]
        if infected.any():
            states = states[states[:, infected].any(1) == with_infection]
        if len(states):
            states = states[confirmed(states, linearise(states), lean)]
        return distinct(linearise, states, balance, known)
