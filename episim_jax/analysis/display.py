"""How the results of an analysis show themselves: a sentence and a table."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from episim_jax.support.errors import listed
from episim_jax.support.tables import Table, result_html

if TYPE_CHECKING:
    import pandas as pd


def state_text(state: Mapping[str, object]) -> str:
    """A state on one line. Values that JAX is tracing show as they print."""
    texts = (f"{x:.6g}" if isinstance(x, float) else x for x in state.values())
    return listed((f"{name} = {text}" for name, text in zip(state, texts, strict=True)), most=16)


class Shown:
    """A result with a `summary` and a table."""

    if TYPE_CHECKING:

        @property
        def summary(self) -> str: ...

    def _table(self) -> Table:
        raise NotImplementedError

    def _shown(self) -> Table:
        """The table for a notebook, where `_table` would be too long."""
        return self._table()

    def to_pandas(self) -> "pd.DataFrame":
        """The result as a table."""
        import pandas as pd

        columns, rows = self._table()
        return pd.DataFrame(list(rows), columns=list(columns))

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.summary}>"

    def _repr_html_(self) -> str:
        return result_html(self.summary, self._shown())
