"""Each row is set against its own period, however it is dated and whenever it is reported."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.fitting.observations.batches import looks_batched, rows_covered
from tests.builders import sir

MONDAY = pd.Timestamp("2021-03-01")
TRUTH = {"beta": 0.25, "T": 35.0, "rho": 0.3}
COUNTS = {"cases": "rho * incidence(infection)"}
RATE = "(beta if t < T else 0.12) * S * I / N"
MODEL = sir(
    compartments={"S": 99_900, "I": 100},
    parameters={"beta": 0.22, "T": 30},
    flows={"infection": {"from": "S", "to": "I", "rate": RATE}},
)


def states(days):
    """The number ever infected and the number ill, by SciPy."""

    def slope(t, y, beta):
        new = beta * (99_900 - y[0]) * y[1] / 100_000
        return new, new - 0.1 * y[1]

    tight = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12, "dense_output": True}
    early = solve_ivp(slope, (0, 35), [0, 100], args=(0.25,), **tight)
    late = solve_ivp(slope, (35, 800), early.y[:, -1], args=(0.12,), **tight)
    days = np.asarray(days, dtype=float)
    return np.where(days < 35, early.sol(np.minimum(days, 35)), late.sol(np.maximum(days, 35)))


def reported(edges):
    return 0.3 * np.diff(states(edges)[0])


def fitted(table, observe=COUNTS, **settings):
    return epi.fit(MODEL, table, observe, list(TRUTH), starts=1, **settings)


def repeated(fit, folder):
    """The fit from the settings and data that it saves."""
    fit.save(folder / "fit.toml")
    stored = epi.load(folder / "fit.toml").structure.settings("fit")
    return epi.fit(MODEL, stored.pop("data"), starts=1, **stored)


def about_data(fit):
    return [text for text in fit.warnings if "row" in text or "batch" in text]


WEEKS = pd.date_range(MONDAY, periods=12, freq="7D")
WEEKLY = reported(np.arange(0, 85, 7))


@pytest.mark.parametrize(
    "heading, labels, settings",
    [
        ("week beginning", WEEKS, {}),
        ("week", WEEKS.strftime("%G-W%V"), {}),
        ("epiweek", WEEKS.strftime("%G%V"), {}),
        ("when", WEEKS.to_period("W"), {}),
        ("date", WEEKS, {"dated": "start"}),
        ("week", np.arange(1, 13), {"dated": "start"}),
        ("week ending", WEEKS + pd.Timedelta(days=7), {"origin": MONDAY}),
    ],
)
def test_a_week_counts_its_own_days_and_a_saved_fit_remembers(heading, labels, settings, tmp_path):
    table = pd.DataFrame({"cases": WEEKLY}, pd.Index(labels, name=heading))
    fit = fitted(table.drop(table.index[3]), **settings)
    assert fit.estimates == pytest.approx(TRUTH, rel=1e-5)
    assert fit.metrics["points"] == 11 and fit.times[0] == 7
    again = repeated(fit, tmp_path)
    assert again.estimates == pytest.approx(TRUTH, rel=1e-5)
    pd.testing.assert_index_equal(again.observed.index, fit.observed.index)


def test_forecasts_and_scores_keep_the_dates_of_the_rows():
    table = pd.DataFrame({"cases": WEEKLY}, WEEKS.rename("week beginning"))
    fit = fitted(table[:10], holdout=2)
    assert about_data(fit) == []
    ahead = fit.forecast(14, draws=2)["cases"]["fitted"]
    assert list(ahead.index) == list(WEEKS)
    np.testing.assert_allclose(ahead, WEEKLY, rtol=1e-5)
    assert fit.forecast(times=WEEKS[:1], draws=2).iloc[0, 0] == pytest.approx(WEEKLY[0], rel=1e-5)
    by_end = table.set_axis((WEEKS + pd.Timedelta(days=7)).rename("week ending"))
    for scored in (None, table[11:], table[10:].rename_axis(None), by_end[10:]):
        assert fit.score(scored, draws=2)["mre"] < 1e-5
    assert fitted(fit.observed).estimates == pytest.approx(TRUTH, rel=1e-5)


def test_labelled_weeks_stay_weeks_when_every_other_one_is_absent():
    fit = fitted(pd.DataFrame({"cases": WEEKLY}, WEEKS.strftime("%G-W%V"))[::2])
    assert fit.estimates == pytest.approx(TRUTH, rel=1e-5)


def test_months_have_their_own_lengths():
    firsts = pd.date_range("2020-01-01", periods=9, freq="MS")
    counts = reported((firsts - firsts[0]).days)
    table = pd.DataFrame({"month": firsts[:7].strftime("%Y-%m"), "cases": counts[:7]})
    fit = fitted(table.drop(4))
    assert fit.estimates == pytest.approx(TRUTH, rel=1e-5) and about_data(fit) == []
    ahead = fit.forecast(30, draws=2)["cases"]["fitted"]
    assert ahead["2020-08-01"] == pytest.approx(counts[7], rel=1e-4)
    unlabelled = pd.DataFrame({"cases": counts}, firsts[:8])
    assert any("--dated start" in text for text in fitted(unlabelled).warnings)


def test_quarters_follow_the_calendar():
    edges = pd.date_range("2019-12-31", periods=6, freq="QE")
    table = pd.DataFrame({"cases": reported((edges - edges[0]).days)}, edges[1:])
    fit = epi.fit(MODEL.replace(beta=0.25, T=35), table, COUNTS, ["rho"], origin=edges[0], starts=1)
    np.testing.assert_allclose(fit.fitted["cases"], table["cases"], rtol=1e-4)


def test_stocks_totals_and_stated_windows_are_read_at_the_end_of_the_period():
    ever, ill = states(np.arange(7, 85, 7))
    table = pd.DataFrame({"ill": ill, "ever": 0.3 * ever, "cases": WEEKLY}, WEEKS)
    observe = {"ill": "I", "ever": "rho * cumulative(infection)"}
    observe["cases"] = "rho * incidence(infection, 7)"
    for rows in (table, table[::2]):
        assert fitted(rows, observe, dated="start").estimates == pytest.approx(TRUTH, rel=1e-5)


def test_uneven_rows_dated_by_their_start_are_refused():
    with pytest.raises(epi.DataError, match="dated by their first day"):
        fitted(pd.DataFrame({"cases": 1.0}, [0.0, 7, 10, 21, 25]), dated="start")


DAYS = pd.date_range(MONDAY, periods=84)[1:]
DAILY = reported(np.arange(84))


def in_batches(counts, days=DAYS, weekdays=range(5)):
    """The counts as reported on these days of the week, with NaN on the others."""
    totals = pd.Series(np.cumsum(counts), days)[days.day_of_week.isin(weekdays)]
    return totals.diff().fillna(totals.iloc[0]).reindex(days).to_frame("cases")


@pytest.mark.parametrize(
    "table",
    [
        in_batches(DAILY).fillna(0),
        in_batches(DAILY),
        in_batches(DAILY).dropna(),
        in_batches(DAILY).fillna(0)["2021-03-08":],
        in_batches(DAILY, weekdays=[4]).fillna(0),
        in_batches(DAILY, weekdays=[4]),
    ],
    ids=["zeros", "empty cells", "absent rows", "from a Monday", "weekly zeros", "weekly gaps"],
)
def test_batches_are_pointed_out_and_then_fitted(table):
    assert any("batched" in text for text in fitted(table, origin=MONDAY).warnings)
    fit = fitted(table, origin=MONDAY, batched=True)
    assert fit.estimates == pytest.approx(TRUTH, rel=1e-5) and about_data(fit) == []


def test_a_switch_that_fits_best_exactly_at_a_row_has_converged():
    fit = fitted(in_batches(DAILY), origin=MONDAY)
    assert fit.converged and fit.estimates["T"] == pytest.approx(35, abs=1e-3)


def test_batches_at_uneven_times_cover_the_time_since_the_last():
    table = in_batches(DAILY, weekdays=[0, 2, 4]).dropna()
    with pytest.raises(epi.DataError, match="batched"):
        fitted(table, origin=MONDAY)
    assert fitted(table, origin=MONDAY, batched=True).estimates == pytest.approx(TRUTH, rel=1e-5)


def test_each_column_has_its_own_batches_and_a_total_waits_for_them():
    table = in_batches(DAILY).fillna(0)
    table = table.assign(lab=in_batches(DAILY, weekdays=[1, 5]), ever=table["cases"].cumsum())
    observe = {"lab": "rho * incidence(infection, 1)", "ever": "rho * cumulative(infection)"}
    fit = fitted(table, COUNTS | observe, origin=MONDAY, batched=True)
    assert fit.estimates == pytest.approx(TRUTH, rel=1e-5) and fit.metrics["mre"] < 1e-5


def test_batches_are_scored_as_batches_and_forecast_by_the_day(tmp_path):
    table = in_batches(DAILY).fillna(0)
    fit = fitted(table[:"2021-05-19"], origin=MONDAY, batched=True, holdout=3, likelihood="poisson")
    for scored, points in ((None, 3), (table["2021-05-14":], 6)):
        scores = fit.score(scored, draws=2)
        assert scores["mre"] < 1e-5 and scores["points"] == points
    np.testing.assert_allclose(fit.forecast(4, draws=2)["cases"]["fitted"], DAILY, rtol=1e-4)
    np.testing.assert_allclose(fit.fitted, in_batches(DAILY)[:"2021-05-19"], rtol=1e-4)
    again = repeated(fit, tmp_path)
    assert again.estimates == pytest.approx(TRUTH, rel=1e-4)
    # A posterior and an Optax line search take the likelihood from JAX.
    loss = fit._objective.traced_loss(np.array([*fit.estimates.values()]), np.empty(0))
    assert loss == pytest.approx(fit.metrics["nll"], rel=1e-7)


def test_a_first_count_of_unknown_reach_is_left_out():
    ones = np.ones(5)
    assert list(rows_covered(np.array([0, 0, 9, 3, 0]), ones)) == [0, 0, 3, 1, 0]
    assert list(rows_covered(np.array([np.nan, 9, 3, 0, 6]), ones)) == [0, 0, 1, 0, 2]


def alarms(level, size, batched, lost=0.0):
    """The share of noisy outbreaks that are taken for batches."""
    random, found = np.random.default_rng(0), 0
    mu = level * DAILY / DAILY.mean()
    for _ in range(100):
        y = random.poisson(random.gamma(size, mu / size)).astype(float)
        y = in_batches(y).fillna(0)["cases"].to_numpy() if batched else y
        rows = np.flatnonzero(y * (random.random(len(y)) >= lost))
        found += looks_batched(y[rows[1:]], mu[rows[1:]], np.diff(rows), zeros=True)
    return found / 100


@pytest.mark.parametrize("size", [0.1, 0.3, 2, 1e4])
@pytest.mark.parametrize("level, lost", [(0.2, 0), (1, 0), (4, 0), (50, 0), (50, 0.2)])
def test_sparse_counts_and_lost_reports_are_not_taken_for_batches(level, lost, size):
    assert alarms(level, size, False, lost) <= 0.02


@pytest.mark.parametrize("level, size", [(10, 1e4), (30, 10), (1000, 5)])
def test_noisy_batches_are_noticed(level, size):
    assert alarms(level, size, True) >= 0.9
