import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.model.dynamics import Dynamics
from tests.builders import REFERENCE, SCENARIOS, sir

DAYS = np.array([0.0, 10, 50, 300])


def scipy_sir(ts, beta=0.3, gamma=0.1):
    def slope(t, y):
        new = beta * y[0] * y[1] / 1000
        return [-new, new - gamma * y[1], gamma * y[1]]

    return solve_ivp(slope, (0, ts[-1]), [999, 1, 0], "DOP853", ts, rtol=1e-13, atol=1e-13).y.T


@pytest.mark.parametrize(("name", "scenario"), [s for s in SCENARIOS if s[0] != "fractional"])
def test_published_models_follow_the_reference(name, scenario):
    model = epi.load(name, scenario)
    run = epi.simulate(model, DAYS)
    for row, day in enumerate(("10", "50", "300"), start=1):
        state = REFERENCE[name]["scenarios"][scenario]["day"][day]
        expected = [state[compartment] for compartment in model.compartments]
        # The reference has an absolute error of its own, near 3e-14.
        np.testing.assert_allclose(run.ys[row], expected, rtol=1e-6, atol=1e-13)


def test_a_vanishing_infection_keeps_its_relative_accuracy():
    model, ts = epi.load("booster"), [0.0, 300]

    def slope(t, y):
        return Dynamics(model, np).derivative(t, y)

    expected = solve_ivp(slope, ts, model.initial_state, "DOP853", rtol=1e-10, atol=1e-40).y[:, -1]
    assert expected[model.compartments.index("E")] < 1e-13
    np.testing.assert_allclose(epi.simulate(model, DAYS).ys[-1], expected, rtol=1e-6)


def test_protection_comes_through_its_trough_to_the_endemic_point():
    run = epi.simulate(epi.load("protection"), [0.0, 1472, 35_000, 70_000])
    assert 1e-11 < run["E"][1] < 1e-10
    endemic = REFERENCE["protection"]["scenarios"]["baseline"]["endemic"]
    for name in "SEIAPQV":
        assert run[name][-1] == pytest.approx(endemic[name], rel=1e-6)


def test_a_trough_below_the_tolerance_is_never_passed_in_silence():
    with pytest.raises((epi.EpisimWarning, epi.SolveError), match="atol"):
        epi.simulate(epi.load("protection"), [0.0, 1472, 5000, 9000], atol=1e-3)


@pytest.mark.parametrize(
    ("solver", "step"),
    [
        ("dopri5", None),
        ("dopri8", None),
        ("kvaerno5", None),
        ("rodas5p", None),
        ("rkf45", None),
        ("rk4", 0.07),
    ],
)
def test_each_solver_agrees_with_scipy(solver, step):
    run = epi.simulate(sir(), DAYS, solver=solver, step=step)
    np.testing.assert_allclose(run.ys, scipy_sir(DAYS), rtol=2e-6, atol=1e-8)


def test_rk4_has_order_four():
    ts = np.array([0.0, 20, 40, 60])
    runs = [epi.simulate(sir(), ts, solver="rk4", step=step) for step in (0.5, 0.25)]
    coarse, fine = (np.abs(run.ys - scipy_sir(ts)).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.25)


def test_a_diffrax_solver_is_taken_as_it_is():
    run = epi.simulate(sir(), DAYS, solver=diffrax.Euler(), step=10.0 / 2**14)
    np.testing.assert_allclose(run.ys[1], scipy_sir(DAYS)[1], rtol=2e-4)


def test_people_and_fractions_give_the_same_run():
    people, fractions = sir(), sir().replace(S=0.999, I=0.001)
    np.testing.assert_allclose(
        epi.simulate(people, DAYS).ys, 1000 * epi.simulate(fractions, DAYS).ys, rtol=1e-10
    )


def test_gradient_and_second_derivative_match_finite_differences():
    def infectious(beta):
        return epi.simulate(sir().replace(beta=beta), DAYS, rtol=1e-11)["I"][2]

    low, middle, high = (scipy_sir(DAYS, beta=0.3 + h)[2, 1] for h in (-1e-4, 0, 1e-4))
    assert jax.grad(infectious)(0.3) == pytest.approx((high - low) / 2e-4, rel=1e-5)
    assert jax.hessian(infectious)(0.3) == pytest.approx((high - 2 * middle + low) / 1e-8, rel=1e-4)


def test_derivatives_are_right_where_the_solution_stands_still():
    seeded = jax.jacfwd(lambda cases: epi.simulate(sir().replace(I=cases), DAYS[:3])["I"])(0.0)
    np.testing.assert_allclose(seeded, np.exp(0.2 * DAYS[:3]), rtol=1e-6)


def test_a_chosen_adjoint_differentiates_the_whole_model():
    adjoint = diffrax.RecursiveCheckpointAdjoint()
    slope = jax.grad(lambda model: epi.simulate(model, DAYS, adjoint=adjoint)["I"][2])(sir())
    low, high = (scipy_sir(DAYS, gamma=0.1 + h)[2, 1] for h in (-1e-5, 1e-5))
    assert slope.parameters["gamma"] == pytest.approx((high - low) / 2e-5, rel=1e-5)


def test_under_vmap_a_failure_is_nan_and_spoils_no_other_run():
    betas = jnp.array([0.3, jnp.nan, 0.5])
    runs = jax.jit(jax.vmap(lambda beta: epi.simulate(sir().replace(beta=beta), DAYS)))(betas)
    assert runs.ok.tolist() == [True, False, True]
    assert np.isnan(runs.ys[1]).all()
    np.testing.assert_allclose(runs.ys[2], scipy_sir(DAYS, beta=0.5), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(runs["S + I + R"][0], 1000)


def test_a_run_reads_by_name_expression_and_date():
    run = epi.simulate(sir(start="2020-03-01"), ["2020-03-01", "2020-03-11"])
    assert run["I / N"][1] == pytest.approx(scipy_sir(DAYS)[1, 1] / 1000)
    assert run.to_pandas().loc["2020-03-11", "I"] == pytest.approx(scipy_sir(DAYS)[1, 1])
    with pytest.raises(epi.ModelError, match='Did you mean "I"'):
        run["i"]


def test_weekly_incidence_keeps_its_window_across_a_missing_week():
    model = sir().replace(S=9990, I=10)
    counts = epi.observe(model, [0, 7, 14, 28, 35], ["incidence(infection, 7)"])
    expected = [0, 45.551, 179.704, 1820.147, 2803.590]
    np.testing.assert_allclose(counts["incidence(infection, 7)"], expected, atol=1e-3)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([0, 2, 1], {}, "1 follows 2"),
        ([0, np.nan], {}, "nan"),
        (100, {}, "output times"),
        (["2020-01-01"], {}, "start"),
        ([0, 1], {"solver": "tsit"}, 'Did you mean "tsit5"'),
        ([0, 1], {"solver": "rk4"}, "step"),
        ([0, 1], {"solver": "gl"}, "has no order"),
        ([0, 1], {"step": -1}, "positive"),
        ([0, 1], {"step": 1e-12}, "limit"),
        ([0, 1], {"rtol": 0}, "positive"),
    ],
)
def test_bad_requests_are_refused(times, options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.simulate(sir(), times, **options)


def test_a_nan_slipped_into_the_leaves_is_named():
    model = eqx.tree_at(lambda m: m.parameters["gamma"], sir(), jnp.asarray(np.float64("nan")))
    with pytest.raises(epi.ModelError, match='"gamma" is nan'):
        epi.simulate(model, DAYS)
