"""Descents from one start to the nearest best fit, within bounds."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from episim_jax.fitting.objective import Objective, Point

Loss = Callable[[np.ndarray], "Point"]

# A gain in log-likelihood of 1e-9 moves the estimates by under 1e-4 standard errors.
TOLERANCE = 1e-9
_WIDEST_STEP = 3.0


class Descent(NamedTuple):
    """Where a descent ended."""

    point: "Point"
    converged: bool


def levenberg_marquardt(
    loss: Loss,
    point: "Point",
    box: tuple[np.ndarray, np.ndarray],
    iterations: int,
    tolerance: float = TOLERANCE,
) -> Descent:
    """Gauss-Newton steps within a trust region. A trial that fails only shrinks the region."""
    radius, history = 1.0, [point.loss]
    if not np.isfinite(point.loss):
        return Descent(point, False)
    for _ in range(iterations):
        z, promise, length = _step(point, box, radius)
        enough = max(tolerance, 1e-3 * point.noise)
        if promise < enough and (radius >= 1 or length < 0.9 * radius) and promise >= 0:
            return Descent(point, True)
        trial = loss(z) if promise > 0 else point
        gain = point.loss - trial.loss
        if gain > 0:
            point = trial
            history.append(point.loss)
        if not gain > 0.25 * abs(promise):
            radius = min(length, radius) / (2 if gain > 0 else 4)
        elif gain > 0.6 * promise:
            radius = min(max(radius, 2 * length), _WIDEST_STEP)
        crawls = len(history) > 10 and history[-11] - point.loss < 1e3 * enough
        stalls = not gain > 0 and (0 < promise < max(enough, point.noise) or radius < 1e-12)
        if crawls or stalls:
            return Descent(point, is_stationary(point, box))
    return Descent(point, False)


def is_stationary(point: "Point", box: tuple[np.ndarray, np.ndarray]) -> bool:
    """Whether moving the values by a percent could gain nothing that matters."""
    return bool(np.isfinite(point.loss) and _step(point, box, 0.01)[1] < 1e-3 + 10 * point.noise)


def _step(
    point: "Point", box: tuple[np.ndarray, np.ndarray], radius: float
) -> tuple[np.ndarray, float, float]:
    """The next trial, the gain that the quadratic model promises there, and its distance."""
    (low, high), z, gradient, curvature = box, point.z, point.gradient, point.curvature
    moving = ~(((z <= low) & (gradient > 0)) | ((z >= high) & (gradient < 0)))
    trial = z.copy()
    while moving.any():
        trial[moving] = z[moving]
        slope = (gradient + curvature @ (trial - z))[moving]
        trial[moving] += _within(curvature[moving][:, moving], slope, radius)
        outside = (trial < low) | (trial > high)
        if not outside.any():
            break
        # The first value to meet its bound stays there, and the others are solved for again.
        clipped = np.clip(trial, low, high)
        first = np.flatnonzero(outside)[np.argmin((clipped - z)[outside] / (trial - z)[outside])]
        trial[first], moving[first] = clipped[first], False
    step = trial - z
    return trial, -float(step @ (gradient + curvature @ step / 2)), float(np.sqrt(step @ step))


def _within(curvature: np.ndarray, slope: np.ndarray, radius: float) -> np.ndarray:
    """The least of a quadratic in a ball, by Newton's method on the damping (Moré, 1978)."""
    sizes, axes = np.linalg.eigh(curvature)
    along = -(slope @ axes)
    sizes = np.maximum(sizes, max(1e-15 * sizes[-1], 1e-30 * np.abs(along).max(), 1e-100))
    for _ in range(30):
        step = along / sizes
        length = np.sqrt(step @ step)
        if length <= 1.05 * radius:
            break
        sizes = sizes + (length / radius - 1) * length**2 / (step @ (step / sizes))
    return axes @ step


def lbfgs(
    loss: Loss, point: "Point", box: tuple[np.ndarray, np.ndarray], iterations: int
) -> Descent:
    """SciPy's L-BFGS-B. It learns the curvature that Gauss-Newton leaves out of a poor fit."""
    from scipy.optimize import Bounds, minimize

    best = point

    def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        trial = loss(z.copy())
        best = trial if trial.loss < best.loss else best
        # The line search backs away from a large value, but gives up at an infinite one.
        return min(trial.loss, point.loss + abs(point.loss) + 1e3), trial.gradient

    if np.isfinite(point.loss):
        reach = np.maximum(box[0], point.z - 20), np.minimum(box[1], point.z + 20)
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-13, "gtol": 1e-7}
        minimize(
            value_and_gradient,
            point.z,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*reach),
            options=options,
        )
    return Descent(best, is_stationary(best, box))


def optax_descent(objective: "Objective", optimizer: Any) -> Callable[["Point", int], Descent]:
    """A descent by any Optax optimiser, each step projected onto the bounds."""
    import jax
    import optax

    optimizer, box = optax.with_extra_args_support(optimizer), objective.box

    # An optimiser is a closure with no lasting name, so this cannot go through `compiled`.
    @jax.jit
    def update(z: Any, value: Any, gradient: Any, spread: Any, state: Any) -> Any:
        def value_fn(z: Any) -> Any:
            return objective.traced_loss(z, spread)

        return optimizer.update(gradient, state, z, value=value, grad=gradient, value_fn=value_fn)

    def descend(point: "Point", iterations: int) -> Descent:
        best, state = point, optimizer.init(point.z)
        for _ in range(iterations if np.isfinite(point.loss) else 0):
            if _step(point, box, 1.0)[1] < max(1e3 * TOLERANCE, point.noise):
                break
            blocked = (point.z <= box[0]) & (point.gradient > 0)
            blocked |= (point.z >= box[1]) & (point.gradient < 0)
            gradient = np.where(blocked, 0.0, point.gradient)
            step, state = update(point.z, point.loss, gradient, point.spread, state)
            for share in 0.25 ** np.arange(8):
                trial = objective(np.clip(point.z + share * np.asarray(step), *box))
                if np.isfinite(trial.loss):
                    break
            else:
                break
            point, best = trial, (trial if trial.loss < best.loss else best)
        return Descent(best, is_stationary(best, box))

    return descend
