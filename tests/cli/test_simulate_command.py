import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import episim_jax as epi
from tests.builders import REFERENCE


def test_models_lists_every_built_in(episim):
    listed = episim("models", "--json").json["models"]
    assert list(listed) == ["sir", "seir", "flu-1978", *REFERENCE]
    assert listed["booster"]["scenarios"] == ["baseline", "endemic"]
    assert "two-dose" in episim("models").out


def test_simulate_prints_and_writes_the_same_run(episim):
    flags = ("--set", "beta_s=0.7", "--set", "pi=1/50", "--days", 300, "--every", 100)
    done = episim("simulate", "two-dose", *flags, "--out", "run.csv", "--json")
    expected = REFERENCE["two-dose"]["scenarios"]["endemic"]["day"]["300"]
    assert done.json["time"] == [0, 100, 200, 300]
    assert {name: x[-1] for name, x in done.json["series"].items()} == pytest.approx(expected)
    assert dict(pd.read_csv("run.csv", index_col="time").loc[300]) == pytest.approx(expected)
    assert "0.116625" in episim("simulate", "two-dose", "--scenario", "endemic", *flags[4:]).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["boster"], 'Did you mean "booster"'),
        (["missing.toml"], "missing.toml: there is no such file"),
        (["sir", "--set", "bta=1"], 'Did you mean "beta"'),
        (["sir", "--set", "beta=nan"], 'parameter "beta" is nan'),
        (["sir", "--set", "beta"], "NAME=VALUE"),
        (["sir", "--set", "I=-1"], '"I" is -1'),
        (["sir", "--scenario", "distance"], 'Did you mean "distancing"'),
        (["sir", "--days", "0"], "days must be a positive number"),
        (["sir", "--days", "1e12"], "past the limit"),
        (["sir", "--dys", "3"], "--days"),
        (["sir", "--set", "order=1.5"], "(0, 1]"),
    ],
)
def test_bad_input_exits_2_with_a_message_that_names_it(episim, arguments, message):
    done = episim("simulate", *arguments)
    assert (done.code, done.out) == (2, "")
    assert message in done.err


def test_a_numerical_failure_exits_1(episim):
    done = episim("simulate", "sir", "--set", "gamma=-0.1", "--days", 300, "--every", 100)
    assert done.code == 1
    assert "R falls below 0 at day 0" in done.err and "signs" in done.err


def test_ctrl_c_exits_cleanly_and_leaves_an_earlier_file_whole(episim, monkeypatch, tmp_path):
    def interrupted(table, path, **options):
        path.write_text("half")
        raise KeyboardInterrupt

    (tmp_path / "run.csv").write_text("earlier")
    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    done = episim("simulate", "sir", "--days", 300, "--every", 100, "--out", "run.csv")
    assert done.code == 130 and "Traceback" not in done.err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys; from episim_jax.cli.app import run; run(['--help']); run(['--version']);"
        "print({'diffrax', 'pandas', 'scipy', 'sympy', 'matplotlib', 'xarray'} & set(sys.modules))"
    )
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert lines[-2:] == [f"episim-jax {epi.__version__}", "set()"]


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("loaded", ["jaxlib", "episim_jax.solvers.ode.loop"])
def test_ctrl_c_leaves_no_traceback_and_keeps_the_old_file(tmp_path, request, loaded):
    # A job in the background ignores the signal, and so would its children.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    (tmp_path / "run.csv").write_text("old")
    command = [sys.executable, "-X", "importtime", "-m", "episim_jax", "simulate", "booster"]
    with subprocess.Popen(
        [*command, "--solver", "rk4", "--step", "4e-6", "--out", "run.csv"],
        cwd=tmp_path,
        env=os.environ | {"EPISIM_CACHE": "off"},
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stderr if line.split()[-1] == loaded)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode in (130, -signal.SIGINT)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("run.csv", "old")]
