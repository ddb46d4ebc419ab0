"""Small files that ask for huge work, and huge files, under a cap on memory and time."""

import importlib.util
import io
import json
import os
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import openpyxl
import pytest

from episim_jax.support import limits

SHEET = "xl/worksheets/sheet1.xml"
LAUGHS = '<!ENTITY e0 "ha">' + "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))


def model(rate="1", more=""):
    return f'compartments.S = 1\nflows.out = {{ from = "S", rate = "{rate}" }}\n{more}'


def doubling(levels):
    return "[derived]\nx0 = 'S'\n" + "".join(f"x{k + 1} = 'x{k} + x{k}'\n" for k in range(levels))


def workbook(pieces, method=zipfile.ZIP_DEFLATED, stated=None, sheets=1):
    """A workbook whose sheets hold these bytes, or whose directory says that they hold `stated`."""
    book, plain, packed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for _ in range(sheets - 1):
        book.create_sheet()
    book.save(plain)
    with (
        zipfile.ZipFile(plain) as old,
        zipfile.ZipFile(packed, "w", method, compresslevel=1) as new,
    ):
        for name in old.namelist():
            with new.open(name, "w") as part:
                part.writelines(pieces if "worksheets/" in name else [old.read(name)])
        if stated is not None:
            new.getinfo(SHEET).file_size, new.getinfo(SHEET).CRC = len(stated), zlib.crc32(stated)
    return packed.getvalue()


def sheet(rows):
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    return f'<worksheet xmlns="{space}"><sheetData>{rows}</sheetData></worksheet>'.encode()


def far_cells(count):
    return sheet("".join(f'<row><c r="XFD{k + 1}"><v>1</v></c></row>' for k in range(count)))


MEGABYTE = b" " * 1_000_000
# For each file: a function that gives its content or its size, and a part of the outcome.
FILES = {
    "tower.toml": (lambda: model(more='parameters.x = "9**9**9"'), "not a finite number"),
    "tower-at-start.toml": (lambda: model().replace("S = 1", 'S = "9^9^9^9"'), "not a finite"),
    "doubling.toml": (lambda: model("x1000", doubling(1000)), "read"),
    "deep.toml": (lambda: model("(" * 20_000 + "S" + ")" * 20_000), "deeper than the limit"),
    "long.toml": (lambda: model("S+" * 5_000_000 + "S"), "past the limit"),
    "dotted.toml": (lambda: "a." * 5_000_000 + "a = 1", "deeper than the limit"),
    "large.toml": (lambda: 10**10, "larger than the limit of 20 MB"),
    "strata.toml": (
        lambda: model(more=f"strata.k = {list(range(limits.COMPARTMENTS + 1))}"),
        "1 to 20,000 labels",
    ),
    "wide.toml": (
        lambda: model("+".join(["2*S"] * 12_000), f"strata.k = {list(range(20_000))}"),
        "values read at one instant",
    ),
    "entities.xml": (lambda: f"<!DOCTYPE sbml [{LAUGHS}]><sbml>&e12;</sbml>", "never expanded"),
    "deep.xml": (lambda: "<sbml>" + "<a>" * 2_000_000, "deeper than the limit"),
    "large.csv": (lambda: 10**10, "larger than the limit of 200 MB"),
    "cells.csv": (lambda: "t,x\n" + "1,2\n" * 8_000_000, "limit of 50,000,000 cells"),
    "ragged.csv": (lambda: "t,x" + "," * 100_000 + "\n" + "1,2\n" * 1_000, "50,000,000 cells"),
    "entities.xlsx": (
        lambda: workbook([f"<!DOCTYPE a [{LAUGHS}]>".encode(), sheet("&e12;")]),
        "declares XML entities",
    ),
    "bomb.xlsx": (lambda: workbook([MEGABYTE] * 201), "unpacks to more than the limit"),
    "false-size.xlsx": (
        lambda: workbook([sheet(""), *[MEGABYTE] * 5], stated=sheet("")),
        "cannot be read as an xlsx workbook (Bad CRC",
    ),
    "lzma.xlsx": (lambda: workbook([sheet("")], zipfile.ZIP_LZMA), "packed by a method"),
    "sparse-sheets.xlsx": (lambda: workbook([far_cells(1_000)], sheets=12), "50,000,000 cells"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the caps are those of Linux")
    folder = tmp_path_factory.mktemp("oversized")
    for name, (make, _) in FILES.items():
        content = make()
        if isinstance(content, int):
            (folder / name).touch()
            os.truncate(folder / name, content)
        else:
            (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    command = [sys.executable, "-m", "tests.formats.oversized", folder]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    for path in folder.iterdir():
        path.unlink()
    assert done.returncode == 0, done.stdout + done.stderr
    return dict(map(json.loads, done.stdout.splitlines()))


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_read_or_refused_within_the_caps(outcomes, name):
    if name.endswith(".xml") and not importlib.util.find_spec("libsbml"):
        pytest.skip("needs libSBML")
    expected = FILES[name][1]
    assert outcomes[name] == "read" if expected == "read" else expected in outcomes[name]


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text(encoding="utf-8")
    for name, value in vars(limits).items():
        if name.isupper():
            assert (f"{value // 10**6} MB" if name.endswith("BYTES") else f"{value:,}") in page
