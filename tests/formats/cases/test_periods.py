"""Weeks and months. The first days of MMWR weeks are those of the CDC's week calendars."""

import pandas as pd
import pytest

import episim_jax as epi
from episim_jax.formats.cases import select_cases
from episim_jax.formats.cases.timing.periods import dating_of

ISO, MMWR = ["2025-12-29", "2026-01-05"], ["2026-01-04", "2026-01-11"]


def days(frame):
    return frame.index.strftime("%Y-%m-%d").tolist()


def dating(frame):
    return frame.attrs["dated"], frame.attrs.get("period")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("YEAR,WEEK,n/2025,52,5/2025,53,6/2026,1,7", {}, ["2025-12-21", "2025-12-28", MMWR[0]]),
        ("week,n/2015-W01,1/2014-W53,2", {}, ["2014-12-28", "2015-01-04"]),
        ("year,epiweek,n/2026,1,7/2026,2,8", {}, MMWR),
        ("Current MMWR Year,MMWR WEEK,n/2026,1,7/2026,2,8", {}, MMWR),
        ("mmwr_year,week,n/2026,1,7/2026,2,8", {}, MMWR),
        ("epi_year,epi_wk,n/2026,01,7/2026,02,8", {}, MMWR),
        ("Año,Semana epidemiológica,n/2026,1,7/2026,2,8", {}, MMWR),
        ("epiweek,n/202601,7/202602,8", {}, MMWR),
        ("Epi Week,n/2026-01,7/2026-02,8", {}, MMWR),
        ("epiweek,2026W01,2026W02/Avia,7,8", {}, MMWR),
        ("epiweek,202601,202602/Avia,7,8", {}, MMWR),
        ("year,week,n/2026,1,7/2026,2,8", {"weeks": "MMWR"}, MMWR),
        ("time,n/202601,7/202602,8", {"weeks": "mmwr"}, MMWR),
        ("y,w,n/2026,1,7/2026,2,8", {"weeks": "mmwr", "time": "y,w"}, MMWR),
        ("epiweek,n/202553,6/202601,7/202602,8", {"start": "2026-W01"}, MMWR),
        ("year,epiweek,n/2020,53,7/2021,1,8", {}, ["2020-12-27", "2021-01-03"]),
        ("year,epiweek,n/2026,1,7/2026,2,8", {"weeks": "iso"}, ISO),
        ("year,week,n/2026.0,1.0,7/2.026E+03,2.0,8", {}, ISO),
        ("year,week,n/2026,W01,7/2026,W02,8", {}, ISO),
        ("Meldejahr,Meldewoche,n/2026,1,7/2026,2,8", {}, ISO),
        ("semaine,n/2026-S01,7/2026-S02,8", {}, ISO),
    ],
)
def test_a_numbered_week_stands_at_its_first_day(read, content, options, expected):
    frame = read(content.replace("/", "\n"), **options)
    assert days(frame) == expected
    assert (dating(frame), frame.attrs["warnings"]) == (("start", "week"), [])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("week,n\n2025-12-29/2026-01-04,1\n2026-01-05/2026-01-11,2\n", ISO),
        ("week,n\n2026-01-04 to 2026-01-10,1\n2026-01-11 to 2026-01-17,2\n", MMWR),
        ("month,n\nDec-25,1\nJan-26,2\n", ["2025-12-01", "2026-01-01"]),
        ("season,epiweek,n\n2025-26,202601,1\n2025-26,202602,2\n", MMWR),
    ],
)
def test_other_labels_of_periods_give_their_first_days(read, content, expected):
    frame = read(content)
    assert (days(frame), frame.attrs["dated"]) == (expected, "start")


def test_a_month_beside_the_week_does_not_hide_it(read):
    rows = "".join(f"2026,{1 + week // 5},{week},1\n" for week in range(1, 9))
    assert days(read("year,month,week,n\n" + rows))[:2] == ISO


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,epiweek,n\n2015,52,1\n2015,53,2\n", "line 3.*not an MMWR week.*--weeks iso"),
        ("year,iso_week,n\n2025,52,1\n2025,53,2\n", "line 3.*not an ISO week.*--weeks mmwr"),
        ("week,n\n2014-W53,1\n2015-W53,2\n", "line 2.*not an ISO week"),
    ],
)
def test_a_week_that_its_calendar_lacks_is_refused(read, content, message):
    with pytest.raises(epi.DataError, match=message):
        read(content)


def test_an_absent_iso_week_53_points_to_mmwr(read):
    (warning,) = read("year,week,n\n2015,51,1\n2015,52,1\n2016,1,2\n").attrs["warnings"]
    assert "--weeks mmwr" in warning


WEEKLY, MONTHLY = "2021-03-01,1\n2021-03-08,2\n", "2021-03-01,1\n2021-04-01,2\n"


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        *(
            (header, WEEKLY, ("start", "week"))
            for header in ("week beginning", "Week commencing", "W/C", "ISO_WEEKSTARTDATE")
        ),
        *((header, WEEKLY, ("start", "week")) for header in ("Week of", "Wochenbeginn")),
        *((header, WEEKLY, ("end", "week")) for header in ("Week Ending Date", "weekendingdate")),
        ("period_start", WEEKLY, ("start", None)),
        ("date", WEEKLY, ("end", None)),
        ("symptom start date", "2021-03-01,1\n2021-03-02,2\n", ("end", None)),
        ("week,date", "9,2021-03-01,1\n10,2021-03-08,2\n", ("start", "week")),
        ("week,date", "8,2021-03-01,1\n9,2021-03-08,2\n", ("end", None)),
        ("epiweek,date", "202601,2026-01-04,1\n202602,2026-01-11,2\n", ("start", "week")),
        ("week,date", "1,2026-01-04,1\n2,2026-01-11,2\n", ("end", None)),
        ("month", MONTHLY, ("start", "month")),
        ("date", "Mar 2021,1\nApr 2021,2\n", ("start", "month")),
        ("month", "2021-03-31,1\n2021-04-30,2\n", ("end", None)),
        ("week", "1,1\n2,2\n", ("end", None)),
    ],
)
def test_a_label_or_header_tells_which_day_a_date_is(read, header, rows, expected):
    assert dating(read(f"{header},n\n{rows}")) == expected


def test_a_spreadsheets_day_numbers_are_dates_under_a_weeks_header(read):
    assert days(read("week beginning,n\n44256,1\n44263,2\n")) == ["2021-03-01", "2021-03-08"]


def test_the_two_ends_of_a_week_are_no_doubt(read):
    frame = read("week_start,week_end,n\n2021-03-01,2021-03-07,1\n2021-03-08,2021-03-14,2\n")
    assert (dating(frame), frame.attrs["warnings"]) == (("start", "week"), [])


def test_the_option_overrules_the_file(read):
    assert dating(read("date,n\n" + WEEKLY, dated="start")) == ("start", None)
    frame = read("week beginning,n\n" + WEEKLY, dated="end")
    assert dating(frame) == dating(select_cases(frame)) == ("end", "week")
    assert "--dated" in read("week,n\n2021-W01,1\n", dated="end").attrs["warnings"][0]


def test_a_data_frame_keeps_its_dating_until_its_dates_are_moved(read):
    frame = read("week,n\n2021-W09,1\n2021-W10,2\n")
    for same in (frame, frame["n"] * 2, frame.reset_index()):
        assert dating(select_cases(same)) == ("start", "week")
    moved = frame.shift(6, freq="D")
    assert dating(select_cases(moved)) == dating_of(moved) == ("end", None)
    assert dating_of(frame) == dating_of(moved.rename_axis("week start")) == ("start", "week")
    months = pd.Series([1, 2], pd.period_range("2021-03", periods=2, freq="M"), name="n")
    assert dating(select_cases(months)) == ("start", "month")


def rows_on(*ranges):
    dates = [day for start, n, step in ranges for day in pd.date_range(start, periods=n, freq=step)]
    return "date,n\n" + "".join(f"{day:%Y-%m-%d},5\n" for day in dates)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (rows_on(("2018-12-31", 2, "YE"), ("2020-01-07", 3, "7D")), "year apart.*week apart"),
        (rows_on(("2015-01-01", 5, "YS"), ("2020-01-06", 30, "7D")), "year apart.*week apart"),
        (rows_on(("2019-01-01", 6, "MS"), ("2019-07-01", 9, "7D")), "month apart.*week apart"),
        (rows_on(("2022-01-01", 20, "D"), ("2022-01-27", 9, "7D")), "day apart.*week apart"),
        ("time,n\n2018,9\n2019,8\n2020,1\n2020.019,1\n2020.038,1\n", "year apart.*week apart"),
        ("week,n\n2019-01,9\n2019-02,8\n2019-03,8\n2020-W01,1\n2020-W02,1\n", None),
        ("time,n\n2018,500\n2019,600\n2020-W01,9\n2020-W02,8\n", "Line 2 and 1 more.*whole year"),
        ("time,n\n2017,1\n2018,5\n2019,6\n2020-W01,9\n2020-W02,8\n", "whole year"),
        ("date,n\n2018,5\n2019,6\n2020-01-06,9\n2020-01-13,8\n", "whole year"),
        (rows_on(("2018-01-01", 2, "YS"), ("2020-01-06", 2, "7D")), "year apart.*week apart"),
        ("year,week,n\n2019,,600\n2020,1,9\n2020,2,8\n", "Line 2: left out.*whole year"),
        (rows_on(("2019-01-07", 9, "7D"), ("2020-03-02", 9, "7D")), None),
        (rows_on(("2021-03-01", 30, "B")), None),
    ],
)
def test_rows_for_different_periods_are_pointed_out(read, content, message):
    warnings = pd.Series(read(content).attrs["warnings"], dtype=str)
    assert warnings.str.contains(message or "").tolist() == [True] * bool(message)
