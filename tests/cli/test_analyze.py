import re
import subprocess
import sys

import numpy as np
import pytest

import episim_jax as epi
from tests.analysis import kinds
from tests.builders import REFERENCE, sir


def test_json_meets_the_reference(episim):
    found = episim("analyze", "booster", "--scenario", "endemic", "--json").json
    expected = REFERENCE["booster"]["scenarios"]["endemic"]
    assert found["r0"] == pytest.approx(expected["r0"], rel=1e-9)
    baseline = episim("analyze", "booster", "--json").json["sensitivity"]
    indices = REFERENCE["booster"]["scenarios"]["baseline"]["r0_indices"]
    assert baseline == pytest.approx(indices, abs=1e-8)
    free, endemic = found["equilibria"]
    assert (free["kind"], free["stable"]) == ("disease-free", False)
    assert (endemic["kind"], endemic["stable"]) == ("endemic", True)
    assert endemic["state"] == pytest.approx(expected["endemic"], rel=1e-7)
    np.testing.assert_allclose(
        sorted(endemic["eigenvalues"]), sorted(expected["endemic_eigenvalues"]), atol=1e-9
    )


def test_every_part_prints_and_has_its_json(episim):
    epi.save(kinds.treatment(), "model.toml")
    flags = ["--threshold", "b", "--bifurcation", "b=0.1:1", "--lyapunov", "--closed-form"]
    flags += ["--of", "endemic(i)", "--details"]
    text = episim("analyze", "model.toml", *flags).out
    for part in ("R0 = 0.83333", "endemic 2", "0.736421", "b = 0.6 ", "backward", "R0 = 5*b/3"):
        assert part in text
    stretches = re.findall(r"\d: (\S+) +(\S+) +(\S+) +(yes|no)", text)
    assert set(stretches) == {
        ("disease-free", "0.1", "0.6", "yes"),
        ("disease-free", "0.6", "1", "no"),
        ("endemic", "0.244007", "0.6", "no"),
        ("endemic", "0.244007", "1", "yes"),
    }
    found = episim("analyze", "model.toml", *flags, "--json").json
    assert found["thresholds"]["b"]["value"] == pytest.approx(0.6)
    assert found["bifurcation"]["direction"] == "backward"
    assert found["lyapunov"]["holds"] is False
    assert found["closed_forms"]["r0"] == "5*b/3"
    assert found["next_generation"]["F"] == [[0.5]]


def test_a_run_gives_the_effective_number_and_indices_over_time(episim):
    text = episim("analyze", "sir", "--effective", "--of", "I", "--days", 60).out
    assert "below 1 from day 39" in text
    assert "day 60" in text


def test_strata_get_a_row_for_each_element_and_a_warning_comes_once(episim):
    epi.save(kinds.mixing([[10, 0], [0, 10]]), "model.toml")
    result = episim("analyze", "model.toml")
    assert "C[g0,g1]" in result.out
    assert result.err.count("tie for the largest") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "--infected"),
        (["--infected", "I", "--set", "gamma=0", "--threshold", "beta"], "V is singular"),
        (["--infected", "I", "--period", "0"], "period must be a positive number"),
        (["--threshold", "bta"], 'Did you mean "beta"'),
        (["--bifurcation", "beta=1"], "NAME=LOW:HIGH"),
        (["--of", "peek(I)"], 'Did you mean "peak"'),
    ],
)
def test_bad_input_exits_2_with_the_reason(episim, flags, message):
    epi.save(sir(infected=None), "model.toml")
    result = episim("analyze", "model.toml", *flags)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


def test_seasons_are_found_and_give_the_verdict(episim):
    epi.save(kinds.seasonal("1 - 0.4 * cos(2 * pi * t / 365)"), "model.toml")
    found = episim("analyze", "model.toml", "--threshold", "beta", "--json").json
    assert (found["r0"], found["periodic_r0"]) == pytest.approx((0.78, 1.3))
    assert found["thresholds"]["beta"]["value"] == pytest.approx(0.1)
    assert not any("period=" in warning for warning in found["warnings"])
    text = episim("analyze", "model.toml", "--period", 730).out
    assert "Periodic R0 = 1.3, for rates that repeat after 730 days: a few cases can spread" in text
    assert "die out" not in text
    assert [point["stable"] for point in found["equilibria"]] == [False]


def test_immunity_at_the_start_shows_beside_r0(episim):
    epi.save(sir().replace(S=499, R=500), "model.toml")
    found = episim("analyze", "model.toml", "--json").json
    assert (found["r0"], found["initial_r"]) == pytest.approx((3, 1.497))
    assert (found["periodic_r0"], found["warnings"]) == (None, [])
    assert "effective reproduction number is 1.497" in episim("analyze", "model.toml").out


def test_a_model_without_r0_still_gets_its_equilibria(episim):
    growth = {"to": "W", "rate": "0.5 * W * (1 - W / 1000)"}
    epi.save(kinds.waterborne(["I", "W"], growth=growth), "model.toml")
    found = episim("analyze", "model.toml", "--json").json
    assert found["r0"] is None
    # Once nobody is infected, W ends where 0.5 (1 - W / 1000) = 0.2.
    assert any(point["state"]["W"] == pytest.approx(600) for point in found["equilibria"])
    assert (
        "There is no R0: V is singular or unstable: W multiplies"
        in episim("analyze", "model.toml").out
    )


def test_a_growing_population_is_said_to_grow(episim):
    epi.save(kinds.growing(), "model.toml")
    text = episim("analyze", "model.toml").out
    assert "R0 = 2.941176471" in text
    assert "grows by 0.1% a day" in text


def test_the_plain_command_loads_neither_sympy_nor_diffrax():
    script = (
        "import sys; from episim_jax.cli.app import run; "
        "sys.exit(run(['analyze', 'sir']) or len({'sympy', 'diffrax'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
