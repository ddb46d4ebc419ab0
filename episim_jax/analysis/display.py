"""How the results of an equilibrium analysis show themselves: a sentence and a table."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from episim_jax.model.errors import listed

if TYPE_CHECKING:
    import pandas as pd

Table = tuple[Sequence[str], Sequence[Sequence[Any]]]


def number(value: Any) -> str:
    """Floats to six digits, and anything else as it prints."""
    if getattr(value, "ndim", 0) == 1:
        return ", ".join(map(number, value))
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def state_text(state: Mapping[str, Any]) -> str:
    """A state on one line."""
    return listed((f"{name} = {number(value)}" for name, value in state.items()), most=16)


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
        def line(tag: str, cells: Sequence[Any]) -> str:
            return (
                "<tr>"
                + "".join(f"<{tag}>{html.escape(number(c))}</{tag}>" for c in cells)
                + "</tr>"
            )

        columns, rows = self._shown()
        body = "".join(line("td", row) for row in rows)
        table = f"<table>{line('th', columns)}{body}</table>" if rows else ""
        return f"<p>{html.escape(self.summary)}</p>{table}"
