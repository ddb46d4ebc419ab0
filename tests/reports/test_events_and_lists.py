"""What people see of a model with events, stages or several lists of strata."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import episim_jax as epi
from episim_jax.reports.findings.long_run import burns_out
from episim_jax.reports.formulas import equation_lines
from tests.builders import sir
from tests.reports.models import ages_by_regions, on_and_off, words

# From SciPy's solve_ivp with events.
LOCKDOWNS, REOPENINGS = [24.30334, 64.85084], [51.32419, 88.09390]


def axes():
    return Figure().add_subplot()


def equations(model):
    lines = equation_lines(model.structure)
    return {left.text: "".join(part.text for part in right) for left, right in lines}


def test_a_plot_marks_each_firing():
    ax = epi.plot.trajectories(epi.simulate(on_and_off(), np.linspace(0, 150, 1201)), ax=axes())
    marks = {x.get_label(): [line[0, 0] for line in x.get_segments()] for x in ax.collections}
    assert marks == {"lockdown": pytest.approx(LOCKDOWNS), "reopening": pytest.approx(REOPENINGS)}


def test_the_findings_claim_nothing_that_events_undo():
    spread, long_run, course, _, remedies = words(on_and_off(), 150)
    assert spread.startswith("R₀ is 3 before any event")
    assert long_run.startswith("The long run depends on the events.")
    assert "up to 100 people" in course
    assert "lockdown on day 24.3 and day 64.9; reopening on day 51.3 and day 88.1" in course
    assert "brings R₀ before any event below 1" in remedies


def test_an_outbreak_burns_out_despite_ageing_but_not_if_an_event_brings_people():
    assert burns_out(ages_by_regions().structure)
    assert not burns_out(sir(events={"term": {"at": 9, "set": {"S": "S + 50"}}}).structure)


def test_a_plot_sums_stages_and_each_compartment_over_its_own_strata():
    run = epi.simulate(ages_by_regions(), range(61))
    frame = run.to_pandas()
    curves = {x.get_label(): x.get_ydata() for x in epi.plot.trajectories(run, ax=axes()).lines}
    assert list(curves) == ["S", "E", "I", "R", "W"]
    np.testing.assert_allclose(sum(curves[name] for name in "SEIR"), 6000)
    np.testing.assert_allclose(curves["W"], frame["W[north]"] + frame["W[south]"])
    (both,) = epi.plot.scenarios({"run": run}, "I + W", ax=axes()).lines
    np.testing.assert_allclose(both.get_ydata(), curves["I"] + curves["W"])
    lines = epi.plot.trajectories(run, ["W", "E"], ax=axes()).lines
    assert [line.get_label() for line in lines[1:4]] == [
        "W[south]",
        "E[young,north]",
        "E[young,south]",
    ]
    np.testing.assert_allclose(lines[3].get_ydata(), frame["E[young,south]"])


def test_equations_show_stages_and_which_strata_a_flow_touches():
    found = equations(ages_by_regions())
    assert found["dS/dt"] == "1[old]aS[young] − βS(T·(C·(I/N))) − 1[young]aS"
    assert found["dE2/dt"] == "3σE1 − 3σE2"
    pooled = epi.Model(
        strata={"age": ["young", "old"]},
        compartments={"I": 1, "D": {"value": 0, "over": []}},
        parameters={"m": [0.1, 0.2]},
        flows={"death": {"from": "I", "to": "D", "per_capita": "m"}},
    )
    assert equations(pooled) == {"dI/dt": "−mI", "dD/dt": "sum(mI,age)"}


def test_the_diagram_has_the_written_boxes_and_notes_the_rest():
    texts = [x.get_text() for x in epi.plot.flow_diagram(ages_by_regions(), ax=axes()).texts]
    assert {"S", "E", "I", "R", "W", "W stands for 2 strata of region."} <= {*texts}
    assert any(text.startswith("S[young] → S[old]") for text in texts)
    assert any(text.startswith("E is 3 stages") for text in texts)
    texts = [x.get_text() for x in epi.plot.flow_diagram(on_and_off(), ax=axes()).texts]
    assert "Event lockdown, when I > upper: beta = 0.05" in texts


def test_show_gives_what_was_written(episim):
    epi.save(ages_by_regions(), "lists.toml")
    text, content = episim("show", "lists.toml").out, episim("show", "lists.toml", "--json").json
    assert "Strata by region: north, south" in text
    assert "E_1" not in text
    flows = {flow["name"]: flow for flow in content["flows"]}
    assert (flows["ageing"]["to"], flows["onset"]["stages"]) == ("S[old]", 3)
    assert [name for name, flow in flows.items() if flow["infection"]] == ["infection"]
    assert content["over"]["W"] == ["region"]
    pulses = sir(events={"pulse": {"at": 5, "every": 7, "set": {"S": "S / 2"}}})
    assert "at 5, every 7" in pulses._repr_html_()


def test_simulate_gives_the_times_of_events_and_the_sums_of_stages(episim):
    epi.save(on_and_off(), "events.toml")
    found = episim("simulate", "events.toml", "--days", 150, "--every", 0.125, "--json").json
    assert found["events"]["lockdown"] == pytest.approx(LOCKDOWNS)
    epi.save(ages_by_regions(), "lists.toml")
    series = episim("simulate", "lists.toml", "--days", 60, "--json").json["series"]
    stages = [series[f"E_{k}[old,north]"] for k in (1, 2, 3)]
    np.testing.assert_allclose(series["E[old,north]"], np.sum(stages, axis=0))
