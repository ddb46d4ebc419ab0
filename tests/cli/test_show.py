from pathlib import Path

import pytest

import episim_jax as epi
from tests.analysis import kinds
from tests.builders import sir


def test_tables_name_everything_and_mark_what_is_assumed(episim):
    text, model = episim("show", "fractional").out, epi.load("fractional")
    flows = (flow.name for flow in model.structure.flows)
    for name in (*model.compartments, *model.parameters, *flows, *model.scenarios[1:]):
        assert f"\n{name} " in text
    assert "exposed (assumed)" in text
    assert "Caputo order: alpha" in text


def test_tables_serve_equations_strata_and_values_over_time(episim):
    table = sir(parameters={"beta": {"times": [0, 9], "values": [0.4, 0.1]}})
    for model, part in (
        (kinds.treatment(), "new infections"),
        (kinds.mixing(), "999, 3000"),
        (table, "0.4 at 0, 0.1 at 9"),
    ):
        epi.save(model, "model.toml")
        assert part in episim("show", "model.toml").out


def test_json_has_the_values_after_the_flags(episim):
    found = episim("show", "seir", "--set", "N0=100", "--json").json
    assert found["compartments"]["S"] == 90
    assert found["parameters"]["N0"] == 100
    assert [flow["name"] for flow in found["flows"] if flow["infection"]] == ["infection"]


@pytest.mark.parametrize(("form", "file"), [("toml", "model.toml"), ("sbml", "model.xml")])
def test_a_printed_file_reads_back(episim, form, file):
    text = episim("show", "sir", "--scenario", "distancing", "--format", form).out
    Path(file).write_text(text, encoding="utf-8")
    assert epi.load(file).parameters["beta"] == 0.15


def test_latex_has_the_caputo_derivative_and_matrix_products(episim):
    assert r"D^{\alpha} R &= " in episim("show", "fractional", "--format", "latex").out
    epi.save(kinds.mixing(), "model.toml")
    assert r"C \cdot" in episim("show", "model.toml", "--format", "latex", "--json").json["text"]


def test_mermaid_draws_the_flows_of_equations_and_escapes_its_labels(episim):
    rate = "(2 if t < 3 else 1) * end"
    model = epi.Model(compartments={"end": 1, "B": 0}, equations={"end": f"-{rate}", "B": rate})
    epi.save(model, "model.toml")
    lines = episim("show", "model.toml", "--format", "mermaid").out.splitlines()
    assert lines == [
        "flowchart LR",
        '  c0["end"]',
        '  c1["B"]',
        '  c0 -->|"(2 if t #60; 3 else 1)·end"| c1',
    ]


def test_an_unknown_format_gets_a_hint(episim):
    result = episim("show", "sir", "--format", "latx")
    assert result.code == 2
    assert 'Did you mean "latex"' in result.err
