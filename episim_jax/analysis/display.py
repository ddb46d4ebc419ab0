"""How the results of an analysis show themselves: a sentence and a table."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from episim_jax.model.values import is_traced
from episim_jax.support.errors import listed

if TYPE_CHECKING:
    import pandas as pd

Table = tuple[Sequence[str], Sequence[Sequence[Any]]]


def number(value: Any) -> str:
    """Floats to six digits, and anything else as it prints."""
    if isinstance(value, jax.Array) and not is_traced(value):
        value = np.asarray(value)[()]
    if getattr(value, "ndim", 0) == 1:
        return ", ".join(map(number, value))
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def state_text(state: Mapping[str, Any]) -> str:
    """A state on one line."""
    return listed((f"{name} = {number(value)}" for name, value in state.items()), most=16)


def html_table(columns: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A table for a notebook, or nothing if it has no rows."""

    def line(tag: str, cells: Sequence[Any]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(number(c))}</{tag}>' for c in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table>{line('th', columns)}{body}</table>" if rows else ""


class Shown:
    """A result with a `summary` and a table."""

    if TYPE_CHECKING:

        @property
        def summary(self) -> str: ...

    def _table(self) -> Table:
        raise NotImplementedError

    def _shown(self) -> Table:
        return self._table()

    def to_pandas(self) -> "pd.DataFrame":
        """The result as a table."""
        import pandas as pd

        columns, rows = self._table()
        return pd.DataFrame(list(rows), columns=list(columns))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.summary)}</p>{html_table(*self._shown())}"
