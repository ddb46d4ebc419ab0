import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from tests.builders import sir

DAYS = np.arange(0.0, 201, 10)
FLOWS = {
    "infection": {"from": "S", "to": "E", "rate": "beta * S * I / 1000"},
    "onset": {"from": "E", "to": "I", "per_capita": "sigma"},
}
SEIR = sir(compartments={"E": 0}, parameters={"sigma": 1e6}, flows=FLOWS, infected=["E", "I"])


def radau(sigma, beta=0.3, gamma=0.1):
    """The infectious, from SciPy."""

    def slope(t, y):
        new = beta * y[0] * y[2] / 1000
        return [-new, new - sigma * y[1], sigma * y[1] - gamma * y[2]]

    return solve_ivp(slope, (0, 200), [999, 0, 1], "Radau", DAYS, rtol=1e-11, atol=1e-16).y[2]


def test_a_stiff_run_finds_the_stiff_method_by_itself():
    run = epi.simulate(SEIR, DAYS)
    assert run.steps < 1000
    np.testing.assert_allclose(run["I"], radau(1e6), rtol=1e-6)


def test_so_do_the_stiff_members_of_a_batch():
    sigmas = np.resize([0.2, 1e6, 0.5, 1e9], 70)
    runs = jax.jit(jax.vmap(lambda sigma: epi.simulate(SEIR.replace(sigma=sigma), DAYS)))(sigmas)
    assert runs.ok.all()
    for k in (0, 1, 66, 67):
        np.testing.assert_allclose(runs["I"][k], radau(sigmas[k]), rtol=1e-6)


def test_with_a_named_solver_a_stiff_member_fails_alone():
    def run(sigma):
        return epi.simulate(SEIR.replace(sigma=sigma), DAYS, solver="tsit5")

    runs = jax.vmap(run)(np.array([0.2, 1e6]))
    assert runs.ok.tolist() == [True, False]
    np.testing.assert_allclose(runs["I"][0], radau(0.2), rtol=1e-6)


def test_a_stiff_run_has_its_gradient():
    def infectious(model):
        return epi.simulate(model, DAYS)["I"][5]

    slopes = jax.grad(infectious)(SEIR).parameters
    for name, value in (("beta", 0.3), ("gamma", 0.1)):
        low, high = (radau(1e6, **{name: value + h})[5] for h in (-1e-5, 1e-5))
        assert slopes[name] == pytest.approx((high - low) / 2e-5, rel=1e-5)


def test_the_adjoint_of_the_stiff_method_serves_many_inputs():
    # X follows the table at once, so Y is its integral, which weighs every inner knot alike.
    table = {"times": np.linspace(0, 10, 81), "values": 2 + np.sin(np.arange(81.0))}
    model = epi.Model(
        compartments={"X": 2, "Y": 1},
        parameters={"r": table | {"interpolate": "linear"}, "k": 0.1},
        equations={"X": "1e9 * (r - X)", "Y": "k * X * Y"},
    )
    slopes = jax.grad(lambda m: epi.simulate(m, [0, 10], solver="rodas5p")["Y"][1])(model)
    area, weights = np.trapezoid(table["values"], table["times"]), np.r_[0.5, np.ones(79), 0.5] / 8
    grown = np.exp(0.1 * area)
    assert slopes.parameters["k"] == pytest.approx(area * grown, rel=1e-6)
    np.testing.assert_allclose(slopes.parameters["r"], 0.1 * weights * grown, rtol=1e-6)


def test_a_fast_compartment_is_right_between_long_steps():
    # The ends of a step are exact here at any length, so only a check within it can tell.
    equations = {"V": "1", "X": "1e12 * (2 + sin(V) - X)"}
    model, ts = (
        epi.Model(compartments={"V": 0, "X": 2}, equations=equations),
        np.linspace(0, 30, 200),
    )
    np.testing.assert_allclose(epi.simulate(model, ts)["X"], 2 + np.sin(ts), rtol=1e-6)


def test_a_stiff_model_is_fitted():
    import pandas as pd

    table = pd.DataFrame({"ill": radau(1e6, beta=0.4)}, DAYS)
    fit = epi.fit(SEIR, table, {"ill": "I"}, ["beta", "gamma"], starts=4)
    assert fit.estimates == pytest.approx({"beta": 0.4, "gamma": 0.1}, rel=1e-6)
