import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import episim_jax as epi
from tests.analysis.kinds import logistic, mixing
from tests.builders import REFERENCE, sir


@pytest.mark.parametrize("name", REFERENCE)
def test_the_indices_of_r0_meet_the_reference(name):
    model, expected = epi.load(name), REFERENCE[name]["scenarios"]["baseline"]["r0_indices"]
    indices = epi.sensitivity(model)
    assert list(indices) == list(model.parameters)
    assert indices == pytest.approx(expected, abs=1e-8)


def test_a_rate_of_zero_under_a_caputo_order_has_the_index_zero():
    indices = epi.sensitivity(epi.load("fractional").replace(theta=0))
    assert indices["theta"] == 0
    assert np.isfinite(list(indices.values())).all()


def test_indices_pass_through_nonlinear_demography():
    expected = {"beta": 1, "gamma": -10 / 11, "r": 1 / 9, "K": 1, "mu": -1 / 9 - 1 / 11}
    assert epi.sensitivity(logistic()) == pytest.approx(expected, rel=1e-10)


def test_r0_and_its_indices_are_plain_arithmetic_on_one_number_a_set():
    model = epi.load("booster")
    indices = jax.jit(jax.vmap(lambda values: epi.sensitivity(model.replace(values))))
    program = indices.lower(dict.fromkeys(model.parameters, np.ones(777))).as_text()
    assert "custom_call" not in program and "while" not in program
    assert set(re.findall(r"777x(\d+)", program)) <= {"1", "6"}


def test_indices_keep_their_order_under_jit_and_show_as_a_table():
    model = epi.load("two-dose")
    indices = epi.sensitivity(model)
    assert list(jax.eval_shape(lambda x: x, indices)) == list(model.parameters)
    assert re.search(r">pi</th><td[^>]*>-0.75611</td>", indices._repr_html_())


def test_indices_vectorise_and_a_failing_set_is_nan():
    indices = jax.jit(jax.vmap(lambda gamma: epi.sensitivity(sir().replace(gamma=gamma))))
    assert_allclose(indices(np.array([0.1, 0.0]))["gamma"], [-1, np.nan])


@pytest.mark.parametrize("length", [2, 9])
def test_an_index_has_the_shape_of_the_value_then_of_the_parameter(length):
    powers = np.arange(length)

    def function(model):
        return model.parameters["C"][0, 1] ** powers * model.initial["S"][1]

    indices = jax.jit(lambda model: epi.sensitivity(model, function, wrt=["C", "S[g1]"]))(mixing())
    assert_allclose(indices["C"], powers[:, None, None] * np.array([[0, 1], [0, 0]]))
    assert_allclose(indices["S[g1]"], np.ones(length))


def test_a_trajectory_has_indices_over_time():
    times = np.arange(61.0)
    # With nobody to infect, I = exp(-gamma t).
    indices = epi.sensitivity(epi.load("sir").replace(S=0), "I", times=times)
    assert_allclose(indices["gamma"], -0.1 * times, atol=1e-7)


@pytest.mark.slow
def test_the_peak_has_the_indices_of_its_closed_form():
    level = 1000 / 3
    peak = 1000 - level * (1 + np.log(999 / level))
    index = level * np.log(999 / level) / peak
    indices = epi.sensitivity(sir(), "peak(I)", times=[0, 160])
    assert indices == pytest.approx({"beta": index, "gamma": -index}, rel=1e-5)


@pytest.mark.parametrize("output", ["peak_time(I)", "time_below(I, 5)"])
def test_a_time_shrinks_as_all_rates_grow(output):
    # Rates that are all 1% higher give the same outbreak on a clock that runs 1% faster.
    indices = epi.sensitivity(sir(), output, times=[0, 200])
    assert indices["beta"] < -0.1
    assert indices["beta"] + indices["gamma"] == pytest.approx(-1, abs=1e-5)


def test_an_endemic_level_has_the_indices_of_its_closed_form():
    # S = N / R0 there.
    model = epi.load("seir")
    indices, of_r0 = epi.sensitivity(model, "endemic(S) / N0"), epi.sensitivity(model, "r0")
    assert indices == pytest.approx({k: -float(v) for k, v in of_r0.items()}, abs=1e-9)


def test_a_value_of_zero_has_no_relative_change():
    with pytest.warns(epi.EpisimWarning, match="the value is 0"):
        assert jnp.isnan(epi.sensitivity(sir(), "disease_free(R)")["beta"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wrt": ["bta"]}, 'Did you mean "beta"'),
        ({"of": 3.0}, "must be a function"),
        ({"of": lambda model: {"a": 1.0}}, "must return a real number"),
        ({"of": "peak(I)"}, "Give its times"),
        ({"of": "peak_time(incidence(infection))"}, "no sensitivity as an output"),
        ({"times": [0, 1]}, "goes with an output"),
    ],
)
def test_a_bad_request_is_explained(options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.sensitivity(sir(), **options)
