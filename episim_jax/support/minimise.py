"""The least of a smooth function within bounds, by SciPy's L-BFGS-B."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
import scipy


class Evaluation(Protocol):
    """A function's value and gradient at the coordinates `z`."""

    @property
    def z(self) -> np.ndarray: ...
    @property
    def loss(self) -> float: ...
    @property
    def gradient(self) -> np.ndarray: ...


Evaluated = TypeVar("Evaluated", bound=Evaluation)


def minimise_in_box(
    evaluate: Callable[[np.ndarray], Evaluated],
    start: Evaluated,
    box: tuple[np.ndarray | float, np.ndarray | float],
    iterations: int,
    is_done: Callable[[Evaluated], bool] = lambda _: False,
    **options: float,
) -> tuple[Evaluated, int]:
    """The last point that the search accepted, and its number of steps.

    `evaluate` may give NaN or infinity where a run fails. `options` are those of SciPy's method.
    """
    accepted = trial = start
    accepted_loss = trial_loss = start.loss

    def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal trial, trial_loss
        z = flat.reshape(start.z.shape).copy()
        trial = start if np.array_equal(z, start.z) else evaluate(z)
        if not np.isfinite(trial.loss + trial.gradient.sum()):
            # The line search backs away from a large value, but gives up at an infinite one.
            return start.loss + abs(start.loss) + 1e3, np.zeros_like(flat)
        change = trial.loss - accepted.loss
        if abs(change) < 1e-9 * (1 + abs(accepted.loss)):
            # An ODE solver's error hides so small a change, but the gradients still show it.
            change = float(np.vdot(accepted.gradient + trial.gradient, z - accepted.z)) / 2
        trial_loss = accepted_loss + change
        return trial_loss, trial.gradient.ravel()

    def accept(_: np.ndarray) -> None:
        nonlocal accepted, accepted_loss
        accepted, accepted_loss = trial, trial_loss
        if is_done(accepted):
            raise StopIteration

    if not np.isfinite(start.loss) or is_done(start):
        return start, 0
    result = scipy.optimize.minimize(
        value_and_gradient,
        start.z.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(*box),
        callback=accept,
        options={"maxiter": iterations, "maxfun": 2 * iterations + 20, **options},
    )
    return accepted, result.nit
