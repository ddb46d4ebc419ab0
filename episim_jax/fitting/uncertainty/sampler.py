"""Chains of NumPyro's No-U-Turn sampler, from one compiled program and on every core."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from episim_jax.compiling.xla import compile_lowered
from episim_jax.fitting.search.objective import Objective
from episim_jax.fitting.uncertainty.priors import Site, log_density
from episim_jax.support.threads import in_threads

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
    bijections = [_bijection(site) for site in sites]
    errors = [stderr.get(site.name, np.inf) for site in sites]
    centre, scale = np.array(list(map(_standardised, sites, errors))).T

    def bounded(position: Array) -> tuple[Array, Array]:
        """The value of each site, and the log of the Jacobian determinant."""
        pairs = list(zip(bijections, centre + scale * position, strict=True))
        log_slopes = [to_value.log_abs_det_jacobian(u, to_value(u)) for to_value, u in pairs]
        return jnp.stack([to_value(u) for to_value, u in pairs]), jnp.stack(log_slopes).sum()

    def potential(position: Array) -> Array:
        values, log_slope = bounded(position)
        return -log_density(objective, sites, values) - log_slope

    def chain(number: Array) -> tuple[Array, dict[str, Array]]:
        begin, move = hmc(potential, algo="NUTS")
        scatter, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
        start = jax.random.uniform(scatter, (len(sites),), minval=-1.0, maxval=1.0)
        first = ParamInfo(start, jnp.full((), _UNKNOWN_ENERGY, start.dtype), jnp.zeros_like(start))
        tuning = {"step_size": 0.1, "dense_mass": True, "target_accept_prob": target_accept}

        def draw(state: HMCState, _: None) -> tuple[HMCState, PyTree]:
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


def _standardised(site: Site, stderr: float) -> tuple[float, float]:
    """The best fit and about one standard error, before the site's bijection."""
    width = site.high - site.low
    error = min(stderr, 0.2 * (abs(site.start) or min(width, 1.0)), 0.2 * width)
    x = np.clip(site.start, site.low + error / 2, site.high - error / 2)
    above, below = x - site.low, site.high - x
    if np.isinf(above) and np.isinf(below):
        return x, error
    centre = np.log(above / below if np.isfinite(width) else min(above, below))
    return centre, min(error / above + error / below, 1.0)


def _bijection(site: Site) -> Transform:
    """From all numbers to those within a site's bounds."""
    if site.high == np.inf:
        unbounded = site.low == -np.inf
        return biject_to(constraints.real if unbounded else constraints.greater_than(site.low))
    if site.low == -np.inf:
        return biject_to(constraints.less_than(site.high))
    return biject_to(constraints.interval(site.low, site.high))
