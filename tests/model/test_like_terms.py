import numpy as np
import pytest

import episim_jax as epi
from episim_jax.expressions.tree import Name, walk
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.running.like_terms import collected
from tests.builders import SCENARIOS

AWKWARD = {
    "x": "a * x - x * b + -(-x) * 2 - x * x * a + 3 - a",
    "y": "-(a * x - y) + (t < 2) * b * y - y * (t < 2) + x * y / b - (x + a) * (y - b)",
    "z": "0",
}


def assert_same_derivative(model):
    y = np.random.default_rng(0).uniform(0.5, 2, len(model.initial_state))
    for t in (1.0, 3.0):
        written = Dynamics(model, np).derivative(t, y)
        found = Dynamics(model, np).hoisted().derivative(t, y)
        np.testing.assert_allclose(found, written, rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_a_published_model_keeps_its_derivative(name, scenario):
    assert_same_derivative(epi.load(name, scenario))


@pytest.mark.parametrize("strata", [None, {"age": ["young", "old"]}])
def test_signs_powers_switches_and_constants_keep_their_meaning(strata):
    model = epi.Model(
        strata=strata,
        compartments=dict.fromkeys(AWKWARD, 1),
        parameters={"a": [0.3, 0.4] if strata else 0.3, "b": 0.7},
        equations=AWKWARD,
    )
    assert_same_derivative(model)


def test_four_flows_out_of_a_compartment_read_it_once():
    structure = epi.load("booster").structure
    assert sum(flow.source == "Is" for flow in structure.flows) == 4
    change = collected(structure).changes[structure.compartments.index("Is")]
    assert list(walk(change)).count(Name("Is")) == 1
