"""`compare`: which of several fits to the same data is best, once complexity is paid for."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from episim_jax.fitting.forecasting.metrics import errors
from episim_jax.fitting.result import Fit
from episim_jax.support.errors import DataError, ModelError, warn


def compare(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """A row for each fit, the lowest AIC first.

    The columns are `parameters`, `rmse`, `nll`, `aic`, `bic`, `delta_aic`, the Akaike `weight`,
    and `holdout_rmse` if rows were held out. A fit within 2 of the best is about as good.
    """
    named = _named(fits)
    (first_name, first), *_ = named.items()
    rows = {}
    for name, fit in named.items():
        _check_comparable(first_name, first, name, fit)
        if not fit.converged:
            warn(f'the fit "{name}" has not converged, so it may rank too low.')
        rows[name] = {key: fit.metrics[key] for key in ("parameters", "rmse", "nll", "aic", "bic")}
    table = pd.DataFrame.from_dict(rows, orient="index").sort_values("aic", kind="stable")
    table["delta_aic"] = table["aic"] - table["aic"].min()
    odds = np.exp(-table["delta_aic"] / 2)
    table["weight"] = odds / odds.sum()
    if first.holdout:
        table["holdout_rmse"] = [_holdout_rmse(named[name]) for name in table.index]
    return table


def _named(fits: Mapping[str, Fit] | Sequence[Fit]) -> dict[str, Fit]:
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(given, Sequence) or not given or not all(isinstance(f, Fit) for f in given):
        raise ModelError(
            'compare takes results of fit, as in compare({"sir": one, "seir": other}).'
        )
    if isinstance(fits, Mapping):
        return dict(fits)
    names = [fit.model.name for fit in given]
    if not all(names) or len(set(names)) < len(names):
        names = [f"{name or 'fit'} {k}" for k, name in enumerate(names, 1)]
    return dict(zip(names, given, strict=True))


def _check_comparable(first_name: str, first: Fit, name: str, fit: Fit) -> None:
    pair = f'the fits "{first_name}" and "{name}"'
    if not np.array_equal(first._objective.sample(), fit._objective.sample()):
        raise DataError(
            f"{pair} use different values or weights ({first.metrics['points']} and "
            f"{fit.metrics['points']} points), so their likelihoods cannot be compared. Fit the "
            "same columns and rows."
        )
    if first._objective.likelihood.counts != fit._objective.likelihood.counts:
        y = fit._objective.y
        # A density is comparable with a probability only where the values are spaced 1 apart.
        if not np.array_equal(y, np.rint(y)):
            raise ModelError(
                f"{pair} set a density against the probability of a count, which needs data in "
                "whole numbers. Use one kind of likelihood."
            )


def _holdout_rmse(fit: Fit) -> float:
    y, mu = (frame.to_numpy()[len(frame) - fit.holdout :] for frame in (fit.observed, fit.fitted))
    cells = np.isfinite(y + mu)
    return errors(y[cells], mu[cells])["rmse"] if cells.any() else np.nan
