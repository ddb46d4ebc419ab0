"""Pins what programs may rely on. Add lines to `public.txt`; never change or remove one.

A new name, optional argument, attribute, flag or JSON key breaks no program, and needs no line.
"""

import ast
import builtins
import inspect
import re
from pathlib import Path

import pandas as pd
import pytest
import typer

import episim_jax as epi
from episim_jax.catalog.index import BUILT_IN
from episim_jax.cli.app import _application
from tests.builders import sir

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

CASES = pd.DataFrame({"I": [1.0, 1.5, 2.2, 3.3]}, pd.Index([0, 2, 4, 6], name="day"))
FIT = {"table": CASES, "observe": {"I": "I"}, "free": ["beta"], "starts": 1}
# A real result of each function, so that an attribute is looked for on what users are given.
RESULTS = {
    "Model": sir,
    "bifurcation": lambda: epi.bifurcation(epi.load("sir"), "beta"),
    "closed_forms": lambda: epi.closed_forms(sir()),
    "design": lambda: epi.design(sir(), {"beta": "10%"}),
    "equilibria": lambda: epi.equilibria(epi.load("sir")),
    "fit": lambda: epi.fit(sir(), **FIT),
    "load": lambda: epi.load("sir"),
    "lyapunov": lambda: epi.lyapunov(epi.load("sir")),
    "next_generation": lambda: epi.next_generation(epi.load("sir")),
    "optimal_control": lambda: epi.optimal_control(
        epi.Model(compartments={"x": 1}, parameters={"u": 0.5}, equations={"x": "u"}),
        "u",
        [0, 1],
        cost="total(u^2) - final(x)",
        bounds=(0, 1),
    ),
    "population_bound": lambda: epi.population_bound(epi.load("sir")),
    "positivity": lambda: epi.positivity(epi.load("sir")),
    "posterior": lambda: epi.posterior(
        sir(), **FIT, bounds={"beta": (0, 1)}, draws=4, warmup=4, chains=1, solver="rk4", step=2
    ),
    "report": lambda: epi.report(epi.load("sir"), samples=0),
    "reproduce": lambda: epi.reproduce("fractional"),
    "simulate": lambda: epi.simulate(sir(), [0, 1]),
    "stability": lambda: epi.stability(epi.load("sir")),
}


def pinned(kind):
    lines = (ROOT / "tests/public.txt").read_text(encoding="utf-8").splitlines()
    return {line.removeprefix(f"{kind} ") for line in lines if line.startswith(f"{kind} ")}


def signature_of(arguments):
    """A pinned list of arguments as a signature, with each default as its text."""
    (function,) = ast.parse(f"def pinned({arguments}): ...").body
    for defaults in (function.args.defaults, function.args.kw_defaults):
        defaults[:] = [node and ast.Constant(ast.unparse(node)) for node in defaults]
    exec(ast.unparse(function), namespace := {})
    return inspect.signature(namespace["pinned"])


def breaks(arguments, function):
    """The arguments through which a call that the pinned `arguments` allowed would now differ."""
    old, new = signature_of(arguments).parameters, inspect.signature(function).parameters
    found = [
        name
        for name, now in new.items()
        if name not in old
        and now.default is now.empty
        and now.kind not in (now.VAR_POSITIONAL, now.VAR_KEYWORD)
    ]
    for position, (name, then) in enumerate(old.items()):
        if (now := new.get(name)) is None:
            found.append(name)
            continue
        default = now.default.__name__ if inspect.isfunction(now.default) else repr(now.default)
        is_freer = now.kind is now.POSITIONAL_OR_KEYWORD and then.kind is then.KEYWORD_ONLY
        has_moved = then.kind <= then.VAR_POSITIONAL and list(new).index(name) != position
        has_other_default = then.default not in (then.empty, default)
        if has_moved or has_other_default or not (now.kind is then.kind or is_freer):
            found.append(name)
    return found


def faults(owner, line):
    """What is wrong with a line such as `plot.bands(result)` or `branches[].kind` on `owner`."""
    path, bracket, arguments = line.removesuffix(")").partition("(")
    *steps, last = re.findall(r"\w+|\[]", path)
    try:
        for step in steps:
            owner = owner[0] if step == "[]" else getattr(owner, step)
        member = getattr(owner, last)
    except AttributeError:
        return ["absent"]
    if bracket:
        return breaks(re.sub(r"^self,? ?", "", arguments), member)
    return ["now a method"] if callable(member) and not inspect.isclass(member) else []


def keys(value, path):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    found = set()
    for key, item in value.items() if isinstance(value, dict) else ():
        inner = f"{path}.{'*' if key in THEIRS else key}"
        found |= {inner} | keys(item, inner)
    return found


def test_every_pinned_name_takes_the_calls_that_it_took():
    assert {line: found for line in pinned("name") if (found := faults(epi, line))} == {}
    exported = {*epi.__all__, *(f"plot.{name}" for name in epi.plot.__all__)}
    assert {line.partition("(")[0] for line in pinned("name")} <= exported
    for name, base in map(str.split, pinned("class")):
        assert issubclass(getattr(epi, name), getattr(epi, base, None) or getattr(builtins, base))


@pytest.mark.filterwarnings("ignore::episim_jax.EpisimWarning")
@pytest.mark.parametrize(
    "name", sorted({line.partition("()")[0] for line in pinned("attribute") | pinned("result")})
)
def test_a_result_keeps_its_attributes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result, call = RESULTS[name](), f"{name}()"
    lines = [line.removeprefix(call) for line in pinned("attribute") if line.startswith(call)]
    assert {line: found for line in lines if (found := faults(result, line))} == {}
    for function, kind in map(str.split, pinned("result")):
        assert function != call or isinstance(result, getattr(epi, kind))


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, c=2: ..., []),
        (lambda a, b=1, new=0, *, newer=0, c=2, **more: ..., []),
        (lambda a=0, b=1, c=2: ..., []),
        (lambda a, new=0, b=1, *, c=2: ..., ["b"]),
        (lambda a, b=1, *, new, c=2: ..., ["new"]),
        (lambda a, b=1.5, *, c=2: ..., ["b"]),
        (lambda a, b, *, c=2: ..., ["b"]),
        (lambda a, *, b=1, c=2: ..., ["b"]),
        (lambda a, /, b=1, *, c=2: ..., ["a"]),
        (lambda a, b=1, **more: ..., ["c"]),
    ],
)
def test_a_break_is_told_from_an_addition(function, broken):
    assert breaks("a, b=1, *, c=2", function) == broken


def test_every_pinned_flag_takes_what_it_took():
    found = set()
    for name, command in typer.main.get_command(_application([])).commands.items():
        options = [option for option in command.params if option.opts[0].startswith("-")]
        for option in options:
            forms = [""] if option.is_flag else [" VALUE", " VALUE..."][: 1 + option.multiple]
            flags = option.opts + option.secondary_opts
            found |= {f"{name} {flag}{form}" for flag in flags for form in forms}
        if name in RUNS:
            assert not [option.name for option in options if option.required]
    assert pinned("flag") - found == set()


@pytest.mark.parametrize("command", RUNS)
def test_json_keeps_its_keys(episim, command):
    Path("cases.csv").write_text("date,cases\n2020-03-01,1\n2020-03-02,3\n")
    done = episim(command, *RUNS[command].split(), "--json")
    wanted = {key for key in pinned("key") if key.startswith(f"{command}.")}
    assert done.code == 0 and wanted
    assert wanted - keys(done.json, command) == set()


def test_editors_and_the_manual_know_every_public_name():
    tree = ast.parse(Path(epi.__file__).read_text(encoding="utf-8"))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    exported = {name.asname for node in imports for name in node.names}
    assert exported - {None, "__version__"} == set(epi.__all__)
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in epi.__all__ if not re.search(rf"`{name}[`(]", page)] == []
