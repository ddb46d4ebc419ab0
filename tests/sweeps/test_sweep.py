import io

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import episim_jax as epi
from episim_jax.support import progress
from tests.builders import sir
from tests.sweeps.outbreak import MODEL, RANGES, TIMES, exact_peak, run

SETS = {"beta": [0.3, 0.4, 0.5], "gamma": [0.1, 0.1, 0.2]}


def test_a_sweep_labels_each_output_with_the_values_that_gave_it():
    result = run(SETS)
    assert list(result.data_vars) == ["I", "peak(I)", "final(S)", "ok"]
    assert result["I"].dims == ("sample", "time")
    assert result["beta"].values.tolist() == SETS["beta"]
    assert (result["time"] == TIMES).all() and result["ok"].all()
    np.testing.assert_allclose(result["peak(I)"], exact_peak(result.beta, result.gamma), 1e-6)


def test_a_mapping_a_dataframe_and_a_csv_give_the_same_sweep(tmp_path):
    pd.DataFrame(SETS).to_csv(tmp_path / "sets.csv")
    xr.testing.assert_identical(run(pd.DataFrame(SETS)), run(SETS))
    xr.testing.assert_identical(run(tmp_path / "sets.csv"), run(SETS))


def test_a_grid_has_a_dimension_for_each_parameter():
    result = run(epi.design(MODEL, {"beta": "0.3:0.6:4", "gamma": [0.2, 0.05, 0.1]}))
    assert result["I"].dims == ("beta", "gamma", "time")
    np.testing.assert_allclose(result["peak(I)"], exact_peak(result.beta, result.gamma), 1e-6)
    assert result["peak(I)"].sel(beta=0.4, gamma=0.05) == pytest.approx(exact_peak(0.4, 0.05))


def test_scenarios_run_side_by_side_on_the_same_samples():
    model = sir(scenarios={"seeded": {"I": 20}, "masks": {"beta": 0.2}})
    result = run(epi.design(model, RANGES, 1500, scenarios=["baseline", "seeded"]), model)
    assert result["I"].dims == ("scenario", "sample", "time")
    for name, infected in (("baseline", 1), ("seeded", 20)):
        expected = exact_peak(result.beta, result.gamma, infected)
        np.testing.assert_allclose(result["peak(I)"].sel(scenario=name), expected, 1e-6)
    with pytest.warns(epi.EpisimWarning, match='"masks" sets beta'):
        run(epi.design(model, RANGES, 2, scenarios=["masks"]), model)


def test_a_failed_sample_is_flagged_explained_and_spoils_no_other(caplog):
    result = run({"beta": [0.3, 0.3, 0.4], "gamma": [0.1, np.nan, 0.1]})
    assert result["ok"].values.tolist() == [True, False, True]
    assert result["failure"].values.tolist() == ["", "bad input", ""]
    assert result["I"][1].isnull().all()
    np.testing.assert_allclose(result["peak(I)"], exact_peak(result.beta, result.gamma), 1e-6)
    assert "1 of 3 samples" in caplog.text and "sample 1, gamma = nan" in caplog.text


def test_r0_and_endemic_levels_need_no_times():
    model = epi.Model(
        compartments={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.3},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I"},
            "recovery": {"from": "I", "to": "S", "per_capita": 0.1},
        },
        infected=["I"],
    )
    result = epi.sweep(model, {"beta": [0.05, 0.2, 0.4]}, outputs=["r0", "endemic(I)"])
    np.testing.assert_allclose(result["r0"], [0.5, 2, 4], rtol=1e-9)
    np.testing.assert_allclose(result["endemic(I)"], [0, 0.5, 0.75], atol=1e-9)


def test_strata_initial_values_dates_and_clashing_names_each_get_a_label_of_their_own():
    model = epi.Model(
        compartments={"I": 1, "ok": 0},
        parameters={"time": {"value": [0.1, 0.2], "unit": "per day"}},
        unit="people",
        flows={"recovery": {"from": "I", "to": "ok", "per_capita": "time"}},
        strata={"age": ["young", "old"]},
        start="2020-02-28",
    )
    starts, rates = np.array([[1.0, 2.0], [3.0, 4.0]]), np.array([0.5, 0.25])
    result = epi.sweep(model, {"I": starts, "time": rates}, [0, 2], ["I", "ok[old]"])
    assert result.attrs["varied"] == ["I[young](0)", "I[old](0)", "time (varied)"]
    assert result["I[old](0)"].values.tolist() == [2, 4]
    np.testing.assert_allclose(result["I[old]"][:, 1], starts[:, 1] * np.exp(-2 * rates), 1e-6)
    assert [result[k].attrs["units"] for k in ("I[old]", "time (varied)")] == ["people", "per day"]
    assert result["date"][1] == np.datetime64("2020-03-01")


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ({"beta": [1, 2], "gamma": [1]}, '"beta" has 2 samples, but "gamma" has 1'),
        ({"bta": [1]}, 'Did you mean "beta"'),
        ({"N": [1]}, "derived"),
        ({"beta": 0.3}, "a value for each sample"),
        ({"beta": []}, "a value for each sample"),
        ({"beta": [[1, 2], [3, 4]]}, r"has the shape \(2,\)"),
        ({"beta": [0.3, None]}, 'sample 1 of "beta"'),
        ({}, "nothing to vary"),
        ([0.1, 0.2], "must map names to arrays"),
    ],
)
def test_bad_samples_are_refused(samples, message):
    with pytest.raises(epi.ModelError, match=message):
        run(samples)


def test_a_traced_sweep_is_refused_with_the_alternative():
    with pytest.raises(epi.ModelError, match="Use simulate"):
        jax.jit(lambda beta: run({"beta": beta}))(np.ones(2))


def test_a_sweep_too_large_for_memory_is_refused_with_its_size_and_the_way_to_stream_it():
    with pytest.raises(epi.ModelError, match=r"needs 11\.4 TB of memory.*sweep\.zarr"):
        run(10**11)


def test_progress_counts_every_sample_once():
    seen = []
    run(3000, progress=lambda done, total: seen.append((done, total)))
    assert seen == sorted(set(seen)) and len(seen) > 1 and seen[-1] == (3000, 3000)


def test_long_work_shows_a_bar_in_a_terminal_and_lines_in_a_log(monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    class AtOnce(progress.threading.Timer):
        def start(self):
            super().start()
            self.join()

    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    run(3000)
    assert capsys.readouterr() == ("", "")
    run(3000, progress=True)
    assert " of 3,000 samples, " in capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress.threading, "Timer", AtOnce)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    run(3000)
    assert "3,000 of 3,000" in terminal.getvalue()


def test_an_undefined_output_leaves_the_others(tmp_path, caplog):
    # With no recovery there is no R0, and everyone ends up infected.
    sets, path = {"gamma": [0.1, 0.0]}, tmp_path / "a.zarr"
    result = epi.sweep(MODEL, sets, [0, 200], ["r0", "peak(I)", "S"], out=path)
    np.testing.assert_allclose(result["r0"], [3, np.nan])
    np.testing.assert_allclose(result["peak(I)"], [exact_peak(0.3, 0.1), 1000], rtol=1e-6)
    assert result["S"].notnull().all() and "1 undefined output" in caplog.text
    assert result["failure"].values.tolist() == ["", "undefined output"]


def test_a_final_size_that_is_not_final_is_pointed_out(caplog):
    model = MODEL.replace(S=1e6 - 10, I=10)
    result = epi.sweep(model, {"beta": [0.11, 0.135, 0.5]}, [0, 300], ["final(R)", "r0"])
    assert result["final(R)"][0] == pytest.approx(1891, abs=1) and result["ok"].all()
    assert "still growing in 1 of 3 samples, and past its peak but not over in 1" in caplog.text
    assert "counts in final(R). " in caplog.text
    caplog.clear()
    result = epi.sweep(model, {"beta": [0.11, 0.135, 0.5]}, [0, 3000], ["final(R)", "r0"])
    assert result["final(R)"][0] == pytest.approx(176_222, abs=1) and not caplog.text
