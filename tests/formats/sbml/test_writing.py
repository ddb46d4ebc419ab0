import re

import jax
import numpy as np
import pytest

import episim_jax as epi
from tests.builders import sir
from tests.formats.sbml.documents import assert_same, integrated, libsbml, road_run, simulated

to_sbml = pytest.importorskip("episim_jax.formats.sbml").to_sbml

TIMES = np.linspace(0, 60, 14)
KNOTS = {"times": [5, 20, 41], "values": [0.3, 0.1, 0.4]}


def varied():
    return sir(
        name='A <b> & "c"',
        start="2021-03-01",
        compartments={"I": "S / 500"},
        parameters={"beta": KNOTS, "gamma": KNOTS | {"interpolate": "step"}, "time": 2},
        derived={
            "odd": "(t % 7 < 2) * log10(S) + (-t) % 3.3 + sqrt(abs(-I)) + ceil(time / 3)",
            "choice": "min(S, I, 3) if not t > 2021-03-20 or R and 0 else asinh(I)^2 - log(S)",
        },
        flows={"loss": {"from": ["S", "R"], "per_capita": "1e-4 * (odd + choice)"}},
    )


def ages():
    return sir(
        strata={"age": ["0-19", "20+"]},
        compartments={"S": [1000, 3000], "I": [1, 0]},
        parameters={"C": [[10, 3], [1, 5]], "β": 0.05, "w": [1, 2]},
        derived={"mix": "2 * C", "row": "w @ C + C[20+] + max(w) + w @ w + sum(I, 1) + I[0-19]"},
        flows={"infection": {"from": "S", "to": "I", "rate": "β * S * (mix @ (I / N)) / 2"}},
    )


def printed():
    return epi.Model(
        compartments={"s": 0.99, "i": 0.01},
        parameters={"b": 0.5},
        equations={"s": "-b * s * i + 0.1 * i", "i": "b * s * i - 0.1 * i"},
        new_infections={"i": "b * s * i"},
        infected=["i"],
        time_unit="week",
    )


def regions():
    """Two lists, compartments over fewer, flows between strata, and stages."""
    return epi.Model(
        strata={"age": ["young", "old"], "region": ["north", "mid", "south"]},
        compartments={
            "S": "N - E - I",
            "E": "N / 100",
            "I": [[1, 0, 2], [0, 3, 0]],
            "W": {"value": [0, 1, 2], "over": ["region"]},
            "D": {"value": 0, "over": []},
        },
        parameters={
            "N": [[1000, 500, 700], [3000, 1500, 200]],
            "C": {"value": [[10, 3], [1, 5]], "over": ["age", "age"]},
            "T": {"value": [[8, 1, 1], [2, 7, 1], [0, 3, 7]], "over": ["region", "region"]},
            "risk": {"value": [0.001, 0.02], "over": ["age"]},
        },
        derived={"force": "0.004 * (T @ (C @ (I / N))) + 1e-5 * W", "elders": "sum(I[old])"},
        flows={
            "infection": {"from": "S", "to": "E", "per_capita": "force"},
            "onset": {"from": "E", "to": "I", "per_capita": 0.2, "stages": 3},
            "ageing": {"from": "S[young]", "to": "S[old]", "per_capita": 0.01},
            "travel": {"from": "E[north]", "to": "E[south]", "per_capita": "risk"},
            "visit": {"from": "I[old,mid]", "to": "I[north]", "rate": "0.1 * I[old,mid]"},
            "gather": {"from": "I", "to": "S[mid]", "per_capita": 0.03},
            "birth": {"to": "S[young]", "rate": "0.001 * sum(S, age)"},
            "death": {"from": ["E", "I"], "to": "D", "per_capita": "risk"},
            "shedding": {"to": "W", "rate": "0.02 * sum(I, age)"},
            "spill": {"from": "W", "to": "I", "per_capita": "risk"},
            "decay": {"from": "W[south]", "per_capita": 0.1},
        },
        infected=["E", "I"],
    )


def campaigns():
    """Events of each kind, on strata and stages."""
    return epi.Model(
        strata={"age": ["young", "old"]},
        compartments={"S": [600, 400], "I": [1, 0], "R": 0},
        parameters={"beta": 0.4, "first": -3.0, "dose": [0.1, 0.2]},
        infected=["I"],
        flows={
            "infection": {"from": "S", "to": "I", "per_capita": "beta * sum(I) / 1000"},
            "recovery": {"from": "I", "to": "R", "per_capita": 0.15, "stages": 2},
        },
        events={
            "seed": {"at": [-1, 0, 7], "set": {"I[old]": "I[old] + 2"}},
            "pulse": {"at": "first", "every": 10, "until": 27, "set": {"S": "(1 - dose) * S"}},
            "close": {"when": "sum(I) > 40", "set": {"beta": 0.05, "dose[old]": 0.05}},
            "trace": {"when": "sum(I) > 40", "once": True, "set": {"I": "(1 - beta) * I"}},
            "open": {"when": "sum(I) < 15", "at_start": True, "set": {"beta": "beta + 0.4"}},
        },
    )


def plain(text):
    return re.sub("<annotation>.*</annotation>", "", text, flags=re.DOTALL)


def by_id(model, solve=integrated):
    """The run of a model, under the ids that its export has."""
    run, found = solve(model, TIMES), {}
    for name in (*model.structure.compartments, *dict(model.structure.derived)):
        labels, columns = model.structure.labels_of(name), run[name].reshape(len(TIMES), -1).T
        ids = (re.sub(r"\W", "_", label.removesuffix("]")) for label in labels)
        found |= zip(ids, columns, strict=True)
    return found


SMOOTH = [varied, ages, regions, printed, lambda: epi.load("booster")]


@pytest.mark.parametrize("build", [*SMOOTH, campaigns])
def test_an_export_reads_back_as_the_same_model(build, tmp_path):
    model = build()
    epi.save(model, tmp_path / "model.sbml")
    again = epi.load(tmp_path / "model.sbml")
    assert again.structure == model.structure
    assert jax.tree.all(jax.tree.map(np.array_equal, again, model))


@pytest.mark.parametrize("build", [*SMOOTH, campaigns])
def test_the_sbml_alone_is_valid_and_gives_the_same_run(build, load):
    model = build()
    solve = simulated if model.structure.events else integrated
    text, expected = plain(to_sbml(model)), by_id(model, solve)
    source = libsbml.readSBMLFromString(text)
    source.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    source.checkConsistency()
    assert not source.getNumErrors(libsbml.LIBSBML_SEV_ERROR), source.getErrorLog().toString()
    assert_same(road_run(text, TIMES), expected)
    again = load(text)
    assert_same(solve(again, TIMES), expected)
    assert again.structure.time_unit == model.structure.time_unit


def test_a_flow_between_strata_is_one_reaction_for_each_stratum_that_it_leaves():
    source = libsbml.readSBMLFromString(to_sbml(regions()))
    ageing = [r for r in source.getModel().getListOfReactions() if r.getId().startswith("ageing")]
    assert [(r.getReactant(0).getSpecies(), r.getProduct(0).getSpecies()) for r in ageing] == [
        (f"S_young_{region}", f"S_old_{region}") for region in ("north", "mid", "south")
    ]


def test_an_edited_export_keeps_its_events_and_who_is_infected(load):
    model = load(to_sbml(campaigns()).replace('value="0.4"', 'value="1"'))
    assert model.infected == ("I_1_young", "I_1_old", "I_2_young", "I_2_old")
    assert model.parameters["beta"] == 1
    assert {"pulse", "close", "trace", "open"} < {event.name for event in model.structure.events}


def test_an_edit_to_the_sbml_wins_over_the_annotation(load):
    imported = {"to": "I", "rate": "0.1 * I", "infection": True}
    text = to_sbml(sir(flows={"imported": imported}, days=90))
    model = load(text.replace('value="0.3"', 'value="0.5"'))
    assert (model.infected, model.structure.days) == (("I",), 90)
    assert epi.r0(model) == pytest.approx(6)


def test_what_an_edit_leaves_behind_is_named(load):
    text = to_sbml(sir(scenarios={"masks": {"beta": 0.2}}))
    with pytest.warns(epi.EpisimWarning, match="without the scenarios"):
        assert load(text.replace('value="0.3"', 'value="0.5"')).scenarios == ("baseline",)


def test_a_damaged_annotation_leaves_the_sbml_readable(load):
    with pytest.warns(epi.EpisimWarning, match="annotation is damaged"):
        model = load(to_sbml(sir()).replace("{", "[", 1))
    assert model.compartments == ("S", "I", "R")


@pytest.mark.parametrize(
    ("sections", "message"),
    [({"order": 0.9}, "Caputo order"), ({"derived": {"f": lambda t: t}}, "Python rates f")],
)
def test_what_sbml_cannot_hold_is_refused_and_no_file_is_harmed(sections, message, tmp_path):
    (path := tmp_path / "model.xml").write_text("kept")
    with pytest.raises(epi.ModelError, match=message):
        epi.save(sir(**sections), path)
    assert path.read_text() == "kept"
