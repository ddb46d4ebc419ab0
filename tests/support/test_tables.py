import jax
import numpy as np
import pandas as pd

from episim_jax.support import tables


def test_a_cell_shows_arrays_as_numbers_and_takes_a_tracer():
    shown = [tables.cell(x) for x in (np.float32(0.5), np.array([1.0, 2e6]), np.True_, None)]
    assert shown == ["0.5", "1, 2,000,000", "yes", ""]
    jax.eval_shape(lambda x: shown.append(tables.cell(x)), 1.0)
    assert "float" in shown[-1]


def test_html_keeps_text_as_text_and_cuts_a_long_table():
    frame = pd.DataFrame({"<b>": [1.0, 2.0, 3.0]}, ["<i>", "second", "third"])
    page = tables.result_html("<u>", tables.frame_table(frame), ["<s>"], most_rows=2)
    assert all(f"&lt;{tag}&gt;" in page for tag in "bius")
    assert "second" in page
    assert "third" not in page


def test_a_column_of_zeros_is_not_blank():
    assert tables.without_blanks("abc", [(0, "", None)]) == (["a"], [[0]])
