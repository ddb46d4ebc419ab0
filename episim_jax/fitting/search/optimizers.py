"""Descents from one start to the nearest best fit, within bounds."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from episim_jax.fitting.search.objective import Objective, Point
from episim_jax.fitting.search.unknowns import Box
from episim_jax.support.minimise import minimise_in_box

if TYPE_CHECKING:
    import optax

Loss = Callable[[np.ndarray], Point]

# A gain in log-likelihood of 1e-9 moves the estimates by under 1e-4 standard errors.
TOLERANCE = 1e-9
_WIDEST_STEP = 3.0


class Descent(NamedTuple):
    """Where a descent ended."""

    point: Point
    converged: bool


def levenberg_marquardt(
    loss: Loss, point: Point, box: Box, iterations: int, tolerance: float = TOLERANCE
) -> Descent:
    """Gauss-Newton steps within a trust region. A trial that fails only shrinks the region."""
    return descend_together(lambda zs: [loss(zs[0])], [point], box, iterations, tolerance)[0]


def along_walls(
    loss: Loss, point: Point, box: Box, iterations: int, tolerance: float, walled: np.ndarray
) -> Point:
    """Levenberg-Marquardt for a loss that may jump in the `walled` values.

    The others move alone first, lest their gain pay for a jump upwards, and again last, since a
    jump stops every step that would cross it.
    """
    for pinned in (walled, False, walled) if walled.any() else (False,):
        within = np.where(pinned, point.z, box[0]), np.where(pinned, point.z, box[1])
        point = levenberg_marquardt(loss, point, within, iterations, tolerance).point
    return point


def descend_together(
    losses: Callable[[np.ndarray], list[Point]],
    points: Sequence[Point],
    box: Box,
    iterations: int,
    tolerance: float,
) -> list[Descent]:
    """Levenberg-Marquardt from every point at once: each round of trials is one batch."""
    regions = [_TrustRegion(point, tolerance) for point in points]
    going = [region for region in regions if np.isfinite(region.point.loss)]
    for _ in range(iterations):
        if not going:
            break
        trials, gains, lengths = _trials([r.point for r in going], box, [r.radius for r in going])
        tried = [k for k, r in enumerate(going) if r.wants_trial(gains[k], lengths[k])]
        found = dict(zip(tried, losses(trials[tried]) if tried else [], strict=True))
        for k, region in enumerate(going):
            if region.converged is None:
                region.update(found.get(k, region.point), gains[k], lengths[k], box)
        going = [region for region in going if region.converged is None]
    return [Descent(region.point, bool(region.converged)) for region in regions]


class _TrustRegion:
    """The trust region of one descent. `converged` is None until that has ended."""

    def __init__(self, point: Point, tolerance: float) -> None:
        self.point, self.tolerance = point, tolerance
        self.radius, self.history = 1.0, [point.loss]
        self.converged: bool | None = None

    @property
    def least_gain(self) -> float:
        return max(self.tolerance, 1e-3 * self.point.loss_error)

    def wants_trial(self, predicted: float, length: float) -> bool:
        if 0 <= predicted < self.least_gain and (self.radius >= 1 or length < 0.9 * self.radius):
            self.converged = True
        return predicted > 0 and not self.converged

    def update(self, trial: Point, predicted: float, length: float, box: Box) -> None:
        least_gain, gain, history = self.least_gain, self.point.loss - trial.loss, self.history
        if gain > 0:
            self.point = trial
            history.append(trial.loss)
        if not gain > 0.25 * abs(predicted):
            self.radius = min(length, self.radius) / (2 if gain > 0 else 4)
        elif gain > 0.6 * predicted:
            self.radius = min(max(self.radius, 2 * length), _WIDEST_STEP)
        crawls = len(history) > 10 and history[-11] - history[-1] < 1e3 * least_gain
        negligible = 0 < predicted < max(least_gain, self.point.loss_error) or self.radius < 1e-12
        if crawls or (negligible and not gain > 0):
            self.converged = is_stationary(self.point, box)


def is_stationary(point: Point, box: Box) -> bool:
    """Whether moving the values by a percent could gain nothing that matters."""
    negligible = 1e-3 + 10 * point.loss_error
    return bool(np.isfinite(point.loss) and _predicted_gain(point, box, 0.01) < negligible)


def _predicted_gain(point: Point, box: Box, radius: float) -> float:
    return _trials([point], box, [radius])[1][0]


def _blocked(z: np.ndarray, gradient: np.ndarray, box: Box) -> np.ndarray:
    """Which values lie on a bound, with the descent pointing beyond it."""
    return ((z <= box[0]) & (gradient > 0)) | ((z >= box[1]) & (gradient < 0))


def _trials(
    points: Sequence[Point], box: Box, radii: Sequence[float]
) -> tuple[np.ndarray, list[float], list[float]]:
    """Each next trial, the gain that the quadratic model predicts there, and its distance."""
    zs, gradients, curvatures = (np.array([point[k] for point in points]) for k in (0, 2, 3))
    (low, high), radius = box, np.array(radii)
    moving = ~_blocked(zs, gradients, box)
    trials, rows = zs.copy(), np.arange(len(zs))
    while rows.size:
        z, free, curvature = zs[rows], moving[rows], curvatures[rows]
        fixed = np.where(free, z, trials[rows])
        slope = free * (gradients[rows] + np.vecdot(curvature, (fixed - z)[:, None]))
        step = _damped_steps(curvature, slope, free, radius[rows])
        trials[rows] = trial = np.where(free, z + step, fixed)
        outside = (trial < low) | (trial > high)
        if not outside.any():
            break
        # The first value to meet its bound stays there, and the others are solved for again.
        clipped, again = np.clip(trial, low, high), outside.any(axis=1)
        share = np.divide(clipped - z, trial - z, out=np.full_like(z, np.inf), where=outside)
        rows, first = rows[again], share.argmin(axis=1)[again]
        trials[rows, first], moving[rows, first] = clipped[again, first], False
    steps = trials - zs
    gains = -np.vecdot(steps, gradients + np.vecdot(curvatures, steps[:, None]) / 2)
    return trials, gains.tolist(), np.sqrt(np.vecdot(steps, steps)).tolist()


def _damped_steps(
    curvature: np.ndarray, slope: np.ndarray, free: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """The least of each quadratic in a ball, by Newton's method on the damping (Moré, 1978)."""
    if not free.all():
        # A value on its bound is decoupled and given the top curvature, or rounding would move it.
        curvature = curvature * (free[:, :, None] & free[:, None])
        stiffest = curvature.max(axis=(1, 2), keepdims=True)
        curvature = curvature + stiffest * (np.eye(free.shape[1]) * ~free[:, None])
    sizes, axes = np.linalg.eigh(curvature)
    along = -np.vecdot(axes.mT, slope[:, None])
    least = np.maximum(1e-15 * sizes[:, -1], 1e-30 * np.abs(along).max(axis=1))
    sizes = np.maximum(sizes, np.maximum(least, 1e-100)[:, None])
    for _ in range(30):
        step = along / sizes
        square = np.vecdot(step, step)
        excess = np.sqrt(square) / radius - 1
        if not (long := excess > 0.05).any():
            break
        bend = np.where(long, np.vecdot(step, step / sizes), np.inf)
        sizes = sizes + (excess * square / bend)[:, None]
    return np.vecdot(axes, step[:, None])


def lbfgs(loss: Loss, point: Point, box: Box, iterations: int) -> Descent:
    """SciPy's L-BFGS-B. It learns the curvature that Gauss-Newton leaves out of a poor fit."""
    nearby = np.maximum(box[0], point.z - 20), np.minimum(box[1], point.z + 20)
    best, _ = minimise_in_box(loss, point, nearby, iterations, ftol=1e-13, gtol=1e-7)
    return Descent(best, is_stationary(best, box))


def optax_descent(
    objective: Objective, optimizer: "optax.GradientTransformation", iterations: int
) -> Callable[[Point], Descent]:
    """A descent by any Optax optimiser, each step projected onto the bounds."""
    import optax

    optimizer, box = optax.with_extra_args_support(optimizer), objective.box
    unknowns = objective.unknowns

    # An optimiser is a closure with no lasting name, so this cannot go through `compiled`.
    @jax.jit
    def update(z: Array, value: Array, gradient: Array, spreads: Array, state: PyTree) -> PyTree:
        def value_fn(z: Array) -> Array:
            x = jnp.clip(unknowns.scale * jnp.sinh(z), unknowns.low, unknowns.high)
            return objective.traced_loss(x, spreads)

        return optimizer.update(gradient, state, z, value=value, grad=gradient, value_fn=value_fn)

    def descend(point: Point) -> Descent:
        best, state = point, optimizer.init(point.z)
        for _ in range(iterations if np.isfinite(point.loss) else 0):
            if _predicted_gain(point, box, 1.0) < max(1e3 * TOLERANCE, point.loss_error):
                break
            gradient = np.where(_blocked(point.z, point.gradient, box), 0.0, point.gradient)
            spreads = point.spread[objective.spread_cells]
            step, state = update(point.z, point.loss, gradient, spreads, state)
            for share in 0.25 ** np.arange(8):
                trial = objective(np.clip(point.z + share * np.asarray(step), *box))
                if np.isfinite(trial.loss):
                    break
            else:
                break
            point, best = trial, (trial if trial.loss < best.loss else best)
        return Descent(best, is_stationary(best, box))

    return descend
