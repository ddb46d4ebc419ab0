"""Files over several lists of strata, and what a model file shows of events, lists and stages."""

from pathlib import Path

import numpy as np
import pytest

import episim_jax as epi
from episim_jax.formats.models.mermaid import to_mermaid
from episim_jax.formats.models.model_file import from_toml, to_toml

POLICY = Path(__file__).parents[1] / "version1/policy.toml"
STRATA = 'age = ["young", "old"]\nregion = ["north", "south"]\nyear = [2020, 2021]'
TWINS = 'home = ["a", "b"]\nwork = ["a", "b"]'
LONG = "age,region,n\nold,south,4\nyoung,north,1\nold,north,3\nyoung,south,2\n"
PAIRS = "from,to,n\nold,old,4\nyoung,young,1\nold,young,3\nyoung,old,2\n"
SQUARE = [[1, 2], [3, 4]]


@pytest.fixture
def load(tmp_path):
    """Loads a model in which x has these keys beside the name of a file."""

    def with_file(content, keys="", strata=STRATA, section="parameters", more=""):
        (tmp_path / "x.csv").write_text(content, encoding="utf-8")
        (tmp_path / "m.toml").write_text(
            f"compartments.S = 1\nflows.out = {{ from = 'S', rate = 0 }}\n{more}\n"
            f"{section}.x = {{ file = 'x.csv'{keys and ', '}{keys} }}\n[strata]\n{strata}"
        )
        return epi.load(tmp_path / "m.toml")

    return with_file


@pytest.mark.parametrize(
    ("content", "keys", "over"),
    [
        (LONG, "", "age region"),
        (LONG.partition("\n")[2], "", "age region"),
        (
            "n,Place,band\n4,South,old\n1,north,young\n3,north,old\n2,south,young\n",
            "",
            "age region",
        ),
        ("age,south,north\nold,4,3\nyoung,2,1\n", "", "age region"),
        (",old,young\nnorth,3,1\nsouth,4,2\n", "", "age region"),
        ("age,south,north\nold,4,2\nyoung,3,1\n", "over = ['region', 'age']", "region age"),
        ("1,2\n3,4\n", "over = ['region', 'age']", "region age"),
        ("age,2021,2020\nold,4,3\nyoung,2,1\n", "", "age year"),
        ("when,young,old\n2021,2,4\n2020,1,3\n", "", "age year"),
        (PAIRS, "", "age age"),
        (",old,young\nyoung,2,1\nold,4,3\n", "", "age age"),
        (",old,young\nyoung,3,1\nold,4,2\n", "transpose = true", "age age"),
        ("south,north\n4,3\n2,1\n", "over = ['region', 'region']", "region region"),
        (
            "kind,age,north,south\na,young,1,2\nb,young,9,9\na,old,3,4\n",
            "where = { kind = 'a' }",
            "age region",
        ),
    ],
)
def test_long_and_wide_files_are_matched_by_label(load, content, keys, over):
    model = load(content, keys)
    assert model.parameters["x"].tolist() == SQUARE
    assert [axis.name for axis in model.structure.axes_of("x")] == over.split()


def test_one_column_of_many_and_three_lists(load):
    model = load("note,region,a,b\nfar,south,2,7\nnear,north,1,8\n", "column = 'b'")
    assert (model.parameters["x"].tolist(), model.structure.over_of["x"]) == ([8, 7], ("region",))
    rows = "2021,old,8,6\n2020,old,7,5\n2020,young,3,1\n2021,young,4,2\n"
    model = load("year,age,south,north\n" + rows, section="compartments")
    assert model.initial["x"].tolist() == np.arange(1, 9).reshape(2, 2, 2).tolist()


def test_a_matrix_along_the_only_list_may_be_long(load):
    assert load(PAIRS, strata='age = ["young", "old"]').parameters["x"].tolist() == SQUARE


def test_lists_with_the_same_labels_are_told_apart_by_heading_or_by_over(load):
    rows = "a,a,1\nb,a,2\na,b,3\nb,b,4\n"
    assert load("work,home,n\n" + rows, strata=TWINS).parameters["x"].tolist() == SQUARE
    assert load(rows, "over = ['work', 'home']", TWINS).parameters["x"].T.tolist() == SQUARE
    with pytest.raises(epi.ModelError, match=r"home or work in column.*Say which with over"):
        load(rows, strata=TWINS)


def test_a_scenario_fills_the_lists_of_its_compartment(load):
    more = "compartments.x = { value = 0, over = ['region', 'age'] }"
    model = load(LONG, section="scenarios.high", more=more).scenario("high")
    assert model.initial["x"].T.tolist() == SQUARE
    with pytest.raises(epi.ModelError, match=r"but the value is over age, region.* year"):
        load(LONG, section="compartments")


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (LONG.replace("young,south,2\n", ""), "", 'no value for age "young", region "south"'),
        ("age,north\nyoung,1\nold,2\n", "", 'no value for age "young", region "south"'),
        (LONG + "old,north,5\n", "", 'line 6: repeats .* "old", region "north" of line 4'),
        (LONG.replace("old,north", "old,nrth"), "", 'line 4, column "region".*mean "north"'),
        ("age,north,suoth\nyoung,1,2\nold,3,4\n", "", 'header, "suoth" is no label of region'),
        ("band,n\nchild,1\nadult,2\n", "", "child, adult, which no list"),
        ("age,a,b\nyoung,1,2\nold,3,4\n", "", 'column = "b"'),
        (LONG.replace("3", ""), "", "line 4.*the cell is empty"),
        ("1,2\n3,4\n", "", "has no labels"),
        (LONG, "over = ['age']", "but the value is over age"),
        (LONG, "over = ['ages']", 'Did you mean "age"'),
        (LONG, "transpose = true", 'remove "transpose"'),
    ],
)
def test_labels_that_do_not_fit_are_named(load, content, keys, message):
    with pytest.raises(epi.ModelError, match=f"m.toml, line 4: .*{message}"):
        load(content, keys)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("sum(I) > 150", "sum(J) > 150"),
        ("once = true", "once = 1"),
        ("every = 14", "every = -14"),
        ("until = 40", "untill = 40"),
        ('"R[age=old]"', '"R[age=odl]"'),
        ("p * S[old]", "pp * S[old]"),
        ('over = ["age"]', 'over = ["ages"]'),
        ('over = ["region"]', 'over = ["region", "region"]'),
        ("stages = 2", "stages = 0"),
    ],
)
def test_an_error_points_at_the_line_that_has_it(right, wrong):
    text = POLICY.read_text(encoding="utf-8")
    line = text[: text.index(right)].count("\n") + 1
    with pytest.raises(epi.ModelError, match=f"policy.toml, line {line}: "):
        from_toml(text.replace(right, wrong), POLICY)


def test_a_saved_file_nests_its_arrays_and_gives_each_event_a_table(load):
    text = to_toml(load("1\n", more="parameters.y = [[[1, 2], [3, 4]], [[5, 6], [7, 8]]]"))
    assert "y = { value = [\n  [\n    [1, 2],\n    [3, 4],\n  ],\n  [\n    [5, 6]," in text
    lockdown = '[events.lockdown]\nwhen = "sum(I) > 150"\nonce = true\nset = { q = "q / 2" }\n'
    assert lockdown in to_toml(epi.load(POLICY))


def test_a_diagram_shows_flows_stages_and_events_as_written():
    lines = {line.strip() for line in to_mermaid(epi.load(POLICY)).splitlines()}
    assert lines >= {
        'c1["E (2 stages)"]',
        'c1 -->|"0.5·E"| c2',
        'c0 -->|"S[young] → S[old]: 1 / 500·S[young]"| c0',
        'e1{{"lockdown once when sum(I) #62; 150: q = q / 2"}}',
        "e2 -.- c3",
        "class c1,c2,c4 infected",
    }
    assert sum("==>" in line for line in lines) == 1
