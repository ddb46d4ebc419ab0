import datetime

import numpy as np
import pandas as pd
import pytest

import episim_jax as epi
from tests.builders import sir
from tests.outbreaks import DAYS, IN_BED, RATES, in_bed

DATES = pd.date_range("1978-01-22", periods=14)


@pytest.mark.parametrize(
    "table, origin",
    [
        (in_bed(), 0),
        (in_bed(times=DAYS + 100)[::-1], 100),
        (in_bed(times=DATES), None),
        (in_bed(times=DATES.tz_localize("Asia/Jakarta")), pd.Timestamp("1978-01-21")),
        (in_bed(times=DATES)["in_bed"], datetime.date(1978, 1, 21)),
        (pd.DataFrame({"day": DAYS, "In_Bed": IN_BED}), "0"),
        ({"date": list(DATES.strftime("%Y-%m-%d")), "in_bed": list(IN_BED)}, "1978-01-21"),
        (in_bed([np.nan, *IN_BED], np.arange(5.0, 20)), None),
    ],
)
def test_every_form_of_a_table_gives_the_same_fit(flu, flu_fit, table, origin):
    fit = epi.fit(flu, table, origin=origin, starts=1)
    assert fit.estimates == pytest.approx(flu_fit.estimates, rel=1e-6)


def with_cell(value):
    return in_bed([*IN_BED[:3], value, *IN_BED[4:]], DATES)


@pytest.mark.parametrize(
    "table, settings, message",
    [
        (in_bed()[:2.0], {}, 'too few points: there are 2 under "in_bed"'),
        (in_bed().rename(columns={"in_bed": "in_beds"}), {}, 'Did you mean "in_beds"'),
        (in_bed(), {"start": 20}, "no row lies in the window"),
        (with_cell("many"), {}, r'(?s)1978-01-25.*"in_bed".*many'),
        (with_cell(-2), {"likelihood": "poisson"}, '1978-01-25, column "in_bed": is -2'),
        (with_cell(0), {"likelihood": "lognormal"}, '1978-01-25, column "in_bed": is 0'),
        (in_bed(), {"origin": 3}, "the row at time 1 comes before time 0"),
        (in_bed(), {"origin": "1978-01-21"}, "rows are numbered"),
        (in_bed(), {"weights": {"in_bed": [1, 2]}}, "2 weights for 14 rows"),
        (in_bed(), {"weights": {"in_bed": -1}}, "the weight must be"),
        (in_bed(), {"holdout": 14}, "less the 14 held out"),
        ([1, 2, 3], {}, "DataFrame"),
    ],
)
def test_faulty_data_are_named_by_row_and_column(flu, table, settings, message):
    with pytest.raises(epi.DataError, match=message):
        epi.fit(flu, table, **settings)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"free": ["bta"]}, 'Did you mean "beta"'),
        ({"free": ["beta", "beta"]}, "twice"),
        ({"free": ["N"]}, "is derived"),
        ({"free": []}, "names of the values"),
        ({"observe": {"in_bed": "rho * I"}}, '"rho"'),
        ({"observe": {"in_bed": "peak(I)"}}, "one number for a whole run"),
        ({"likelihood": "poison"}, 'Did you mean "poisson"'),
        ({"bounds": {"beta": (2, 1)}}, "low below high"),
        ({"bounds": {"beta": (0, np.nan)}}, "finite"),
        ({"bounds": {"I": (0, 1)}}, "not free"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"optimizer": "newton"}, "not an optimizer"),
        ({"liklihood": "normal"}, 'Did you mean "likelihood"'),
    ],
)
def test_faulty_settings_are_named(flu, settings, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.fit(flu, **settings)


def test_an_origin_may_not_contradict_the_models_calendar():
    rate = {"infection": {"from": "S", "to": "I", "rate": "beta * I if t < 10 else 0"}}
    model = sir(start="1978-01-20", flows=rate)
    with pytest.raises(epi.ModelError, match="starts on 1978-01-20"):
        epi.fit(model, in_bed(times=DATES), {"in_bed": "I"}, RATES, origin="1978-01-21")
    with pytest.raises(epi.DataError, match="before time 0, which is 1978-01-23"):
        epi.fit(sir(start="1978-01-23"), in_bed(times=DATES), {"in_bed": "I"}, RATES)


def test_names_in_a_notebook_stay_text(flu):
    table = in_bed().rename(columns={"in_bed": "<b>"})
    shown = epi.fit(flu, table, {"<b>": "I"}, origin=0, likelihood="poisson")._repr_html_()
    assert "&quot;&lt;b&gt;&quot; scatters" in shown
