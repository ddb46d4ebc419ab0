"""Sweeps of models with events, stages and several lists of strata."""

import jax
import numpy as np
import pytest
import xarray as xr

import episim_jax as epi
from episim_jax.sweeps.statistics.summary import summarise
from episim_jax.sweeps.study import plan
from tests.reports.models import ages_by_regions, on_and_off

RATES = np.array([[0.1, 0.2, 0.3], [0.4, 0.5, 0.6]])
TIMES, FACTORS = np.arange(4.0), np.linspace(0.5, 2, 7)
OUTPUTS = ["X", "final(X)", "X[old]", "sum(X, age)", "W", "final(sum(X))"]


def tank(**changes):
    """X rises at the rate r until it passes the level, and then at the rate slow."""
    events = {
        "brake": {"when": "X > level", "set": {"r": "slow"}},
        "gift": {"at": "T", "set": {"Y": "Y + 1"}},
    }
    return epi.Model(
        unit="litres",
        compartments={"X": 0, "Y": 0},
        parameters={"r": 2, "level": 4, "slow": 0.5, "T": 3},
        flows={"fill": {"to": "X", "rate": "r"}},
        events=events | changes,
    )


def decay():
    return epi.Model(
        strata={"age": ["young", "old"], "region": ["north", "south", "west"]},
        compartments={"X": 1, "W": {"value": 2, "over": []}},
        parameters={"k": RATES.tolist(), "c": 1},
        flows={"loss": {"from": "X", "per_capita": "c * k"}},
    )


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-7), ("float32", 1e-4)])
def test_a_level_a_time_and_a_first_value_vary_in_each_sample(dtype, error):
    samples = {"level": [4, 6, 50], "r": [2, 4, 1], "T": [1.5, 20, 7.5]}
    outputs = ["r", "final(X)", "total(Y)", "event_time(brake)", "event_count(gift)"]
    result = epi.sweep(tank(), samples, [0, 10], outputs, dtype=dtype)
    assert result["ok"].all()
    np.testing.assert_allclose(result["event_time(brake)"], [2, 1.5, np.nan], error)
    np.testing.assert_allclose(result["final(X)"], [8, 10.25, 10], error)
    np.testing.assert_allclose(result["total(Y)"], [8.5, 0, 2.5], error)
    assert result["event_count(gift)"].values.tolist() == [1, 0, 1]
    assert result["r"].values.tolist() == [[2, 0.5], [4, 0.5], [1, 1]]
    assert result["r (varied)"].values.tolist() == [2, 4, 1]
    assert "units" not in result["r"].attrs


def test_float32_keeps_a_stretch_between_events_that_it_could_not_hold():
    start = {"at": "T", "set": {"r": "1 / slow"}}
    model = tank(gift=start, brake={"at": "T + slow", "set": {"r": 0}}).replace(r=0, T=3000)
    result = epi.sweep(model, {"slow": [1, 0.001]}, [0, 3650], "final(X)", dtype="float32")
    assert result["final(X)"].values == pytest.approx([1, 1], 1e-6)
    with jax.enable_x64(False), pytest.raises(epi.SolveError, match="float32 is too coarse"):
        epi.simulate(jax.tree.map(np.float32, model.replace(slow=0.001)), [0, 3650])


def test_a_store_is_not_taken_for_a_sweep_with_other_events(tmp_path):
    arguments = {"level": [4, 6]}, [0, 10], "final(X)"
    epi.sweep(tank(), *arguments, out=tmp_path / "a.nc")
    with pytest.raises(epi.DataError, match="differs in its model"):
        epi.sweep(tank(gift={"at": "T", "set": {"Y": 2}}), *arguments, out=tmp_path / "a.nc")


def test_the_default_study_varies_what_only_events_read_and_follows_them():
    study = plan(on_and_off())
    assert not study.held
    assert {"event_time(lockdown)", "event_count(reopening)"} <= {*study.outputs}
    assert plan(tank()).design.labels == ("r", "level", "slow", "T")


def test_the_default_study_sums_each_size_apart_and_names_no_stage():
    study = plan(ages_by_regions())
    assert "peak(sum(I))" in study.outputs
    assert study.held == {"C": "a matrix", "T": "a matrix"}
    assert "N[old,south]" in study.design.labels


def test_an_outbreak_over_several_lists_is_summed_up_and_its_stages_too():
    outputs = ["E", "total(sum(I))", "final(sum(R))"]
    result = epi.sweep(ages_by_regions(), {"E": [0, 5], "gamma": [0.25, 0.2]}, [0, 90], outputs)
    assert result["E"].sel(time=0, age="old", region="south").values.tolist() == [0, 5]
    assert "E(0)" in result.coords
    recovered = result["gamma"] * result["total(sum(I))"]
    np.testing.assert_allclose(result["final(sum(R))"], recovered, 1e-7)


@pytest.fixture(scope="module")
def result():
    return epi.sweep(decay(), {"c": FACTORS}, TIMES, OUTPUTS)


def test_each_list_is_a_dimension(result):
    exact = np.exp(-np.multiply.outer(np.outer(FACTORS, TIMES), RATES))
    assert result["X"].dims == ("sample", "time", "age", "region")
    assert result["W"].dims == ("sample", "time")
    for found, expected in (
        (result["X"], exact),
        (result["X"].sel(region="west"), exact[..., 2]),
        (result["final(X)"].sel(age="young"), exact[:, -1, 0]),
        (result["X[old]"].sel(region="south"), exact[..., 1, 1]),
        (result["sum(X, age)"], exact.sum(axis=2)),
    ):
        np.testing.assert_allclose(found, expected, 1e-6)


@pytest.mark.parametrize("name", ["a.csv", "a.nc", "a.zarr"])
def test_a_store_gives_the_lists_back(result, name, tmp_path):
    if name.endswith("zarr"):
        pytest.importorskip("zarr")
    epi.sweep(decay(), {"c": FACTORS}, TIMES, OUTPUTS, out=tmp_path / name)
    xr.testing.assert_identical(epi.open_sweep(tmp_path / name), result)
    if name.endswith("nc"):
        with xr.open_dataset(tmp_path / name) as plain:
            np.testing.assert_array_equal(plain["X"].sel(age="old"), result["X"][:, :, 1])


def test_statistics_keep_the_lists(result):
    median = epi.bands(result, "X").sel(quantile=0.5, age="old", region="north")
    np.testing.assert_allclose(median, np.exp(-1.25 * 0.4 * TIMES), 1e-6)
    np.testing.assert_allclose(epi.prcc(result, "final(X)")["prcc"].sel(age="old"), [[-1]] * 3)
    rows = {row["output"]: row for row in summarise(result)["outputs"]}
    assert rows["final(X)[old,west]"]["quantiles"]["0.5"] == pytest.approx(np.exp(-2.25), 1e-6)


def test_plots_draw_each_stratum_or_ask_for_one(result):
    from matplotlib.figure import Figure

    ax = epi.plot.bands(result.sel(region="west"), "X", ax=Figure().add_subplot())
    assert [line.get_label() for line in ax.lines] == ["young", "old"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.exp(-0.75 * TIMES), 1e-6)
    with pytest.raises(epi.DataError, match=r'sel\(age="young", region="north"\)'):
        epi.plot.prcc(result, "X")
