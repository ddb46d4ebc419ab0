"""`posterior`: draws of the free values by the No-U-Turn sampler."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from episim_jax.expressions.labels import name_of
from episim_jax.fitting.caveats import about_data
from episim_jax.fitting.fit import fit
from episim_jax.fitting.observations.tables import CaseTable
from episim_jax.fitting.result import Fit, as_html
from episim_jax.fitting.search.objective import Objective
from episim_jax.fitting.settings import check_level, whole
from episim_jax.fitting.uncertainty.profiles import r0_and_gradient
from episim_jax.model.model import Model
from episim_jax.support.errors import ModelError, SolveError, listed, require, warn
from episim_jax.support.threads import in_threads

# The limits that Vehtari and others (2021) advise.
_WORST_RHAT = 1.01
_LEAST_ESS_PER_CHAIN = 100


@dataclass(frozen=True, repr=False)
class Posterior:
    """`samples` holds [chain, draw] for each free name, for each spread, and for `r0`.

    `rhat` is the split R-hat of each, and `ess` its effective sample size.
    """

    samples: dict[str, np.ndarray]
    rhat: dict[str, float]
    ess: dict[str, float]
    divergences: int
    warnings: list[str]
    _statistics: dict[str, np.ndarray] = field(repr=False)
    _objective: Objective = field(repr=False)

    def to_pandas(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each name: `mean`, `sd`, the interval from `low` to `high`, `rhat`, `ess`."""
        check_level(level)
        tails = (1 - level) / 2, (1 + level) / 2
        rows = {
            name: (x.mean(), x.std(ddof=1), *np.quantile(x, tails), self.rhat[name], self.ess[name])
            for name, x in self.samples.items()
        }
        columns = ["mean", "sd", "low", "high", "rhat", "ess"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns)

    def to_arviz(self) -> object:
        """The draws for ArviZ, with the sampler's statistics and the pointwise log-likelihood."""
        arviz = require("arviz", "bayes")
        groups = {
            # A name in a tree of datasets may not hold a slash.
            "posterior": {name.replace("/", " per "): x for name, x in self.samples.items()},
            "sample_stats": self._statistics,
            "log_likelihood": {"observed": self._log_likelihood()},
            "observed_data": {"observed": self._objective.y},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def _log_likelihood(self) -> np.ndarray:
        objective = self._objective
        size, columns = len(objective.unknowns.labels), list(self.samples.values())

        def pointwise(draw: np.ndarray) -> np.ndarray:
            series = objective.predictor.series(draw[:size], objective.grid)
            return -np.asarray(objective.losses(series, draw[size:]))

        draws = np.stack([column.reshape(-1) for column in columns], axis=1)
        return np.reshape(in_threads(pointwise, draws), (*columns[0].shape, -1))

    def _headline(self) -> str:
        chains, draws = self._statistics["diverging"].shape
        return f"posterior from {chains} chains of {draws} draws, {self.divergences} divergent"

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(float_format="{:.4g}".format)
        return "\n".join([self._headline(), table, *(f"warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        return as_html(self._headline(), self.to_pandas(), self.warnings)


def posterior(
    model: Model | Fit,
    table: CaseTable | None = None,
    *,
    priors: Mapping[str, object] | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    target_accept: float = 0.9,
    seed: int = 0,
    **settings: Any,
) -> Posterior:
    """Sample the posterior of a fit. The chains start scattered around the best fit.

    Args:
        model: The result of `fit`; or a model, with the `table` and `settings` that `fit` takes.
            `free` is then by default the names in `priors`.
        priors: A NumPyro distribution for each free name, which is cut to that name's bounds. One
            with two finite bounds may go without, and is then flat. `spread`, `spread[column]`
            or `1/spread` sets the prior of the noise.
        draws, warmup: The draws kept from each chain, and those spent on tuning before them.
        target_accept: Raise it towards 1 if there are divergences.
    """
    require("numpyro", "bayes")
    from episim_jax.fitting.uncertainty.priors import sites
    from episim_jax.fitting.uncertainty.sampler import sample

    if not isinstance(priors := priors or {}, Mapping):
        raise ModelError('priors must be given by name, as in {"beta": Normal(2, 1)}.')
    sizes = {
        "chains": whole("chains", chains, 1, 1000),
        "draws": whole("draws", draws, 4, 1_000_000),
        "warmup": whole("warmup", warmup, 1, 1_000_000),
        "seed": whole("seed", seed, 0),
    }
    if not isinstance(target_accept, float) or not 0 < target_accept < 1:
        raise ModelError(f"target_accept must lie between 0 and 1, not {target_accept!r:.60}.")
    if not isinstance(model, Fit):
        if names := [key for key in priors if name_of(key.removeprefix("1/")) != "spread"]:
            settings.setdefault("free", names)
        model = fit(model, table, seed=seed, **settings)
    elif table is not None or settings:
        raise ModelError("a fit brings its own data and settings. Give a model to use others.")
    objective = model._objective
    if objective.predictor.model.structure.switches_on_state:
        warn("a rate jumps at a level of the state, so the sampler's gradients are approximate.")
    found = sites(objective, model._point, priors)
    drawn, statistics = sample(objective, found, model.stderr, target_accept=target_accept, **sizes)
    if not np.ptp(drawn, axis=1).any():
        raise SolveError("no chain ever moved. Check that the priors allow the best fit.")
    samples = {
        site.name: 1 / drawn[..., k] if site.reciprocal else drawn[..., k]
        for k, site in enumerate(found)
    }
    if objective.predictor.model.infected and "r0" not in samples:
        with contextlib.suppress(ModelError):
            samples["r0"] = _r0(objective, samples)
    return _diagnosed(model, samples, statistics)


def _diagnosed(
    best: Fit, samples: dict[str, np.ndarray], statistics: dict[str, np.ndarray]
) -> Posterior:
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    rhat, ess = (
        {name: float(measure(x)) if np.ptp(x) > 0 else np.nan for name, x in samples.items()}
        for measure in (split_gelman_rubin, effective_sample_size)
    )
    divergences, chains = int(statistics["diverging"].sum()), len(statistics["diverging"])
    warnings = []
    if divergences:
        warnings.append(
            f"{divergences} draws diverged, so the posterior may be biased. Raise target_accept, "
            "or tighten the priors."
        )
    if apart := [name for name, value in rhat.items() if value > _WORST_RHAT]:
        worst = max(rhat[name] for name in apart)
        warnings.append(
            f"the chains disagree on {listed(apart)} (R-hat up to {worst:.3f}). Run them longer."
        )
    if few := [name for name, value in ess.items() if value < _LEAST_ESS_PER_CHAIN * chains]:
        warnings.append(f"there are few effective draws of {listed(few)}. Take more draws.")
    warnings += about_data(best._objective, best._point)
    return Posterior(samples, rhat, ess, divergences, warnings, statistics, best._objective)


def _r0(objective: Objective, samples: dict[str, np.ndarray]) -> np.ndarray:
    model, labels = objective.predictor.model, objective.unknowns.labels
    draws = np.stack([samples[label] for label in labels], axis=-1)
    values = [r0_and_gradient(x, model, labels=labels)[0] for x in draws.reshape(-1, len(labels))]
    return np.reshape(values, draws.shape[:-1])
