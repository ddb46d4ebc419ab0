import numpy as np
import pytest
from scipy.integrate import simpson, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import gamma

import episim_jax as epi
from tests.builders import sir

# The textbook vaccination problem for SEIR with births: minimise the integral of A I + u².
VALUES = {"b": 0.525, "d": 0.5, "c": 0.001, "e": 0.5, "g": 0.1, "a": 0.2, "A": 0.1}
START, YEARS, MOST = [1000.0, 100.0, 50.0, 1165.0], 20.0, 0.9


def textbook():
    return epi.Model(
        compartments=dict(zip("SEIN", START, strict=True)),
        parameters=VALUES | {"u": {"value": 0, "bounds": [0, MOST]}},
        equations={
            "S": "b * N - d * S - c * S * I - u * S",
            "E": "c * S * I - (e + d) * E",
            "I": "e * E - (g + a + d) * I",
            "N": "(b - d) * N - a * I",
        },
    )


def pontryagin(ts):
    """The optimal control and its cost, by forward-backward sweeps on hand-derived adjoints."""
    b, d, c, e, g, a, weight = VALUES.values()

    def forward(t, y, control):
        S, E, I, N = y
        new = c * S * I
        dS = b * N - d * S - new - control(t) * S
        return [dS, new - (e + d) * E, e * E - (g + a + d) * I, (b - d) * N - a * I]

    def backward(t, p, control, state):
        S, _, I, _ = state(t)
        return [
            p[0] * (d + c * I + control(t)) - p[1] * c * I,
            p[1] * (e + d) - p[2] * e,
            -weight + (p[0] - p[1]) * c * S + p[2] * (g + a + d) + p[3] * a,
            -p[0] * b - p[3] * (b - d),
        ]

    u, options = np.zeros_like(ts), {"rtol": 1e-8, "atol": 1e-10, "dense_output": True}
    for _ in range(200):
        control = CubicSpline(ts, u)
        state = solve_ivp(forward, (0, YEARS), START, args=(control,), **options).sol
        adjoint = solve_ivp(backward, (YEARS, 0), [0] * 4, args=(control, state), **options).sol
        best = np.clip(adjoint(ts)[0] * state(ts)[0] / 2, 0, MOST)
        if np.abs(best - u).max() < 1e-4:
            return best, simpson(weight * state(ts)[2] + u**2, x=ts)
        u += 0.3 * (best - u)
    raise AssertionError("the sweeps did not settle")


def test_vaccination_agrees_with_pontryagins_principle():
    fine = np.linspace(0, YEARS, 801)
    expected, least = pontryagin(fine)
    result = epi.optimal_control(textbook(), "u", fine[::10], cost="total(A * I + u^2)")
    assert result.converged and result.feasible
    assert result.cost == pytest.approx(least, rel=2e-5)
    assert expected.max() == MOST and result.schedule["u"].max() == pytest.approx(MOST, abs=1e-5)
    # The knots are a quarter of a year apart, so they round the corner where u leaves its bound.
    error = np.abs(result.schedule["u"] - expected[::10])
    assert error.max() < 0.02 and np.median(error) < 1e-4
    np.testing.assert_array_equal(result.model.parameters["u"], result.schedule["u"])


def distancing(**sections):
    infection = {"from": "S", "to": "I", "rate": "(1 - u) * beta * S * I / N"}
    return sir(parameters={"u": 0}, flows={"infection": infection}, **sections)


def under_ceiling(level, model=None, **options):
    options = {"bounds": (0, 0.8), "interpolate": "step", **options}
    times = range(0, 121, 10)
    return epi.optimal_control(
        model or distancing(), "u", times, cost="total(u^2)", ceiling={"I": level}, **options
    )


def peak_under(schedule):
    def slope(t, y, u):
        new = (1 - u) * 0.3 * y[0] * y[1] / 1000
        return [-new, new - 0.1 * y[1]]

    state, peaks = [999, 1], []
    for u in schedule:
        days = np.linspace(0, 10, 43)
        ys = solve_ivp(slope, (0, 10), state, args=(u,), t_eval=days, rtol=1e-10, atol=1e-10).y
        state, peaks = ys[:, -1], [*peaks, *ys[1]]
    return max(peaks)


def test_a_ceiling_is_met_with_no_effort_to_spare():
    result = under_ceiling(100)
    assert result.converged and result.feasible
    u = result.schedule["u"]
    assert u[-1] == u[-2]
    assert 99.9 < peak_under(u[:-1]) <= 100
    assert result.cost == pytest.approx(10 * np.sum(u[:-1] ** 2), rel=1e-7)
    constant = brentq(lambda u: peak_under([u] * 12) - 100, 0, 0.8, xtol=1e-3)
    assert result.cost < 120 * constant**2
    assert list(result.to_pandas()) == ["u"]
    assert "converged" in repr(result) and "<table" in result._repr_html_()


def test_a_slack_ceiling_asks_for_no_effort():
    result = under_ceiling(400)
    assert result.converged and result.feasible
    assert result.schedule["u"].max() < 2e-3


def test_a_ceiling_out_of_reach_is_reported():
    with pytest.warns(epi.EpisimWarning, match='keeps "I" under 100'):
        result = under_ceiling(100, bounds=(0, 0.1))
    assert not result.feasible and not result.converged
    assert "above the ceiling" in repr(result)


def test_a_search_cut_short_is_reported():
    with pytest.warns(epi.EpisimWarning, match="short of an optimum"):
        assert not under_ceiling(400, max_steps=1).converged


def test_two_controls_in_strata_reach_their_closed_form():
    # With x' = u + v, the cost integrates u² + 2 v² - 6 (1 - t) (u + v).
    model = epi.Model(
        strata={"age": ["young", "old"]},
        compartments={"x": 0},
        parameters={"u": 0, "v": 0},
        flows={"gain": {"to": "x", "rate": "u + v"}},
    )
    cost = "cumulative(u^2 + 2 * v^2) - 3 * total(sum(x))"
    ts = np.linspace(0, 1, 7)
    bounds = {"u": (0, 2), "v": (-1, 5)}
    options = {"bounds": bounds, "tolerance": 1e-7, "solver": "rk4", "step": 1 / 6}
    result = epi.optimal_control(model, ["u", "v"], ts, cost=cost, **options)
    np.testing.assert_allclose(result.schedule["u"], np.minimum(3 * (1 - ts), 2), atol=1e-3)
    np.testing.assert_allclose(result.schedule["v"], 1.5 * (1 - ts), atol=1e-3)


def test_a_ceiling_holds_in_each_stratum_and_the_lowest_one_binds():
    model = epi.Model(
        strata={"age": ["young", "old"]},
        compartments={"x": 0},
        parameters={"u": 0, "w": [1, 2]},
        flows={"gain": {"to": "x", "rate": "w * u"}},
    )
    options = {"cost": "total((u - 2)^2)", "bounds": (0, 3), "interpolate": "step"}
    for ceiling, best in (({"x": 1}, 0.5), ({"x": 1, "x[young]": 0.2}, 0.2)):
        result = epi.optimal_control(model, "u", [0, 1], ceiling=ceiling, **options)
        assert result.schedule["u"][0] == pytest.approx(best, rel=1e-3)


def test_a_caputo_model_reaches_its_closed_form():
    # D^a x = u gives x(1) = sum of w u, so the cost sum of h u² - x(1) is least at u = w / 2h.
    model = epi.Model(compartments={"x": 0}, parameters={"u": 0}, equations={"x": "u"}, order=0.7)
    ts = np.linspace(0, 1, 5)
    result = epi.optimal_control(
        model, "u", ts, cost="total(u^2) - final(x)", bounds=(0, 2), interpolate="step"
    )
    weights = -np.diff((1 - ts) ** 0.7) / gamma(1.7)
    np.testing.assert_allclose(result.schedule["u"][:-1], weights / 0.5, rtol=5e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parameter": "uu"}, 'Did you mean "u"'),
        ({"parameter": "S"}, "only a parameter"),
        ({"parameter": ["u", "u"]}, "several different"),
        ({"times": [0]}, "the start and the end"),
        ({"times": [0, 5, 5]}, "rising times"),
        ({"bounds": None}, "needs finite bounds"),
        ({"bounds": (1, 0)}, "low below high"),
        ({"bounds": {"v": (0, 1)}}, "not scheduled"),
        ({"cost": "I + u^2"}, r"Write total\(x\)"),
        ({"cost": "peak(I)"}, "give a ceiling"),
        ({"cost": "total(J)"}, "not defined"),
        ({"cost": len}, "must be text"),
        ({"ceiling": 100}, "must be a table"),
        ({"ceiling": {"peak(I)": 1}}, "output over time"),
        ({"ceiling": {"incidence(infection)": 1}}, "needs a window"),
        ({"ceiling": {"I": [1, 2]}}, "one number"),
        ({"interpolate": "steps"}, 'Did you mean "step"'),
        ({"max_steps": 0}, "positive whole number"),
        ({"tolerance": -1.0}, "between 0 and 1"),
    ],
)
def test_a_bad_request_names_its_remedy(changes, message):
    request = {"parameter": "u", "times": [0, 5, 10], "cost": "total(I)", "bounds": (0, 1)}
    with pytest.raises(epi.ModelError, match=message):
        epi.optimal_control(distancing(), **request | changes)
