import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import episim_jax as epi
from episim_jax.compiling import cache
from episim_jax.compiling.compiled import compiled
from episim_jax.compiling.xla import compile_loops_whole
from tests.builders import sir


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EPISIM_CACHE", str(tmp_path / "cache"))
    theirs = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", theirs)


def run_afresh(model, factor=2):
    """What a new process would do: the result, and how often the function was traced."""
    traces = []

    @compiled
    def scaled(model, *, factor):
        traces.append(factor)
        return factor * model.derivative(0.0, model.initial_state)[2]

    return float(scaled(model, factor=factor)), len(traces)


def test_a_stored_program_serves_new_values_but_no_other_structure(folder):
    assert run_afresh(sir()) == (0.2, 1)
    assert run_afresh(sir().replace(gamma=0.5)) == (1.0, 0)
    assert run_afresh(sir(), factor=4) == (0.4, 1)
    squared = {"recovery": {"from": "I", "to": "R", "per_capita": "gamma^2"}}
    assert run_afresh(sir(flows=squared)) == (pytest.approx(0.02), 1)


def test_the_result_of_a_stored_program_has_the_type_of_any_other_array(folder):
    def doubled(x):
        return 2 * x

    fresh, stored = (compiled(doubled)(np.ones(3)) for _ in range(2))
    assert len(list(folder.iterdir())) == 1
    assert jax.typeof(stored) == jax.typeof(fresh)
    assert jax.lax.fori_loop(0, 2, lambda k, x: np.ones(3), stored).sum() == 3


def test_a_users_own_function_is_never_stored(folder):
    model = sir(flows={"recovery": {"from": "I", "to": "R", "rate": lambda I: 3 * I}})
    assert run_afresh(model) == run_afresh(model) == (6, 1)


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"x" * 9])
def test_a_damaged_program_costs_only_a_compile(folder, damage):
    run_afresh(sir())
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert run_afresh(sir()) == (0.2, 1)
    assert run_afresh(sir()) == (0.2, 0)


@pytest.mark.parametrize("trouble", ["off", "a file", "shared", "full"])
def test_a_cache_that_cannot_be_used_is_harmless(folder, monkeypatch, trouble):
    if trouble == "off":
        monkeypatch.setenv("EPISIM_CACHE", "off")
    elif trouble == "a file":
        folder.write_text("in the way")
    elif trouble == "shared":
        folder.mkdir()
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(cache, "_MOST_BYTES", 100)
    assert run_afresh(sir()) == run_afresh(sir()) == (0.2, 1)


def test_another_process_runs_stored_programs_without_tracing(folder):
    script = """
import sys, jax.numpy as jnp, numpy as np, episim_jax as epi
from episim_jax.compiling.compiled import compiled
inverse = compiled(lambda a: jnp.linalg.inv(a))(np.diag([2.0, 4, 5]))
run = epi.simulate(epi.load("sir"), [0, 9], solver="dopri5")
print(float(np.trace(inverse)), run.ys[1, 0], "diffrax" in sys.modules)
"""
    env = {key: value for key, value in os.environ.items() if "JAX_COMPILATION" not in key}
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script],
            env=env,
            cwd=Path(__file__).parents[2],
            text=True,
        ).split()
        for _ in range(2)
    )
    assert first[:2] == second[:2] and float(second[0]) == pytest.approx(0.95)
    assert (first[2], second[2]) == ("True", "False")


def test_new_values_times_seeds_and_sample_counts_compile_nothing(caplog):
    def work(model, count):
        epi.simulate(model, np.linspace(0, count, 4), rtol=1e-6 / count)
        epi.r0(model)
        betas = np.random.default_rng(count).uniform(0.1, 1, count)
        epi.sweep(model, {"beta": betas}, np.linspace(0, count, 4), outputs=["peak(I)", "r0"])

    work(sir(), 10)
    with jax.log_compiles():
        work(sir().replace(gamma=0.2, I=5), 3000)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    "theirs", ["--xla_dump_to=x", "--xla_backend_extra_options=a=1 --xla_dump_to=x"]
)
def test_the_users_own_compiler_flags_stay(monkeypatch, theirs):
    monkeypatch.setenv("XLA_FLAGS", theirs)
    compile_loops_whole()
    flags = os.environ["XLA_FLAGS"]
    assert flags.count("--xla_backend_extra_options") == 1 and "small_while_loop" in flags
    assert "--xla_dump_to=x" in flags and ("a=1" in flags) == ("a=1" in theirs)


def stored_by(script, folder, **options):
    """The names of the cache's programs, once a new process has run this script and compiled."""
    script += """
from episim_jax.compiling.compiled import compiled
assert compiled(lambda x: 2 * x)(1.0) == 2
"""
    env = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS" and "JAX_COMPILATION" not in k}
    env["PYTHONPATH"] = str(Path(__file__).parents[2])
    subprocess.run([sys.executable, "-c", script], env=env, check=True, **options)
    return {file.name for file in folder.iterdir()}


def test_a_program_compiled_without_our_flags_is_kept_from_processes_that_have_them(folder):
    late = stored_by("import jax; jax.numpy.ones(2) + 1", folder)
    assert len(late) == 1 and len(stored_by("", folder) - late) == 1


def test_nothing_is_stored_once_the_source_has_changed_under_the_process(folder, tmp_path):
    shutil.copytree(Path(epi.__file__).parent, tmp_path / "episim_jax")
    upgrade = "import episim_jax; open('episim_jax/model/flows.py', 'a').write('# new')"
    assert stored_by(upgrade, folder, cwd=tmp_path) == set()
    assert len(stored_by("", folder, cwd=tmp_path)) == 1
