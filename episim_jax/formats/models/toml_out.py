"""Tables to TOML text, with an entry to a line and a row of a matrix to a line."""

import datetime
import json
import re
from collections.abc import Iterator, Mapping

import numpy as np


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _shortened(number: float | list) -> float | list:
    if isinstance(number, list):
        return [_shortened(item) for item in number]
    return int(number) if float(number).is_integer() and abs(number) < 1e15 else number


def _value(value: object) -> str:
    if isinstance(value, str | bool):
        # JSON's escapes are TOML's, but for the delete character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    if isinstance(value, Mapping):
        entries = ", ".join(f"{_key(name)} = {_value(inner)}" for name, inner in value.items())
        return f"{{ {entries} }}" if entries else "{}"
    if isinstance(value, list | tuple):
        if value and isinstance(value[0], list):
            rows = "".join(f"{_value(row)},\n" for row in value)
            return "[\n" + re.sub(r"(?m)^(?=.)", "  ", rows) + "]"
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if hasattr(value, "__array__"):
        return _value(_shortened(np.asarray(value).tolist()))
    return "nan" if value is None else repr(value)


def _lines(tables: Mapping[str, object]) -> Iterator[str]:
    for name, value in tables.items():
        if not isinstance(value, Mapping):
            yield f"{_key(name)} = {_value(value)}"
    for name, table in tables.items():
        if not isinstance(table, Mapping):
            continue
        # An event has too many keys for one line.
        parts = {f"events.{_key(k)}": x for k, x in table.items()} if name == "events" else {}
        for heading, entries in (parts or {_key(name): table}).items():
            yield f"\n[{heading}]"
            yield from (f"{_key(key)} = {_value(value)}" for key, value in entries.items())


def toml_text(tables: Mapping[str, object]) -> str:
    """TOML in which each mapping at the top and each event is a `[table]`. Others are inline."""
    return "\n".join(_lines(tables)) + "\n"
