"""A report's tables, figures and formulas as files for a paper."""

from collections.abc import Iterable
from pathlib import Path

from episim_jax.reports.content import Block, Picture, ReportTable, Source
from episim_jax.reports.figures import save_figure
from episim_jax.support.csv_out import write_csv
from episim_jax.support.files import written_whole
from episim_jax.support.tables import latex_table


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
                latex = latex_table(
                    block.columns, block.rows, caption=block.caption, text=block.text
                )
                write_text(path(block.name, "tex"), latex)
    return paths


def write_text(path: Path, text: str) -> None:
    """Write a text file, whole or not at all."""
    with written_whole(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
