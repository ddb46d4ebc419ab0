"""Text to dates: ISO, day or month first, month names, timestamps and numbered weeks.

`parse_date` reads one date that a user gave. `date_readings` lists all that a cell can mean, for
a reader that has the rest of a column to choose by.
"""

import datetime as dt
import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from episim_jax.support.text import bare, folded

ORDERS = ("dmy", "mdy", "ymd")

_CLOCK = re.compile(
    r"(?:t|,? |(?<=\d{4}):)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(?:z|[a-z]{3,4})? ?(?:[+-]\d\d(?::?\d\d)?)?$"
)
# A slip such as 25.08,2020 still has one meaning.
_NUMERIC = re.compile(
    r"x?(\d{1,4})([-/. ]) ?(\d\d?)(?:\2|(?<=\D\d\d)[-/.,](?=\d{4})) ?(\d{1,4})\.?"
)
_WEEK = re.compile(r"(\d{4})[-/_ ]?(?:[ke]?w|wk|week|se?) ?(\d\d?)(?:-?([1-7]))?")
_WEEK_FIRST = re.compile(r"(?:[ke]?w|wk|week|se?) ?(\d\d?)[-/, ]+(\d{4})")
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)(?:/| - | to )(\d{4}-\d\d-\d\d)")
_PERIOD = re.compile(r"(\d{4})[-/m](\d\d?)")
_PERIOD_FIRST = re.compile(r"(\d\d?)[-/](\d{4})")
_DAY_OF_YEAR = re.compile(r"(\d{4})-(\d{3})")
# As in "Fri Mar 13 00:00:00 UTC 2020".
_YEAR_LAST = re.compile(r"( \d\d:\d\d:\d\d(?: [a-z]{3,4})?)( \d{4})$")
_FILLERS = {"st", "nd", "rd", "th", "er", "de", "del", "of"}
_SIGNS = str.maketrans(dict.fromkeys("–−‐‑年月년월", "-") | dict.fromkeys("日일", ""))
# The first letters that tell each month from the others.
_MONTH_NAMES = (
    "jan ene gen",
    "feb fev peb",
    "mar mrz maa mrt",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago agu agt",
    "sep set",
    "oct okt ott out",
    "nov nop",
    "dec dez dic des",
)
_MONTHS = {start: k for k, starts in enumerate(_MONTH_NAMES, 1) for start in starts.split()}


class DateReadings(NamedTuple):
    """What a cell that has the form of a date can mean.

    `options` maps each way to read it to the moment that it then is: an order of its parts, or
    "fixed" where the form leaves no doubt. A period gives its first day under "month", "week" (ISO)
    and "mmwr", and `2020-11` has all three. There is no option for a day such as 31 February.
    `dotted` is for dates such as 03.04.2020.
    """

    options: dict[str, dt.datetime]
    dotted: bool = False

    def read(self, key: str) -> dt.datetime:
        """The option of that name, or else the first."""
        return self.options.get(key) or next(iter(self.options.values()))


def _mmwr_day(year: int, week: int, day: int) -> dt.datetime:
    """A day of a US week. Week 1 runs from Sunday to Saturday, and holds the 4th of January."""
    fourth = dt.datetime(year, 1, 4)
    sunday = fourth + dt.timedelta(7 * (week - 1) - fourth.isoweekday() % 7)
    if (sunday + dt.timedelta(3)).year != year:
        raise ValueError(f"{year} has no week {week}")
    return sunday + dt.timedelta(day - 1)


_CALENDARS: dict[str, Callable[[int, int, int], dt.datetime]] = {
    "week": dt.datetime.fromisocalendar,
    "mmwr": _mmwr_day,
}


def _year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def _valid(clock: dt.timedelta, **parts: tuple[int, int, int]) -> dict[str, dt.datetime]:
    options = {}
    for key, numbers in parts.items():
        try:
            options[key] = _CALENDARS.get(key, dt.datetime)(*numbers) + clock
        except (ValueError, OverflowError):
            continue
    return options


def _named(text: str, clock: dt.timedelta) -> DateReadings | None:
    tokens = [token for token in re.findall(r"\d+|[^\W\d]+", text) if token not in _FILLERS]
    digits = [token for token in tokens if token.isdecimal()]
    names = [token for token in tokens if not token.isdecimal()]
    # A weekday may come first, or in brackets at the end.
    if not names or len(names) > 2 or ":" in text or any(len(part) > 4 for part in digits):
        return None
    name = names[0] if text.endswith(")") else names[-1]
    month = _MONTHS.get(name[:4]) or _MONTHS.get(name[:3])
    if month is None or len(name) > 10:
        return None
    if len(digits) == 1 and len(names) == 1:
        whole = len(digits[0]) == 4
        return DateReadings(_valid(clock, month=(int(digits[0]), month, 1)) if whole else {})
    if len(digits) != 2:
        return None
    day, year = digits[::-1] if len(digits[0]) == 4 else digits
    return DateReadings(_valid(clock, fixed=(_year(year), month, int(day))))


def _whole_week(first: dt.datetime | None, last: dt.datetime | None) -> DateReadings:
    """An ISO or MMWR week that is written as its first and last day, as pandas writes it."""
    if first is None or last is None or (last - first).days != 6:
        return DateReadings({})
    key = {0: "week", 6: "mmwr"}.get(first.weekday())
    return DateReadings({key: first} if key else {})


def date_readings(cell: object) -> DateReadings | None:
    """The meanings of a cell as a date, or None if it does not look like one."""
    if isinstance(cell, dt.datetime):
        return DateReadings({"fixed": cell.replace(tzinfo=None)})
    if isinstance(cell, dt.date):
        return DateReadings({"fixed": dt.datetime(cell.year, cell.month, cell.day)})
    if not isinstance(cell, str) or not 5 <= len(cell) <= 60:
        return None
    text, clock = bare(folded(cell).translate(_SIGNS)).lstrip("'"), dt.timedelta()
    text = _YEAR_LAST.sub(r"\2\1", text)
    if match := _CLOCK.search(text):
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        hour = hour % 12 + 12 * (match[4] == "p") if match[4] else hour
        text, clock = text[: match.start()], dt.timedelta(0, 3600 * hour + 60 * minute + second)
    if match := _NUMERIC.fullmatch(text):
        first, mark, middle, last = match.groups()
        a, b, c = int(first), int(middle), int(last)
        if len(first) == 4 and len(last) <= 2:
            return DateReadings(_valid(clock, fixed=(a, b, c)))
        if len(first) > 2 or len(last) not in (2, 4):
            return None
        parts = {"dmy": (_year(last), b, a), "mdy": (_year(last), a, b)}
        if len(first) == len(last) == 2:
            parts["ymd"] = (_year(first), b, c)
        return DateReadings(_valid(clock, **parts), mark == ".")
    if match := _SPAN.fullmatch(text):
        return _whole_week(*map(parse_date, match.groups()))
    if match := _WEEK_FIRST.fullmatch(text):
        text = f"{match[2]}w{match[1]}"
    if match := _WEEK.fullmatch(text):
        week = (int(match[1]), int(match[2]), int(match[3] or 1))
        if not match[3]:
            return DateReadings(_valid(clock, week=week, mmwr=week))
        # With its weekday it is one day of an ISO week, and a Monday may still label that week.
        keys = ("fixed", "week") if match[3] == "1" else ("fixed",)
        found = _valid(clock, week=week).values()
        return DateReadings({key: day for day in found for key in keys})
    if match := _DAY_OF_YEAR.fullmatch(text):
        year = int(match[1])
        days = _valid(dt.timedelta(int(match[2]) - 1), fixed=(year, 1, 1))
        return DateReadings({key: day for key, day in days.items() if day.year == year})
    if match := _PERIOD_FIRST.fullmatch(text):
        text = f"{match[2]}-{match[1]}"
    if match := _PERIOD.fullmatch(text):
        period = (int(match[1]), int(match[2]), 1)
        return DateReadings(_valid(clock, month=period, week=period, mmwr=period))
    return _named(text, clock)


def compact_period(cell: object) -> DateReadings | None:
    """A week or a month written as six digits, 202014."""
    match = re.fullmatch(r"((?:1[89]|2[01])\d\d)(\d\d)(?:\.0)?", str(cell))
    return date_readings("-".join(match.groups())) if match else None


def short_month(cell: object) -> DateReadings | None:
    """A month as a spreadsheet shows it, Mar-20, which elsewhere could be the 20th of March."""
    match = re.fullmatch(r"([^\W\d]{3,10})[-' .]{1,2}(\d\d)", str(cell))
    return date_readings(f"{match[1]} {_year(match[2])}") if match else None


def compact_date(cell: object) -> DateReadings | None:
    """A date written as eight digits, 20200301."""
    match = re.fullmatch(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)(?:\.0)?", str(cell))
    return date_readings("-".join(match.groups())) if match else None


def parse_date(entry: object, orders: Collection[str] = ORDERS) -> dt.datetime | None:
    """The moment that a date or its text stands for, without its time zone.

    None if it is no date, a whole month, or a different day in two of `orders`, as 03/04/2020 is.
    """
    try:
        return dt.datetime.fromisoformat(str(entry)).replace(tzinfo=None)
    except ValueError:
        found = date_readings(entry) or compact_date(entry)
    if found is None or "month" in found.options:
        return None
    meant = {moment for key, moment in found.options.items() if key in (*orders, "fixed", "week")}
    return meant.pop() if len(meant) == 1 else None


def iso_text(moment: dt.date) -> str:
    """A date as messages and JSON give it: with its time of day, unless that is midnight."""
    return moment.isoformat().removesuffix("T00:00:00")
