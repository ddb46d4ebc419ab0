import re

import jax
import numpy as np
import pytest

import episim_jax as epi
from tests.builders import sir
from tests.formats.sbml.documents import assert_same, integrated, libsbml, road_run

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


def plain(text):
    return re.sub("<annotation>.*</annotation>", "", text, flags=re.DOTALL)


def by_id(model):
    """The run of a model, under the ids that its export has."""
    run, found = integrated(model, TIMES), {}
    for name in (*model.structure.compartments, *dict(model.structure.derived)):
        labels, columns = model.structure.labels_of(name), run[name].reshape(len(TIMES), -1).T
        ids = (re.sub(r"\W", "_", label.removesuffix("]")) for label in labels)
        found |= zip(ids, columns, strict=True)
    return found


MODELS = pytest.mark.parametrize(
    "build", [varied, ages, printed, lambda: epi.load("booster")], ids=lambda f: f.__name__
)


@MODELS
def test_an_export_reads_back_as_the_same_model(build, tmp_path):
    model = build()
    epi.save(model, tmp_path / "model.sbml")
    again = epi.load(tmp_path / "model.sbml")
    assert again.structure == model.structure
    assert jax.tree.all(jax.tree.map(np.array_equal, again, model))


@MODELS
def test_the_sbml_alone_is_valid_and_gives_the_same_run(build, load):
    model = build()
    text, expected = plain(to_sbml(model)), by_id(model)
    source = libsbml.readSBMLFromString(text)
    source.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    source.checkConsistency()
    assert not source.getNumErrors(libsbml.LIBSBML_SEV_ERROR), source.getErrorLog().toString()
    assert_same(road_run(text, TIMES), expected)
    again = load(text)
    assert_same(integrated(again, TIMES), expected)
    assert again.structure.time_unit == model.structure.time_unit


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
