"""A text file or a workbook as rows of cells, before any meaning is given to them."""

import codecs
import copy
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from episim_jax.formats.cases.numbers import Cell, readings
from episim_jax.support import limits
from episim_jax.support.dates import date_readings
from episim_jax.support.errors import DataError, hint
from episim_jax.support.files import FilePath, decoded, read_bytes
from episim_jax.support.text import folded

if TYPE_CHECKING:
    from _csv import Reader

    from openpyxl.worksheet.worksheet import Worksheet

Row = tuple[int, list[Cell]]

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "a compressed file",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"\x89": "a binary file",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\x00"))
_MARKUP = r"\s*(<([!?]|html|head|meta|div|table|[^>]*>\s*<)|\{\s*\"|\[\s*[{\[])"
_WRAPPED = re.compile(r'^"((?:[^"\r\n]|"")*+)"(?=\r?$)', re.MULTILINE)
# Put after the last line: a cell that holds it has a quotation mark that was never closed.
_END = "\x00"
# A row takes as much memory as this many cells, even when it is empty.
_CELLS_A_ROW = 5


class Grid(NamedTuple):
    """The rows that are not blank, each with its number, and how the file was decoded."""

    source: str
    rows: list[Row]
    facts: dict[str, Any]
    notes: tuple[str, ...] = ()

    @property
    def row_word(self) -> str:
        """What the user's own program calls a row."""
        return "line" if "separator" in self.facts else "row"


def is_value(cell: Cell) -> bool:
    """Whether a cell is a number or a date."""
    return bool(readings(cell) or date_readings(cell))


def _check_cells(count: int, source: str) -> None:
    if count > limits.DATA_CELLS:
        raise DataError(
            f"{source}: is past the limit of {limits.DATA_CELLS:,} cells. Keep only what is needed."
        )


def _cleaned(text: str) -> str:
    text = text.translate(_INVISIBLE).strip()
    # Exports write ="007" to keep a spreadsheet from converting the cell.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _lines(text: str) -> Iterator[str]:
    return (match[1] + "\n" for match in re.finditer(r"(?!\Z)([^\r\n]*)(?:\r\n?|\n)?", text))


def _records(lines: Iterable[str], separator: str) -> "Reader":
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    """The separator that cuts the most lines into values. Commas are also found inside numbers."""
    sample = list(islice(_lines(text[:100_000]), 200))

    def score(separator: str) -> int:
        rows = ([c.strip() for c in row if c.strip()] for row in _records(sample, separator))
        return sum(len(row) > 1 and any(map(is_value, row)) for row in rows)

    scores = {separator: score(separator) for separator in "\t;|, "}
    best = max(scores.values())
    return next(s for s in scores if scores[s] > best / 2) if best else ","


def _unwrapped(text: str) -> str:
    """A spreadsheet that opens a CSV file as one column saves each line in quotes."""
    sample = [line.strip() for line in islice(_lines(text[:100_000]), 5) if line.strip()]
    if not sample or not all(_WRAPPED.fullmatch(line) and "," in line for line in sample):
        return text
    if all(readings(line.strip('"')) for line in sample):
        return text  # One column of numbers with decimal commas.
    return _WRAPPED.sub(lambda match: match[1].replace('""', '"'), text)


def _text_rows(text: str, separator: str, source: str, skipped: int) -> Iterator[Row]:
    lines = islice(_lines(text), skipped, None)
    reader, line = _records(chain(lines, [_END]), separator), skipped + 1
    shared: dict[str, str] = {}  # Equal cells share one string, which saves most of the memory.
    cells: list[Cell]
    unclosed = "a quotation mark opens a cell and is not closed. Close or remove it."
    try:
        for record in reader:
            last = reader.line_num + skipped
            if last > line and any(_swallows_rows(cell, separator) for cell in record):
                raise DataError(f"{source}, line {line}: {unclosed}")
            cells = [shared.get(c) or shared.setdefault(c, c and _cleaned(c)) for c in record]
            if any(cells):
                yield line, cells
            line = last + 1
    except csv.Error:
        raise DataError(f"{source}, line {line}: a cell is too long, or {unclosed}") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether a cell that spans lines holds rows of data, as after a stray quotation mark."""
    inner = [line.split(separator) for line in cell.split("\n")[1:] if separator in line]
    return _END in cell or (separator != " " and any(is_value(row[0]) for row in inner))


def _text_grid(content: bytes, source: str, encoding: str | None, expected: list[str]) -> Grid:
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start) and (start != b"\x89" or b"\x00" in content[:100]):
            raise DataError(f"{source}: is {kind}. Save the table as CSV or xlsx.")
    if encoding is not None:
        try:
            encoding = codecs.lookup(encoding).name
        except (LookupError, ValueError):
            raise DataError(
                f'"{encoding}" is not an encoding. Try utf-8, cp1252, cp1251 or shift_jis.'
            ) from None
    text, used, guessed = decoded(content, source, encoding, expected)
    text = text.lstrip("\ufeff")
    if re.match(_MARKUP, text[:1000], re.IGNORECASE):
        raise DataError(f"{source}: holds HTML, XML or JSON. Save the table as CSV or xlsx.")
    text = _unwrapped(text)
    declared = re.match(r'"?sep=([^\r\n"])"?[,;\t]*[\r\n]', text, re.IGNORECASE)
    separator = declared[1] if declared else _separator(text)
    lines = max(text.count("\n"), text.count("\r"))
    _check_cells(text.count(separator) + (1 + _CELLS_A_ROW) * lines, source)
    rows = list(_text_rows(text, separator, source, int(bool(declared))))
    note = (
        f"{source} has bytes that are not UTF-8, and was read as {used}. If names look wrong, "
        "give --encoding."
    )
    return Grid(source, rows, {"encoding": used, "separator": separator}, (note,) * guessed)


def _unpacked(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> bytes:
    """A part, which must end where it says. `ZipFile.read` unpacks first and cuts afterwards."""
    if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile("it is packed by a method that workbooks do not use")
    longer = copy.copy(part)
    longer.file_size += 1
    with archive.open(longer) as file:
        content = file.read(longer.file_size)
    if len(content) > part.file_size:
        raise zipfile.BadZipFile("a part is longer than it says")
    return content


def _check_archive(content: bytes, source: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limits.DATA_BYTES:
            raise DataError(
                f"{source}: unpacks to more than the limit of {limits.DATA_BYTES / 1e6:g} MB."
            )
        for part in archive.infolist():
            if b"<!ENTITY" in _unpacked(archive, part).replace(b"\x00", b""):
                raise DataError(f"{source}: declares XML entities, which no workbook needs.")


def _sheet_grids(sheets: Iterable["Worksheet"], source: str) -> Iterator[Grid]:
    count = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # Many programs record a wrong size.
        rows = []
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            count += len(values) + _CELLS_A_ROW
            _check_cells(count, source)
            cells = ["" if v is None else _cleaned(v) if isinstance(v, str) else v for v in values]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                rows.append((number, cells))
        yield Grid(f'{source}, sheet "{sheet.title}"', rows, {"sheet": sheet.title})


def _workbook_grids(content: bytes, source: str, wanted: str | int | None) -> list[Grid]:
    import openpyxl

    try:
        _check_archive(content, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = book.worksheets
            if wanted is None:
                return list(_sheet_grids((s for s in sheets if s.sheet_state == "visible"), source))
            known = {str(k): sheet for k, sheet in enumerate(sheets, 1)}
            known |= {folded(sheet.title): sheet for sheet in sheets}
            if folded(wanted) not in known:
                titles = [sheet.title for sheet in sheets]
                raise DataError(f'{source}: there is no sheet "{wanted}". {hint(wanted, titles)}')
            return list(_sheet_grids([known[folded(wanted)]], source))
    except DataError:
        raise
    except Exception as error:  # A damaged workbook fails with errors of every kind.
        raise DataError(
            f"{source}: cannot be read as an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None


def read_grids(
    path: FilePath,
    sheet: str | int | None = None,
    encoding: str | None = None,
    expected: Iterable[str] = (),
) -> list[Grid]:
    """One grid for a text file or a chosen sheet, else one for each sheet that is not empty.

    `expected` holds names that the file should contain, which tell code pages apart.
    """
    content, source = read_bytes(path, limits.DATA_BYTES), str(Path(path))
    if content.startswith(b"PK\x03\x04"):
        grids = _workbook_grids(content, source, sheet)
    elif sheet is not None:
        raise DataError(f"{source}: is a text file, which has no sheets. Leave out --sheet.")
    else:
        grids = [_text_grid(content, source, encoding, list(expected))]
    filled_out = (len(g.rows) * max((len(row) for _, row in g.rows), default=0) for g in grids)
    _check_cells(sum(filled_out), source)
    if not any(grid.rows for grid in grids):
        raise DataError(f"{grids[0].source if len(grids) == 1 else source}: is empty.")
    return [grid for grid in grids if grid.rows]
