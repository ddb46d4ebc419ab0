"""The disease-free state under periodic rates, judged by its Floquet exponents."""

import numpy as np
from jaxtyping import Array

from episim_jax.analysis.equilibria.balance import layout_of
from episim_jax.analysis.equilibria.problem import EquilibriumProblem
from episim_jax.analysis.equilibria.spectrum import Spectrum, irreducible_blocks
from episim_jax.analysis.events import event_names, pulses
from episim_jax.analysis.reproduction.disease_free import raise_faults
from episim_jax.analysis.reproduction.orbit import disease_free_orbit
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError

_STEPS = 2048


def first_state(model: Model, period: float) -> Array:
    """The disease-free state at the start of each period. It can be differentiated."""
    return disease_free_orbit(model, period, np.zeros(1)).states[0, layout_of(model.structure).kept]


def seasonal_point(problem: EquilibriumProblem, period: float) -> tuple[np.ndarray, Spectrum, bool]:
    """The disease-free state at time 0, its exponents, and whether it moves with the seasons.

    A Caputo model remembers its past and has no such exponents: it is left undecided.
    """
    model, kept = problem.model, layout_of(problem.model.structure).kept
    if events := pulses(model.structure):
        raise ModelError(
            f"{event_names(events)} will come again and again, so the model never rests. Whether "
            f"a few cases die out is told by r0, given period={period:.10g}."
        )
    times = _sample_times(period, len(kept))
    orbit = disease_free_orbit(model, period, np.append(0.0, times))
    raise_faults(model, orbit.faults)
    if np.any(orbit.growth):
        raise ModelError("without infection the population grows or shrinks from period to period.")
    states = np.asarray(orbit.states)[:, kept]
    x, moves = states[0], bool((np.ptp(states, axis=0) > 1e-6 * problem.balance.sizes).any())
    frozen, jacobians = problem.spectrum(x), problem.linearise(states[1:], t=times)[1]
    if problem.orders.min() < 1 or not np.isfinite(jacobians).all():
        return x, Spectrum(frozen.jacobian, np.full(len(x), np.nan + 0j), 0, 0, False), moves
    values = _exponents(jacobians, period)
    noise = 1e-9 * np.abs(values).max()
    values[np.abs(values) <= noise] = 0
    # A zero among the infected is the threshold. Any other belongs to a total or a continuum.
    infected = np.flatnonzero(problem.balance.infected)
    invasion = _exponents(jacobians[:, infected[:, None], infected], period)
    undecided = int((np.abs(invasion) <= noise).sum())
    neutral, growing = int((values == 0).sum()) - undecided, int((values.real > 0).sum())
    values = values[np.lexsort((-values.imag, -values.real))]
    return x, Spectrum(frozen.jacobian, values, neutral, growing, not (growing or undecided)), moves


def _sample_times(period: float, size: int) -> np.ndarray:
    """The middles of equal steps through one period, fewer for a state of a large `size`."""
    count = int(np.clip(2**23 // size**2, 128, _STEPS))
    # Steps that end on whole days do not straddle the start of a school term.
    if period == round(period) and period <= count:
        count = round(np.ceil(count / period) * period)
    return (np.arange(count) + 0.5) * period / count


def _exponents(jacobians: np.ndarray, period: float) -> np.ndarray:
    """The mean growth rates of the modes of y' = J(t) y, from J at `_sample_times`.

    A block that does not vary gives its eigenvalues. Of any other only the real parts are given.
    """
    from scipy.linalg import expm

    exponents = []
    for block in irreducible_blocks((jacobians != 0).any(0)):
        part = jacobians[:, block[:, None], block]
        if len(block) == 1 or not np.ptp(part, axis=0).any():
            exponents.append(np.linalg.eigvals(part.mean(0)))
        else:
            exponents.append(_log_multipliers(expm(part * period / len(part))) / period)
    return np.concatenate(exponents) + 0j


def _log_multipliers(steps: np.ndarray) -> np.ndarray:
    """The logarithms of the sizes of the eigenvalues of a product, by orthogonal iteration.

    The product itself gives only the leading ones: a year takes a fast mode below rounding.
    """
    product = np.eye(steps.shape[1])
    for step in steps:
        product = step @ product
        product /= np.abs(product).max()
    values, vectors = np.linalg.eig(product)
    basis = np.linalg.qr(vectors[:, np.argsort(-np.abs(values))])[0]
    for _ in range(2):
        logs = np.zeros(len(basis))
        for step in steps:
            basis, triangle = np.linalg.qr(step @ basis)
            logs += np.log(np.abs(np.diag(triangle)) + 1e-300)
    return logs
