"""What is odd about a series of counts, though it can be read."""

import itertools
import re

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.formats.cases.table import NamedColumns
from episim_jax.support.dates import iso_text
from episim_jax.support.text import bare


def when(time: pd.Timestamp | float) -> str:
    """A time as messages and JSON give it."""
    if isinstance(time, pd.Timestamp):
        return iso_text(time)
    return f"{time:.12g}"


def _is_running_total(name: str, values: np.ndarray) -> bool:
    """Whether falls are lone corrections to a count that keeps rising, and not a wave's decline."""
    steps = np.diff(values)
    steps, named = steps[steps != 0], bool(words.CUMULATIVE.search(bare(name)))
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if words.CURRENT.search(bare(name)) or falls.sum() > rises.sum() / 2:
        return False
    runs = [len(list(run)) for falling, run in itertools.groupby(steps < 0) if falling]
    last_run = runs[-1] if steps[-1] < 0 else 0
    if named:
        return max(runs) <= 2 and last_run <= 1 and 2 * len(falls) <= len(rises)
    return max(runs) == 1 and values[-1] == values.max() and 8 * len(falls) <= len(rises)


def _is_signed(name: str, values: np.ndarray) -> bool:
    """Whether a series is a change or the like, of which negative values are an ordinary part."""
    negative = values[values < 0]
    often = len(negative) > 0.15 * len(values) and len(set(negative)) > 4
    return often or len(negative) == len(values) or bool(words.SIGNED.search(bare(name)))


def is_oddity(note: str) -> bool:
    """Whether a warning is about the values themselves, and not about how they were read."""
    return bool(re.match(r'".*?" (is negative|looks like a running total), ', note))


def note_oddities(table: NamedColumns, name: str, series: pd.Series) -> None:
    """Note negative counts, and running totals that fall."""
    series = series.dropna()
    values = series.to_numpy()

    def first_of(found: np.ndarray) -> str:
        more = f", the first of {len(found)} times" if len(found) > 1 else ""
        return f"at {when(series.index[found[0]])}{more}"

    if len(negative := np.flatnonzero(values < 0)) and not _is_signed(name, values):
        value = f"{values[negative[0]]:.12g}"
        text = f'"{name}" is negative, {value}, {first_of(negative)}.'
        if re.fullmatch("-9+", value):
            text += f" If that marks a missing value, give --missing {value}."
        table.note_once("negative", f'"{name}"', text)
    falls = np.flatnonzero(np.diff(values) < 0) + 1
    if len(falls) and _is_running_total(name, values):
        before, after = values[falls[0] - 1 : falls[0] + 1]
        table.note_once(
            "falling total",
            f'"{name}"',
            f'"{name}" looks like a running total, but falls from {before:.12g} to {after:.12g} '
            f"{first_of(falls)}.",
        )
