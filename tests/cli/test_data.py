from pathlib import Path

TABLE = "date;place;cases;note\n14.03.2020;;2,5;\n13.03.2020;;;late\n13.03.2020;B;-1;\n"


def test_json_has_iso_dates_and_null_where_missing(episim):
    Path("a.csv").write_text(TABLE)
    result = episim("data", "a.csv", "--column", "Cases", "--where", "place=", "--json")
    assert result.json["time"] == ["2020-03-13", "2020-03-14"]
    assert result.json["series"] == {"Cases": [None, 2.5]}


def test_day_numbers_stay_numbers(episim):
    Path("a.csv").write_text("day,a,b\n0,1,2\n0.5,3,4\n1,5,6\n")
    result = episim("data", "a.csv", "--from", "0.5", "--json")
    assert (result.json["time"], result.json["series"]) == ([0.5, 1], {"a": [3, 5], "b": [4, 6]})


def test_the_text_says_how_the_file_was_read_and_what_is_odd(episim):
    Path("a.csv").write_text(TABLE)
    result = episim("data", "a.csv", "--repeats", "last")
    assert all(part in result.out for part in ("semicolon", "decimal comma", "day first", "2.5"))
    assert result.err.startswith('warning: "cases" is negative')


def test_a_doubt_exits_2_and_names_the_flag(episim):
    Path("a.csv").write_text(TABLE)
    result = episim("data", "a.csv", "--json")
    assert (result.code, result.out) == (2, "")
    assert "--where" in result.err


def test_the_flags_for_weeks_and_marks_reach_the_reader(episim):
    Path("a.csv").write_text("year,week,n\n2026,1,-\n2026,2,-9\n2026,3,<5\n2026,4,7\n")
    flags = ("--weeks", "mmwr", "--zero", "-", "--missing", "-9", "--missing", "<5")
    result = episim("data", "a.csv", *flags, "--json")
    assert (result.json["time"][0], result.err) == ("2026-01-04", "")
    assert result.json["series"] == {"n": [0, None, None, 7]}


def test_a_line_list_is_counted_and_the_text_says_how_it_is_dated(episim):
    Path("a.csv").write_text("id,onset\n1,2021-03-01\n2,2021-03-01\n")
    result = episim("data", "a.csv", "--repeats", "count", "--dated", "start")
    assert all(part in result.out for part in ("count", "first day of its period"))
