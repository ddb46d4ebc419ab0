import numpy as np
import pytest

import episim_jax as epi
from tests.sweeps.outbreak import exact_peak


def test_with_no_flags_it_prints_spreads_and_the_parameters_that_matter(episim):
    done = episim("sweep", "sir")
    assert (done.code, done.err) == (0, "")
    for words in ("1,024 runs to day 160", "0 failed", "median", "peak(I)", "matter most"):
        assert words in done.out


def test_json_holds_the_settings_the_quantiles_and_the_sensitivities(episim):
    found = episim("sweep", "sir", "--samples", 2000, "--seed", 4, "--json").json
    assert (found["samples"], found["failed"], found["design"], found["seed"]) == (
        2000,
        0,
        "lhs",
        4,
    )
    assert found["varied"]["beta"] == pytest.approx([0.24, 0.36])
    r0 = found["outputs"][0]
    assert r0["output"] == "r0" and r0["quantiles"]["0.5"] == pytest.approx(3, rel=0.01)
    assert r0["sensitivity"]["beta"]["prcc"] > 0.9 > -0.9 > r0["sensitivity"]["gamma"]["prcc"]


def test_a_small_grid_is_printed_whole_and_written_out(episim):
    ranges = ["--vary", "beta=0.3:0.4:2", "--vary", "gamma=0.1,0.2"]
    done = episim("sweep", "sir", *ranges, "--out", "grid.nc")
    assert f"{exact_peak(0.4, 0.2):.5f}"[:6] in done.out
    stored = epi.open_sweep("grid.nc")
    np.testing.assert_allclose(stored["r0"], stored.beta / stored.gamma)
    other = episim("sweep", "sir", *ranges, "--scenario", "distancing", "--out", "grid.nc")
    assert other.code == 2 and "differs in its model" in other.err


def test_a_peak_beyond_the_run_is_pointed_out(episim):
    done = episim("sweep", "sir", "--vary", "beta=0.11,0.3", "--vary", "gamma=0.09,0.1", "--json")
    assert "peak_time(I) is the end of the run in 2 samples" in done.err


def test_a_saltelli_design_prints_sobol_indices(episim):
    assert "Sobol indices" in episim("sweep", "sir", "--design", "saltelli").out


def test_scenarios_alone_make_a_table_of_scenarios(episim):
    done = episim("sweep", "sir", "--scenarios", "all", "--output", "r0")
    rows = [line.split() for line in done.out.splitlines()]
    assert ["baseline", "3"] in rows and ["distancing", "1.5"] in rows


def test_a_model_file_is_a_whole_study_with_paths_beside_it(episim, tmp_path):
    (folder := tmp_path / "study").mkdir()
    epi.save(epi.load("sir"), path := folder / "sir.toml")
    path.write_text(path.read_text() + '\n[sweep]\ndesign = "sets.csv"\nout = "found.csv"\n')
    (folder / "sets.csv").write_text("beta,gamma\n0.3,0.1\n0.5,0.1\n")
    assert episim("sweep", path, "--output", "r0").code == 0
    np.testing.assert_allclose(epi.open_sweep(folder / "found.csv")["r0"], [3, 5])


def test_failures_are_counted_and_all_failing_exits_1(episim):
    some = episim("sweep", "sir", "--vary", "I=-1:1", "--samples", 10, "--output", "I", "--json")
    assert (some.json["failed"], some.json["failures"]) == (5, {"bad input": 5})
    assert some.json["outputs"][0]["quantiles"]["0.025"][0] > 0
    assert (
        "5 as bad input"
        in episim("sweep", "sir", "--vary=I=-1:1", "--samples=10", "--output=I").out
    )
    assert episim("sweep", "sir", "--vary", "I=-2:-1", "--output", "I").code == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary", "bta=0:1"], 'Did you mean "beta"'),
        (["--vary", "beta"], "NAME=LOW:HIGH"),
        (["--vary", "beta=0.1-0.5"], "LOW:HIGH"),
        (["--vary", "beta=0:1", "--vary", "beta=0:2"], "varied twice"),
        (["--samples", "-3"], "whole number"),
        (["--samples", "100000000000"], "--out sweep.zarr"),
        (["--design", "latin"], "is not a design"),
        (["--design", "absent.csv"], "no such file"),
        (["--output", "peak(X)"], '"X"'),
        (["--days", "0"], "positive"),
        (["--out", "sweep.txt"], "must end in"),
        (["--scenarios", "all", "--set", "beta=1"], "sets too"),
    ],
)
def test_bad_input_exits_2_with_a_remedy(episim, flags, message):
    done = episim("sweep", "sir", *flags)
    assert (done.code, done.out) == (2, "") and message in done.err


def test_the_command_tells_of_runs_cut_short_constant_outputs_and_undefined_ones(episim):
    outputs = "--output", "final(R),final(S + I + R),r0"
    done = episim("sweep", "sir", *outputs, "--days", 10, "--samples", 64, "--json")
    assert "still growing in 64 of 64" in done.err and "final(S + I + R) does not vary" in done.err
    assert [row["constant"] for row in done.json["outputs"]] == [False, True, False]
    done = episim("sweep", "sir", *outputs, "--set", "gamma=0", "--samples", 64)
    assert done.code == 0 and "r0 is NaN in 64 samples" in done.err
    assert episim("sweep", "sir", "--output", "r0", "--set", "gamma=0").code == 1


def test_an_endemic_disease_that_returns_after_its_first_wave_raises_no_alarm(episim):
    done = episim("sweep", "waning", "--samples", 256)
    assert (done.code, done.err) == (0, "")
