"""A report's tables, figures and formulas as files for a paper."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from episim_jax.reports.content import Block, Picture, ReportTable, Source
from episim_jax.reports.figures import save_figure
from episim_jax.reports.typesetting import GREEK
from episim_jax.reports.wording import cell_text, printable
from episim_jax.support.csv_out import write_csv
from episim_jax.support.files import written_whole

_RAISED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    # After the end of a row, these would be read as its options.
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
    **{"−": "$-$", "×": r"$\times$", "±": r"$\pm$", "∞": r"$\infty$", "₀": "$_0$", "\u00a0": "~"},
    **{letter: f"$\\{name}$" for name, letter in GREEK.items()},
}


def export(blocks: Iterable[Block], folder: Path) -> list[Path]:
    """Write tables as CSV and LaTeX, figures as PDF, SVG and PNG, and formulas as LaTeX."""
    import pandas as pd

    paths = []

    def path(name: str, suffix: str) -> Path:
        paths.append(folder / f"{name}.{suffix}")
        return paths[-1]

    for block in blocks:
        if isinstance(block, Picture):
            for suffix in ("pdf", "svg", "png"):
                save_figure(block.figure, path(block.name, suffix))
        elif isinstance(block, Source):
            write_text(path(block.name, "tex"), f"{block.latex}\n")
        elif isinstance(block, ReportTable):
            frame = pd.DataFrame(block.rows, columns=list(block.columns))
            write_csv(frame, path(block.name, "csv"), index=False)
            if block.shown:
                write_text(path(block.name, "tex"), latex_table(block))
    return paths


def write_text(path: Path, text: str) -> None:
    """Write a text file, whole or not at all."""
    with written_whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def latex_table(table: ReportTable) -> str:
    """A `tabular` for a document that uses booktabs."""

    def line(cells: Iterable[Any]) -> str:
        return "  " + " & ".join(_escaped(cell_text(cell, table.digits)) for cell in cells) + r" \\"

    alignment = "".join("r" if numeric else "l" for numeric in table.numeric)
    lines = [f"% {_escaped(table.caption)}", rf"\begin{{tabular}}{{{alignment}}}", r"  \toprule"]
    lines += [line(table.columns), r"  \midrule", *map(line, table.rows), r"  \bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _escaped(text: str) -> str:
    plain = "".join(_LATEX.get(character, character) for character in printable(text))
    return re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"$^{{{power[0].translate(_RAISED)}}}$", plain)
