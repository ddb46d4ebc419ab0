"""Pins what programs may rely on. Add lines to `public.txt`; never change or remove one."""

import ast
import inspect
import re
import sys
from pathlib import Path

import pytest
import typer

import episim_jax as epi
from episim_jax.catalog.index import BUILT_IN
from episim_jax.cli.app import COMMANDS, _application

ROOT = Path(__file__).parents[1]
RUNS = {
    "models": "",
    "show": "sir",
    "simulate": "sir",
    "analyze": "sir --threshold beta --effective --closed-form --lyapunov --bifurcation beta "
    "--of endemic(S)",
    "sweep": "sir --samples 64",
    "data": "cases.csv",
    "fit": "flu-1978 --starts 1 --intervals --holdout 2 --forecast 2",
    "report": "sir --samples 0",
    "reproduce": "fractional",
}
# Keys that come from the model or the data are pinned as a star.
THEIRS = {*BUILT_IN, "S", "I", "R", "N", "N0", "beta", "gamma", "in_bed", "cases", "endemic(S)"}


def pinned(kind):
    lines = (ROOT / "tests/public.txt").read_text(encoding="utf-8").splitlines()
    return {line.removeprefix(f"{kind} ") for line in lines if line.startswith(f"{kind} ")}


def call(name, function):
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return name + re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(plain)))


def names():
    found = {name: getattr(epi, name) for name in epi.__all__}
    found |= {f"plot.{name}": getattr(epi.plot, name) for name in epi.plot.__all__}
    return {
        call(name, value) if inspect.isfunction(value) or value is epi.Model else name
        for name, value in found.items()
    }


def attributes():
    """Those of every class in the package, since results are known only by what they hold."""
    names()
    modules = [module for name, module in sys.modules.items() if name.startswith("episim_jax.")]
    found = set()
    for module in modules:
        for title, kind in inspect.getmembers(module, inspect.isclass):
            if kind.__module__ != module.__name__:
                continue
            members = {*dir(kind), *getattr(kind, "__annotations__", ())}
            for name in members:
                member = inspect.getattr_static(kind, name, None)
                member = getattr(kind, name) if callable(member) else None
                label = f"{title}.{name}"
                found.add(call(label, member) if inspect.isfunction(member) else label)
    return found


def flags():
    commands = typer.main.get_command(_application([])).commands
    return {
        f"{name} {flag}"
        for name, command in commands.items()
        for parameter in command.params
        for flag in parameter.opts + parameter.secondary_opts
        if flag.startswith("-")
    }


def keys(value, path):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    found = set()
    for key, item in value.items() if isinstance(value, dict) else ():
        inner = f"{path}.{'*' if key in THEIRS else key}"
        found |= {inner} | keys(item, inner)
    return found


def test_the_public_names_and_their_arguments_are_those_pinned():
    assert names() == pinned("name")


def test_results_keep_their_attributes():
    assert len(pinned("attribute")) > 50
    assert pinned("attribute") - attributes() == set()


def test_the_flags_are_those_pinned():
    assert flags() == pinned("flag")


@pytest.mark.parametrize("command", COMMANDS)
def test_json_keeps_its_keys(episim, command):
    Path("cases.csv").write_text("date,cases\n2020-03-01,1\n2020-03-02,3\n")
    done = episim(command, *RUNS[command].split(), "--json")
    wanted = {key for key in pinned("key") if key.startswith(f"{command}.")}
    assert done.code == 0 and wanted
    assert wanted - keys(done.json, command) == set()


def test_editors_and_the_manual_know_every_public_name():
    tree = ast.parse(Path(epi.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert {name.asname for node in imports for name in node.names} - {None} == set(epi.__all__)
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in epi.__all__ if not re.search(rf"`{name}[`(]", page)] == []
