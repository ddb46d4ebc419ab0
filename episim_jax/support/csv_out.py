"""Tables to CSV files that a spreadsheet opens as plain data."""

import unicodedata
from typing import TYPE_CHECKING

from episim_jax.support.escaping import printable
from episim_jax.support.files import FilePath, written_whole

if TYPE_CHECKING:
    import pandas as pd


def inert(value: object) -> object:
    """Text that a spreadsheet would run as a formula, marked as plain text."""
    if not isinstance(value, str):
        return value
    # Some versions of Python leave a lone carriage return unquoted, where it would start a row.
    text = value.replace("\r\n", "\n").replace("\r", "\n")
    start = unicodedata.normalize("NFKC", printable(text)).lstrip()
    return f"'{text}" if start.startswith(("=", "+", "-", "@")) else text


def write_csv(table: "pd.DataFrame", path: FilePath, index: bool = True) -> None:
    """Write a table, whole or not at all, with every digit of its numbers."""
    table = table.reset_index() if index else table.copy()
    for column in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        table[column] = table[column].map(inert)
    with written_whole(path) as scratch:
        table.rename(columns=inert).to_csv(scratch, index=False, encoding="utf-8")
