import numpy as np
import pytest

import episim_jax as epi
from tests.formats.sbml import documents as d

COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
TIMES = np.linspace(0, 3, 7)
DECAY = (d.compartment(), d.species("A", 1), d.fixed("k", 1), d.reaction("r", "A ->", "k * A"))


def comp(tag, inner="", **attributes):
    return d.element(f"comp:{tag}", inner, **{f"comp:{k}": v for k, v in attributes.items()})


def submodel(id, model, **more):
    return comp("submodel", id=id, modelRef=model, **more)


def content(*parts):
    """What stands inside a model with these elements and submodels."""
    submodels = [part for part in parts if part.startswith("<comp:submodel")]
    text = d.document(*(part for part in parts if part not in submodels))
    inner = text.partition("<model>")[2].rpartition("</model>")[0]
    return inner + (comp("listOfSubmodels", "".join(submodels)) if submodels else "")


def composed(*parts, **definitions):
    defined = "".join(
        d.element("comp:modelDefinition", content(*inner), id=name)
        for name, inner in definitions.items()
    )
    inner = d.element("model", content(*parts), id="main") + comp("listOfModelDefinitions", defined)
    head = d.document().partition("><model")[0]
    return f'{head} xmlns:comp="{COMP}" comp:required="true">{inner}</sbml>'


def replacing(id, value, **reference):
    replaced = comp("listOfReplacedElements", comp("replacedElement", **reference))
    return d.element("parameter", replaced, id=id, value=value, constant=True)


def test_submodels_follow_their_replacements_and_their_own_time(load):
    step = d.parameter("p", 0), d.event("e", "time > 3.5", {"p": "1"})
    text = composed(
        replacing("rate", 0.3, submodelRef="a", idRef="k"),
        d.fixed("slowness", 0.5),
        submodel("a", "decay"),
        submodel("b", "outer", timeConversionFactor="slowness"),
        decay=(*DECAY, *step),
        outer=[submodel("inner", "decay")],
    )
    run = d.integrated(load(text), TIMES)
    np.testing.assert_allclose(run["a__A"], np.exp(-0.3 * TIMES), 1e-7)
    np.testing.assert_allclose(run["b__inner__A"], np.exp(-2 * TIMES), 1e-7)


DOUBLING = {f"m{k}": [submodel(x, f"m{k + 1}") for x in "ab"] for k in range(18)}
CHAIN = {f"m{k}": [submodel("a", f"m{k + 1}")] for k in range(30)}
WIDE = {"m0": [submodel(f"a{k}", "m1") for k in range(300)]}


@pytest.mark.parametrize(
    ("parts", "definitions", "message"),
    [
        ([], {"other": DECAY}, 'submodel "s" is an instance of "m0", which the file does not'),
        ([], {"m0": [submodel("again", "m0")]}, 'submodel "again" makes "m0" a part of itself'),
        ([], {"m0": [submodel("again", "main")]}, "a part of itself"),
        ([], DOUBLING | {"m18": DECAY}, "limit of 1,000 submodels"),
        ([], CHAIN | {"m30": DECAY}, "nested deeper than the limit"),
        ([], WIDE | {"m1": [d.fixed(f"p{k}", 1) for k in range(99)]}, "20,000 elements"),
        ([replacing("p", 1, submodelRef="s", idRef="absent")], {"m0": DECAY}, "absent"),
        ([replacing("p", 1, submodelRef="absent", idRef="k")], {"m0": DECAY}, "absent"),
        ([], {"m0": [*DECAY, d.element("algebraicRule", d.math("k"))]}, "the algebraic rule"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_flattened_is_refused(load, parts, definitions, message):
    with pytest.raises(epi.ModelError, match=f"model.xml.*{message}"):
        load(composed(submodel("s", "m0"), *parts, **definitions))


def test_a_model_in_another_file_is_refused(load, tmp_path):
    (other := tmp_path / "other.xml").write_text(d.document(*DECAY, id="decay"))
    outside = comp("externalModelDefinition", id="m", source=other.as_uri(), modelRef="decay")
    text = composed(submodel("s", "m"), unused=DECAY)
    with pytest.raises(epi.ModelError, match="has an external model definition"):
        load(text.replace("</sbml>", comp("listOfExternalModelDefinitions", outside) + "</sbml>"))
