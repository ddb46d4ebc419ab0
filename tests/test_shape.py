"""Rules for the source as a whole that `lint-imports` cannot state."""

import ast
import graphlib
import re
import sys
import tomllib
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


def libraries(tree):
    """The top-level modules that a file imports, itself or through `require`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "require":
            yield node.args[0].value


def test_the_declared_dependencies_are_those_used():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = (project["optional-dependencies"][name] for name in ("bayes", "dask", "sbml"))
    names = (re.match(r"[\w-]+", line)[0] for line in sum(extras, project["dependencies"]))
    declared = {name.removeprefix("python-").replace("-", "_") for name in names}
    used = {name.partition(".")[0] for tree in TREES.values() for name in libraries(tree)}
    # JAX brings jaxlib, and Dask's extra brings distributed. h5netcdf needs h5py but lacks it.
    used -= {*sys.stdlib_module_names, "episim_jax", "jaxlib", "distributed"}
    assert declared == used | {"h5py"}
