"""Tables and JSON on standard output, notes on standard error."""

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Mapping

from episim_jax.support.tables import print_table as print_table


def jsonable(value: object) -> object:
    """Plain JSON data: arrays become lists, a complex number `[re, im]`, and NaN null."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return jsonable([value.real, value.imag])
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else value


def print_json(content: Mapping[str, object]) -> None:
    """Print one JSON object."""
    print(json.dumps(jsonable(content), allow_nan=False))


def print_paragraph(*lines: str, bullet: str = "") -> None:
    """Print each line wrapped to the terminal, then a blank one."""
    width = min(shutil.get_terminal_size((110, 24)).columns, 110)
    wrapper = textwrap.TextWrapper(
        width, bullet, " " * len(bullet), break_on_hyphens=False, break_long_words=False
    )
    print(*map(wrapper.fill, lines), "", sep="\n")


def note(text: str) -> None:
    """Tell the user something that is not the result."""
    print(text, file=sys.stderr)
