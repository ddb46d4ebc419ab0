"""Marks in place of numbers, and warnings that are rare."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import episim_jax as epi

NAN = np.nan


def series(cells, name="n"):
    return f"t;{name};other\n" + "".join(f"{t};{cell};1\n" for t, cell in enumerate(cells))


@pytest.mark.parametrize("mark", ["X", "x", "[c]", "(D)", "**", "NP", "N", "Suppressed", "…"])
def test_a_withheld_count_is_missing(read, mark):
    content = series([mark, mark, mark, 9])
    for frame in (read(content), read(content, "n")):
        assert_array_equal(frame["n"], [NAN, NAN, NAN, 9])
        assert "--missing" in frame.attrs["warnings"][0]
    assert read(content, missing=mark).attrs["warnings"] == []


def test_a_withheld_row_of_a_wide_file_is_missing(read):
    frame = read("place,3/13/21,3/14/21,3/15/21\nA,X,X,X\nB,X,X,9\n")
    assert_array_equal(frame["B"], [NAN, NAN, 9])
    frame = read("place,3/13/21,3/14/21\nA,nil,nil\nB,<5,9\n", zero="nil", missing="<5")
    assert_array_equal(frame, [[0, NAN], [0, 9]])


@pytest.mark.parametrize("mark", ["<5", "1-4", "pending"])
def test_a_column_with_an_unknown_mark_does_not_vanish_in_silence(read, mark):
    content = series([mark, mark, mark, 9])
    assert f'--missing "{mark}"' in read(content).attrs["warnings"][0]
    assert_array_equal(read(content, missing=mark)["n"], [NAN, NAN, NAN, 9])


def test_marks_may_be_numbers_lists_and_empty_cells(read):
    content = series([-99, "-99.0", "nil", "", "–", 4])
    frame = read(content, missing=-99, zero=["NIL", "", "-"])
    assert_array_equal(frame["n"], [NAN, NAN, 0, 0, 0, 4])
    assert "--missing -99" in read(series([3, -99, 4])).attrs["warnings"][0]


@pytest.mark.parametrize("options", [{"missing": "-", "zero": "-"}, {"zero": True}, {"zero": {}}])
def test_marks_that_make_no_sense_are_refused(read, options):
    with pytest.raises(epi.DataError, match="--zero"):
        read(series([1]), **options)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("year;A;B;Total\n2001;1;-;1\n2002;9;5;14\n", {}),
        ("year;people;Total;A;B\n2001;700;1;1;–\n2002;720;14;9;5\n", {}),
        ("year;B\n2001;-\n2002;5\nTotal;5\n", {}),
        ("year;2001;2002\nA;1;9\nB;-;5\nTotal;1;14\n", {}),
        (
            "year;place;B\n2001;N;-\n2001;S;0\n2001;Total;0\n2002;N;2\n2002;S;3\n2002;Total;5\n",
            {"repeats": "sum"},
        ),
    ],
)
def test_a_total_shows_that_a_dash_is_zero(read, content, options):
    frame = read(content, "B", **options)
    assert_array_equal(frame["B"], [NAN, 5])
    assert "--zero -" in frame.attrs["warnings"][0]
    assert read(content, "B", zero="-", **options)["B"].tolist() == [0, 5]


def test_a_dash_that_hides_a_count_gets_no_hint(read):
    assert read("year;A;B;Total\n2001;1;-;3\n2002;9;5;14\n").attrs["warnings"] == []


RISE = [round(1.3**k) for k in range(3, 30)]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("infected", [*RISE, 1990, 1900]),
        ("I", [*RISE, 1990]),
        ("Total infected", [*RISE, 1990, 1900, 1700, 1800, 2500]),
        ("totale_positivi", [*RISE, 1990]),
        ("Total Active Cases", [*RISE, 1990, 2100]),
        ("New Active Cases", [5, -3, 8]),
        ("balance", [5, -3, 8, -1, -7, 2, -4, -9]),
    ],
)
def test_a_wave_or_a_change_raises_no_alarm(read, name, cells):
    assert read(series(cells, name)).attrs["warnings"] == []


def test_a_correction_to_a_running_total_is_told_under_any_name(read):
    (warning,) = read(series([*RISE, 1990, 2100], "Avia")).attrs["warnings"]
    assert "falls from 2015 to 1990" in warning


def test_a_hundred_places_give_one_line_for_each_kind(read):
    rows = [[*RISE, 1990, 2100], [-1, *[3] * 27, 4], ["X", *[3] * 28], ["lost", *[3] * 28]]
    header = "place," + ",".join(f"Day {day}" for day in range(29))
    lines = (f"P{k}," + ",".join(map(str, rows[k % 4])) for k in range(100))
    warnings = read("\n".join([header, *lines])).attrs["warnings"]
    assert len(warnings) == 4
    assert all(warning.endswith("and 21 more.") for warning in warnings)


@pytest.mark.parametrize(
    ("file", "count"),
    [
        *((name, 0) for name in ("flu_1978.csv", "indonesia_2021.csv", "east_java_2021.csv")),
        *(("west_java_2020.tsv", 0), ("rki_nowcast.csv", 0), ("italy.csv", 1), ("jhu_wide.csv", 1)),
    ],
)
def test_published_files_warn_only_of_totals_that_fall(data, file, count):
    warnings = epi.read_cases(data / "cases" / file).attrs["warnings"]
    assert ["running total" in warning for warning in warnings] == [True] * count
