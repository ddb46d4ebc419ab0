"""A matrix's characteristic polynomial and its Hurwitz determinants, in long decimal arithmetic.

Both are sums that cancel, and the determinants of a large block lie beyond the range of a float.
"""

from dataclasses import dataclass
from decimal import Decimal, localcontext

import numpy as np


@dataclass(frozen=True, eq=False)
class JacobianBlock:
    """One irreducible block of the Jacobian, and its factor of the characteristic polynomial.

    `coefficients` run from the highest power down, and leave out a factor λ for each neutral
    zero. `hurwitz[k - 1]` is the k-th Hurwitz determinant. Both tests ask whether every root has
    a negative real part.
    """

    compartments: tuple[str, ...]
    coefficients: np.ndarray
    hurwitz: np.ndarray
    routh_hurwitz: bool
    lienard_chipart: bool


def criteria(matrix: np.ndarray, zeros: int, compartments: tuple[str, ...] = ()) -> JacobianBlock:
    """The tests on det(λ - matrix) / λ ** zeros."""
    with localcontext(prec=60 + 2 * len(matrix), Emin=-(10**9), Emax=10**9):
        exact = np.vectorize(Decimal, otypes=[object])(matrix)
        coefficients = _characteristic(exact)[: len(matrix) + 1 - zeros]
        minors = _hurwitz_determinants(coefficients)
    every_other = minors[-2::-2]
    return JacobianBlock(
        compartments,
        np.array(coefficients, float),
        np.array(minors, float),
        all(minor > 0 for minor in minors),
        all(value > 0 for value in (*coefficients, *every_other)),
    )


def _characteristic(matrix: np.ndarray) -> list[Decimal]:
    """Reduce to Hessenberg form by similarities, then expand along the last column."""
    size = len(matrix)
    for k in range(1, size - 1):
        pivot = k + int(np.argmax(np.abs(matrix[k:, k - 1])))
        matrix[[k, pivot]] = matrix[[pivot, k]]
        matrix[:, [k, pivot]] = matrix[:, [pivot, k]]
        if matrix[k, k - 1]:
            factors = matrix[k + 1 :, k - 1] / matrix[k, k - 1]
            matrix[k + 1 :] -= np.outer(factors, matrix[k])
            matrix[:, k] += matrix[:, k + 1 :] @ factors
    # Row k holds the polynomial of the leading k by k block, the constant first.
    leading = np.full((size + 1, size + 1), Decimal(0))
    leading[0, 0] = Decimal(1)
    for k in range(size):
        leading[k + 1], chain = np.roll(leading[k], 1), Decimal(1)
        for i in range(k, -1, -1):
            leading[k + 1] -= matrix[i, k] * chain * leading[i]
            chain *= matrix[i, i - 1]
    return list(leading[size, ::-1])


def _hurwitz_determinants(coefficients: list[Decimal]) -> list[Decimal]:
    degree = len(coefficients) - 1
    padded = np.array([*coefficients, *[Decimal(0)] * (2 * degree)])
    matrix = padded[2 * np.arange(degree) + 1 - np.arange(degree)[:, None]]
    pivots = _pivots(matrix.copy(), exchange=False)
    minors = list(np.cumprod(np.array(pivots, object)))
    # Past a zero, the leading minors are no longer products of one run of pivots.
    for k in range(len(minors) + 1, degree + 1):
        minors.append(np.prod(np.array(_pivots(matrix[:k, :k].copy(), exchange=True), object)))
    return minors


def _pivots(matrix: np.ndarray, exchange: bool) -> list[Decimal]:
    """The pivots of Gaussian elimination, up to the first that is zero."""
    pivots = []
    for k in range(len(matrix)):
        rows = k + np.flatnonzero(matrix[k:, k])
        if exchange and len(rows) and rows[0] != k:
            matrix[k], matrix[rows[0]] = -matrix[rows[0]], matrix[k].copy()
        pivots.append(matrix[k, k])
        if not pivots[-1]:
            break
        matrix[rows[1:]] -= np.outer(matrix[rows[1:], k] / pivots[-1], matrix[k])
    return pivots
