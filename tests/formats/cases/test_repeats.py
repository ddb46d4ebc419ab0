"""Places to add up, totals among them, and line lists."""

import numpy as np
import pandas as pd
import pytest

import episim_jax as epi

WIDE = "Region,Country,3/13/21,3/14/21\n"
CASES = "id,age,onset\n1,30,2021-03-01\n2,41,2021-03-01\n3,25,2021-03-03\n"


def values(frame):
    return frame.iloc[:, 0].tolist()


def long_table(**places):
    rows = (f"{t},{name},{n}\n" for name, counts in places.items() for t, n in enumerate(counts))
    return "t,place,n\n" + "".join(rows)


@pytest.mark.parametrize("where", [None, {"Country": "Avia"}])
def test_a_country_is_added_to_its_islands(read, where):
    content = WIDE + "Isle,Avia,1,2\n,Avia,10,20\nAvia,Bria,100,200\n"
    frame = read(content, "avia", repeats="sum", where=where)
    assert (values(frame), frame.attrs["warnings"]) == ([11, 22], [])


def test_a_name_in_two_columns_means_the_larger_place(read):
    rows = "Isle,Avia,AV,1,2\nCape,Avia,AV,10,20\nAvia,Bria,BR,5,5\n"
    assert values(read("Region,Country,Code,3/13/21,3/14/21\n" + rows, "Avia", repeats="sum")) == [
        11,
        22,
    ]


def test_a_mainland_read_alone_names_its_islands(read):
    frame = read(WIDE + "Isle,Avia,1,2\n,Avia,10,20\n", "Avia")
    assert values(frame) == [10, 20]
    assert '"Isle, Avia". --repeats sum' in frame.attrs["warnings"][0]


@pytest.mark.parametrize("name", ["Total", "All ages", "Gesamt", "00+", "TOTAL*", "National"])
def test_a_total_is_not_added_to_its_parts(read, name):
    frame = read(long_table(North=[2], South=[3], **{name: [5]}), repeats="sum")
    assert values(frame) == [5]
    assert f'"{name}" (line 4)' in frame.attrs["warnings"][0]
    frame = read(WIDE + f"North,Avia,2,1\nSouth,Avia,3,1\n{name},Avia,5,2\n", "Avia", repeats="sum")
    assert values(frame) == [5, 2]


def test_totals_over_two_kinds_of_part_are_left_out(read):
    counts = {"F": (1, 2, 3), "M": (10, 20, 30), "Both sexes": (11, 22, 33)}
    rows = (
        f"1,{sex},{age},{n}\n"
        for sex, row in counts.items()
        for age, n in zip(("young", "old", "all"), row, strict=True)
    )
    assert values(read("t,sex,age,n\n" + "".join(rows), repeats="sum")) == [33]


def test_a_total_stands_at_the_times_that_have_no_parts(read):
    assert values(read(long_table(A=[2], B=[3], Total=[5, 9]), repeats="sum")) == [5, 9]


@pytest.mark.parametrize("name", ["Avia", ""])
def test_a_total_under_any_name_is_known_by_its_numbers(read, name):
    north, south = np.array([[2, 4, 7, 9, 3, 1], [3, 1, 2, 8, 8, 9]])
    frame = read(long_table(North=north, South=south, **{name: north + south}), repeats="sum")
    assert values(frame) == list(north + south)


def test_a_row_that_may_be_a_total_is_added_and_named(read):
    frame = read(long_table(A=[1, 10], B=[2, 20], C=[3, 30]), repeats="sum")
    assert values(frame) == [6, 60]
    assert '--where "place=C"' in frame.attrs["warnings"][0]
    assert (
        '"C" (line 4)' in read(long_table(A=[2], B=[3], C=[5]), repeats="sum").attrs["warnings"][0]
    )


@pytest.mark.parametrize(
    "content",
    [
        CASES,
        CASES + "Total,96,\nSource: a ministry,,\n",
        "onset\n2021-03-01\n2021-03-01\n2021-03-03\n",
        "case_id,sex,weight,date\nc7,m,71,2021-03-03\nc1,f,60,2021-03-01\nc4,m,82,2021-03-01\n",
        "dob,seen\n1990-05-01,2021-03-01\n1970-01-09,2021-03-01\n1985-07-07,2021-03-03\n",
    ],
)
def test_a_line_list_is_counted_by_day(read, content):
    with pytest.raises(epi.DataError, match="--repeats count") as refusal:
        read(content)
    assert "--repeats sum" not in str(refusal.value)
    frame = read(content, repeats="count")
    assert frame["count"].tolist() == [2, 0, 1]
    assert (frame.index.day.tolist(), frame.attrs["warnings"]) == ([1, 2, 3], [])


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2021-03-01 09:00", "2021-03-01 17:30", "2021-03-03 08:00"], [2, 0, 1]),
        (["2020-W53", "2020-W53", "2021-W02"], [2, 0, 1]),
        (["2020-12", "Dec 2020", "Feb 2021"], [2, 0, 1]),
        ([5, 3, 3], [2, 0, 1]),
    ],
)
def test_cases_are_counted_in_the_period_of_their_labels(read, times, expected):
    content = "id,t\n" + "".join(f"{k},{time}\n" for k, time in enumerate(times))
    assert read(content, "cases", repeats="count")["cases"].tolist() == expected


def test_ids_are_never_taken_for_the_time(read):
    serials = CASES.replace("2021-03-01", "44256").replace("2021-03-03", "44258")
    assert read(serials, repeats="count")["count"].to_dict()[pd.Timestamp("2021-03-01")] == 2
    with pytest.raises(epi.DataError, match="--time"):
        read("id,sex\n1,m\n2,f\n3,f\n", repeats="count")


def test_a_window_keeps_the_days_without_cases(read):
    assert values(read(CASES, repeats="count", start="2021-03-02")) == [0, 1]


def test_cases_without_a_date_are_left_out_and_told(read):
    frame = read(CASES.replace("\n3,", "\n8,50,\n9,61,NA\n3,"), repeats="count")
    assert values(frame) == [2, 0, 1]
    assert frame.attrs["warnings"][0].startswith("Line 4 and 1 more: left out")


def test_a_column_of_a_line_list_counts_its_filled_cells(read):
    content = "died,onset\n2021-03-09,2021-03-01\n,2021-03-01\n2021-03-20,2021-03-02\n"
    frame = read(content, "cases", "died", repeats="count")
    assert frame.to_dict("list") == {"cases": [2, 1], "died": [1, 1]}


def test_counting_rows_that_hold_counts_is_pointed_out(read):
    assert "--repeats sum" in read(long_table(A=[5, 6]), repeats="count").attrs["warnings"][0]


def test_ids_that_are_added_up_are_pointed_out(read):
    assert "--repeats count" in read(CASES, repeats="sum").attrs["warnings"][0]


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("id,t\n1,0\n2,1e9\n", (), "past the limit"),
        ("id,t\n1,0.5\n2,1\n", (), "whole numbers"),
        (CASES, ("cases", "deaths"), "one series"),
        (WIDE + "Isle,Avia,1,2\n", (), "no cases to count"),
    ],
)
def test_what_cannot_be_counted_is_refused(read, content, columns, message):
    with pytest.raises(epi.DataError, match=message):
        read(content, *columns, repeats="count")


def test_published_age_groups_add_up_to_their_total(data):
    frame = epi.read_cases(data / "cases" / "rki_flu_weekly.tsv", "Fallzahl", repeats="sum")
    assert frame.loc["2020-12-28", "Fallzahl"] == 17
