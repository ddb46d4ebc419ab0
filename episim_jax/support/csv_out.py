"""Tables to CSV files that a spreadsheet opens as plain data."""

from typing import TYPE_CHECKING

from episim_jax.support.files import FilePath, written_whole

if TYPE_CHECKING:
    import pandas as pd


def inert(value: object) -> object:
    """Text that a spreadsheet would run as a formula, marked as plain text."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def write_csv(table: "pd.DataFrame", path: FilePath, index: bool = True) -> None:
    """Write a table, whole or not at all, with every digit of its numbers."""
    table = table.reset_index() if index else table.copy()
    for column in table.select_dtypes(exclude=["number", "bool", "datetime"]):
        table[column] = table[column].map(inert)
    with written_whole(path) as scratch:
        table.rename(columns=inert).to_csv(scratch, index=False, encoding="utf-8")
