"""Runs the examples, and the code in the README and the docs. Select with `pytest -m manual`."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run_python(arguments, folder):
    env = os.environ | {"MPLBACKEND": "Agg"}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.manual
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs_and_shows_something(script, tmp_path):
    assert run_python([script], tmp_path) or any(tmp_path.iterdir())


@pytest.mark.manual
@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") or blocks(p, "console")], ids=lambda p: p.name
)
def test_the_code_of_a_page_runs(page, tmp_path):
    """A TOML block that opens with `# name.toml` is that file, for the code of its page."""
    for text in blocks(page, "toml"):
        if named := re.match(r"# ([\w-]+\.toml)\n", text):
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
    for text in blocks(page, "console"):
        for command in re.findall(r"^\$ episim (.*)", text.replace("\\\n", " "), re.M):
            run_python(["-m", "episim_jax", *shlex.split(command, comments=True)], tmp_path)
    if code := blocks(page, "python"):
        run_python(["-c", "\n".join(code)], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+\.\w+|[\w./-]+/)(?:#[\w-]+)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
