"""The ordinary solvers by name, with the two classical ones that Diffrax lacks."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import numpy as np

from episim_jax.model.errors import ModelError


def _tableau(rows: list[list[float]], error: list[float]) -> diffrax.ButcherTableau:
    """A method whose last row is its solution, so that the last stage is the slope there."""
    return diffrax.ButcherTableau(
        a_lower=tuple(np.array(row) for row in rows),
        b_sol=np.array([*rows[-1], 0.0]),
        b_error=np.array(error),
        c=np.array([round(sum(row), 15) for row in rows]),
    )


class RungeKutta4(diffrax.AbstractERK):
    """The classical fourth-order method. It has no error estimate, so it needs a step."""

    tableau: ClassVar[diffrax.ButcherTableau] = _tableau(
        [[1 / 2], [0, 1 / 2], [0, 0, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]], [0.0] * 5
    )
    interpolation_cls: ClassVar[Callable[..., Any]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    )

    def order(self, terms: Any) -> int:
        return 4


class _FehlbergInterpolation(diffrax.FourthOrderPolynomialInterpolation):
    # Weights that satisfy the eight order conditions up to order 4 at the middle of a step.
    c_mid: ClassVar[np.ndarray] = np.array(  # type: ignore[misc]
        [119 / 864, 0, 1016 / 2565, -2197 / 16416, 11 / 160, 0, 1 / 32]
    )


class Fehlberg45(diffrax.AbstractERK):
    """Fehlberg's 4(5) pair, advancing with the fifth-order result."""

    tableau: ClassVar[diffrax.ButcherTableau] = _tableau(
        [
            [1 / 4],
            [3 / 32, 9 / 32],
            [1932 / 2197, -7200 / 2197, 7296 / 2197],
            [439 / 216, -8, 3680 / 513, -845 / 4104],
            [-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40],
            [16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55],
        ],
        [1 / 360, 0, -128 / 4275, -2197 / 75240, 1 / 50, 2 / 55, 0],
    )
    interpolation_cls: ClassVar[Callable[..., Any]] = _FehlbergInterpolation

    def order(self, terms: Any) -> int:
        return 5


METHODS: dict[str, Callable[[], diffrax.AbstractSolver]] = {
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
    "kvaerno5": diffrax.Kvaerno5,
    "rk4": RungeKutta4,
    "rkf45": Fehlberg45,
}


def method_of(solver: Any, fixed: bool) -> Any:
    """The Diffrax solver of this name, or the one given, if it can take such steps."""
    method = METHODS[solver]() if isinstance(solver, str) else solver
    if not fixed and not isinstance(method, diffrax.AbstractAdaptiveSolver):
        raise ModelError(f"{type(method).__name__} has no error estimate. Give it a step.")
    return method
