"""Chains of NumPyro's No-U-Turn sampler, from one compiled program and on every core."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from episim_jax.compiling.xla import compile_lowered
from episim_jax.fitting.search.objective import Objective
from episim_jax.fitting.search.starts import in_threads
from episim_jax.fitting.uncertainty.priors import Site, log_density

# A chain's first state claims this energy, so that its first move is always taken. Computing the
# true one would put a second copy of the solver in the program.
_UNKNOWN_ENERGY = 1e30


def sample(
    objective: Objective,
    sites: list[Site],
    stderr: Mapping[str, float],
    *,
    chains: int,
    draws: int,
    warmup: int,
    target_accept: float,
    seed: int,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The draws as [chain, draw, site], and the sampler's statistics under ArviZ's names."""
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import ParamInfo

    frames = [_frame(site, stderr.get(site.name, np.inf)) for site in sites]
    centre, scale = np.array(frames).T

    def bounded(position: Array) -> tuple[Array, Array]:
        pairs = [
            _bounded(site, u) for site, u in zip(sites, centre + scale * position, strict=True)
        ]
        values, log_slopes = map(jnp.stack, zip(*pairs, strict=True))
        return values, log_slopes.sum()

    def potential(position: Array) -> Array:
        values, log_slope = bounded(position)
        return -log_density(objective, sites, values) - log_slope

    def chain(number: Any) -> tuple[Array, dict[str, Array]]:
        begin, move = hmc(potential, algo="NUTS")
        scatter, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
        start = jax.random.uniform(scatter, (len(sites),), minval=-1.0, maxval=1.0)
        first = ParamInfo(start, jnp.full((), _UNKNOWN_ENERGY, start.dtype), jnp.zeros_like(start))
        tuning = {"step_size": 0.1, "dense_mass": True, "target_accept_prob": target_accept}

        def draw(state: Any, _: None) -> tuple[Any, Any]:
            state = move(state)
            found = {"diverging": state.diverging, "energy": state.energy}
            return state, (bounded(state.z)[0], found | {"n_steps": state.num_steps})

        state = begin(first, warmup, rng_key=key, **tuning)
        drawn = jax.lax.scan(draw, state, length=warmup + draws)[1]
        return jax.tree.map(lambda x: x[warmup:], drawn)

    numbers = np.arange(chains, dtype=np.uint32)
    program = compile_lowered(jax.jit(chain).lower(numbers[0]))
    runs = in_threads(lambda number: jax.device_get(program(number)), numbers)
    return jax.tree.map(lambda *parts: np.stack(parts), *runs)


def _frame(site: Site, stderr: float) -> tuple[float, float]:
    """The best fit and about one standard error, in the coordinate that `_bounded` takes."""
    width = site.high - site.low
    error = min(stderr, 0.2 * (abs(site.start) or min(width, 1.0)), 0.2 * width)
    x = np.clip(site.start, site.low + error / 2, site.high - error / 2)
    above, below = x - site.low, site.high - x
    if np.isinf(above) and np.isinf(below):
        return x, error
    centre = np.log(above if np.isfinite(above) else 1) - np.log(below if np.isfinite(below) else 1)
    return centre, min(error / above + error / below, 1.0)


def _bounded(site: Site, u: Array) -> tuple[Array, Array]:
    """The value within a site's bounds that any number stands for, and the log of its slope."""
    if np.isfinite(width := site.high - site.low):
        return site.low + width * jax.nn.sigmoid(u), jax.nn.log_sigmoid(u) + jax.nn.log_sigmoid(-u)
    if np.isfinite(site.low):
        return site.low + jnp.exp(u), u
    if np.isfinite(site.high):
        return site.high - jnp.exp(-u), -u
    return u, jnp.zeros_like(u)
