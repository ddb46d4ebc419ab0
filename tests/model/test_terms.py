from dataclasses import replace

import numpy as np
import pytest

import episim_jax as epi
from episim_jax.expressions.printing import unparse
from episim_jax.model.changes import with_parts
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.terms import connected, transfers
from tests.analysis.kinds import seir_equations, treatment
from tests.builders import sir


def written(**equations):
    return epi.Model(
        compartments=dict.fromkeys(equations, 1),
        parameters={"a": 0.3, "b": 0.7, "p": 0.2},
        equations=equations,
    )


def arrows(model):
    return {(f.source, f.target): unparse(f.rate) for f in transfers(model.structure)}


def test_a_model_with_flows_keeps_them():
    assert transfers(sir().structure) == sir().structure.flows


def test_terms_are_matched_however_they_are_spelt_and_a_counter_takes_nobody():
    assert arrows(seir_equations()) == {
        (None, "C"): "beta * I * S / N",
        (None, "S"): "mu * N",
        ("S", "E"): "beta * I * S / N",
        ("E", "I"): "sigma * E",
        ("I", "R"): "(1 - p) * gamma * I",
        ("I", "D"): "gamma * p * I",
        **{(name, None): f"mu * {name}" for name in "SEIR"},
    }


def test_shedding_is_an_inflow_and_no_transfer():
    model = written(I="-a * I", W="b * I - a * W")
    assert arrows(model).keys() == {("I", None), (None, "W"), ("W", None)}


def test_a_derived_name_does_not_hide_a_match():
    model = epi.Model(
        compartments={"S": 1, "I": 1},
        derived={"force": "2 * I"},
        equations={"S": "-force * S", "I": "2 * S * I"},
    )
    assert arrows(model).keys() == {("S", "I")}


@pytest.mark.parametrize(
    "model",
    [
        seir_equations(),
        treatment(),
        written(X="-a * X", Y="0.3 * a * X - Y^2 / (1 + Y)", Z="0.7 * a * X + Y^2 / (1 + Y)"),
        written(X="a * X * (1 - X / b) - (1 - p) * X * Y", Y="2 * (1 - p) * X * Y - (a - b) * Y"),
        written(X="p - (a * X if t < 3 else 0)", Y="(a * X if t < 3 else 0) - exp(-Y) - p * b"),
    ],
)
def test_the_flows_add_up_to_the_equations(model):
    structure = replace(model.structure, equations=(), flows=transfers(model.structure))
    state = np.random.default_rng(0).uniform(0.5, 2, len(model.compartments))
    np.testing.assert_allclose(
        Dynamics(with_parts(model, structure=structure), np).derivative(1.0, state),
        Dynamics(model, np).derivative(1.0, state),
        rtol=1e-12,
    )


SIR = {"S": "-0.001 * S * W", "I": "0.001 * S * W - 0.12 * I", "R": "0.1 * I"}
SEI = {"S": "-0.3 * S * I", "E": "0.3 * S * I - 0.21 * E", "I": "0.2 * E - 0.05 * I"}


@pytest.mark.parametrize(
    ("equations", "infected", "groups"),
    [
        ({"x": "0.05 * y * (1 - x) - 0.01 * x", "y": "0.15 * x * (1 - y) - 0.1 * y"}, "xy", "x y"),
        ({"x": "0.1 * y - 0.1 * x * y - x", "y": "0.2 * x * (900 - y) - 0.1 * y"}, "xy", "x y"),
        (SIR | {"W": "10 * I - 0.3 * W"}, "IW", "SIR W"),
        (SIR | {"W": "0.01 * I - 0.3 * W"}, "IW", "SIR W"),
        (SIR | {"W": "0.01 * I - 0.3 * W"}, "I", "SIR W"),
        (SIR | {"W": "0.02 * I - 0.3 * W"}, "IW", "SIRW"),
        (SIR | {"W": "0.01 * I - 0.3 * W", "R": "0.1 * I + 0.2 * W"}, "IW", "SIRW"),
        ({"V": "50 * I - V * T", "T": "1 - V * T", "I": "V * T - I"}, "IV", "V TI"),
        (SEI, "EI", "SEI"),
    ],
)
def test_numbers_as_coefficients_do_not_turn_people_into_vectors_or_bacteria(
    equations, infected, groups
):
    names = dict.fromkeys(equations, 0.1)
    structure = epi.Model(compartments=names, equations=equations, infected=[*infected]).structure
    assert connected(names, transfers(structure)) == tuple(map(tuple, groups.split()))
