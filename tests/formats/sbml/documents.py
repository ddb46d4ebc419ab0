"""Small SBML documents, and ways to run one."""

import csv

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.model.dynamics import Dynamics

libsbml = pytest.importorskip("libsbml")

LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    **dict.fromkeys(("assignmentRule", "rateRule", "algebraicRule"), "Rules"),
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def math(formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2].replace("\n", "")


def element(tag, inner="", **attributes):
    def text(value):
        return str(value).lower() if isinstance(value, bool) else value

    given = "".join(f' {key}="{text(v)}"' for key, v in attributes.items() if v is not None)
    return f"<{tag}{given}>{inner}</{tag}>"


def document(*parts, **attributes):
    """Level 3 Version 2 text with each part on a line of its own, in the list where it belongs."""
    lists = {name: [] for name in LISTS.values()}
    for part in parts:
        lists[LISTS[part.rpartition("</")[2][:-1]]].append(f"\n{part}")
    inner = "".join(element(f"listOf{k}", "".join(items)) for k, items in lists.items() if items)
    core = "http://www.sbml.org/sbml/level3/version2/core"
    return element("sbml", element("model", inner, **attributes), xmlns=core, level=3, version=2)


def compartment(id="c", size=1, constant=True, **more):
    return element("compartment", id=id, size=size, constant=constant, **more)


def species(id, amount=None, **more):
    usual = dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), False)
    return element("species", id=id, **{"initialAmount": amount, "compartment": "c"} | usual | more)


def parameter(id, value=None):
    return element("parameter", id=id, value=value, constant=False)


def fixed(id, value):
    return element("parameter", id=id, value=value, constant=True)


def function(id, formula):
    return element("functionDefinition", math(formula), id=id)


def initial(symbol, formula):
    return element("initialAssignment", math(formula), symbol=symbol)


def rule(variable, formula):
    return element("assignmentRule", math(formula), variable=variable)


def rate_rule(variable, formula):
    return element("rateRule", math(formula), variable=variable)


def reaction(id, scheme, law, **local):
    """`scheme` reads like "S + I -> 2 I". A stoichiometry that is a name is the reference's id."""
    inner = ""
    for tag, side in zip(("Reactants", "Products"), scheme.split("->"), strict=True):
        references = ""
        for *count, name in (term.split() for term in side.split("+") if term.strip()):
            named = bool(count) and count[0].isidentifier()
            given = {"id": count[0]} if named else {"stoichiometry": count[0] if count else 1}
            references += element("speciesReference", species=name, constant=not named, **given)
        inner += element(f"listOf{tag}", references) if references else ""
    own = "".join(element("localParameter", id=k, value=v) for k, v in local.items())
    own = element("listOfLocalParameters", own) if own else ""
    inner += element("kineticLaw", math(law) + own) if law else ""
    return element("reaction", inner, id=id, reversible=False)


def event(id, trigger, sets, delay=None, priority=None, early=True, armed=False, persistent=True):
    inner = element("trigger", math(trigger), initialValue=not armed, persistent=persistent)
    inner += element("delay", math(delay)) if delay else ""
    inner += element("priority", math(priority)) if priority else ""
    assignments = "".join(element("eventAssignment", math(v), variable=k) for k, v in sets.items())
    inner += element("listOfEventAssignments", assignments)
    return element("event", inner, id=id, useValuesFromTriggerTime=early)


def integrated(model, ts):
    """Every name of a model over time, by SciPy."""
    with np.errstate(all="ignore"):
        dynamics = Dynamics(model, np)
        y0 = dynamics.initial_state()
        atol = 1e-13 * min(np.abs(y0[y0 != 0]), default=1.0)
        options = {"rtol": 1e-10, "atol": atol, "max_step": (ts[-1] - ts[0]) / 50}
        run = solve_ivp(dynamics.derivative, (ts[0], ts[-1]), y0, "LSODA", ts, **options)
        assert run.success, run.message
        scopes = [dynamics.scope(t, y).values for t, y in zip(ts, run.y.T, strict=True)]
    return {name: np.array([scope[name] for scope in scopes]) for name in scopes[0]}


def simulated(model, ts):
    """A run that is exact enough to compare after events. It compiles, which takes seconds."""
    return epi.simulate(model, ts, rtol=1e-10, atol=1e-12)


def road_run(text, ts, **changes):
    """Every id of a document over time, by libRoadRunner, each meaning what it does in math."""
    roadrunner = pytest.importorskip("roadrunner")
    source = libsbml.readSBMLFromString(text)
    model = source.getModel()
    for name, value in changes.items():
        model.getParameter(name).setValue(value)
    lists = (model.getListOfParameters(), model.getListOfCompartments(), model.getListOfReactions())
    selections = {entry.getId(): entry.getId() for entries in lists for entry in entries}
    for entry in model.getListOfSpecies():
        name = entry.getId()
        selections[name] = name if entry.getHasOnlySubstanceUnits() else f"[{name}]"
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(source))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    runner.integrator.maximum_time_step = (ts[-1] - ts[0]) / 200
    table = runner.simulate(times=list(map(float, ts)), selections=list(selections.values()))
    return dict(zip(selections, np.array(table).T, strict=True))


def assert_same(found, expected, rtol=1e-6):
    for name, series in expected.items():
        atol = 1e-2 * rtol * np.abs(series).max()
        np.testing.assert_allclose(found[name], series, rtol, atol, err_msg=name)


def check_suite_case(folder, path, solve):
    """Compare `solve(ts)`, indexed by id, with a case of the SBML Test Suite."""
    lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    header, *rows = filter(None, csv.reader(next(folder.glob("*-results.csv")).open()))
    ts, *columns = np.array(rows, dtype=float).T
    run, source = solve(ts), libsbml.readSBMLFromFile(str(path))
    for name, expected in zip(map(str.strip, header[1:]), columns, strict=True):
        found = np.asarray(run[name])
        entry = source.getModel().getSpecies(name)
        # In a compartment of no dimensions and no size a species is an amount.
        home = entry and source.getModel().getCompartment(entry.getCompartment())
        if entry and (home.getSpatialDimensionsAsDouble() != 0 or home.isSetSize()):
            wanted = name in settings["amount"].replace(",", " ").split()
            power = int(wanted) - int(entry.getHasOnlySubstanceUnits())
            found = found * np.asarray(run[entry.getCompartment()]) ** power
        tolerances = float(settings["relative"]), float(settings["absolute"])
        np.testing.assert_allclose(found, expected, *tolerances, err_msg=f"{folder.name} {name}")
