import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import episim_jax as epi
from episim_jax.analysis.reproduction.period import period_of
from episim_jax.model.changes import rebuilt
from tests.analysis.kinds import growing, moves, seasonal
from tests.builders import sir

YEARLY = "cos(2 * pi * t / 365)"
OMEGA = 2 * np.pi / 365


def seir(forcing, **parameters):
    return sir(
        infected=["E", "I"],
        compartments={"E": 0},
        parameters={"beta": 0.13, "sigma": 0.2, **parameters},
        flows={
            "infection": moves("S", "E", f"beta * ({forcing}) * I / N"),
            "onset": moves("E", "I", "sigma"),
        },
    )


def neutral_divisor(monodromy):
    """The R0 at which `monodromy(R0)` has spectral radius 1."""
    return brentq(lambda r: np.log(abs(np.linalg.eigvals(monodromy(r))).max()), 0.3, 9, xtol=1e-12)


def by_scipy(new, moves, period=365):
    def monodromy(r):
        def slope(t, w):
            return ((np.array(new(t)) / r - moves) @ w.reshape(2, 2)).ravel()

        ends = solve_ivp(
            slope, (0, period), np.eye(2).ravel(), "DOP853", rtol=1e-10, atol=1e-60, first_step=0.01
        )
        return ends.y[:, -1].reshape(2, 2)

    return neutral_divisor(monodromy)


@pytest.mark.parametrize(
    ("forcing", "period"),
    [
        (f"1 + a * {YEARLY}", 365),
        ("1 + a * sin(w * (t - 30)) + a * cos(2 * w * t)", 100),
        ("exp(-a * sin(pi * t / 365)^2)", 365),
        ("1 if t % 364 < 200 else a", 364),
        ("1 + a * (t - 365.25 * floor(t / 365.25) < 90)", 365.25),
        ("1 + a * (floor(t / 7) % 2)", 14),
        (f"(1 + a * {YEARLY}) * (1 if t % 7 < 5 else a)", 2555),
        (lambda t, a: 1 + a * jnp.cos(OMEGA * t), 365),
        (f"1 + 0 * a * {YEARLY}", None),
        (f"(1 + a * {YEARLY}) * (1 if t < 100 else a)", None),
        ("1 if floor(t) < 30 else a", None),
        ("exp(-a * t)", None),
        (lambda t, a: jnp.where(t < 30, 1, a), None),
    ],
)
def test_the_period_is_read_off_the_rates(forcing, period):
    assert period_of(seasonal(forcing, a=0.4, w=2 * np.pi / 100)) == period


def test_seasons_that_r0_does_not_depend_on_give_no_warning():
    model = sir(flows={"waning": moves("R", "S", f"0.01 * (1 + {YEARLY})")})
    assert epi.r0(model) == pytest.approx(3)


def test_sis_has_the_r0_of_its_mean_and_warns_without_the_period():
    model = seasonal(f"1 - a * {YEARLY}", a=0.4)
    assert_allclose(epi.r0(model, period=365), 1.3, rtol=1e-10)
    assert epi.r0(model.replace(beta=0), period=365) == 0
    assert epi.r0(model.replace(a=0)) == pytest.approx(1.3)
    with pytest.warns(epi.EpisimWarning, match="period=365"):
        assert epi.r0(model) == pytest.approx(0.78)
    with pytest.warns(epi.EpisimWarning, match="repeat after 365, and not after 300"):
        epi.r0(model, period=300)
    with pytest.raises(epi.ModelError, match="negative"):
        epi.r0(model.replace(a=1.2), period=365)


def test_seir_has_a_lower_r0_than_its_mean_and_a_threshold():
    model = seir(f"1 + 0.8 * {YEARLY}")
    assert_allclose(epi.r0(model, period=365), 1.194418, atol=5e-7)
    assert_allclose(epi.threshold(model, "beta", period=365), 0.13 / 1.194418, rtol=1e-6)


def test_term_times_meet_the_product_of_exponentials_in_value_and_slope():
    def exact(days):
        def growth(r, beta):
            return np.array([[-0.2, beta / r], [0.2, -0.1]])

        return neutral_divisor(
            lambda r: expm(growth(r, 0.039) * (365 - days)) @ expm(growth(r, 0.13) * days)
        )

    model = seir("1 if t % 365 < days else 0.3", days=200)
    found = jax.vmap(jax.value_and_grad(lambda x: epi.r0(model.replace(days=x), period=365)))
    for days, value, slope in zip((182.5, 0.3), *found(np.array([182.5, 0.3])), strict=True):
        assert_allclose(value, exact(days), rtol=1e-10)
        assert_allclose(slope, (exact(days + 1e-3) - exact(days - 1e-3)) / 2e-3, rtol=1e-6)


def test_strata_with_opposite_seasons_meet_scipy():
    contacts, phase = np.array([[1, 0.1], [0.2, 0.8]]), np.array([0, 3.0])
    model = sir(
        strata={"side": ["north", "south"]},
        parameters={"C": contacts, "phase": phase},
        flows={"infection": moves("S", "I", "beta * (1 + cos(2*pi*t/365 + phase)) * (C @ (I/N))")},
    )
    expected = by_scipy(
        lambda t: 0.3 * (1 + np.cos(OMEGA * t + phase))[:, None] * contacts, 0.1 * np.eye(2)
    )
    assert_allclose(epi.r0(model, period=period_of(model)), expected, rtol=1e-7)


@pytest.mark.slow
def test_vectors_that_follow_the_seasons_meet_scipy_in_value_and_slope():
    model = sir(
        infected=["I", "Y"],
        compartments={"X": 10, "Y": 0},
        parameters={"m": 0.08},
        flows={
            "infection": moves("S", "I", "beta * Y / N"),
            "bite": moves("X", "Y", "0.1 * I / N"),
            "hatching": {"to": "X", "rate": f"100 * (1 - {YEARLY})"},
            "death": moves(["X", "Y"], None, "m"),
        },
    )

    def exact(m, hosts=1000):
        def vectors(t):
            return 100 / m - (100 * np.exp(1j * OMEGA * t) / (m + 1j * OMEGA)).real

        return by_scipy(lambda t: [[0, 0.3], [0.1 * vectors(t) / hosts, 0]], np.diag([0.1, m]))

    value, slope = jax.value_and_grad(lambda model: epi.r0(model, period=365))(model)
    assert_allclose(value, exact(0.08), rtol=1e-7)
    assert_allclose(slope.parameters["m"], (exact(0.08001) - exact(0.07999)) / 2e-5, rtol=1e-5)
    assert_allclose(slope.initial["S"], -value / 2000, rtol=1e-6)


@pytest.mark.slow
def test_seasonal_births_and_logistic_growth_settle_on_their_cycle():
    # N' = r(t) N - N² / 1e5, so the mean of N is 1e5 times that of r, and R0 follows the mean.
    model = growing(
        birth={"to": "S", "rate": f"b * (1 - {YEARLY}) * N"},
        crowding=moves("S", None, "N / 1e5"),
        infection=moves("S", "I", "beta * I / 100"),
    )
    assert_allclose(epi.r0(model, period=365), 0.3 / 0.102, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("births", [0.002, 0.003])
def test_a_population_may_grow_through_its_seasons(births):
    model = growing(birth={"to": "S", "rate": f"b * (1 - {YEARLY}) * N"}).replace(b=births)
    assert_allclose(epi.r0(model, period=365), 0.3 / 0.102, rtol=1e-7)


@pytest.mark.parametrize("period", [0, -365, np.nan, np.inf, "year", [365], True])
def test_a_bad_period_is_refused(period):
    with pytest.raises(epi.ModelError, match="period must be a positive number"):
        epi.r0(sir(), period=period)


def test_a_caputo_model_has_no_periodic_r0():
    with pytest.raises(epi.ModelError, match="Caputo"):
        epi.r0(rebuilt(seasonal(f"1 + {YEARLY}"), order=0.9), period=365)
