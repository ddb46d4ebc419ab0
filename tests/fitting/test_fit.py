import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, special, stats

import episim_jax as epi
from episim_jax.fitting.observations.likelihoods import LIKELIHOODS
from tests.builders import sir
from tests.outbreaks import DAYS, IN_BED, RATES, in_bed, outbreak

LEAST_SQUARES = {"beta": 1.669226, "gamma": 0.443450}


def said(fit, *words):
    return any(all(word in warning for word in words) for warning in fit.warnings)


def test_least_squares_gives_the_published_influenza_fit(flu_fit):
    assert flu_fit.estimates == pytest.approx(LEAST_SQUARES, abs=2e-6)
    assert flu_fit.stderr == pytest.approx({"beta": 0.02571, "gamma": 0.01557}, abs=1e-5)
    assert flu_fit.metrics["sse"] == pytest.approx(4121.94, abs=0.01)
    assert flu_fit.r0 == pytest.approx(1.669226 / 0.443450, rel=1e-5)
    assert flu_fit.converged and flu_fit.warnings == []


def test_the_measures_of_error_follow_their_definitions(flu_fit):
    mu = outbreak(*flu_fit.estimates.values())[1]
    misses = np.abs(IN_BED - mu)
    sigma = np.sqrt(np.mean(misses**2))
    nll = -stats.norm.logpdf(IN_BED, mu, sigma).sum()
    expected = {"mae": misses.mean(), "mse": sigma**2, "rmse": sigma, "nll": nll}
    expected |= {"mre": np.mean(misses / IN_BED), "mape": 100 * np.mean(misses / IN_BED)}
    expected |= {"aic": 2 * nll + 6, "bic": 2 * nll + 3 * np.log(14)}
    assert {key: flu_fit.metrics[key] for key in expected} == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(flu_fit.fitted["in_bed"], mu, rtol=1e-6)
    np.testing.assert_allclose(flu_fit.residuals["in_bed"], (IN_BED - mu) / sigma, atol=1e-5)
    assert flu_fit.observed.loc["1978-01-27", "in_bed"] == 298


def test_poisson_gives_the_published_fit_and_notices_the_overdispersion(flu):
    fit = epi.fit(flu, likelihood="poisson")
    assert fit.estimates == pytest.approx({"beta": 1.689435, "gamma": 0.476116}, abs=3e-6)
    assert fit.metrics["nll"] == pytest.approx(76.28908, abs=1e-5)
    assert said(fit, "negative-binomial")


def test_the_negative_binomial_gives_the_published_fit(flu):
    fit = epi.fit(flu, likelihood="negative-binomial")
    assert fit.estimates == pytest.approx({"beta": 1.726641, "gamma": 0.541046}, abs=3e-6)
    assert fit.spread["in_bed"] == pytest.approx(11.974, abs=1e-3)
    assert fit.metrics["nll"] == pytest.approx(60.83501, abs=1e-5)


def test_a_negative_binomial_without_overdispersion_is_poisson(flu):
    table = in_bed(np.rint(outbreak(1.6, 0.4)[1]))
    wide, plain = (epi.fit(flu, table, origin=0, likelihood=k) for k in ("negbin", "poisson"))
    assert wide.estimates == pytest.approx(plain.estimates, rel=1e-5)
    assert wide.spread["in_bed"] >= 1e6 and wide.converged


def test_lognormal_is_least_squares_on_logarithms(flu):
    peer = optimize.least_squares(lambda x: np.log(outbreak(*x)[1] / IN_BED), [1.7, 0.5])
    fit = epi.fit(flu, likelihood="log-normal")
    assert list(fit.estimates.values()) == pytest.approx(peer.x, rel=1e-5)
    sigma, median = np.sqrt(np.mean(peer.fun**2)), outbreak(*peer.x)[1]
    density = stats.lognorm(sigma, scale=median)
    assert fit.metrics["nll"] == pytest.approx(-density.logpdf(IN_BED).sum(), rel=1e-7)


def test_weights_and_gaps_give_weighted_least_squares(flu):
    kept, sigma = np.arange(14) != 4, np.sqrt(IN_BED)
    values, covariance = optimize.curve_fit(
        lambda _, *x: outbreak(*x)[1][kept], DAYS[kept], IN_BED[kept], [1.7, 0.5], sigma[kept]
    )
    table = in_bed(np.where(kept, IN_BED, np.nan))
    for data, weights in ((table, 1 / IN_BED), (table.assign(w=50 / IN_BED), "w")):
        fit = epi.fit(flu, data, origin=0, weights={"in_bed": weights})
        assert list(fit.estimates.values()) == pytest.approx(values, rel=1e-5)
        assert list(fit.stderr.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


@pytest.mark.parametrize("beta, gamma", [(0.1, 0.5), (20, 0.01), (0, 0), (1.7, 0), (0.3, 30)])
@pytest.mark.parametrize(
    "likelihood, best", [("normal", 1.669226), ("poisson", 1.689435), ("negbin", 1.726641)]
)
def test_the_default_call_finds_the_best_fit_from_bad_values(flu, beta, gamma, likelihood, best):
    fit = epi.fit(flu.replace(beta=beta, gamma=gamma), likelihood=likelihood)
    assert fit.estimates["beta"] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("likelihood", ["lognormal", "poisson", "negative-binomial"])
def test_a_start_at_which_the_epidemic_dies_out_still_has_a_slope(flu, likelihood):
    fit = epi.fit(flu.replace(beta=0.1, gamma=8.0), likelihood=likelihood, starts=1)
    assert fit.estimates == pytest.approx(epi.fit(flu, likelihood=likelihood).estimates, rel=1e-4)


def test_a_start_too_stiff_to_solve_costs_only_itself(flu):
    fit = epi.fit(flu, bounds={"gamma": (0, 1e8)})
    assert fit.estimates == pytest.approx(LEAST_SQUARES, abs=1e-5)


def test_the_best_value_may_lie_exactly_on_a_bound(flu):
    peer = optimize.least_squares(lambda x: outbreak(x[0], 0.4)[1] - IN_BED, [1.7])
    fit = epi.fit(flu, bounds={"gamma": (None, 0.4)})
    assert fit.estimates == {"beta": pytest.approx(peer.x[0], rel=1e-5), "gamma": 0.4}
    assert fit.converged and said(fit, '"gamma"', "upper bound")


def test_early_growth_fixes_only_the_difference_of_the_rates(flu):
    days = np.arange(12.0)
    model = flu.replace(S=1.4e9 - 45, I=45, beta=0.3, gamma=0.1)
    for likelihood in ("normal", "poisson"):
        fit = epi.fit(model, in_bed(45 * np.exp(0.4 * days), days), likelihood=likelihood)
        assert fit.estimates["beta"] - fit.estimates["gamma"] == pytest.approx(0.4, abs=1e-4)
        assert said(fit, '"beta" and "gamma" cannot be told apart')
        assert fit.stderr == {"beta": np.inf, "gamma": np.inf} and fit.converged
    assert fit.interval("gamma")[0] == 0 and fit.interval("gamma")[1] > 10


def test_a_value_that_moves_nothing_is_named(flu):
    fit = epi.fit(flu.replace(S=0), in_bed(np.exp(-0.3 * DAYS)), origin=0)
    assert fit.estimates == pytest.approx({"beta": 1.7, "gamma": 0.3}, rel=1e-6)
    assert said(fit, '"beta" has no effect') and fit.stderr["beta"] == np.inf


def test_a_fit_that_has_not_converged_says_so(flu):
    with pytest.warns(epi.EpisimWarning, match="not converged"):
        fit = epi.fit(flu.replace(beta=3.0), starts=1, iterations=1)
    assert not fit.converged and "not converged" in repr(fit)


@pytest.mark.parametrize(
    "optimizer",
    ["lm", "lbfgs", optax.adam(0.02), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)],
    ids=["lm", "lbfgs", "adam", "optax"],
)
def test_every_optimizer_reaches_the_same_fit(flu, optimizer):
    fit = epi.fit(flu, optimizer=optimizer, starts=1)
    assert fit.estimates == pytest.approx(LEAST_SQUARES, abs=1e-4)


class TestCountedFlows:
    model = sir(compartments={"S": 9990, "I": 10})
    observe = {"cases": "rho * incidence(infection)", "ever": "cumulative(infection)"}  # noqa: RUF012
    # New infections in weeks 1, 2, 4 and 5. The row of week 3 is absent.
    weekly = np.array([45.551, 179.704, 1820.147, 2803.590])
    days = np.array([7.0, 14, 28, 35])

    def fit(self, table, **settings):
        start = self.model.replace(beta=0.5, gamma=0.2)
        return epi.fit(start, table, self.observe, [*RATES, "rho"], **settings)

    def table(self, index):
        ever = 9990 - outbreak(0.3, 0.1, self.days, (9990, 10, 0))[0]
        return pd.DataFrame({"cases": 0.4 * self.weekly, "ever": ever}, index=index)

    def test_incidence_does_not_pile_up_across_an_absent_week(self):
        dates = pd.Timestamp("2021-01-03") + pd.to_timedelta(self.days, "D")
        fit = self.fit(self.table(dates), origin="2021-01-03")
        assert fit.estimates == pytest.approx({"beta": 0.3, "gamma": 0.1, "rho": 0.4}, rel=1e-4)
        assert fit.fitted["cases"].iloc[2] == pytest.approx(0.4 * 1820.147, rel=1e-5)
        assert fit.model.parameters["rho"] == fit.estimates["rho"]
        third = fit.forecast(times=["2021-01-24"], draws=4)["cases"]["fitted"]
        assert third.item() == pytest.approx(0.4 * 653.329, rel=1e-4)

    def test_rows_numbered_by_week_are_converted_to_the_models_days(self):
        fit = self.fit(self.table(pd.Index(self.days / 7, name="week")), origin=0)
        assert fit.estimates["beta"] == pytest.approx(0.3, rel=1e-4) and said(fit, "converted")

    def test_a_count_from_before_time_0_is_left_out(self):
        first = pd.DataFrame({"cases": 7.0, "ever": 0.0}, index=[0.0])
        fit = self.fit(pd.concat([first, self.table(self.days)]))
        assert fit.estimates["rho"] == pytest.approx(0.4, rel=1e-4)
        assert fit.metrics["points"] == 9 and said(fit, '"cases"', "before time 0")

    def test_a_total_that_does_not_start_at_0_is_pointed_out(self):
        first = pd.DataFrame({"cases": np.nan, "ever": 0.0}, index=[0.0])
        table = pd.concat([first, self.table(self.days)]) + np.array([0, 500])
        assert said(self.fit(table, starts=1), '"500 + cumulative(infection)"')

    def test_monthly_counts_cover_calendar_months(self):
        ends = pd.date_range("2021-01-31", periods=5, freq="ME")
        ever = 9990 - outbreak(0.2, 0.1, ends.day_of_year.to_numpy(float), (9990, 10, 0))[0]
        table = pd.DataFrame({"cases": 0.7 * np.diff(ever, prepend=0), "ever": ever}, index=ends)
        fit = self.fit(table.drop(ends[2]), origin="2020-12-31")
        assert fit.estimates == pytest.approx({"beta": 0.2, "gamma": 0.1, "rho": 0.7}, rel=1e-5)

    def test_uneven_rows_must_state_their_interval(self):
        with pytest.raises(epi.DataError, match=r'"cases".*incidence\(infection, 7\)'):
            self.fit(self.table([7.0, 14, 25, 35]), origin=0)

    @pytest.mark.parametrize("spread", ["separate", "shared"])
    def test_several_series_each_have_a_spread_or_share_one(self, spread):
        days, random = np.arange(7.0, 78, 7), np.random.default_rng(1)

        def series(x):
            ever = 9990 - outbreak(x[0], x[1], days, (9990, 10, 0))[0]
            return np.stack([x[2] * np.diff(ever, prepend=0), ever])

        data = series([0.3, 0.1, 0.4]) + random.normal(0, [[5], [200]], (2, len(days)))

        def loss(x):
            squares = ((series(x) - data) ** 2).sum(axis=1)
            return np.log(squares).sum() if spread == "separate" else np.log(squares.sum())

        peer = optimize.fmin(loss, [0.3, 0.1, 0.4], xtol=1e-7, ftol=1e-11, disp=False)
        fit = self.fit(pd.DataFrame(data.T, days, list(self.observe)), origin=0, spread=spread)
        assert list(fit.estimates.values()) == pytest.approx(peer, rel=1e-4)


def test_elements_initial_values_and_switch_times_can_be_free():
    from scipy.integrate import solve_ivp

    def slope(t, y, q):
        new = np.array(q) * y[:2] * (np.array([[10, 3], [1, 5]]) @ (y[2:] / [1000, 3000]))
        return np.concatenate([-new, new - 0.25 * y[2:]])

    days, tight = np.arange(31.0), {"rtol": 1e-11, "atol": 1e-12, "dense_output": True}
    early = solve_ivp(slope, (0, 12.5), [996, 3000, 4, 0], args=([0.06, 0.05],), **tight)
    late = solve_ivp(slope, (12.5, 30), early.y[:, -1], args=([0.018, 0.015],), **tight)
    ill = np.where(days < 12.5, early.sol(days), late.sol(days))[2:]
    model = epi.Model(
        strata={"age": ["young", "old"]},
        compartments={"S": "N - I", "I": [0, 0]},
        parameters={"q": [0.03, 0.05], "C": [[10, 3], [1, 5]], "N": [1000, 3000], "T": 50},
        derived={"new": "q * (1 if t < T else 0.3) * S * (C @ (I / N))"},
        equations={"S": "-new", "I": "new - 0.25 * I"},
    )
    table = pd.DataFrame({"young": ill[0], "all": ill.sum(axis=0)}, days)
    fit = epi.fit(model, table, {"young": "I[young]", "all": "sum(I)"}, "q[young], I[young], T")
    assert fit.estimates == pytest.approx({"q[young]": 0.06, "I[young]": 4, "T": 12.5}, rel=1e-5)
    assert fit.r0 is None and fit.converged
    with pytest.raises(epi.ModelError, match=r"sum\(I\)"):
        epi.fit(model, table, {"all": "I"}, ["q"])


def test_the_level_at_which_a_rate_jumps_can_be_fitted():
    model = epi.Model(
        compartments={"y": 1},
        parameters={"level": 0.7},
        equations={"y": "-y * (0.5 if y > level else 0.1)"},
    )
    crossing = 2 * np.log(1 / 0.4)
    y = np.where(crossing > DAYS, np.exp(-0.5 * DAYS), 0.4 * np.exp(-0.1 * (DAYS - crossing)))
    fit = epi.fit(model, in_bed(y), {"in_bed": "y"}, ["level"], origin=0, starts=1)
    assert fit.estimates["level"] == pytest.approx(0.4, rel=1e-5)


def test_freeing_the_order_of_an_ordinary_model_finds_a_fractional_one():
    # The Mittag-Leffler function of order 1/2 is exp(x^2) erfc(-x).
    model = epi.Model(compartments={"y": 1}, parameters={"k": 0.3}, equations={"y": "-k * y"})
    settings = {"observe": {"in_bed": "y"}, "free": ["k", "order"], "origin": 0, "starts": 1}
    fit = epi.fit(model, in_bed(special.erfcx(0.8 * np.sqrt(DAYS))), **settings)
    assert fit.estimates == pytest.approx({"k": 0.8, "order": 0.5}, rel=1e-5)
    fit = epi.fit(model, in_bed(np.exp(-((0.2 * DAYS) ** 1.2))), **settings)
    assert fit.estimates["order"] == 1 and said(fit, '"order"', "bound", "fractional")


def test_west_java_is_fitted_from_the_built_in_values_in_one_start(data):
    path, observe = data / "cases" / "west_java_2020.tsv", {"Total Active Cases": "Q"}
    fit = epi.fit(epi.load("waning"), path, observe, "beta1,beta2,q", end="2020-03-30", starts=1)
    assert fit.metrics["rmse"] == pytest.approx(5.4668, abs=1e-4)
    assert list(fit.estimates.values()) == pytest.approx([1.69e-7, 6.41e-8, 2.39e-3], rel=0.01)
    assert said(fit, '"beta1"', '"beta2"', "cannot be told apart")


def test_the_indonesian_order_is_on_its_bound(data):
    fit = epi.fit(
        epi.load("fractional"),
        data / "cases" / "indonesia_2021.csv",
        {"Total Active Cases": "265185520 * (A + I)"},
        ["beta", "theta", "E", "alpha"],
        start="2021-08-14",
        end="2021-09-25",
        starts=1,
    )
    assert fit.metrics["rmse"] == pytest.approx(4260, abs=10) and fit.estimates["alpha"] == 1
    assert said(fit, '"alpha"', "bound")


@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=lambda likelihood: likelihood.name)
def test_each_likelihood_agrees_with_its_own_draws(likelihood):
    mu, spread, weights = np.full(20_000, 30.0), np.full(20_000, 0.5), np.ones(20_000)
    y = likelihood.draw(np.random.default_rng(0), mu, spread)
    slopes, _ = likelihood.slopes(y, mu, spread)
    above, below = (likelihood.losses(y, mu + change, spread) for change in (1e-5, -1e-5))
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-5, atol=1e-7)
    # The Fisher information is the variance of the score.
    assert np.mean(slopes**2 * likelihood.variance(mu, spread)) == pytest.approx(1, rel=0.08)
    if likelihood.spread_name:
        assert likelihood.best_spread(y, mu[None], weights)[0] == pytest.approx(0.5, rel=0.03)
    assert not likelihood.rules_out(y).any()
