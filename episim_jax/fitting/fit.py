"""`fit`: the values with which a model best explains a table of cases."""

from collections.abc import Mapping, Sequence
from datetime import date

from numpy.typing import ArrayLike

from episim_jax.fitting.observations.data import observations
from episim_jax.fitting.observations.tables import CaseTable
from episim_jax.fitting.result import Fit
from episim_jax.fitting.search.objective import Objective
from episim_jax.fitting.search.prediction import Predictor
from episim_jax.fitting.search.programs import PackedModel
from episim_jax.fitting.search.starts import search
from episim_jax.fitting.search.unknowns import freed
from episim_jax.fitting.settings import Optimizer, checked_settings
from episim_jax.model.model import Model
from episim_jax.solvers.options import Solver, checked_options
from episim_jax.solvers.simulate import check_model
from episim_jax.support.errors import warn


def fit(
    model: Model,
    table: CaseTable | None = None,
    observe: Mapping[str, str] | None = None,
    free: Sequence[str] | None = None,
    *,
    likelihood: str | None = None,
    starts: int | None = None,
    origin: str | float | date | None = None,
    bounds: Mapping[str, Sequence[float | str | None]] | None = None,
    weights: Mapping[str, ArrayLike] | None = None,
    spread: str | None = None,
    holdout: int | None = None,
    optimizer: "Optimizer | None" = None,
    iterations: int | None = None,
    seed: int | None = None,
    solver: Solver = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    batched: bool | None = None,
    **reading: object,
) -> Fit:
    """Estimate some of a model's values by maximum likelihood. Read the result's `warnings`.

    Whatever is left out comes from the model's [fit] table, or else has the default named here.

    Args:
        table: A DataFrame indexed by time or date, or the path of a case file.
        observe: For each column, what it measures: `{"cases": "rho * incidence(infection)"}`.
        free: Parameters, initial values, elements such as `q[young]`, or `order`. A name that
            only `observe` reads is a new fraction between 0 and 1.
        likelihood: `normal` (least squares, the default), `lognormal`, `poisson` or
            `negative-binomial`.
        starts: How many searches to run, the first from the model's own values; 16.
        origin: The date or number of time 0. Otherwise that is the model's start date, if it has
            one and the rows are dated, or the first row.
        bounds: `(low, high)` by name, in place of the model's bounds, or of 0 and no limit.
        weights: By column: a number, a number for each row, or the name of a column of them.
        spread: `separate` estimates the noise of each column, and `shared` one for all.
        holdout: How many final rows to keep from the fit, for `Fit.score`.
        optimizer: `lm`, `lbfgs` or an Optax optimiser. The default, `auto`, is
            Levenberg-Marquardt, with L-BFGS where that stalls.
        iterations: The most steps of one search.
        seed: Fixes the further starts, and the draws behind a forecast.
        solver, step, rtol, atol: As for `simulate`.
        batched: Whether a count after zeros or gaps covers those rows too, as Monday's does where
            nothing is reported at weekends; False.
        reading: `time`, `where`, `start`, `end`, `dated` and the other options of `read_cases`.
    """
    given = {key: value for key, value in locals().items() if key not in ("model", "table")}
    check_model(model)
    settings = checked_settings(model, table, given, given.pop("reading"))
    outputs = tuple(settings.observe.values())
    model, unknowns = freed(model, settings.free, settings.bounds, outputs)
    data = observations(model.structure, settings, len(unknowns.labels))
    options = checked_options(model.structure, **settings.solving)
    packed = PackedModel.of(model)
    predictor = Predictor(model, packed, unknowns.labels, outputs, options, options.step is None)
    objective = Objective(predictor, unknowns, data, settings.likelihood, settings.shared)
    result = Fit(*search(objective, settings), settings)
    if not result.converged:
        warn(result.warnings[0])
    return result
