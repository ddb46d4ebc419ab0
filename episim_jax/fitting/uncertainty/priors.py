"""The joint density of a fit: the user's priors, cut to the bounds, and the likelihood."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.distributions import Distribution, Exponential

from episim_jax.expressions.labels import name_of
from episim_jax.fitting.search.objective import Objective, Point
from episim_jax.fitting.search.unknowns import elements
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, hint


class Site(NamedTuple):
    """One sampled number. A `prior` of None is flat. A spread may be sampled as its reciprocal."""

    name: str
    prior: Distribution | None
    low: float
    high: float
    start: float
    reciprocal: bool = False


def sites(objective: Objective, best: Point, priors: Mapping[str, object]) -> list[Site]:
    """A site for each free value, then one for each spread."""
    unknowns, likelihood, found, read = objective.unknowns, objective.likelihood, [], set()

    def site(
        name: str, keys: list[str], usual: object, low: float, high: float, start: float
    ) -> Site:
        key = next((key for key in keys if key in priors), None)
        prior = usual if key is None else priors[key]
        read.update(keys)
        if key is not None:
            if not isinstance(prior, Distribution) or prior.shape() != ():
                raise ModelError(
                    f'the prior of "{key}" must be a NumPyro distribution of one number, such as '
                    f"Normal(2, 1), not {prior!r:.60}."
                )
            low = max(low, float(getattr(prior.support, "lower_bound", -np.inf)))
            high = min(high, float(getattr(prior.support, "upper_bound", np.inf)))
            if prior.support.is_discrete or not low < high:
                raise ModelError(f'the prior of "{key}" has no density within its bounds.')
        elif prior is None and not np.isfinite(high - low):
            raise ModelError(f'"{name}" needs a prior, or two finite bounds for a flat one.')
        return Site(name, prior, low, high, start)

    starts = unknowns.values(best.z)
    for k, label in enumerate(unknowns.labels):
        keys = [label, *_covering(objective.predictor.model, label, priors), name_of(label)]
        found.append(site(label, keys, None, unknowns.low[k], unknowns.high[k], starts[k]))
    alone = len(objective.groups) == 1
    groups = zip(objective.data.observe, objective.groups, strict=False)
    for column, part in groups if likelihood.spread_name else ():
        keys, start = [f"spread[{column}]", "spread"], best.spread[part.start]
        name = keys[alone]
        given = [key for plain in keys for key in (plain, f"1/{plain}") if key in priors]
        if given[0].startswith("1/") if given else likelihood.counts:
            keys, start = [f"1/{key}" for key in keys], max(1 / start, 1e-3 * likelihood.counts)
        usual = Exponential(1 / likelihood.typical_spread(objective.y[part]))
        spread = site(name, keys, usual, 0.0, np.inf, start)
        found.append(spread._replace(reciprocal=keys[0].startswith("1/")))
    for key in priors:
        if key not in read:
            known = [site.name for site in found]
            raise ModelError(f'priors names "{key}", which is not sampled here. {hint(key, known)}')
    return found


def _covering(model: Model, label: str, keys: Iterable[str]) -> list[str]:
    """The keys such as `q[young]` that take in the element `label`, the narrowest first."""
    partial = (key for key in keys if name_of(label) == name_of(key) != key)
    covered = {key: elements(model, key)[1] for key in partial}
    found = (key for key, places in covered.items() if elements(model, label)[1][0] in places)
    return sorted(found, key=lambda key: len(covered[key]))


def log_density(objective: Objective, found: list[Site], values: Array) -> Array:
    """The log of prior times likelihood, for a value at each site. A failed run rules them out."""
    size = len(objective.unknowns.labels)
    pairs = list(zip(found, values, strict=True))
    prior = sum(site.prior.log_prob(value) for site, value in pairs if site.prior is not None)
    spreads = [1 / value if site.reciprocal else value for site, value in pairs[size:]]
    density = prior - objective.traced_loss(values[:size], jnp.array(spreads))
    return jnp.where(jnp.isnan(density), -jnp.inf, density)
