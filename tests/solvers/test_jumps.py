import jax
import numpy as np
import pytest

import episim_jax as epi
from tests.builders import sir


def tank(rate, **parameters):
    """A compartment that integrates `rate`."""
    flows = {"fill": {"to": "X", "rate": rate}}
    return epi.Model(compartments={"X": 0}, parameters=parameters, flows=flows)


@pytest.mark.parametrize("options", [{}, {"solver": "rk4", "step": 0.07}])
def test_a_short_pulse_is_not_stepped_over(options):
    pulse = {"from": "S", "to": "I", "rate": "10 if 50 <= t < 51 else 0"}
    model = sir(compartments={"S": 1000, "I": 0}, flows={"seed": pulse})
    run = epi.simulate(model, [0, 51, 200], **options)
    assert run["I"][1] == pytest.approx(11.057470, abs=1e-6)
    assert run["S"][2] == pytest.approx(58.802622, abs=2e-6)


def test_the_gradient_in_a_switch_time_is_right():
    flow = {"from": "S", "to": "I", "rate": "(beta if t < T else 0.05) * S * I / N"}
    model = sir(parameters={"T": 20}, flows={"infection": flow})
    attack = jax.value_and_grad(lambda T: 1000 - epi.simulate(model.replace(T=T), [0, 100])["S"][1])
    assert attack(20.0) == pytest.approx((114.06373, 19.33041), abs=1e-5)


def test_two_switches_on_one_day_each_get_their_own_gradient():
    model = tank("2 * (t < A) + 5 * (t >= B)", A=20, B=20)
    slope = jax.grad(lambda m: epi.simulate(m, [0, 30])["X"][1])(model).parameters
    assert (slope["A"], slope["B"]) == pytest.approx((2, -5))


@pytest.mark.parametrize(
    ("rate", "total", "slope"),
    [
        ("1 if abs(t - 50) < w else 0", 0.02, 2),
        ("1 if t % 7 < w else 0", 0.15, 15),
        ("max(0, w - abs(t - 50))", 1e-4, 0.02),
        ("1 if cos(2 * pi * (t - 5) / 10) > cos(w) else 0", 1 / np.pi, 100 / np.pi),
    ],
)
def test_pulses_that_are_not_linear_in_time_are_found(rate, total, slope):
    model = tank(rate, w=0.01)
    filled = jax.value_and_grad(lambda w: epi.simulate(model.replace(w=w), [0, 100])["X"][1])
    assert filled(0.01) == pytest.approx((total, slope), rel=1e-7)


def test_a_smooth_bump_is_not_stepped_over():
    run = epi.simulate(tank("exp(-(t - 61.3)^2 / 0.02)"), [0, 100])
    assert run["X"][1] == pytest.approx(np.sqrt(0.02 * np.pi), rel=1e-6)


@pytest.mark.parametrize(("kind", "total"), [("linear", 0.1), ("step", 0.09)])
def test_a_spike_in_a_table_is_not_stepped_over(kind, total):
    table = {"times": [0, 50, 50.11, 50.2], "values": [0, 0, 1, 0], "interpolate": kind}
    assert epi.simulate(tank("r", r=table), [0, 100])["X"][1] == pytest.approx(total)
