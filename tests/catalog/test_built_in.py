import equinox as eqx
import numpy as np
import pytest

import episim_jax as epi
from episim_jax.catalog.index import BUILT_IN, path_of
from episim_jax.model.changes import value_of
from episim_jax.model.dynamics import Dynamics
from tests.builders import REFERENCE, SCENARIOS


def test_every_model_file_is_listed():
    assert {path.stem for path in path_of("sir").parent.glob("*.toml")} == set(BUILT_IN)


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_values_match_the_reference(name, scenario):
    model, reference = epi.load(name, scenario), REFERENCE[name]
    expected = reference["parameters"] | reference["initial"]
    expected |= reference["scenarios"][scenario]["set"]
    assert set(model.compartments) == set(reference["initial"])
    found = {label: float(value_of(model, label)) for label in expected}
    assert found == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(("name", "scenario"), SCENARIOS)
def test_the_reference_equilibria_stand_still(name, scenario):
    model, reference = epi.load(name, scenario), REFERENCE[name]["scenarios"][scenario]
    for kind in reference.keys() & {"disease_free", "endemic"}:
        state = np.array([reference[kind].get(label, 0.0) for label in model.compartments])
        moving = Dynamics(model, np).derivative(0.0, state)
        kept = [label in reference[kind] for label in model.compartments]
        assert np.abs(moving[kept]).max() < 1e-10 * state.sum()


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_scenario_reads_back_equal(name, tmp_path):
    for scenario in epi.load(name).scenarios:
        model = epi.load(name, scenario)
        epi.save(model, tmp_path / "saved.toml")
        assert eqx.tree_equal(epi.load(tmp_path / "saved.toml"), model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["twodose"], 'Did you mean "two-dose"'),
        (["two-dose", "endemc"], 'Did you mean "endemic"'),
        (["nowhere/seir.toml"], "no such file"),
        (["x" * 5000], "no built-in model"),
        (["a\x00.toml"], "cannot be read"),
        ([3], "a built-in name or a path"),
    ],
)
def test_a_wrong_name_is_explained(arguments, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.load(*arguments)


def test_swapped_arguments_of_save_are_explained():
    with pytest.raises(epi.ModelError, match="a model and a path"):
        epi.save("sir.toml", epi.load("sir"))
