import numpy as np
import pytest
from SALib.analyze import sobol
from scipy import stats

import episim_jax as epi
from episim_jax.sweeps.statistics import selection, summary
from tests.sweeps.outbreak import MODEL, RANGES, run

NAMES = ["x1", "x2", "x3"]
ISHIGAMI = epi.Model(
    compartments={"y": "sin(x1) + 7 * sin(x2)^2 + 0.1 * x3^4 * sin(x1)"},
    parameters=dict.fromkeys(NAMES, 1),
    equations={"y": "0"},
    signed=["y"],
)


def ishigami(samples, kind, seed=0):
    ranges = dict.fromkeys(NAMES, (-np.pi, np.pi))
    made = epi.design(ISHIGAMI, ranges, samples, kind=kind, seed=seed)
    return epi.sweep(ISHIGAMI, made, [0, 1], ["final(y)", "y"])


def by_residuals(inputs, output, k):
    """The textbook partial rank correlation, and the p-value of its t statistic."""
    x, y = stats.rankdata(inputs, axis=0), stats.rankdata(output)
    others = np.column_stack([np.ones(len(y)), np.delete(x, k, axis=1)])
    left = [v - others @ np.linalg.lstsq(others, v)[0] for v in (x[:, k], y)]
    r, freedom = np.corrcoef(left)[0, 1], len(y) - x.shape[1] - 1
    return r, 2 * stats.t.sf(abs(r) * np.sqrt(freedom / (1 - r**2)), freedom)


def test_sobol_indices_match_the_closed_form_of_the_ishigami_function():
    found = epi.sobol_indices(ishigami(8192, "saltelli"), "final(y)")
    first = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    joint = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = first.sum() + joint
    for name, exact in (("first", first), ("total", first + joint * np.array([1, 0, 1]))):
        np.testing.assert_allclose(found[name], exact / variance, atol=0.01)
        assert (found[f"{name}_low"] < exact / variance).all()
        assert (found[f"{name}_high"] > exact / variance).all()


def test_sobol_indices_and_their_intervals_match_salib():
    result = ishigami(1024, "saltelli")
    found = epi.sobol_indices(result, "y").sel(time=1)
    problem = {"num_vars": 3, "names": NAMES}
    theirs = sobol.analyze(problem, result["final(y)"].values, False, num_resamples=2000, seed=1)
    for name, key in (("first", "S1"), ("total", "ST")):
        np.testing.assert_allclose(found[name], theirs[key], atol=1e-12)
        np.testing.assert_allclose(found[f"{name}_high"] - found[name], theirs[f"{key}_conf"], 0.06)


def test_a_failed_sample_takes_its_group_out_of_sobol_indices(caplog):
    result = ishigami(64, "saltelli")
    expected = epi.sobol_indices(result.isel(sample=slice(5, None)), "final(y)")
    result["final(y)"][2] = np.nan
    found = epi.sobol_indices(result, "final(y)")
    assert found.equals(expected) and found.attrs["left_out"] == 5
    assert "leave out 5 samples" in caplog.text


def test_sobol_indices_refuse_other_designs_and_shuffled_samples():
    shuffled = ishigami(8, "saltelli").sortby("final(y)")
    for result in (ishigami(40, "sobol"), shuffled):
        with pytest.raises(epi.DataError, match="saltelli"):
            epi.sobol_indices(result, "final(y)")


@pytest.mark.parametrize("kind", ["lhs", "grid"])
def test_partial_rank_correlations_match_the_correlation_of_residuals(kind):
    result = ishigami(64, kind)
    found, table = epi.prcc(result, "final(y)"), result["final(y)"].to_dataframe().reset_index()
    expected = [by_residuals(table[NAMES].to_numpy(), table["final(y)"], k) for k in range(3)]
    np.testing.assert_allclose(found.to_pandas(), expected, rtol=1e-9, atol=1e-12)


def test_correlations_over_time_leave_out_failures_and_are_nan_where_nothing_varies(caplog):
    sets = epi.design(MODEL, RANGES, 50).to_pandas()
    sets.loc[3, "beta"] = np.nan
    result = run(sets)
    found, kept = epi.prcc(result, "I"), result["I"].drop_sel(sample=3)
    assert found["prcc"].dims == ("time", "parameter") and found["prcc"][0].isnull().all()
    for time in (20, 160):
        r, p = by_residuals(sets.dropna().to_numpy(), kept.sel(time=time), 0)
        cell = found.sel(time=time, parameter="beta")
        np.testing.assert_allclose([cell["prcc"], cell["p_value"]], [r, p], rtol=1e-8)
    assert (found.attrs["samples"], found.attrs["left_out"]) == (49, 1)
    assert "leave out 1 samples" in caplog.text


def test_an_output_of_one_value_alone_correlates_with_no_other():
    result = ishigami(100, "lhs")
    result["own"] = np.exp(-result["x2"])
    assert epi.prcc(result, "own")["prcc"].values.tolist() == [0, -1, 0]


def test_correlations_that_cannot_be_had_are_refused():
    beta = np.linspace(0.3, 0.5, 9)
    tied = run({"beta": beta, "gamma": beta / 3})
    for result, output, message in (
        (tied, "peak(I)", "beta, gamma follow from each other"),
        (tied, "peek(I)", r'Did you mean "peak\(I\)"'),
        (tied["I"], "I", "whole Dataset"),
        (run(3), "I", "at least 4 samples"),
    ):
        with pytest.raises(epi.DataError, match=message):
            epi.prcc(result, output)


def test_bands_are_the_quantiles_of_the_samples_that_have_a_value(monkeypatch, caplog):
    monkeypatch.setattr(selection, "_SLAB_VALUES", 100)
    result = run(epi.design(MODEL, RANGES, 36, kind="grid"))
    result["I"][0, 0] = np.nan
    found = epi.bands(result, "I", [0, 0.1, 0.5, 1])
    expected = np.nanquantile(result["I"], [0, 0.1, 0.5, 1], axis=(0, 1))
    assert found.dims == ("quantile", "time") and found.attrs["left_out"] == 1
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert "leave out 1 samples" in caplog.text
    with pytest.raises(epi.DataError, match="from 0 to 1"):
        epi.bands(result, "I", [5, 95])


@pytest.mark.parametrize("kind", ["lhs", "grid", "saltelli"])
def test_the_summary_of_a_large_sweep_ranks_a_fair_part_of_it(kind, monkeypatch):
    result = run(epi.design(MODEL, RANGES, 2500, kind=kind))
    whole = summary.summarise(result)["outputs"][1]
    monkeypatch.setattr(summary, "_MOST_RANKED", 1024)
    found = summary.summarise(result)
    part, key = found["outputs"][1], "total" if kind == "saltelli" else "prcc"
    assert found["sensitivity_samples"] == 1024 and part["quantiles"] == whole["quantiles"]
    for name, index in whole["sensitivity"].items():
        assert part["sensitivity"][name][key] == pytest.approx(index[key], abs=0.02)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_what_is_conserved_has_no_indices(dtype, caplog):
    first_integral = "final(S + I - gamma / beta * N * log(S / 999))"
    conserved = ["final(S + I + R)", "final(S + I + R) - 1000", first_integral, "S + I + R"]
    made = epi.design(MODEL, RANGES, 64, kind="saltelli")
    result = epi.sweep(MODEL, made, [0, 100, 300], [*conserved, "I"], dtype=dtype)
    for indices in (epi.prcc, epi.sobol_indices):
        assert indices(result, "I").sel(time=100).to_array().notnull().all() and not caplog.text
        for output in conserved:
            assert indices(result, output).to_array().isnull().all()
            assert f'"{output}" does not vary' in caplog.text
            caplog.clear()


def test_a_real_effect_as_small_as_the_tolerance_keeps_its_indices():
    # Among 100 million, one case causes R0 / (1 - R0) more, which is about one person.
    model = MODEL.replace(S=1e8)
    result = run(epi.design(model, {"beta": (0.02, 0.05), "gamma": (0.08, 0.12)}, 200), model)
    expected = [
        by_residuals(np.c_[result.beta, result.gamma], result.gamma / result.beta, k)[0]
        for k in range(2)
    ]
    np.testing.assert_allclose(epi.prcc(result, "final(S)")["prcc"], expected, atol=1e-3)
