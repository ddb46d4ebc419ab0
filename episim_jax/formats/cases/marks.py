"""Marks that stand in place of a number: those that the user names, and those of agencies."""

from collections.abc import Iterable, Sequence

from episim_jax.formats.cases import words
from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.formats.cases.options import ReadOptions
from episim_jax.formats.cases.table import NamedColumns


def replace_marks(table: NamedColumns, names: Iterable[str], options: ReadOptions) -> None:
    """In these columns, empty the cells that hold a `missing` mark, and put 0 for a `zero` mark."""
    for name in names if options.marks else ():
        cells = table.columns[name]
        meant = {cell: options.marks.get(words.mark_key(cell), cell) for cell in set(cells)}
        table.columns[name] = [meant[cell] for cell in cells]


def blank_withheld(table: NamedColumns, name: str, rows: Sequence[int]) -> None:
    """Empty the cells with a mark such as X, which stands for a count that is withheld."""
    cells = table.columns[name]
    marks = [cell for cell in dict.fromkeys(cells[k] for k in rows) if words.is_withheld(cell)]
    if marks:
        table.columns[name] = ["" if cell in marks else cell for cell in cells]
        table.note_once(
            "withheld",
            f'"{name}"',
            f'{table.column_word.capitalize()} "{name}": "{marks[0]}" was read as missing. '
            f'--missing "{marks[0]}" confirms that, and --zero "{marks[0]}" makes it 0.',
        )


def holds_numbers(table: NamedColumns, name: str, rows: Sequence[int]) -> bool:
    """Whether a column is a series: half numbers, or numbers among a mark or two of its own."""
    cells = table.columns[name]
    filled: list[Cell] = [cells[k] for k in rows if not words.is_missing(cells[k])]
    sample = filled[:: len(filled) // 200 + 1]
    texts = [cell for cell in sample if not readings(cell)]
    if sample and 2 * len(texts) <= len(sample):
        return True
    marks = {cell for cell in texts if not words.is_withheld(cell)}
    return len(marks) <= 2 and any(map(readings, set(filled)))
