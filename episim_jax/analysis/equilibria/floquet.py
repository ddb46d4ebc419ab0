"""Floquet exponents: what eigenvalues are to constant rates, for rates that repeat."""

import numpy as np
from scipy.linalg import expm

from episim_jax.analysis.equilibria.spectrum import irreducible_blocks

_STEPS = 2048


def sample_times(period: float, size: int) -> np.ndarray:
    """The middles of equal steps through one period, fewer for a state of a large `size`."""
    count = int(np.clip(2**23 // size**2, 128, _STEPS))
    # Steps that end on whole days do not straddle the start of a school term.
    if period == round(period) and period <= count:
        count = round(np.ceil(count / period) * period)
    return (np.arange(count) + 0.5) * period / count


def floquet_exponents(jacobians: np.ndarray, period: float) -> np.ndarray:
    """The mean growth rates of the modes of y' = J(t) y, from J at `sample_times`.

    A block that does not vary gives its eigenvalues. Of any other only the real parts are given.
    """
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
