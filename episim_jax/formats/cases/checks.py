"""What is odd about a series of counts, though it can be read."""

import numpy as np
import pandas as pd

from episim_jax.formats.cases import words
from episim_jax.support.dates import iso_text
from episim_jax.support.text import bare


def when(time: pd.Timestamp | float) -> str:
    """A time as messages and JSON give it."""
    if isinstance(time, pd.Timestamp):
        return iso_text(time)
    return f"{time:.12g}"


def _is_running_total(name: str, values: np.ndarray) -> bool:
    steps = np.diff(values)
    rises, falls = steps[steps > 0], -steps[steps < 0]
    if words.CURRENT.search(bare(name)) or falls.sum() > rises.sum() / 2:
        return False
    return len(falls) * (2 if words.CUMULATIVE.search(bare(name)) else 8) <= len(rises)


def is_oddity(note: str) -> bool:
    """Whether a warning is about the values themselves, and not about how they were read."""
    return note.startswith('"')


def oddities(name: str, series: pd.Series) -> list[str]:
    """Notes on negative counts, and on running totals that fall."""
    series, notes = series.dropna(), []
    values = series.to_numpy()

    def first_of(found: np.ndarray) -> str:
        more = f", the first of {len(found)} times" if len(found) > 1 else ""
        return f"at {when(series.index[found[0]])}{more}"

    if len(negative := np.flatnonzero(values < 0)) and len(negative) < len(values):
        notes.append(f'"{name}" is negative, {values[negative[0]]:.12g}, {first_of(negative)}.')
    falls = np.flatnonzero(np.diff(values) < 0) + 1
    if len(falls) and _is_running_total(name, values):
        before, after = values[falls[0] - 1 : falls[0] + 1]
        notes.append(
            f'"{name}" looks like a running total, but falls from {before:.12g} to {after:.12g} '
            f"{first_of(falls)}."
        )
    return notes
