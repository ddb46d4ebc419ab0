import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import episim_jax as epi
from episim_jax.formats.cases import select_cases

DAYS = [dt.date(2020, 3, day) for day in (11, 12, 13)]
VALUES = [7.0, 1234.5, 1234567.0]
CLEAN = "date,Fälle\n2020-03-11,7\n2020-03-12,1234.5\n2020-03-13,1234567\n"


def is_clean(frame):
    return list(frame.index.date) == DAYS and frame.iloc[:, 0].tolist() == VALUES


def column(cells, times=range(100), separator=";"):
    rows = zip(["t", *times], ["x", *cells], strict=False)
    return "".join(f"{time}{separator}{cell}\n" for time, cell in rows)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252", "cp850", "mac_roman"]
)
def test_any_encoding_gives_the_name_asked_for(read, encoding):
    frame = read(CLEAN.replace("\n", "\r\n").encode(encoding), " FÄLLE")
    assert is_clean(frame)
    assert (list(frame), frame.attrs["warnings"]) == ([" FÄLLE"], [])


def test_a_guessed_code_page_is_reported(read):
    frame = read(CLEAN.replace("Fälle", "Число новых случаев").encode("cp1251"))
    assert list(frame) == ["Число новых случаев"]
    assert "--encoding" in frame.attrs["warnings"][0]


def test_a_stray_byte_does_not_garble_the_names(read):
    assert list(read(CLEAN.encode() + b"Quelle: \xa9 Amt\n")) == ["Fälle"]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " | "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        "Weekly report, March\nSource:,Ministry\nUpdated:,2020-04-01\n\n" + CLEAN,
        "# made by a script\n# " + CLEAN + "# end\n",
        CLEAN + "\nTotal,1235808.5\nNotes:\n1) Counts from 2020, provisional\n",
        CLEAN.replace("\n2020-03-13", "\n,\ndate,Fälle\n2020-03-13"),
        CLEAN.partition("\n")[2],
        "date;x\n13.03.2020;1.234.567\n11.03.2020;7\n12.03.2020;1.234,5\n",
        'x,date\n7,3/11/20\n"1,234.5",3/12/20\n"12,34,567",3/13/20\n',
        CLEAN.replace("1234.5", "１２３４．５"),
        "date;x\n2020-03-11;+7\n2020-03-12;1\u202f234,5\n2020-03-13;1'234'567\n",
        "year,month,day,x\n2020,3,11,7\n2020,3,12,1234.5\n2020,3,13,1234567\n",
        "year,month,day,x\n2020,March,11,7\n2020,March,12,1234.5\n2020,March,13,1234567\n",
        "".join(f'"{line}"\r\n' for line in CLEAN.splitlines()),
        CLEAN.replace("date", "<b>date</b>"),
        "place,3/11/2020,3/12/2020,3/13/2020\nRome,7,1234.5,1234567\n",
    ],
)
def test_any_layout_gives_the_clean_series(read, content):
    frame = read(content)
    assert is_clean(frame)
    assert frame.attrs["warnings"] == []


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%G-W%V-%u", "%Y年%m月%d日"),
        *("%d %b %Y", "%A, %B %dth, %Y", "%d-%b-%y", "%d. März %Y", "%d Maret %Y", "%d%b%Y"),
        *("%Y-%m-%dT18:00:00Z", "%Y-%m-%d 23:30:00.000-05:00", "%m/%d/%Y 5:00 PM"),
        *("%a %b %d 00:00:00 UTC %Y", "%d%b%Y:00:00:00", "%Y-%j"),
    ],
)
def test_any_spelling_of_dates_gives_the_same_days(read, form):
    assert is_clean(read(column(VALUES, [day.strftime(form) for day in DAYS])))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2020-W53", "2021-W01"], ["2020-12-28", "2021-01-04"]),
        (["2020-12", "2020-13"], ["2020-03-16", "2020-03-23"]),
        (["2020-11", "2020-12"], ["2020-11-01", "2020-12-01"]),
        (["2020-03-01 06:00", "2020-03-01 18:00"], ["2020-03-01 06:00", "2020-03-01 18:00"]),
    ],
)
def test_weeks_months_and_hours_are_told_apart(read, times, expected):
    assert list(read(column([1, 2], times)).index) == list(pd.to_datetime(expected))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("week,x\n202053,1\n202101,2\n", {}, ["2020-12-28", "2021-01-04"]),
        ("year,week,x\n2020,202053,1\n2021,202101,2\n", {}, ["2020-12-28", "2021-01-04"]),
        ("month,x\n202012,1\n202101,2\n", {}, ["2020-12-01", "2021-01-01"]),
        ("month,x\n12/2020,1\n01/2021,2\n", {}, ["2020-12-01", "2021-01-01"]),
        ("year,month,x\n2020,Dec,1\n2021,Jan,2\n", {}, ["2020-12-01", "2021-01-01"]),
        ("year,day,x\n2020,366,1\n2021,4,2\n", {"time": "year,day"}, ["2020-12-31", "2021-01-04"]),
        ("time,x\n44208.75,1\n44209.75,2\n", {}, ["2021-01-12", "2021-01-13"]),
    ],
)
def test_a_count_that_is_a_date_is_read_as_one(read, content, options, expected):
    assert list(read(content, **options).index) == list(pd.to_datetime(expected))


@pytest.mark.parametrize(
    "name", ["validated_cases", "cases_to_date", "weekly_cases", "cases per week", "days_ill"]
)
@pytest.mark.parametrize("time", ["t", "year"])
def test_a_series_named_like_a_time_is_a_series(read, name, time):
    frame = read(f"{name},{time}\n5,2001\n9,2002\n30,2003\n12,2004\n")
    assert frame[name].to_dict() == {2001: 5, 2002: 9, 2003: 30, 2004: 12}


@pytest.mark.parametrize("header", ["place,Day 1,Day 2,Day 3", "place,1,2,3"])
def test_day_numbers_may_run_across(read, header):
    assert read(f"{header}\nA,1,5,9\nB,2,3,4\n")["A"].to_dict() == {1: 1, 2: 5, 3: 9}


def test_a_place_named_only_at_the_head_of_its_rows_is_pointed_out(read):
    frame = read("place,t,x\nA,1,4\n,2,5\nB,1,6\n,2,7\n", where={"place": "A"})
    assert "fill it in" in frame.attrs["warnings"][0]


def test_day_numbers_stay_numbers_and_missing_marks_become_nan(read):
    frame = read(column(["1", "", "n/a", ".", "−2", "0"], ["Day 1", 2, 3, 4, 5, "7,5"]))
    assert frame.index.tolist() == [1, 2, 3, 4, 5, 7.5]
    np.testing.assert_array_equal(frame["x"], [1, np.nan, np.nan, np.nan, -2, 0])


def test_percentages_are_shares(read):
    assert read(column(["2.97%", "50 %"]))["x"].tolist() == [0.0297, 0.5]


SWAPPED = ["11/3/2020", "12/3/2020", "3/13/2020"]
PLACES = "date,place,x\n2020-03-01,A,1\n2020-03-01,B,2\n2020-03-02,A,3\n2020-03-02,B,\n"


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (column([1, 2], ["03/04/2020", "04/04/2020"]), {}, "line 2.*--date-order dmy"),
        (column([1, 2], ["20-03-13", "20-03-14"]), {}, "--date-order ymd"),
        (column([1, 2], ["13/03/2020", "03/14/2020"]), {}, "line 3.*mixes day-first"),
        (column(VALUES, SWAPPED), {}, "line 4.*--date-order mixed"),
        (column([1], ["13/03/2020"]), {"date_order": "mdy"}, "not a date with the month first"),
        (column([1, 2], ["2020-02-28", "2020-02-30"]), {}, 'line 3.*"2020-02-30" is not a date'),
        (column([1, 2], ["13 Mar", "14 Mar"]), {}, "with its year"),
        ("t,age,x\n1,total,1\n2?,total,2\n3,total,3\n", {}, 'line 3.*"2\\?" is not a time'),
        (column([1, 2, 3], [1, "", 3]), {}, "line 3.*lacks a time"),
        (column([987, "1.234"]), {}, "line 3.*--decimal point or --decimal comma"),
        (column([987, "1.234"], separator=","), {}, "--decimal point"),
        (column(["1.5", "2,5"]), {}, "line 3.*Write them alike"),
        (column(["1.5"]), {"decimal": "comma"}, "not a number with a decimal comma"),
        (column([1, "<5", 3]), {}, 'line 3, column "x": "<5" is not a number'),
        (column([1, "12²", 3]), {}, "not a number"),
        (column([1, "5%"]), {}, "percentage"),
        (column([1, "1,234"], separator=","), {}, "line 3: has 3 cells"),
        (column([1, '"2', 3, 4]), {}, "line 3: a quotation mark"),
        (column([1, 2], [1, 1]), {}, "line 3.*repeats line 2.*--repeats"),
        (PLACES, {}, '--where "place=A"'),
        (PLACES, {"where": {"place": "C"}}, "Choose from: A, B"),
        (PLACES, {"repeats": "add"}, "--repeats takes one of"),
        (PLACES, {"start": "2021-01-01"}, "runs from 2020-03-01 to 2020-03-02"),
        (PLACES, {"end": "03/04/2020"}, "--to takes a date"),
        (PLACES, {"sheet": "a"}, "has no sheets"),
        (PLACES, {"encoding": "klingon"}, "not an encoding"),
        (PLACES, {"encoding": "rot13"}, "not valid"),
        ("t,x,x \n1,2,3\n", {}, "fits 2 columns"),
        ("t,xx\n1,2\n", {}, 'Did you mean "xx"'),
        ("a,x\n1,2\n5,3\n6,1\n20,3\n", {}, "--time"),
        ("week,x\n51,4\n52,5\n1,6\n2,9\n", {}, "line 4.*1 follows 52, as if the count began"),
        ("month,day,x\n4,2,9\n4,1,9\n3,31,5\n3,30,4\n", {}, "line 4.*31 follows 1, as if"),
        ("year,week,x\n2014,52,4\n2014,53,5\n", {"weeks": "iso"}, "line 3.*--weeks mmwr"),
        ("year,week,x\n2013,52,4\n2013,53,5\n2014,1,6\n", {}, "line 3.*MMWR"),
        ("t,x\n1,4\n2,5\n\nt,deaths\n3,1\n4,2\n", {}, "line 5.*a table of other columns"),
        ("date,x\n2020-Q1,4\n2020-Q2,5\n", {}, 'line 2.*"2020-Q1" is not a date'),
        ("t,x\n", {}, "no rows of data"),
        ("\n", {}, "is empty"),
        ("<!DOCTYPE html>", {}, "HTML"),
        (b"PK\x03\x04", {}, "xlsx workbook"),
    ],
)
def test_what_cannot_be_settled_is_named_with_its_remedy(read, content, options, message):
    with pytest.raises(epi.DataError, match=message):
        read(content, "x", **options)


def test_each_option_settles_its_doubt(read):
    assert is_clean(read(column(VALUES, SWAPPED), date_order="mixed"))
    doubtful = column(["1.234"], ["03/04/2020"])
    for order, mark, month, value in (("dmy", "comma", 4, 1234), ("mdy", "point", 3, 1.234)):
        frame = read(doubtful, date_order=order, decimal=mark)
        assert (frame.index[0].month, frame["x"].item()) == (month, value)
    assert read(PLACES, where={"Place": "a"})["x"].tolist() == [1, 3]
    assert read(PLACES, repeats="mean")["x"].tolist() == [1.5, 3]
    np.testing.assert_array_equal(read(PLACES, repeats="sum")["x"], [3, np.nan])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (column([1, 2], ["01.03.2020", "02.03.2020"]), "read day first"),
        (column([987, '"1,234"'], separator=","), "read as 1234"),
        ("date,x\n43901,1\n43902,2\n", "43901 is 2020-03-11"),
        ("t,x\n#REF!,1\n2,3\n", "Line 2 has numbers but no time"),
        ("t,x,y\n1,2,3\n2,3\n", "Line 3: fewer cells"),
        ("t,x,y\n1,2,3\n2,3,lost\n", '"lost" is not a number'),
        (column([1, 2, 3, 4], [6, 7, 1, 2]), "1 follows 7 in line 4. The rows were sorted"),
        (column([1, -4, 3]), '"x" is negative, -4, at 1'),
        ("t,total\n1,5\n2,9\n3,8\n4,20\n", "falls from 9 to 8 at 3"),
    ],
)
def test_what_is_assumed_or_odd_is_reported(read, content, message):
    (warning,) = read(content).attrs["warnings"]
    assert message in warning


def test_a_wave_is_not_a_falling_total(read):
    assert read(column([1, 5, 20, 60, 90, 70, 30, 5])).attrs["warnings"] == []


def test_faults_outside_the_selection_do_not_matter(read):
    frame = read("t,x,y\n1,?!,2\n2,3,?!\n3,4,5\n4,?!,5\n", "x", start=2, end="3")
    assert frame["x"].to_dict() == {2: 3, 3: 4}


def test_a_row_of_a_file_with_a_column_per_date_is_a_series(read):
    wide = "part,land,lat,2020-03-01,2020-03-02\n,A,1.5,1,2\nn,B,2,10,20\ns,B,3,100,200\n"
    assert list(read(wide)) == ["A", "n, B", "s, B"]
    assert read(wide, where={"land": "A"})["A"].tolist() == [1, 2]
    assert read(wide, "cases", where={"land": "B", "part": "s"})["cases"].tolist() == [100, 200]
    assert read(wide, "b", repeats="sum")["b"].tolist() == [110, 220]
    with pytest.raises(epi.DataError, match="fits 2 rows"):
        read(wide, "cases", where={"land": "B"})


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title in ("Fälle", "Tote"):
        sheet = book.create_sheet(title)
        rows = zip([None] * 3, [DAYS[0], "12.03.2020", DAYS[2]], VALUES, strict=True)
        for row in (["Report"], [], [None, "Datum", title], *rows):
            sheet.append(row)
    book.save(tmp_path / "cases.xlsx")
    return tmp_path / "cases.xlsx"


def test_a_sheet_is_chosen_by_name_number_or_column(workbook):
    for options in ({"sheet": "tote"}, {"sheet": 3}, {"columns": "Tote"}):
        frame = epi.read_cases(workbook, **options)
        assert is_clean(frame)
        assert frame.attrs["sheet"] == "Tote"
    with pytest.raises(epi.DataError, match='--sheet: "Fälle", "Tote"'):
        epi.read_cases(workbook)


def test_a_workbook_with_xml_entities_is_refused(workbook):
    with zipfile.ZipFile(workbook, "a") as archive:
        archive.writestr("xl/more.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>')
    with pytest.raises(epi.DataError, match="XML entities"):
        epi.read_cases(workbook)


def test_a_data_frame_gets_the_same_selection_and_checks():
    by_column = pd.DataFrame({"date": [str(day) for day in DAYS], "X": VALUES})[::-1]
    by_index = pd.Series(VALUES, pd.to_datetime(DAYS), name="x")
    assert is_clean(select_cases(by_column, "x"))
    assert is_clean(select_cases(by_index))
    weekly = pd.DataFrame({"x": pd.array([1, None, -3], dtype="Int64")}, index=[0, 7, 21])
    frame = select_cases(weekly, start=7)
    assert frame.index.tolist() == [7, 21]
    np.testing.assert_array_equal(frame["x"], [np.nan, -3])
    with pytest.raises(epi.DataError, match='row 1, column "x": "two"'):
        select_cases(pd.DataFrame({"x": [1, "two", 3]}), "x")


CELLS = 't|date|x|week|year|1|2|3,5|1.234|2020-03-01|03/04/20|13/1/2020|2020-W01|9999-12-31|"|#|-|'
CELL = st.sampled_from([*CELLS.split("|"), "\x00", "é", "1e999", "20200301", "5%", "X", "Total"])
ROWS = st.lists(st.lists(CELL, min_size=1, max_size=4), max_size=6)
REPEATS = st.sampled_from(["first", "sum", "count"])


@settings(derandomize=True, deadline=None, database=None, max_examples=150, phases=[Phase.generate])
@given(ROWS, st.sampled_from(",;\t "), st.sampled_from([None, "mixed"]), REPEATS)
def test_any_table_gives_sorted_floats_or_an_error(
    tmp_path_factory, rows, separator, order, repeats
):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(map(separator.join, rows)), encoding="utf-8")
    try:
        frame = epi.read_cases(path, date_order=order, repeats=repeats)
    except epi.DataError as error:
        assert str(error).startswith(str(path))
    else:
        assert frame.index.is_monotonic_increasing and frame.index.is_unique
        assert set(frame.dtypes) == {np.dtype(float)}


ITALY, ALL_AGES = (
    {"where": {"countriesAndTerritories": "Italy"}},
    {"where": {"Altersgruppe": "00+"}},
)


@pytest.mark.parametrize(
    ("file", "name", "options", "day", "value"),
    [
        ("indonesia_2021.csv", "Total Active Cases", {}, "2021-08-14", 395577),
        ("indonesia_2021.csv", "Total Active Cases", {}, "2021-09-25", 44071),
        ("west_java_2020.tsv", "Total Active Cases", {}, "2020-03-30", 154),
        ("indonesia_mixed_dates.csv", "Total Cases", {"date_order": "mixed"}, "2020-03-12", 34),
        ("indonesia_mixed_dates.csv", "Total Cases", {"date_order": "mixed"}, "2020-03-13", 69),
        ("flu_1978.csv", "in_bed", {}, "1978-01-27", 298),
        ("italy.csv", "totale_positivi", {}, "2020-04-19", 108257),
        ("jhu_wide.csv", "Indonesia", {}, "2020-03-31", 1528),
        ("ecdc.csv", "cases", ITALY, "2020-03-04", 466),
        ("ecdc.csv", "cases", ITALY, "2020-04-03", 4668),
        ("rki_nowcast.csv", "Schätzer_Reproduktionszahl_R", {}, "2020-04-01", 0.93),
        ("rki_flu_weekly.tsv", "Fallzahl", ALL_AGES, "2020-12-28", 17),
        ("rki_totals.xlsx", "Anzahl COVID-19-Fälle", {}, "2020-04-01", 67366),
    ],
)
def test_published_files_give_their_published_values(data, file, name, options, day, value):
    assert epi.read_cases(data / "cases" / file, name, **options).loc[day, name] == value
