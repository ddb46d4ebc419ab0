import errno
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.storage import LocalStore

import episim_jax as epi
from episim_jax.sweeps.statistics import summary
from episim_jax.sweeps.stores import manifest, zarr_store
from tests.builders import sir
from tests.sweeps.outbreak import MODEL, OUTPUTS, RANGES, TIMES, exact_peak, run

FORMATS = pytest.mark.parametrize("name", ["sweep.csv", "sweep.nc", "sweep.zarr"])
FORMAT_1 = Path(__file__).parents[1] / "format-1"
DATED = sir(start="2020-03-01", scenarios={"=seeded": {"I": 20}})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@FORMATS
@pytest.mark.parametrize("kind", ["given", "grid", "saltelli"])
def test_a_store_opens_as_the_sweep_that_wrote_it(tmp_path, name, kind):
    samples = {"beta": [0.3, np.nan, 1 / 3], "gamma": [0.1, 0.1, 0.1]}
    if kind != "given":
        samples = epi.design(DATED, RANGES, 9, kind=kind, scenarios=DATED.scenarios)
    expected = run(samples, DATED)
    xr.testing.assert_identical(run(samples, DATED, out=tmp_path / name), expected)
    xr.testing.assert_identical(epi.open_sweep(tmp_path / name), expected)


@FORMATS
def test_any_output_name_survives_a_store(tmp_path, name):
    model = epi.Model(compartments={"ok": 1, "s": 2, "S": 3}, equations={"ok": 0, "s": 0, "S": 0})
    outputs = ["ok", "s", "S", "-S / s", "final(S) * 2"]
    epi.sweep(model, {"S": [4.0, 6.0]}, [0, 1], outputs, out=tmp_path / name)
    found = epi.open_sweep(tmp_path / name).isel(sample=1, time=1)
    names = ["ok (output)", *outputs[1:], "S(0)", "ok"]
    assert [found[key].item() for key in names] == [1, 2, 6, -3, 12, 6, True]


def test_other_programs_read_the_stores_and_their_records(tmp_path):
    made = epi.design(MODEL, RANGES, 4, seed=11)
    for name in ("sweep.csv", "sweep.nc", "sweep.zarr"):
        expected = run(made, out=tmp_path / name, rtol=1e-7)
    with xr.open_dataset(tmp_path / "sweep.nc") as netcdf:
        zarr = xr.open_zarr(tmp_path / "sweep.zarr", consolidated=False)
        for opened in (netcdf, zarr):
            assert np.array_equal(opened["I"].sel(time=40), expected["I"].sel(time=40))
        record = json.loads(netcdf.attrs["episim_sweep"])
    table = pd.read_csv(tmp_path / "sweep.csv")
    np.testing.assert_allclose(table["I"], expected["I"].values.ravel(), rtol=1e-12)
    assert record == zarr.attrs["episim_sweep"]
    assert record == json.loads((tmp_path / "sweep.csv.json").read_text())
    assert (record["format"], record["design"]["seed"], record["solver"]["rtol"]) == (1, 11, 1e-7)
    assert record["versions"]["episim-jax"] == epi.__version__
    (tmp_path / "model.toml").write_text(record["model"])
    assert epi.load(tmp_path / "model.toml").structure.flows == MODEL.structure.flows


@FORMATS
def test_stores_of_format_1_still_open(name):
    """These files are never written again: every release must open them as they are."""
    found = epi.open_sweep(FORMAT_1 / name)
    assert found["I"].dims == ("beta", "gamma", "time") and found["ok"].all()
    assert found["beta"].values.tolist() == [0.3, 0.4]
    np.testing.assert_allclose(found["peak(I)"], exact_peak(found.beta, found.gamma), 1e-6)


@FORMATS
def test_another_sweep_is_refused_and_the_store_is_untouched(tmp_path, name):
    path, made = tmp_path / name, epi.design(MODEL, RANGES, 4)
    run(made, out=path)
    before = contents(tmp_path)
    for what, changes in (
        ("model", {"model": MODEL.replace(I=2)}),
        ("model", {"model": sir(derived={"N": "S + I"})}),
        ("design", {"samples": epi.design(MODEL, RANGES, 4, seed=1)}),
        ("times", {"times": TIMES + 1}),
        ("outputs", {"outputs": ["I"]}),
        ("solver settings", {"rtol": 1e-3}),
    ):
        same = {"model": MODEL, "samples": made, "times": TIMES, "outputs": OUTPUTS}
        with pytest.raises(epi.DataError, match=f"differs in its {what}\\."):
            epi.sweep(**same | changes, out=path)
    assert contents(tmp_path) == before
    assert run(made, out=path)["ok"].all()


def test_a_model_is_told_apart_by_its_python_rates_and_not_by_its_descriptions():
    def digest(model):
        return manifest._digest(manifest._substance(model))

    def scaled(factor):
        return sir(derived={"N": lambda S, I, R: factor * (S + I + R)})

    assert digest(scaled(1.5)) == digest(scaled(1.5)) != digest(scaled(2.5))
    described = sir(about="new", parameters={"beta": {"value": 0.3, "about": "contact"}})
    assert digest(described) == digest(MODEL)


def test_a_store_with_no_digest_of_its_python_rates_resumes_if_its_numbers_come_back(tmp_path):
    def swept(factor):
        flows = {"loss": {"from": "x", "per_capita": lambda k: factor * k}}
        model = epi.Model(compartments={"x": 1}, parameters={"k": 1}, flows=flows)
        return epi.sweep(model, {"k": np.linspace(1, 2, 1500)}, [0, 1], "x", out=path)

    path = tmp_path / "a.zarr"
    expected, record = swept(1.0), json.loads((path / "zarr.json").read_text())
    identity = record["attributes"]["episim_sweep"]["identity"]
    identity["model"] = identity.pop("model but for its Python rates")
    (path / "zarr.json").write_text(json.dumps(record))
    (path / "status/c/1").unlink()
    with pytest.raises(epi.DataError, match="differs in its model"):
        swept(1.001)
    xr.testing.assert_identical(swept(1.0), expected)


@FORMATS
def test_what_is_no_sweep_is_neither_opened_nor_overwritten(tmp_path, name):
    precious = tmp_path / name / "thesis.txt" if name.endswith("zarr") else tmp_path / name
    precious.parent.mkdir(exist_ok=True)
    precious.write_text("years of work")
    with pytest.raises(epi.DataError, match="left as it is"):
        run(4, out=tmp_path / name)
    with pytest.raises(epi.DataError, match=name):
        epi.open_sweep(tmp_path / name)
    assert contents(tmp_path) == {precious: b"years of work"}


def test_paths_that_cannot_serve_are_refused(tmp_path):
    for path, message in (("sweep.xlsx", "must end in"), ("absent/sweep.csv", "no folder")):
        with pytest.raises(epi.DataError, match=message):
            run(4, out=tmp_path / path)
    with pytest.raises(epi.DataError, match="no such file"):
        epi.open_sweep(tmp_path / "sweep.zarr")
    with pytest.raises(epi.DataError, match=r"needs 105\.0 TB of disk"):
        run(10**12, out=tmp_path / "sweep.zarr")
    assert not list(tmp_path.iterdir())


def flip(file):
    file.write_bytes(b"\1" * 8 + file.read_bytes()[8:])


def cut(file):
    file.write_bytes(file.read_bytes()[:100])


@pytest.mark.parametrize(("harm", "word"), [(Path.unlink, "is lost"), (flip, "checksum")])
def test_harm_to_a_store_of_format_1_shows(tmp_path, caplog, harm, word):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    harm(tmp_path / "sweep.zarr/peak(I)/c/0")
    found = epi.open_sweep(tmp_path / "sweep.zarr")
    assert (found["failure"] == "not run").all() and found["I"].isnull().all()
    assert "peak(I)/c/0" in caplog.text and word in caplog.text


@pytest.mark.parametrize(
    ("harm", "chunk", "lazily"),
    [
        (Path.unlink, "peak(I)/c/1", False),
        (Path.unlink, "beta/c/1", True),
        (Path.unlink, "status/c/1", False),
        (flip, "I/c/1/0", False),
        (flip, "status/c/1", True),
        (cut, "final(S)/c/2", True),
    ],
)
def test_the_samples_of_a_harmed_chunk_are_not_run_and_the_same_call_mends_them(
    tmp_path, monkeypatch, harm, chunk, lazily
):
    if lazily:
        monkeypatch.setattr(zarr_store, "SMALL", 0)
    expected = run(2500, out=(path := tmp_path / "sweep.zarr")).compute()
    harm(path / chunk)
    before, found = contents(path), epi.open_sweep(path).compute()
    lost = np.arange(2500) // 1024 == int(chunk.split("/")[2])
    assert np.array_equal(found["failure"], np.where(lost, "not run", ""))
    assert np.array_equal(found["ok"], ~lost) and found["I"][lost].isnull().all()
    assert found["I"][~lost].equals(expected["I"][~lost]) and contents(path) == before
    xr.testing.assert_identical(run(2500, out=path).compute(), expected)


def test_a_harmed_chunk_of_one_scenario_leaves_the_others(tmp_path):
    made, path = epi.design(DATED, RANGES, 9, scenarios=DATED.scenarios), tmp_path / "a.zarr"
    expected = run(made, DATED, out=path)
    flip(path / "I/c/1/0/0")
    assert epi.open_sweep(path)["ok"].sum("sample").values.tolist() == [9, 0]
    xr.testing.assert_identical(run(made, DATED, out=path), expected)


def test_a_chunk_that_is_all_nan_is_not_taken_for_lost(tmp_path):
    epi.sweep(MODEL, {"beta": [0.3]}, [0, 30], "time_below(I, 5)", out=tmp_path / "a.zarr")
    found = epi.open_sweep(tmp_path / "a.zarr")
    assert found["ok"].all() and found["time_below(I, 5)"].isnull().all()
    (tmp_path / "a.zarr/time_below(I, 5)/c/0").unlink()
    assert not epi.open_sweep(tmp_path / "a.zarr")["ok"].any()


FILES_ARE_LIMITED = """
import resource
from episim_jax.cli.app import run
resource.setrlimit(resource.RLIMIT_FSIZE, (6000, resource.RLIM_INFINITY))
sweep = "sweep sir --samples 1000 --output r0 --out a."
lines = [sweep + kind for kind in ("nc", "csv", "zarr")]
lines += [f"simulate sir --{flag}" for flag in ("out b.csv", "plot b.png", "plot b.pdf")]
print([run(line.split()) for line in lines])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_fails_gives_its_message_and_leaves_no_part_of_a_file(tmp_path):
    command = [sys.executable, "-B", "-c", FILES_ARE_LIMITED]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, str([2] * 6)), done.stderr
    assert done.stderr.count("cannot be written: File too large") == 6
    assert "Traceback" not in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"a.zarr"}
    assert not epi.open_sweep(tmp_path / "a.zarr")["ok"].any()


def test_a_later_format_and_reordered_rows_are_refused(tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    csv, record = tmp_path / "sweep.csv", tmp_path / "sweep.csv.json"
    pd.read_csv(csv).sort_values("I").to_csv(csv, index=False)
    with pytest.raises(epi.DataError, match="has been changed"):
        epi.open_sweep(csv)
    record.write_text(record.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(epi.DataError, match="has format 2"):
        epi.open_sweep(csv)


def test_a_large_store_stays_on_disk_and_gives_the_same_statistics(tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_store, "SMALL", 0)
    monkeypatch.setattr(summary, "_MOST_RANKED", 500)
    for kind in ("lhs", "grid"):
        made = epi.design(MODEL, RANGES, 2500, kind=kind)
        lazy, held = run(made, out=tmp_path / f"{kind}.zarr"), run(made)
        assert lazy["I"].chunks is not None
        assert summary.summarise(lazy) == summary.summarise(held)
        xr.testing.assert_identical(lazy.compute(), held)


def test_every_digit_survives_a_csv(tmp_path):
    xr.testing.assert_identical(
        run(2000, out=tmp_path / "a.csv"), epi.open_sweep(tmp_path / "a.csv")
    )


KILLED_WHILE_WRITING = """
import os, signal, sys
from zarr.storage import LocalStore
from tests.sweeps.outbreak import run

write = LocalStore.set

async def dying(store, key, value):
    if key == "peak(I)/c/2":
        os.kill(os.getpid(), signal.SIGKILL)
    await write(store, key, value)

LocalStore.set = dying
run(4000, out=sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_sweep_resumes_and_ends_with_the_numbers_of_an_unbroken_one(tmp_path, caplog):
    path, root = tmp_path / "sweep.zarr", Path(__file__).parents[3]
    command = [sys.executable, "-c", KILLED_WHILE_WRITING, path]
    assert subprocess.run(command, cwd=root, timeout=300).returncode == -9
    partial = epi.open_sweep(path)
    assert partial["ok"].sum() == 2048 and partial["failure"][-1] == "not run"
    assert partial["I"][2048:].isnull().all()
    seen = []
    resumed = run(4000, out=path, progress=lambda done, _: seen.append(done))
    assert "resuming after 2,048 of 4,000" in caplog.text
    assert min(seen) > 2048 and max(seen) == 4000
    xr.testing.assert_identical(resumed, run(4000))


@pytest.mark.parametrize("full_at", ["peak(I)/zarr.json", "beta/c/1", "I/c/1/0", "status/c/1"])
def test_a_full_disk_leaves_finished_chunks_whole(tmp_path, monkeypatch, full_at):
    path, write, expected = tmp_path / "sweep.zarr", LocalStore.set, run(2500)

    async def filling(store, key, value):
        if key == full_at:
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(store, key, value)

    with monkeypatch.context() as patch:
        patch.setattr(LocalStore, "set", filling)
        with pytest.raises(epi.DataError, match="No space left"):
            run(2500, out=path)
    if full_at.endswith("json"):
        assert not list(tmp_path.iterdir())
    else:
        kept = epi.open_sweep(path)
        assert kept["ok"].sum() == 1024 and kept["I"][:1024].equals(expected["I"][:1024])
    xr.testing.assert_identical(run(2500, out=path), expected)
