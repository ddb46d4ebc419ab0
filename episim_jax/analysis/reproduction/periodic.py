"""R0 for periodic rates (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008).

It is the number by which new infections must be divided for a few cases to neither grow nor fall
over a period: the monodromy matrix of `w' = (F(t) / R0 - V(t)) w` then has spectral radius 1.
A pulse that moves or removes cases is one more factor of that matrix.
"""

import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from episim_jax.analysis.events import in_the_long_run, pulses_on_cases
from episim_jax.analysis.reproduction.frozen import R0Result, drifts
from episim_jax.analysis.reproduction.growth import later_sizes
from episim_jax.analysis.reproduction.linearisation import (
    Linearised,
    generation_of,
    infection_jacobians,
)
from episim_jax.analysis.reproduction.orbit import disease_free_orbit
from episim_jax.analysis.reproduction.perron import perron_root
from episim_jax.analysis.reproduction.pulses import Timers
from episim_jax.analysis.reproduction.terms import infection_terms
from episim_jax.compiling.compiled import compiled
from episim_jax.model.model import Model
from episim_jax.model.reading.values import is_traced
from episim_jax.model.running.extension import with_settings
from episim_jax.solvers.blocks import one_lane
from episim_jax.solvers.jumps import Jumps, has_jumps, rounding_margin
from episim_jax.solvers.lanes import Lanes
from episim_jax.support.errors import ModelError, SolveError
from episim_jax.support.newton import newton

Matrices = Float[Array, "factor infected infected"]

_STEP_COUNTS = (512, 2_048, 8_192, 32_768)
# The most that the number of steps times the size of F may be.
_MOST_ENTRIES = 20_480_000
_ENTRIES_AT_ONCE = 200_000
# A commutator-free Magnus step of order 4 (Blanes and Moan, 2006) is a product of two matrix
# exponentials. Each row of the weights gives one of them from the rates at Gauss's two nodes.
_NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
_SQUARINGS, _DEGREE = 12, 5


def step_counts(model: Model) -> Iterator[int]:
    """The numbers of steps in a period to try in turn. It is an error if none of them serves."""
    infection_terms(model.structure)
    size = len(model.structure.indices(model.structure.infected))
    if _STEP_COUNTS[0] * size**2 > _MOST_ENTRIES:
        most = math.isqrt(_MOST_ENTRIES // _STEP_COUNTS[0])
        raise ModelError(
            f"the periodic R0 takes at most {most} infected compartments with their strata, and "
            f"the model has {size}. Join some strata, or simulate a few cases."
        )
    counts = [count for count in _STEP_COUNTS if count * size**2 <= _MOST_ENTRIES]
    yield from counts
    raise SolveError(
        f"the periodic R0 did not converge with {counts[-1]:,} steps in a period: the rates are "
        "too fast for it, or jump too often. Give the shortest period after which they repeat."
    )


def periodic_reproduction(model: Model, period: Array | float) -> R0Result:
    """The periodic R0, with the means of F and V and the highest state. NaN if there is none.

    Under `jit` or `vmap` the steps cannot be refined, and it is NaN where they would have to be.
    """
    for steps in step_counts(model):
        found, resolved = with_steps(model, period, steps=steps)
        if is_traced(resolved):
            value = found.value * jnp.where(resolved, 1.0, jnp.nan)
            return found._replace(value=value, ok=found.ok & resolved)
        if resolved:
            break
    return found


@compiled
def with_steps(model: Model, period: Array | float, *, steps: int) -> tuple[R0Result, Array]:
    """The periodic R0 from so many steps, and whether half as many give the same."""
    structure, dynamics, period = model.structure, Linearised(model), jnp.asarray(period, float)
    eps = float(jnp.finfo(period.dtype).eps)
    pulsed = in_the_long_run(model)
    timers = Timers(pulsed, rounding_margin(0.0, period))
    coarse, has_all_jumps = _mesh(model, timers, period, steps // 2)
    fine = jnp.interp(jnp.arange(steps + 1) / 2, jnp.arange(steps // 2 + 1.0), coarse)
    lengths = jnp.concatenate([jnp.diff(fine), jnp.diff(coarse)])
    times = (jnp.concatenate([fine[:-1], coarse[:-1]])[:, None] + lengths[:, None] * _NODES).ravel()
    order = jnp.argsort(times)
    orbit = disease_free_orbit(model, period, jnp.clip(times[order], 0, period))
    states, settings = (x[jnp.argsort(order)] for x in (orbit.states, orbit.settings))

    def jacobians(t: Array, state: Array, settings: Array) -> list[Array]:
        now = Linearised(with_settings(pulsed, settings)) if settings.size else dynamics
        return infection_jacobians(now, dynamics.split(state), t)

    def exponents(states: Array) -> tuple[Matrices, Matrices, Array]:
        """F and V times their share of each step, and whether F is nowhere negative."""
        new, moves = jax.vmap(jacobians)(times, states, settings)
        weights = lengths[:, None, None] * _WEIGHTS
        weighted = (weights @ x.reshape(len(lengths), 2, -1) for x in (new, moves))
        first, second = (x.reshape(new.shape) for x in weighted)
        return first, second, new.min() >= -1e-12 * abs(new).max()

    def mean(matrices: Matrices) -> Array:
        return matrices[: 2 * steps].sum(axis=0) / period

    new, moves, is_positive = exponents(states)
    jumps, removal = None, jnp.zeros(())
    if pulses_on_cases(structure):
        whole = jnp.hstack([states, settings])[::2]
        jumps, is_linear = _jumps(timers, fine, coarse, whole)
        removal, is_positive = mean(jnp.eye(new.shape[-1]) - jumps), is_positive & is_linear
    averaged = generation_of(structure, mean(new), mean(moves) + removal)
    guess = averaged.radius()[0]
    has_drift = jnp.array(False)
    if (factors := later_sizes(structure, orbit.growth)) is not None:
        later = [*map(mean, exponents(states * factors)[:2])]
        has_drift = drifts(
            guess, generation_of(structure, later[0], later[1] + removal).radius()[0]
        )
    is_sound = is_positive & ~has_drift & ~jnp.stack(orbit.faults).any() & ~jnp.isnan(guess)
    is_sound &= jnp.all(dynamics.orders() == 1)

    # Where there is no root to find, a stand-in with R0 = 1 keeps NaN out of the derivatives.
    has_root = is_sound & (guess > 0)
    stand_in = jnp.diag(jnp.arange(1.0, len(averaged.F) + 1)) / steps
    new = jnp.where(has_root, new, jnp.eye(len(stand_in)) / steps)
    moves = jnp.where(has_root, moves, stand_in)
    jumps = None if jumps is None else jnp.where(has_root, jumps, jnp.eye(len(stand_in)))

    def growth(log_r0: Array, part: slice = slice(2 * steps)) -> Array:
        exponents = new[part] * jnp.exp(-log_r0) - moves[part]
        return _log_multiplier(exponents, None if jumps is None else jumps[part])

    start = jnp.log(jnp.where(has_root, guess, 1.0))
    log_r0, (slope, converged) = jax.lax.custom_root(
        growth, start, _root, lambda linear, y: y / linear(jnp.ones_like(y)), has_aux=True
    )
    error = abs(growth(log_r0, slice(2 * steps, None)) / slope)
    resolved = has_all_jumps & (converged > 0) & (error < max(1e-5, 1e3 * eps))
    value = jnp.where(has_root, jnp.exp(log_r0), guess) * jnp.where(is_sound, 1.0, jnp.nan)
    ok, tied, state = ~jnp.isnan(value), jnp.array(False), states.max(axis=0)
    found = R0Result(value, ok, tied, state, orbit.faults, averaged, orbit.growth, has_drift)
    return found, resolved | ~is_sound


def _jumps(timers: Timers, fine: Array, coarse: Array, states: Array) -> tuple[Matrices, Array]:
    """The factor that comes before each exponential of both meshes, and whether all are sound."""
    steps = len(fine) - 1
    first, is_linear = timers.jumps(fine[:-1], states[:steps])
    # A pulse starts a step of both meshes, and the fine one halves each step of the coarse.
    at_starts = jnp.concatenate([first, first[1::2] @ first[::2]])
    between = jnp.broadcast_to(jnp.eye(first.shape[-1]), at_starts.shape)
    return jnp.stack([at_starts, between], axis=1).reshape(-1, *first.shape[1:]), is_linear


def _mesh(model: Model, timers: Timers, period: Array, steps: int) -> tuple[Array, Array]:
    """The ends of steps that never span a jump or a pulse, and whether there was room for all."""
    if not (has_jumps(model.structure) or timers.owners.size):
        return jnp.linspace(0, period, steps + 1), jnp.array(True)
    end = period[None]
    margin = rounding_margin(0.0, end)
    jumps = Jumps(Lanes(one_lane(model), 1), end, margin) if has_jumps(model.structure) else None

    def following(t: Array, _: None) -> tuple[Array, Array]:
        jump = end if jumps is None else jumps.after(t + margin)
        if timers.owners.size:
            jump = jnp.where((pulse := timers.after(t[0])) < jump, pulse, jump)
        t = jnp.where(jump < end, jump, end)
        return t, t[0]

    edges = jnp.append(0.0, jax.lax.scan(following, 0 * end, length=steps * 3 // 4)[1])
    shares = jax.lax.stop_gradient(jnp.diff(edges) / period)
    # Each stretch between jumps has one step, and a share of the rest. Those left have no length.
    counts = (shares > 0) + jnp.floor(shares * (steps - jnp.sum(shares > 0)))
    mesh = jnp.interp(jnp.arange(steps + 1.0), jnp.append(0.0, jnp.cumsum(counts)), edges)
    return mesh, edges[-1] >= period


def _root(growth: Callable[[Array], Array], start: Array) -> tuple[Array, tuple[Array, Array]]:
    """Newton's method, which converges as the growth is convex in log R0 (Kingman, 1961).

    Beside the root come the slope, and 1 if it converged. The slope is a difference quotient, as
    the spectral radius has no derivative where two groups tie.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    nudge = eps**0.4

    def step(_: Array, now: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        here, beside = jax.lax.map(growth, now[0] + jnp.array([0, nudge]))
        slope = (beside - here) / nudge
        change = jnp.clip(-here / slope, -1, 1)
        return (now[0] + change, slope, change), ~(abs(change) > eps**0.5)

    root, slope, change = newton(step, (start, start, start), 100)
    return root, (slope, (abs(change) <= eps**0.5).astype(start.dtype))


def _log_multiplier(exponents: Matrices, jumps: Matrices | None) -> Array:
    """The logarithm of the spectral radius of the product of these matrices' exponentials.

    Each acts after its own one of `jumps`.
    """
    identity = jnp.eye(exponents.shape[-1])

    def exponential(exponent: Array) -> Array:
        # JAX's own expm scales by the norm, which a rate in other units, such as shedding, ruins.
        small = excess = exponent / 2**_SQUARINGS
        for k in range(_DEGREE, 1, -1):
            excess = small + small @ excess / k
        return identity + jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: 2 * x + x @ x, excess)

    def multiply(product: Array, factor: Array) -> tuple[Array, Array]:
        # Over a period cases can grow or fall past the range of a float.
        product = factor @ product
        size = jax.lax.stop_gradient(abs(product).max())
        return product / size, size

    batch = min(len(exponents), max(1, _ENTRIES_AT_ONCE // identity.size))
    factors = jax.lax.map(jax.checkpoint(exponential), exponents, batch_size=batch)
    product, sizes = jax.lax.scan(multiply, identity, factors if jumps is None else factors @ jumps)
    return jnp.log(perron_root(product)[0]) + jnp.log(sizes).sum()
