"""A stratum's name may hold anything, and stays text wherever it is written."""

import csv

import pytest

import episim_jax as epi
from episim_jax.support.csv_out import write_csv
from tests.builders import sir


@pytest.mark.parametrize("gap", ["\n", "\r", "\u2028"])
def test_a_line_break_in_a_label_does_not_end_a_latex_comment(gap):
    model = sir(strata={"age": [f"a{gap}\\input{{x}}", "b"]}, parameters={"beta": [0.3, 0.2]})
    lines = epi.closed_forms(model).latex().splitlines()
    assert [line[0] for line in lines if "\\input" in line] == ["%"]


def test_no_cell_of_a_csv_file_starts_a_formula(tmp_path):
    import pandas as pd

    texts = ["a\r=1+1", "\t=1+1", "\x00@x", "\uff1d1+1"]
    write_csv(pd.DataFrame({"name": texts, "value": -1.0}), tmp_path / "a.csv", index=False)
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    assert [row[0][0] for row in rows] == ["a", "'", "'", "'"]
    assert {row[1] for row in rows} == {"-1.0"}
