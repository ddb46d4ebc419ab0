"""`lyapunov`: numerical evidence for or against global stability."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, ArrayLike

from episim_jax.analysis.display import Shown, state_text
from episim_jax.analysis.equilibria.balance import law_count, layout_of, nonzero, turnover
from episim_jax.analysis.equilibria.points import Equilibrium
from episim_jax.analysis.equilibria.problem import (
    EquilibriumProblem,
    known_values,
    problem_of,
)
from episim_jax.analysis.events import between_events, with_events
from episim_jax.analysis.invariance import candidates
from episim_jax.analysis.invariance.region import population_bound
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, hint
from episim_jax.support.tables import Table

_ROUNDING = 1e-10
_ROUNDS = 10

Random = np.random.Generator


@dataclass(frozen=True, repr=False)
class Lyapunov(Shown):
    """The test of one `function` around one `equilibrium`.

    `holds` means that no `counterexample` was among the `samples`. That is evidence, not proof.
    A counterexample rules out the function, not global stability.
    """

    function: str
    equilibrium: dict[str, float]
    holds: bool
    samples: int
    counterexample: dict[str, float] | None
    summary: str

    def _table(self) -> Table:
        if self.counterexample is None:
            return ("compartment", "equilibrium"), list(self.equilibrium.items())
        rows = [(name, x, self.counterexample[name]) for name, x in self.equilibrium.items()]
        return ("compartment", "equilibrium", "counterexample"), rows


def lyapunov(
    model: Model,
    function: str | Callable[[dict[str, Array]], ArrayLike] | None = None,
    *,
    equilibrium: Equilibrium | Mapping[str, ArrayLike] | None = None,
    within: Mapping[str, float] | None = None,
    samples: int = 4000,
    seed: int = 0,
) -> Lyapunov:
    """Test that a function is lowest at an equilibrium and never rises, over sampled states.

    Args:
        function: `linear`, from the left Perron vector of F V⁻¹; `goh-volterra`; an expression,
            in which `S_star` is S at the equilibrium; or a JAX function of the state by name.
            The default is `linear` at the disease-free point and `goh-volterra` elsewhere.
        equilibrium: An item of `equilibria(model)`. The default is the first that is stable.
        within: The most that some compartments may hold, as in `{"S": 0.2}`. Samples always keep
            the conserved totals, and stay within the long-run bound on the population.
    """
    if not isinstance(samples, int) or not 0 < samples <= 10**7:
        raise ModelError(f"samples must be a whole number from 1 to 10,000,000, not {samples!r}.")
    problem = problem_of(known_values(model, "lyapunov"))
    rest = _default(problem, function) if equilibrium is None else problem.vector(equilibrium)
    candidate = candidates.chosen(problem, rest, function)
    feasible = _region(problem, rest, _ceilings(problem, within or {}))
    random = np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        states = feasible(_spread(problem, rest, (samples + 1) // 2, random), random)
        if not len(states):
            raise ModelError("no sampled state both keeps the totals and is within those limits.")
        trials = _tried(problem, candidate, rest, states)
        # The other half of the samples close in on the states where the function did worst.
        for scale in np.geomspace(2, 0.05, _ROUNDS) if samples >= 2 * _ROUNDS else ():
            parents = states[np.argsort(-trials[3])[:25]]
            parents = random.choice(parents, samples // 2 // _ROUNDS)
            kicks = random.normal(size=parents.shape) * (random.random(parents.shape) < 0.5)
            more = feasible(
                parents * np.exp(scale * kicks * random.random((len(kicks), 1))), random
            )
            states = np.vstack([states, more])
            trials = np.hstack([trials, _tried(problem, candidate, rest, more)])
    rises, strength, depth, _ = trials
    if not (rises.any() or depth.any()):
        raise ModelError("the function is constant, so it can show nothing. Give another.")
    worst = np.argmax(depth if depth.max() > _ROUNDING else strength)
    failing = (depth > _ROUNDING) | (strength > _ROUNDING)
    name, count = f"the {candidate.name} function", f"{len(states):,} sampled states"
    state = problem.state(states[worst]) if failing.any() else None
    if state is None:
        summary = f"Numerical evidence only: {name} rose at none of {count}."
        if not problem.spectrum(rest).stable:
            summary += " Yet this equilibrium is not locally stable, so it is not globally either."
    else:
        fault = f"rises at the rate {rises[worst]:.3g}"
        fault = "is lower than at the equilibrium" if depth.max() > _ROUNDING else fault
        summary = (
            f"Counter-example: {name} {fault} where {state_text(state)}. That rules out "
            f"this function, not global stability.{_pattern(problem, rest, states, failing)}"
        )
    summary += between_events(model.structure)
    return Lyapunov(candidate.text, problem.state(rest), state is None, len(states), state, summary)


def _default(problem: EquilibriumProblem, function: object) -> np.ndarray:
    free = problem.disease_free
    if function == "linear":
        return problem.checked_disease_free()
    if function != "goh-volterra" and free is not None and problem.spectrum(free).stable:
        return free
    others = sorted(problem.others(), key=lambda x: not problem.spectrum(x).stable)
    if not others and function == "goh-volterra":
        raise ModelError("the Goh-Volterra function needs an endemic equilibrium. None was found.")
    return others[0] if others else problem.checked_disease_free()


def _ceilings(problem: EquilibriumProblem, within: Mapping[str, float]) -> np.ndarray:
    labels = layout_of(problem.model.structure).labels
    for name, most in within.items():
        if name not in labels:
            raise ModelError(f'within has "{name}", which is no compartment. {hint(name, labels)}')
        if isinstance(most, str) or not most > 0:
            raise ModelError(f'within needs a number above 0 for "{name}", not {most!r}.')
    return np.array([within.get(label, np.inf) for label in labels], float)


def _spread(
    problem: EquilibriumProblem, rest: np.ndarray, count: int, random: Random
) -> np.ndarray:
    """States near the equilibrium, far from it, and close to the faces of the orthant."""
    sizes, shape = problem.balance.sizes, (count, len(rest))
    spread = 10 ** random.uniform(-3, 1, (count, 1))
    near = np.abs(rest) * np.exp(spread * random.uniform(-1, 1, shape))
    near = np.where(rest == 0, sizes * 10 ** random.uniform(-8, -1, shape) * spread, near)
    far = (random.gamma(random.choice([0.2, 1.0], (count, 1)), size=shape) + 1e-12) * sizes / 2
    states = np.where(random.random((count, 1)) < 0.5, near, far)
    around = rest + sizes * spread * random.uniform(-1, 1, shape)
    return np.where(problem.balance.signed, around, states)


def _region(
    problem: EquilibriumProblem, rest: np.ndarray, ceilings: np.ndarray
) -> Callable[[np.ndarray, Random], np.ndarray]:
    """A function that moves states into the feasible region, and drops those that it cannot."""
    structure, balance = problem.model.structure, problem.balance
    basis = np.linalg.svd(balance.laws)[2][: law_count(balance.laws)]
    limits = [
        (np.isin(layout_of(structure).kept, structure.indices(part.compartments)), most)
        for part in population_bound(with_events(problem.model, ())).populations
        if (most := part.limit or part.bound)
    ]

    def feasible(states: np.ndarray, random: Random) -> np.ndarray:
        for members, most in limits:
            total = states[:, members].sum(1, keepdims=True)
            states[:, members] *= np.minimum(1, max(most, rest[members].sum()) / total)
        states = np.where(states > ceilings, ceilings * random.random(states.shape) ** 0.3, states)
        if len(basis):
            weighted, gaps = basis * np.abs(states)[:, None], (rest - states) @ basis.T
            pulls = np.linalg.pinv(weighted @ basis.T, rcond=1e-15) @ gaps[..., None]
            states = states + (pulls * weighted).sum(1)
        return states[(((states > 0) | balance.signed) & (states <= ceilings)).all(1)]

    return feasible


def _tried(
    problem: EquilibriumProblem,
    candidate: candidates.LyapunovCandidate,
    rest: np.ndarray,
    states: np.ndarray,
) -> np.ndarray:
    """Four rows: the function's rate, that over its scale, its depth below `rest`, and a rank."""
    values, slopes = candidate.evaluate(np.vstack([rest, states]))
    heights, slopes = values[1:] - values[0], slopes[1:]
    rates, gross = _rates(problem, states)
    rises = (slopes * rates).sum(1)
    if not (np.isfinite(heights) & np.isfinite(rises)).all():
        raise ModelError(
            "the function or its rate is not finite at the equilibrium or at some sampled state. "
            "Look for a logarithm of a compartment that is 0 at the equilibrium."
        )
    strength = rises / nonzero((np.abs(slopes) * gross).sum(1))
    depth = -heights / nonzero(abs(values[0]) + np.abs(slopes * states).sum(1))
    # The rank divides by the net rates. By the turnover, states near rest would always rank first.
    return np.array([rises, strength, depth, rises / nonzero(np.abs(slopes * rates).sum(1))])


def _rates(problem: EquilibriumProblem, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates and their scale, at times all through the period if they have one."""
    times = np.random.default_rng(0).random(len(states)) * (period_of(problem.model) or 0.0)
    rates, gross = np.empty_like(states), np.empty_like(states)
    # The Jacobians of all the samples at once could fill the memory.
    for first in range(0, len(states), 256):
        rows = slice(first, first + 256)
        rates[rows], jacobian, _ = problem.linearise(states[rows], t=times[rows])
        gross[rows] = turnover(rates[rows], jacobian, states[rows])
    return rates, gross


def _pattern(
    problem: EquilibriumProblem, rest: np.ndarray, states: np.ndarray, failing: np.ndarray
) -> str:
    """A sentence if the function fails only where susceptibles exceed their disease-free value."""
    structure = problem.model.structure
    if problem.kind(rest) != "disease-free":
        return ""
    exposed = candidates.susceptible_coordinates(structure)
    above = (states > rest)[:, exposed].any(1)
    if above.all() or (failing & ~above).any():
        return ""
    return " It held wherever no susceptible compartment was above its disease-free value."
