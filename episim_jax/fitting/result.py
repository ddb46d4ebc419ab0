"""The result of a fit. Whatever costs time is computed when first asked for."""

import html
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from episim_jax.fitting.caveats import NOT_CONVERGED, caveats
from episim_jax.fitting.forecasting import bootstrap
from episim_jax.fitting.forecasting.metrics import band, errors, scores
from episim_jax.fitting.observations.data import Observations
from episim_jax.fitting.observations.tables import CaseTable, read_table
from episim_jax.fitting.observations.time_axis import stamp_of
from episim_jax.fitting.saving import check_destination, with_fit_table
from episim_jax.fitting.search.objective import Objective
from episim_jax.fitting.search.optimizers import Descent
from episim_jax.fitting.settings import FitSettings, check_level, whole
from episim_jax.fitting.uncertainty import profiles
from episim_jax.fitting.uncertainty.information import Information, cutoff, information
from episim_jax.formats.models.model_file import write_model
from episim_jax.model.model import Model
from episim_jax.support.errors import DataError, ModelError, warn
from episim_jax.support.files import FilePath

_MOST_FORECAST_ROWS = 20_000
# The reading options that hold for a later table from the same source.
_SPELLING_OPTIONS = ("weeks", "missing", "zero")


class Fit:
    """What `fit` returns.

    Attributes:
        estimates: The best value of each free name.
        converged: Whether the search ended at a best fit.
        observe: The expression set against each column.
        likelihood: Its name.
        times: The model time at which each row of `observed`, `fitted` and `residuals` ends.
        holdout: How many of the last rows were kept from the fit.
    """

    estimates: dict[str, float]
    converged: bool
    observe: dict[str, str]
    likelihood: str
    times: np.ndarray
    holdout: int

    def __init__(self, objective: Objective, best: Descent, settings: FitSettings) -> None:
        self._objective, self._point, self._settings = objective, best.point, settings
        self._ensembles: dict[int, bootstrap.Ensemble] = {}
        self._profiles: dict[tuple[str, float, int], profiles.Profile] = {}
        unknowns, self._data = objective.unknowns, objective.data
        values = unknowns.values(self._point.z).tolist()
        self.estimates = dict(zip(unknowns.labels, values, strict=True))
        self.converged, self.likelihood = best.converged, settings.likelihood.name
        self.observe, self.holdout = settings.observe, settings.holdout
        self.times = self._data.times

    @cached_property
    def model(self) -> Model:
        """The model with the estimates put in."""
        return self._objective.predictor.at(list(self.estimates.values()))

    @cached_property
    def _information(self) -> Information:
        return information(self._objective, self._point)

    @cached_property
    def stderr(self) -> dict[str, float]:
        """The standard error of each estimate. It is infinite where the data set no limit."""
        return dict(zip(self.estimates, self._information.stderr.tolist(), strict=True))

    @cached_property
    def spread(self) -> dict[str, float]:
        """The noise of each column: a standard deviation, or a negative binomial's size."""
        parts = self._objective.columns if self._settings.likelihood.spread_name else []
        spreads = (float(self._point.spread[part.start]) for part in parts)
        return dict(zip(self.observe, spreads, strict=False))

    @cached_property
    def metrics(self) -> dict[str, float]:
        """rmse, mae, mse, mre, mape, sse, nll, aic, bic, parameters and points."""
        objective, point = self._objective, self._point
        measures = errors(objective.y, point.series[objective.cells])
        parameters, points = len(point.z) + len(objective.spread_cells), len(objective.y)
        return measures | {
            "sse": measures["mse"] * points,
            "nll": point.loss,
            "aic": 2 * point.loss + 2 * parameters,
            "bic": 2 * point.loss + parameters * float(np.log(points)),
            "parameters": parameters,
            "points": points,
        }

    @cached_property
    def warnings(self) -> list[str]:
        """The reasons to doubt this fit."""
        found = caveats(self._objective, self._point, self._information)
        return found if self.converged else [NOT_CONVERGED, *found]

    @cached_property
    def r0(self) -> float | None:
        """R0 of the fitted model, or None if it lists no infected compartments."""
        from episim_jax.analysis.reproduction.numbers import r0

        return float(r0(self.model)) if self.model.infected else None

    @property
    def observed(self) -> pd.DataFrame:
        """The data, with a column for each observed series and NaN where one is missing."""
        return self._frame(self._data.values)

    @property
    def fitted(self) -> pd.DataFrame:
        """What the fitted model gives for each cell of `observed`."""
        return self._frame(np.where(self._data.defined, self._point.series, np.nan))

    @property
    def residuals(self) -> pd.DataFrame:
        """Observed less fitted in standard deviations of the noise, for the cells fitted."""
        objective, point = self._objective, self._point
        values = np.full(self._data.values.shape, np.nan)
        plain = objective.likelihood.residuals(objective.y, point.mu, point.spread)
        values[objective.cells] = plain * np.sqrt(objective.weights)
        return self._frame(values)

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        return self._data.axis.frame(values, self._data.stamps, list(self.observe))

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood interval of a free name, or of `r0`.

        An end that the data do not limit is the bound, or infinite. It is NaN if runs fail first.
        """
        return self._profile(name, level, 0).interval

    def profile(self, name: str, level: float = 0.95) -> pd.DataFrame:
        """The least `deviance` at each `value` of a free name or of `r0`, across its interval.

        The interval is where the deviance is under `cutoff`.
        """
        values, deviance, _ = self._profile(name, level, 10)
        limit = cutoff(self._objective, level) ** 2
        return pd.DataFrame({"value": values, "deviance": deviance, "cutoff": limit})

    def _profile(self, name: str, level: float, points: int) -> profiles.Profile:
        check_level(level)
        if (key := (name, level, points)) in self._profiles:
            return self._profiles[key]
        objective = self._objective
        if name in ("r0", "R0") and name not in self.estimates:
            if self.r0 is None:
                raise ModelError('R0 needs the infected compartments. List them in "infected".')
            quantity = profiles.reproduction_number(objective)
        else:
            quantity = profiles.free_value(objective, objective.unknowns.position(name))
        covariance, limit = self._information.covariance, cutoff(objective, level)
        found = profiles.profile(objective, self._point, covariance, quantity, limit, points)
        error = self._point.loss_error
        if found.deviance.min() < -0.05 - 2 * error and error < 0.1:
            better = found.values[found.deviance.argmin()]
            warn(f'the profile found a better fit, with "{name}" at {better:.4g}. Use more starts.')
        return self._profiles.setdefault(key, found)

    def forecast(
        self,
        days: float = 0,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        draws: int = 200,
    ) -> pd.DataFrame:
        """Each series with its bands, at the rows of the data and for `days` beyond them.

        `forecast(14)["cases"]` has the columns `fitted`; `low` and `high`, which allow for
        uncertainty in the estimates; and `noisy_low` and `noisy_high`, which add the noise of
        observation. `times` takes other dates or numbers, which name rows as those of the data do.
        """
        data = self._data
        if times is not None:
            stamps = self._checked(np.array([stamp_of(t, "a time") for t in np.atleast_1d(times)]))
        elif not isinstance(days, int | float | np.number) or not 0 <= days <= 1e5:
            raise ModelError(f"days must be a number from 0 to 100,000, not {days!r:.60}.")
        else:
            more = data.axis.following(data.stamps[-1:], days) if days else data.stamps[:0]
            stamps = np.append(data.stamps, more)
        drawn = self._paths(self._forecast_rows(stamps), level, draws)
        bands = [*band(drawn.curves, level), *band(drawn.noisy, level)]
        parts = ["fitted", "low", "high", "noisy_low", "noisy_high"]
        values = np.stack([drawn.fitted, *bands], axis=1).reshape(-1, len(stamps))
        columns = pd.MultiIndex.from_product([list(self.observe), parts])
        return data.axis.frame(values, stamps, columns)

    def _forecast_rows(self, stamps: np.ndarray) -> Observations:
        """Rows of one period each. Batches at uneven times have no period, so they count a unit."""
        data = self._data
        return data._replace(axis=data.axis._replace(interval=data.axis.interval or 1.0)).at(stamps)

    def score(
        self, table: CaseTable | None = None, *, level: float = 0.95, draws: int = 200
    ) -> dict[str, float]:
        """How well the fit foretold the rows held out, or those of another table.

        Gives the five errors of `metrics`, `crps`, and the `coverage` of the noisy band.
        """
        data = self._data
        if table is not None:
            given = self._settings.reading
            reading = {key: given[key] for key in _SPELLING_OPTIONS if key in given}
            rows = read_table(table, list(self.observe), reading)
            if rows.dated_by_start or rows.period:
                data = data._replace(axis=data.axis.dated_like(rows))
            data = data.at(self._checked(rows.stamps), rows.values)
            scored = data.usable
        elif self.holdout:
            # A batch that is held out may reach back over rows that are not.
            first = len(self.times) - self.holdout
            reach = data.covered[:, first:] - np.arange(1, self.holdout + 1)
            part = slice(first - max(reach.max(), 0), None)
            data, scored = data.rows(part), (data.usable & ~data.used)[:, part]
        else:
            raise ModelError("there is nothing to score. Fit with holdout=7, say, or give a table.")
        drawn, y = self._paths(data, level, draws), data.values
        if not (cells := scored & np.isfinite(drawn.fitted)).any():
            raise DataError("the rows to score hold no values.")
        return scores(y[cells], drawn.fitted[cells], drawn.noisy[:, cells], level)

    def _checked(self, stamps: np.ndarray) -> np.ndarray:
        axis = self._data.axis
        if not stamps.size or stamps.dtype.kind != ("M" if axis.dated else "f"):
            raise DataError(f"give {'dates' if axis.dated else 'numbers'}, as the data have.")
        return stamps

    def _paths(self, rows: Observations, level: float, draws: int) -> bootstrap.Paths:
        check_level(level)
        whole("the number of times", len(rows.times), 1, _MOST_FORECAST_ROWS)
        objective, seed = self._objective, self._settings.seed
        if whole("draws", draws, 2, 100_000) not in self._ensembles:
            flat = self._information.unidentified
            self._ensembles[draws] = bootstrap.ensemble(objective, self._point, flat, draws, seed)
        return bootstrap.paths(objective, self._point, self._ensembles[draws], rows, seed)

    def save(self, path: FilePath) -> None:
        """Write the fitted model as TOML, with the data and settings of this fit under [fit]."""
        check_destination(path)
        write_model(with_fit_table(self.model, self._objective, self._settings), path)

    def to_pandas(self) -> pd.DataFrame:
        """A row for each free name, with its `estimate` and `stderr`."""
        return pd.DataFrame({"estimate": self.estimates, "stderr": self.stderr})

    def _headline(self) -> str:
        metrics = self.metrics
        return (
            f"{self.likelihood} fit to {metrics['points']} points: "
            f"RMSE {metrics['rmse']:.5g}, AIC {metrics['aic']:.2f}"
        )

    def __repr__(self) -> str:
        width = max(map(len, self.estimates))
        rows = [f"  {k:{width}}  {v:.6g} ± {self.stderr[k]:.3g}" for k, v in self.estimates.items()]
        return "\n".join([self._headline(), *rows, *(f"warning: {w}" for w in self.warnings)])

    def _repr_html_(self) -> str:
        return as_html(self._headline(), self.to_pandas(), self.warnings)


def as_html(headline: str, table: pd.DataFrame, warnings: list[str]) -> str:
    """A result as a notebook shows it."""
    notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in warnings)
    return f"<p>{html.escape(headline)}</p>{table.to_html(float_format='{:.6g}'.format)}{notes}"
