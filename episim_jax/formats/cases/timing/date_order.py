"""Settles whether a column of dates puts the day or the month first."""

import datetime as dt
from itertools import pairwise

from episim_jax.formats.cases.options import ReadOptions
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.formats.cases.timing.periods import first_days
from episim_jax.support.dates import ORDERS, DateReadings

Moments = dict[int, dt.datetime]

_SAID = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_MIXED = (
    "The column mixes day-first and month-first dates, as a spreadsheet leaves them. Correct it, "
    "or give --date-order mixed to read each date in the way that keeps the rows in sequence."
)


def _spoken(moment: dt.datetime) -> str:
    return f"{moment.day} {moment:%B %Y}"


def _swapped(moment: dt.datetime) -> dt.datetime:
    return moment.replace(month=moment.day, day=moment.month) if moment.day <= 12 else moment


def _days_travelled(moments: list[dt.datetime]) -> int:
    return sum(abs((b - a).days) for a, b in pairwise(moments))


def _in_sequence(moments: list[dt.datetime]) -> bool:
    return sorted(moments) in (moments, moments[::-1])


def _shortest_path(dates: dict[int, DateReadings]) -> Moments:
    """Each date read in the way that makes the steps between rows smallest (Viterbi)."""
    layers: list[dict[dt.datetime, tuple[int, dt.datetime]]] = []
    for found in dates.values():
        plain = [found.options[key] for key in ORDERS[:2] if key in found.options] or [
            found.read("")
        ]
        options = sorted({*plain, *map(_swapped, plain)})
        before = layers[-1] if layers else {m: (0, m) for m in options}
        layers.append(
            {m: min((c + (m - p).days ** 2, p) for p, (c, _) in before.items()) for m in options}
        )
    path = [min(layers[-1], key=lambda moment: layers[-1][moment][0])]
    for layer in layers[:0:-1]:
        path.append(layer[path[-1]][1])
    return dict(zip(dates, reversed(path), strict=True))


def _in_order(dates: dict[int, DateReadings], order: str) -> Moments:
    return {k: found.read(order) for k, found in dates.items()}


def _refuse_swaps(table: NamedColumns, name: str, moments: Moments) -> None:
    """A spreadsheet in another language swaps day and month wherever both are at most 12."""
    plain = list(moments.values())
    swapped = [_swapped(moment) for moment in plain]
    if _in_sequence(plain):
        return
    if _days_travelled(swapped) < _days_travelled(plain) * (1 if _in_sequence(swapped) else 0.25):
        steps = [(j, k) for j, k in pairwise(moments) if moments[j] != moments[k]]
        j, k = max(steps[:400], key=lambda step: abs(moments[step[1]] - moments[step[0]]))
        cells = table.columns[name]
        raise table.error(k, name, f'"{cells[k]}" follows "{cells[j]}". {_MIXED}')


def _inferred(
    table: NamedColumns,
    name: str,
    dates: dict[int, DateReadings],
    unsettled: dict[int, DateReadings],
) -> str:
    cells = table.columns[name]
    orders = [order for order in ORDERS if all(order in s.options for s in unsettled.values())]
    if not orders:
        k, j = (next(k for k, s in unsettled.items() if o not in s.options) for o in ORDERS[:2])
        cause = f'"{cells[k]}" has the month first, and "{cells[j]}" in {table.row(j)} the day.'
        raise table.error(k, name, f"{cause} {_MIXED}")
    read = {order: _in_order(dates, order) for order in orders}
    travel = {order: _days_travelled(sorted(read[order].values())) for order in orders}
    if orders[1:] and "ymd" in orders and travel["ymd"] >= min(travel[o] for o in orders[:-1]):
        orders.pop()
    doubts = [(k, o) for o in orders[1:] for k in unsettled if read[o][k] != read[orders[0]][k]]
    if not doubts:
        return orders[0]
    (k, other), order = doubts[0], orders[0]
    doubt = f'"{cells[k]}" can be {_spoken(read[order][k])} or {_spoken(read[other][k])}'
    if orders == ["dmy", "mdy"] and all(s.dotted for s in unsettled.values()):
        table.notes.append(
            f"{doubt}. It was read day first, as is usual with dots; --date-order mdy changes that."
        )
        return order
    flags = " or ".join(f"--date-order {o} ({_SAID[o]})" for o in orders)
    raise table.error(k, name, f"{doubt}, and no other row tells. Say which: {flags}.")


def settled_dates(
    table: NamedColumns, name: str, dates: dict[int, DateReadings], options: ReadOptions
) -> Moments:
    """The moment of each row, in the given order of day and month or the only one that fits."""
    unsettled = {k: s for k, s in dates.items() if s.options.keys() & set(ORDERS)}
    order = options.date_order
    if order == "mixed" and not all("mmwr" in found.options for found in dates.values()):
        table.facts["dates"] = "day first and month first, mixed"
        return _shortest_path(dates)
    if not unsettled:
        return first_days(table, name, dates, options.weeks)
    chosen = order or _inferred(table, name, dates, unsettled)
    for k, found in unsettled.items():
        if chosen not in found.options:
            cause = f'"{table.columns[name][k]}" is not a date with the {_SAID[chosen]}.'
            raise table.error(k, name, f"{cause} Check --date-order.")
    moments = _in_order(dates, chosen)
    if order is None:
        _refuse_swaps(table, name, moments)
    table.facts["dates"] = _SAID[chosen]
    return moments
