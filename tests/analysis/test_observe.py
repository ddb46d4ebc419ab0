import diffrax
import jax
import numpy as np
import pytest

import episim_jax as epi
from tests.builders import sir

DAYS = np.arange(0.0, 201, 10)


def exact_peak(beta):
    turn = 100 / beta
    return 1000 - turn * (1 + jax.numpy.log(999 / turn))


def test_observe_gives_every_output_of_a_sweep():
    outputs = [
        *("I", "incidence(infection, 7)", "peak(I)", "peak_time(I)", "final(R)", "total(I)"),
        *("time_below(I, 5)", "peak(incidence(infection))", "r0 * peak(I)", "disease_free(S)"),
    ]
    swept, found = (
        epi.sweep(sir(), {"beta": [0.3]}, DAYS, outputs),
        epi.observe(sir(), DAYS, outputs),
    )
    assert list(found) == outputs
    for text in outputs:
        np.testing.assert_allclose(found[text], swept[text][0], rtol=1e-7, atol=1e-6)
    assert found["r0 * peak(I)"] == pytest.approx(3 * float(exact_peak(0.3)), rel=1e-7)


def test_an_output_of_the_model_alone_needs_no_times():
    assert epi.observe(sir(), None, "r0") == pytest.approx({"r0": 3})
    with pytest.raises(epi.ModelError, match="output times"):
        epi.observe(sir(), None, "peak(I)")


def test_a_peak_has_its_gradient_under_vmap():
    def peak(beta):
        return epi.observe(sir().replace(beta=beta), [0, 200], ["peak(I)"])["peak(I)"]

    betas = np.linspace(0.2, 1, 9)
    found, expected = (jax.vmap(jax.value_and_grad(f))(betas) for f in (peak, exact_peak))
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-7)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-5)


def test_a_run_of_no_length_peaks_where_it_starts():
    found = epi.observe(sir(), [5], ["peak(I)", "peak_time(I)", "time_below(I, 5)", "final(S)"])
    assert list(found.values()) == [1, 5, 5, 999]


def test_a_users_adjoint_gives_counts_and_refuses_peaks():
    adjoint = diffrax.RecursiveCheckpointAdjoint()
    found = epi.observe(sir(), DAYS, ["total(I)", "final(R)"], adjoint=adjoint)
    assert found["total(I)"] == pytest.approx(10 * float(found["final(R)"]), rel=1e-9)
    with pytest.raises(epi.ModelError, match="Leave adjoint out"):
        epi.observe(sir(), DAYS, ["peak(I)"], adjoint=adjoint)


def test_an_outbreak_that_is_still_growing_is_pointed_out(caplog):
    model = sir().replace(beta=0.11, S=999_990, I=10)
    assert epi.observe(model, [0, 300], "final(R)")["final(R)"] == pytest.approx(1891, abs=1)
    assert "still growing" in caplog.text
    caplog.clear()
    assert epi.observe(model, [0, 3000], "final(R)")["final(R)"] == pytest.approx(176_222, abs=1)
    assert not caplog.text
