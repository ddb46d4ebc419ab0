import re
from pathlib import Path

import pytest

import episim_jax as epi
from tests.builders import REFERENCE
from tests.families import example
from tests.reports.models import vaccination


def test_with_no_argument_it_shows_progress_and_ends_with_findings_and_the_path(episim):
    done = episim("report", "--samples", 0)
    assert done.code == 0
    assert "[1/13] Flow diagram" in done.err
    assert f"R₀ is {REFERENCE['booster']['scenarios']['endemic']['r0']:.2f}, so" in done.out
    assert done.out.splitlines()[-1] == f"The report is in {Path('booster-report.html').resolve()}"
    assert "<math" in Path("booster-report.html").read_text("utf-8")
    # None of the five strongest levers can end this epidemic, so weaker ones are named.
    remedies = " ".join(done.out.partition("ends the epidemic")[2].split())
    moves = re.findall(r"(\w+) from \S+ to \w+ ([\d.]*\d)", remedies)
    assert [name for name, _ in moves] == ["u1", "u2", "pi1"]
    for name, value in moves:
        model = epi.load("booster", scenario="endemic").replace({name: float(value)})
        assert float(epi.r0(model)) == pytest.approx(1, abs=0.005)


def test_a_scenario_and_new_values_reach_the_json_and_the_page(episim):
    epi.save(vaccination(), "own.toml")
    flags = "--scenario", "masks", "--set", "v=1/2", "--samples", 0, "--out", "a.html", "--json"
    found = episim("report", "own.toml", *flags).json
    assert list(found) == ["path", "findings", "r0", "omitted", "warnings", "files", "periodic_r0"]
    assert found["r0"] == pytest.approx(0.5)
    assert list(found["omitted"]) == ["sweep", "fit"]
    assert "Scenario masks, with v = 1/2" in Path(found["path"]).read_text("utf-8")


def test_a_seasonal_report_has_the_periodic_r0_and_no_equilibria_of_time_0(episim):
    epi.save(example("seasons").model.replace(beta=0.13, swing=0.4, gamma=0.1), "own.toml")
    found = episim("report", "own.toml", "--samples", 0, "--period", 730, "--json").json
    assert (found["r0"], found["periodic_r0"]) == pytest.approx((0.78, 1.3))
    assert "over the period of 730 days" in found["findings"][0]
    assert {"equilibria", "bifurcation"} <= found["omitted"].keys()


def test_the_fit_of_a_model_file_is_reported(episim):
    found = episim("report", "flu-1978", "--samples", 0, "--json").json
    assert "runs out of people to infect" in found["findings"][1]
    assert "R₀ is 3.76. The estimates are beta = 1.669 ± 0.026" in found["findings"][-1]
    assert "fit" not in found["omitted"]


def test_without_infected_the_sections_that_need_it_say_so_and_the_rest_appears(episim):
    Path("decay.toml").write_text('format = 1\n[compartments]\nx = 5\n[equations]\nx = "1 - x"\n')
    found = episim("report", "decay.toml", "--json").json
    assert found["r0"] is None
    assert '"infected"' in found["omitted"]["r0"]
    assert not found["omitted"].keys() & {"diagram", "equations", "trajectories", "equilibria"}


def test_bad_input_exits_2_and_writes_nothing(episim):
    done = episim("report", "sir", "--out", "report.docx")
    assert (done.code, done.out, list(Path().iterdir())) == (2, "", [])
    assert "must end in .html" in done.err
