"""The week or month that a row reports on, and which day of it the row's date is."""

import datetime as dt
import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.formats.cases.checks import when
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.support.dates import DateReadings
from episim_jax.support.text import bare

# The fewest and the most days from one row to the next. A year may be 52 or 53 whole weeks.
_DAYS = {"day": (1, 1), "week": (6, 8), "month": (28, 31), "quarter": (89, 92), "year": (364, 371)}
_WEEKS = {"iso": "week", "mmwr": "mmwr"}
_FIRST_WEEKDAY = {"ISO weeks": 0, "MMWR weeks": 6}


class Dating(NamedTuple):
    """Whether a row's date is the "start" or the "end" of its period, and that period if known."""

    dated: str = "end"
    period: str | None = None


def first_days(
    table: NamedColumns, name: str, dates: dict[int, DateReadings], weeks: str | None
) -> dict[int, dt.datetime]:
    """The first day of each row's week or month. A row with a full date keeps that.

    2020-11 is a month, unless `weeks` is given, or the column is named for weeks or counts past 12.
    """
    numbered = {k: found for k, found in dates.items() if found.options.keys() & _WEEKS.values()}
    cells, labels = table.columns[name], {k for k in numbered if "month" not in dates[k].options}
    # Beside 2020-W14, a cell such as 2020-02 is a month.
    lettered = {k for k in numbered if any(map(str.isalpha, str(cells[k])))} & labels
    if not (weeks or words.WEEK.search(table.heading(name)) or labels - lettered):
        numbered = {k: numbered[k] for k in numbered if k in lettered}
    system = _week_system(table, name, numbered, weeks) if numbered else "iso"
    if len(numbered) == len(dates):
        table.facts["dates"] = f"{system.upper()} weeks"
    elif all("month" in found.options for found in dates.values()):
        table.facts["dates"] = "months"
    return {k: found.read(_WEEKS[system] if k in numbered else "") for k, found in dates.items()}


def _week_system(
    table: NamedColumns, name: str, dates: dict[int, DateReadings], weeks: str | None
) -> str:
    """ISO or MMWR: as asked, as the header says, or else ISO unless only MMWR has such weeks."""
    heading = table.heading(name)
    said = weeks or ("iso" if "iso" in heading else "mmwr" if words.MMWR.search(heading) else None)
    lacking = {
        system: [k for k, found in dates.items() if not found.options.keys() & {key, "fixed"}]
        for system, key in _WEEKS.items()
    }
    system = said or ("mmwr" if lacking["iso"] and not lacking["mmwr"] else "iso")
    if lacking[system]:
        k, other = lacking[system][0], "mmwr" if system == "iso" else "iso"
        remedy = "Correct it." if lacking[other] else f"Correct it, or give --weeks {other}."
        cause = f'"{table.columns[name][k]}" is not an {system.upper()} week: that year has 52.'
        raise table.error(k, name, f"{cause} {remedy}")
    if said is None and system == "iso" and not lacking["mmwr"]:
        days = {key: np.unique([d.read(key) for d in dates.values()]) for key in _WEEKS.values()}
        iso, mmwr = (np.diff(days[key]) > dt.timedelta(7) for key in _WEEKS.values())
        if iso.any() and not mmwr.any():
            year = days["week"][iso.argmax()].year
            table.notes.append(
                f"The weeks were read as ISO weeks, but week 53 of {year} is absent, as it is "
                "from MMWR (US) weeks. Say which: --weeks iso or --weeks mmwr."
            )
    return system


def _gaps(index: pd.Index) -> np.ndarray:
    """The days from each time to the next. Plain numbers such as 1950.5 are taken for years."""
    steps = np.diff(index.unique().sort_values().to_numpy())
    if isinstance(index, pd.DatetimeIndex):
        return np.round(steps / np.timedelta64(1, "D"))
    return np.round(steps * 365.25) if 1500 < index.min() <= index.max() < 2200 else steps[:0]


def _from_heading(heading: str, index: pd.Index) -> Dating:
    period = next((key for key, word in words.PERIODS.items() if word.search(heading)), None)
    ends, starts = words.END.search(heading), words.START.search(heading)
    if not isinstance(index, pd.DatetimeIndex):
        return Dating("start" if period and starts and not ends else "end")
    if ends:
        return Dating("end", period)
    # A daily "start date" is when something began, such as symptoms, and not a period's first day.
    if starts and (period or _gaps(index).min(initial=2) > 1):
        return Dating("start", period)
    # A spreadsheet keeps the label "March 2020" as the first of that month.
    if period not in (None, "week") and getattr(index, f"is_{period}_start").all():
        return Dating("start", period)
    return Dating()


def _start_their_weeks(table: NamedColumns, rows: list[int], index: pd.Index) -> bool:
    """Whether each date is the first day of the week whose number stands beside it."""
    for name, cells in table.columns.items():
        if isinstance(index, pd.DatetimeIndex) and words.WEEK.search(bare(name)):
            first = _FIRST_WEEKDAY["MMWR weeks" if words.MMWR.search(bare(name)) else "ISO weeks"]
            # In both calendars a week is numbered by the year's count of its fourth day.
            weeks = ((index + np.timedelta64(3, "D")).day_of_year + 6) // 7
            given = (re.search(r"\d?\d$", str(cells[k]).removesuffix(".0")) for k in rows)
            same = (m and int(m[0]) == week for m, week in zip(given, weeks, strict=True))
            if name != index.name and (index.day_of_week == first).all() and all(same):
                return True
    return False


def dating(
    table: NamedColumns, rows: list[int], index: pd.Index, dated: str | None, known: Dating | None
) -> Dating:
    """How the rows are dated: as asked, as labelled, as `known` already, or as the header says."""
    labels = table.facts.get("dates", "")
    if labels == "months" or labels in _FIRST_WEEKDAY:
        known = Dating("start", "month" if labels == "months" else "week")
        if dated == "end":
            table.notes.append(
                f"Each row stands at the first day of its {known.period}, so with --dated end it "
                f"counts the {known.period} before its own. Leave --dated out."
            )
    known = known or _from_heading(table.heading(str(index.name)), index)
    if known == Dating() and _start_their_weeks(table, rows, index):
        known = Dating("start", "week")
    return known._replace(dated=dated or known.dated)


def inherited(attrs: Mapping[Any, Any], times: pd.Index) -> Dating | None:
    """The dating that a DataFrame's times carry, as pandas periods or from `read_cases`.

    pandas keeps `attrs` when a table is resampled or its dates are moved, which makes them untrue.
    """
    if isinstance(times, pd.PeriodIndex):
        period = {"W": "week", "M": "month", "Q": "quarter", "Y": "year"}.get(times.freqstr[0])
        return Dating("start", period) if period else None
    if "dated" not in attrs or times.name not in (None, attrs.get("time")):
        return None
    period, labels = attrs.get("period"), attrs.get("dates")
    if period and isinstance(times, pd.DatetimeIndex):
        if period == "week" and labels in _FIRST_WEEKDAY:
            holds = (times.day_of_week == _FIRST_WEEKDAY[labels]).all()
        elif period == "week":
            holds = times.day_of_week.nunique() == 1
        else:
            holds = labels != "months" or times.is_month_start.all()
        if not holds:
            return None
    return Dating(attrs["dated"], period)


def dating_of(frame: pd.DataFrame) -> Dating:
    """How a DataFrame with its times in the index is dated, by its `attrs` or the index's name."""
    heading = bare(frame.index.name or "")
    return inherited(frame.attrs, frame.index) or _from_heading(heading, frame.index)


def note_mixed_periods(table: NamedColumns, index: pd.Index) -> None:
    """Counts for years beside counts for weeks would pass for one series that collapses."""
    gaps, times = _gaps(index), index.unique().sort_values()
    kinds = np.select(
        [(low <= gaps) & (gaps <= high) for low, high in _DAYS.values()], [*_DAYS], ""
    )
    # For each spacing, the length of its longest run of rows and where that starts.
    longest: dict[str, tuple[int, int]] = {}
    start = 0
    for kind, run in itertools.groupby(kinds.tolist()):
        length = len(list(run))
        # One long gap amid the rows is a break in reporting, and no change of period.
        at_edge = start in (0, len(gaps) - 1) and "year" in (kinds[0], kinds[-1])
        if kind and (length > 1 or at_edge):
            longest[kind] = max(longest.get(kind, (0, 0)), (length, start))
        start += length
    if longest.keys() == {"day", "week"} and min(longest.values())[0] < 4:
        return
    if len(longest) > 1:
        runs = sorted((start, kind) for kind, (_, start) in longest.items())
        said = ", and ".join(f"a {kind} apart from {when(times[k])}" for k, kind in runs)
        table.notes.append(
            f"The rows are {said}. Counts over different periods are not one series: choose one "
            "part with --from or --to."
        )
