import datetime as dt

import numpy as np
import pytest

from episim_jax.support.dates import iso_text, parse_date

DAY = dt.datetime(2020, 3, 13)


@pytest.mark.parametrize(
    "entry",
    [
        *("2020-03-13", "20200313", "2020-W11-5", "13/03/2020", "13 March 2020", DAY, DAY.date()),
        *("2020-03-13T00:00+07:00", np.datetime64("2020-03-13"), np.datetime64(DAY, "ns")),
    ],
)
def test_a_date_with_one_meaning_is_read(entry):
    assert parse_date(entry) == DAY


@pytest.mark.parametrize(
    "entry", ["03/04/2020", "20-03-13", "2020-03", "2020-02-30", "13 March", "soon", 5, None]
)
def test_anything_else_is_no_date(entry):
    assert parse_date(entry) is None


def test_an_order_settles_day_and_month():
    assert parse_date("03/04/2020", ["mdy"]) == dt.datetime(2020, 3, 4)


def test_midnight_is_left_out_of_the_text():
    assert [iso_text(DAY), iso_text(DAY.replace(hour=6))] == ["2020-03-13", "2020-03-13T06:00:00"]
