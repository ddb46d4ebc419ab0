import pytest

import episim_jax as epi
from episim_jax.reports import reproduce as module

WRONG = {
    "protection": {
        ("Hurwitz determinant 3", "baseline"): 2.387874e-3,
        ("Hurwitz determinant 5", "baseline"): 1.281384e-13,
    },
    "two-dose": {
        ("R0", "pi = 0.035"): 0.9740939288,
        ("R0 by the printed formula", "baseline"): 0.9740939288,
    },
    "booster": {
        ("R0", "baseline"): 0.3614470160,
        ("endemic R", "endemic"): 0.6049156713,
        ("Hurwitz determinant 5", "baseline"): 1.01599e-13,
    },
}


@pytest.mark.parametrize("name", WRONG)
def test_only_the_known_errors_differ_and_each_has_a_reason(name):
    wrong = [row for row in epi.reproduce(name).rows if row.verdict != "agrees"]
    found = {(row.figure, row.scenario): row.computed for row in wrong}
    assert found == pytest.approx(WRONG[name], rel=5e-6, abs=0)
    assert all(row.verdict == "differs" and "off by" not in row.reason for row in wrong)


def test_waning_agrees_only_under_the_values_of_its_appendix(episim):
    rows = episim("reproduce", "waning", "--json").json["rows"]
    assert all((row["verdict"] == "agrees") == (row["scenario"] == "appendix") for row in rows)
    assert "3.24959473" in rows[0]["reason"]
    peak, day = (row["computed"] for row in rows[-2:])
    assert (round(peak, 2), round(day)) == (8.02, 61)


def test_the_verdict_follows_the_numbers(monkeypatch):
    printed = ["0.36", "0.3614", "0.3615", "0.3616", "0.361447116"]
    entries = [{"quantity": "r0", "published": text} for text in printed]
    monkeypatch.setattr(module, "published_figures", lambda name: entries)
    verdicts = [row.verdict for row in epi.reproduce("booster").rows]
    assert verdicts == ["agrees"] * 3 + ["differs"] * 2


def test_without_the_case_file_the_fits_are_not_checked(episim, monkeypatch):
    monkeypatch.delenv("EPISIM_DATA", raising=False)
    out = episim("reproduce", "fractional").out
    assert out.count("not checked") == 3 and "indonesia_2021.csv" in out and "0.39139" in out


def test_the_fractional_fits_can_be_bettered(data):
    fits = epi.reproduce("fractional", data).rows[1:]
    assert [row.verdict for row in fits] == ["bettered"] * 2
    assert [row.computed for row in fits] == pytest.approx([1.607e-5] * 2, abs=5e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["boster"], 'Did you mean "booster"'), (["--data", "nowhere"], "is no folder")],
)
def test_bad_input_exits_2(episim, arguments, message):
    result = episim("reproduce", *arguments)
    assert result.code == 2 and message in result.err
