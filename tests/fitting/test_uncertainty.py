import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from scipy import optimize, stats

import episim_jax as epi
from episim_jax.fitting.forecasting.metrics import ranked_probability_score
from tests.outbreaks import DAYS, IN_BED, in_bed, outbreak


def least(loss, bounds):
    return optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-8}).fun


def squares(beta, gamma):
    return ((outbreak(beta, gamma)[1] - IN_BED) ** 2).sum()


def test_profile_intervals_end_where_the_f_test_does(flu_fit):
    limit = 4121.94 * (1 + stats.f.ppf(0.95, 1, 12) / 12)
    for beta in flu_fit.interval("beta"):
        assert least(lambda g, b=beta: squares(b, g), (0.3, 0.6)) == pytest.approx(limit, rel=1e-4)
    low, high = flu_fit.interval("r0")
    assert low < flu_fit.r0 < high
    for r0 in (low, high):
        best = least(lambda g, r0=r0: squares(r0 * g, g), (0.35, 0.55))
        assert best == pytest.approx(limit, rel=1e-4)


def test_a_poisson_interval_ends_where_the_likelihood_ratio_test_does(flu):
    for gamma in epi.fit(flu, likelihood="poisson").interval("gamma", 0.9):
        best = least(
            lambda b, g=gamma: -stats.poisson.logpmf(IN_BED, outbreak(b, g)[1]).sum(), (1.5, 2)
        )
        assert 2 * (best - 76.28908) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)


def test_an_interval_stops_at_a_bound(flu, flu_fit):
    fit = epi.fit(flu, bounds={"gamma": (0.3, 0.45)})
    assert fit.interval("gamma") == (pytest.approx(flu_fit.interval("gamma")[0], rel=1e-4), 0.45)
    assert fit.profile("gamma")["value"].max() <= 0.45 + 1e-12


def test_a_profile_spans_its_interval(flu_fit):
    curve, (low, high) = flu_fit.profile("gamma"), flu_fit.interval("gamma")
    assert curve["value"].iloc[0] < low and high < curve["value"].iloc[-1]
    gamma, deviance, _ = curve.iloc[0]
    best = least(lambda beta: squares(beta, gamma), (1.5, 2))
    assert deviance == pytest.approx(14 * np.log(best / 4121.94), rel=1e-4)


def test_bands_match_those_of_linear_theory(flu_fit):
    days, x = np.arange(1.0, 55), np.array(list(flu_fit.estimates.values()))
    slopes = optimize.approx_fprime(x, lambda x: outbreak(*x, days)[1], 1e-6)
    variance = 4121.94 / 12
    covariance = variance * np.linalg.inv(slopes[:14].T @ slopes[:14])
    doubt, quantile = ((slopes @ covariance) * slopes).sum(axis=1), stats.t.ppf(0.975, 12)
    bands = flu_fit.forecast(40, draws=600)["in_bed"]
    assert bands.index[-1] == pd.Timestamp("1978-03-16")
    np.testing.assert_allclose(bands["fitted"], outbreak(*x, days)[1], rtol=1e-6)
    narrow, wide = (bands[f"{kind}high"] - bands[f"{kind}low"] for kind in ("", "noisy_"))
    np.testing.assert_allclose(narrow[:20], 2 * quantile * np.sqrt(doubt[:20]), rtol=0.15)
    np.testing.assert_allclose(wide, 2 * quantile * np.sqrt(doubt + variance), rtol=0.06)


def test_held_out_rows_are_scored_and_not_fitted(flu):
    held = epi.fit(flu, in_bed(), origin=0, holdout=4, likelihood="negative-binomial")
    short = epi.fit(flu, in_bed()[:10.0], origin=0, likelihood="negative-binomial")
    assert held.estimates == pytest.approx(short.estimates, rel=1e-5)
    misses = outbreak(*held.estimates.values())[1][10:] - IN_BED[10:]
    scores, bands = held.score(draws=50), held.forecast(times=DAYS[10:], draws=50)["in_bed"]
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean(misses**2)), rel=1e-6)
    inside = (bands["noisy_low"] <= IN_BED[10:]) & (bands["noisy_high"] >= IN_BED[10:])
    assert scores["coverage"] == inside.mean() and scores["points"] == 4
    assert short.score(in_bed()[11.0:], draws=50)["rmse"] == pytest.approx(scores["rmse"], rel=1e-4)


def test_the_ranked_probability_score_of_a_normal_has_its_closed_form():
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert ranked_probability_score(np.array([0.7]), draws) == pytest.approx(exact, rel=1e-4)


def test_compare_ranks_by_aic(flu):
    fits = {name: epi.fit(flu, likelihood=name) for name in ("poisson", "negative-binomial")}
    table = epi.compare(fits)
    gap = 2 * (76.28908 + 2) - 2 * (60.83501 + 3)
    assert list(table.index) == ["negative-binomial", "poisson"]
    assert list(table["delta_aic"]) == pytest.approx([0, gap], abs=1e-4)
    assert table["weight"].iloc[1] == pytest.approx(1 / (1 + np.exp(gap / 2)), rel=1e-4)


def test_compare_refuses_fits_to_different_data(flu, flu_fit):
    with pytest.raises(epi.DataError, match="14 and 12 points"):
        epi.compare([flu_fit, epi.fit(flu, holdout=2)])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_the_influenza_posterior_is_that_of_the_stan_case_study(flu):
    priors = {
        "beta": distributions.Normal(2, 1),
        "gamma": distributions.Normal(0.4, 0.5),
        "1/spread": distributions.Exponential(5),
    }
    drawn = epi.posterior(flu, priors=priors, likelihood="negbin", chains=2, warmup=300, draws=1200)
    table = drawn.to_pandas()[["mean", "low", "high"]]
    # The published figures have two decimals, and sampling error of their own.
    np.testing.assert_allclose(table.loc["beta"], [1.74, 1.64, 1.85], atol=0.02)
    np.testing.assert_allclose(table.loc["gamma"], [0.54, 0.45, 0.64], atol=0.02)
    np.testing.assert_allclose(table.loc["r0"], [3.22, 2.74, 3.83], rtol=0.03)
    assert drawn.divergences == 0 and max(drawn.rhat.values()) < 1.01 and drawn.warnings == []

    data = drawn.to_arviz()
    beta, gamma, size = (data.posterior[name].values[1, 7] for name in ("beta", "gamma", "spread"))
    expected = stats.nbinom.logpmf(IN_BED, size, size / (size + outbreak(beta, gamma)[1]))
    np.testing.assert_allclose(data.log_likelihood["observed"][1, 7], expected, rtol=1e-6)
    assert data.sample_stats["diverging"].shape == (2, 1200)


@pytest.mark.slow
def test_a_posterior_respects_every_kind_of_bound():
    # The data tell only of the level, so each other value keeps its prior, cut to its bounds.
    ends = {"level": (None, None), "a": (0.5, None), "b": (None, 0.5), "c": (-1, 2), "d": (2, 6)}
    model = epi.Model(
        compartments={"y": "level"}, parameters=dict.fromkeys(ends, 1), equations={"y": "0"}
    )
    y = np.random.default_rng(0).normal(10, 2, 14)
    priors = dict.fromkeys("abc", distributions.Normal()) | {"level": distributions.Normal(9, 1)}
    priors["spread"] = distributions.Uniform(1.999, 2.001)
    settings = {"observe": {"in_bed": "y"}, "free": list(ends), "bounds": ends, "starts": 1}
    drawn = epi.posterior(model, in_bed(y), priors=priors, solver="rk4", step=14, **settings)
    precision = 1 + 14 / 4
    expected = {
        "level": stats.norm((9 + y.sum() / 4) / precision, precision**-0.5),
        "a": stats.truncnorm(0.5, np.inf),
        "b": stats.truncnorm(-np.inf, 0.5),
        "c": stats.truncnorm(-1, 2),
        "d": stats.uniform(2, 4),
    }
    for name, exact in expected.items():
        assert stats.ks_1samp(drawn.samples[name].ravel(), exact.cdf).statistic < 0.04


@pytest.mark.parametrize(
    "priors, message",
    [
        ({"beta": distributions.Normal()}, '"gamma" needs a prior'),
        ({"beta": 2.0}, "NumPyro distribution"),
        ({"beta": distributions.Uniform(-2, -1)}, "no density within its bounds"),
        (dict.fromkeys(["beta", "gamma", "gama"], distributions.Normal()), 'Did you mean "gamma"'),
    ],
)
def test_faulty_priors_are_named(flu_fit, priors, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.posterior(flu_fit, priors=priors)


def test_a_standard_error_is_right_where_the_fit_lies_at_an_equilibrium():
    model = epi.Model(
        compartments={"x": 1.0},
        parameters={"a": 0.3, "b": 0.3},
        flows={"in": {"to": "x", "rate": "a"}, "out": {"from": "x", "per_capita": "b"}},
    )
    days = np.arange(101.0)
    slope = (1 - np.exp(-0.3 * days)) / 0.3
    noise = 0.01 * np.random.default_rng(0).standard_normal(len(days))
    noise -= slope * (slope @ noise) / (slope @ slope)
    fit = epi.fit(model, pd.DataFrame({"x": 1 + noise}, days), {"x": "x"}, ["a"], starts=1)
    expected = np.sqrt(noise @ noise / (len(days) - 1) / (slope @ slope))
    assert fit.stderr["a"] == pytest.approx(expected, rel=1e-5)
