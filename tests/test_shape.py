"""Rules for the source as a whole that `lint-imports` cannot state."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in (ROOT / "episim_jax").rglob("*.py")
}


def imported(tree):
    """The package's files that a file imports, inside functions and for type checking too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "write imports in full"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


def test_no_files_import_each_other():
    graph = {name: set(imported(tree)) & TREES.keys() for name, tree in TREES.items()}
    # A circle raises a CycleError that lists its files.
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES) > 100


def test_no_class_name_stands_twice():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
