import jax
import numpy as np
import pytest
from scipy.special import erfcx

import episim_jax as epi
from tests.solvers.caputo.cases import (
    DAYS,
    full_history,
    linear,
    mittag_leffler,
    outbreak,
    outbreak_slope,
)


def test_a_sweep_over_the_order_is_the_papers_scheme_and_flags_only_bad_sets(caplog):
    sets = {"order": [0.3, 1.2, 0.8, 0.8, 1.0], "gamma": [0.1, 0.1, 50, 0.1, 0.1]}
    outputs = ["I", "peak(I)", "cumulative(recovery)"]
    result = epi.sweep(outbreak(), sets, DAYS, outputs, step=0.1)
    assert "2 of 5 samples" in caplog.text
    assert result["ok"].values.tolist() == [True, False, False, True, True]
    for k in (0, 3, 4):
        ys = full_history(outbreak_slope, [990.0, 10.0, 0.0], sets["order"][k], 0.1, 640)
        np.testing.assert_allclose(result["I"][k], ys[::80, 1], rtol=1e-10)
        np.testing.assert_allclose(result["cumulative(recovery)"][k], ys[::80, 2], rtol=1e-10)
        assert result["peak(I)"][k] == pytest.approx(ys[:, 1].max(), rel=1e-10)


def test_with_no_step_each_set_meets_rtol_across_its_own_switch(caplog):
    times, on = np.array([0.0, 0.3, 1.0]), np.array([0.1, 0.2, 0.45, 0.5])
    sets = {"on": on, "order": [0.5, 0.15, 0.9, 0.5], "drain": [0, 0, 0, 30]}
    result = epi.sweep(linear(height=10.0), sets, times, ["y", "peak(y)", "total(y)"])
    assert "1 of 4 samples" in caplog.text

    def exact(k, t):
        decay = [mittag_leffler(sets["order"][k], age) for age in (t, t - on[k], t - 0.6)]
        return decay[0] + 10 * (decay[2] - decay[1])

    assert result["ok"].values.tolist() == [True, True, True, False]
    for k in range(3):
        np.testing.assert_allclose(result["y"][k], [exact(k, t) for t in times], rtol=1e-7)
        assert result["peak(y)"][k] == pytest.approx(exact(k, 0.6), rel=1e-7)
    ages = np.array([1.0, 0.9, 0.4])
    integrals = erfcx(ages**0.5) + 2 * np.sqrt(ages / np.pi) - 1 + np.array([0, 0.1, 0.6])
    assert result["total(y)"][0] == pytest.approx(integrals @ [1, -10, 10], rel=1e-7)


def test_a_set_that_cannot_meet_rtol_is_flagged(caplog):
    # The second set starts at rest, so any step is exact for it.
    sets = {"I": [10.0, 0.0]}
    result = epi.sweep(outbreak(), sets, DAYS, ["final(S)"], solver="gl", rtol=1e-12)
    assert "1 of 2 samples" in caplog.text
    np.testing.assert_array_equal(result["final(S)"], [np.nan, 990])


def test_a_block_lowers_for_cuda():
    block = jax.vmap(lambda order: epi.simulate(outbreak().replace(order=order), DAYS)["I"])
    lowered = jax.jit(block).trace(np.full(8, 0.5)).lower(lowering_platforms=("cuda",))
    assert "tensor<3x112x8xf64>" in lowered.as_text()
