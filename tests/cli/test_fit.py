from pathlib import Path

import numpy as np
import pytest

import episim_jax as epi
from tests.outbreaks import IN_BED, outbreak

FLAGS = ("--observe", "ill=I", "--free", "beta,gamma", "--origin", "0")


@pytest.fixture
def cases(tmp_path):
    rows = (f"{day};{count};{1 / count}" for day, count in enumerate(IN_BED, 1))
    path = tmp_path / "cases.csv"
    path.write_text("\n".join(["day;ill;trust", *rows]))
    return path


def test_a_model_file_with_data_needs_no_flags(episim):
    run = episim("fit", "flu-1978", "--json")
    assert run.json["estimates"] == pytest.approx({"beta": 1.669226, "gamma": 0.44345}, abs=2e-6)
    assert run.json["stderr"]["beta"] == pytest.approx(0.02571, abs=1e-5)
    assert run.json["metrics"]["rmse"] == pytest.approx((4121.94 / 14) ** 0.5, rel=1e-6)
    assert run.json["r0"] == pytest.approx(1.669226 / 0.44345, rel=1e-5)
    assert run.json["warnings"] == [] and run.err == ""


def test_tables_show_intervals_scores_and_forecasts(episim, cases):
    extras = "--likelihood", "poisson", "--intervals", "--holdout", 2, "--forecast", 3
    run = episim("fit", "flu-1978", cases, *FLAGS, *extras)
    assert run.code == 0 and "warning" not in run.out
    for words in ("poisson fit to 12 points", "95% from", "2 points held out", "Forecast of ill"):
        assert words in run.out
    content = episim("fit", "flu-1978", cases, *FLAGS, *extras, "--json").json
    assert content["forecast"]["time"] == [13, 14, 15, 16, 17]
    assert content["intervals"]["r0"][0] < content["r0"] < content["intervals"]["r0"][1]


def test_the_fitted_file_repeats_the_fit_without_the_data_file(episim, cases):
    extras = "--weights", "ill=trust", "--bounds", "gamma=:0.45", "--out", "fitted.toml", "--json"
    first = episim("fit", "flu-1978", cases, *FLAGS, *extras)
    assert first.json["estimates"]["gamma"] == 0.45 and "upper bound" in first.err
    cases.unlink()
    saved = epi.load("fitted.toml")
    assert saved.parameters["beta"] == first.json["estimates"]["beta"]
    again = epi.fit(saved, starts=1)
    assert again.stderr == pytest.approx(first.json["stderr"], rel=1e-5)


@pytest.mark.parametrize(
    "flags, message",
    [
        (("--observe", "il=I", "--free", "beta"), '"ill"'),
        (("--free", "beta"), "--observe"),
        (("--observe", "I=ill", "--free", "beta"), '--observe "ill=I"'),
        (("--column", "ill", "--free", "beta"), "Say what that column measures"),
        ((*FLAGS, "--bounds", "beta=3"), "NAME=LOW:HIGH"),
        ((*FLAGS, "--from", "40"), "no row lies in the window"),
        ((*FLAGS, "--out", "cases.csv"), "ends in .toml"),
        ((*FLAGS, "--out", "absent/fitted.toml"), "no folder absent"),
    ],
)
def test_bad_input_exits_2_with_a_message(episim, cases, flags, message):
    run = episim("fit", "sir", cases, *flags)
    assert (run.code, run.out) == (2, "") and message in run.err
    assert Path(cases).read_text().startswith("day;")


def test_flags_say_how_rows_are_dated_marked_and_batched(episim, tmp_path):
    # Row k counts the day from k to k + 1. Every third day's count comes a day late.
    counts = -np.diff(outbreak(1.6, 0.4, np.arange(15.0))[0])
    cells = [counts[k] + counts[k - 1] if k % 3 == 1 else counts[k] for k in range(14)]
    rows = (f"{k},{'nil' if k % 3 == 0 else cell}" for k, cell in enumerate(cells))
    path = tmp_path / "late.csv"
    path.write_text("\n".join(["day,new", *rows, "14,X"]))
    flags = "--observe", "new=incidence(infection)", "--dated", "start", "--batched"
    run = episim("fit", "flu-1978", path, *flags, "--zero", "nil", "--missing", "X", "--json")
    assert run.json["estimates"] == pytest.approx({"beta": 1.6, "gamma": 0.4}, rel=1e-5)
