import datetime
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import episim_jax as epi
from episim_jax.model.changes import value_of
from episim_jax.model.dynamics import Dynamics
from episim_jax.support import limits
from tests.builders import sir

AGES = {"strata": {"age": ["young", "old"]}}


def inflow(rate):
    return {"flows": {"in": {"to": "I", "rate": rate}}}


def scenario(**changes):
    return {"scenarios": {"x": changes}}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"derived": {"a": "b", "b": "c", "c": "a"}}, "cycle: a needs b needs c needs a"),
        ({"compartments": {"S": "N - 1"}}, "cycle"),
        ({"parameters": {"S": 1}}, "same name"),
        ({"parameters": {"2x": 1}}, "unusable name"),
        ({"parameters": {"beta": float("nan")}}, "finite"),
        ({"parameters": {"beta": True}}, "must be a number"),
        ({"parameters": {"beta": "2 * gamma"}}, "belongs under [derived]"),
        ({"parameters": {"beta": {"valeu": 1}}}, 'Did you mean "value"'),
        ({"parameters": {"beta": {"value": 1, "bounds": [2, 0]}}}, "low below high"),
        ({"parameters": {"beta": {"file": "beta.csv"}}}, "only a model file can"),
        ({"parameters": {"beta": [1, 2]}}, "no [strata]"),
        ({"parameters": {"beta": {"times": [1, 1], "values": [1, 2]}}}, "rising times"),
        ({"parameters": {"beta": {"times": [1, 2], "values": [1]}}}, "has 1 for 2"),
        ({"parameters": {"C": [[1, 2, 3]] * 2}, **AGES}, "is a 2 by 3 matrix"),
        ({"parameters": {"C": [[1, 2], [3]]}, **AGES}, "rows of different lengths"),
        ({"parameters": {"beta": [[1, 2]] * 2}, **AGES}, 'Use "@"'),
        ({**inflow("I[yuong]"), **AGES}, 'Did you mean "young"'),
        ({"strata": {"age": ["a", "a"]}}, '"a" twice'),
        ({"compartments": {"I": -1}}, '"signed"'),
        ({"infected": ["i"]}, 'Did you mean "I"'),
        ({"flows": {"x": {"from": "S", "to": "S", "rate": 1}}}, "to itself"),
        ({"flows": {"x": {"from": ["S", "I"], "rate": 1}}}, 'Use "per_capita"'),
        ({"flows": {"x": {"to": "S", "per_capita": 1}}}, 'An inflow takes "rate"'),
        ({"flows": dict.fromkeys("\u00b5\u03bc", {"to": "S", "rate": 1})}, "look alike"),  # noqa: RUF024
        ({"equations": {"S": "0"}}, "not both"),
        ({"order": 1.5}, "(0, 1]"),
        ({"start": datetime.datetime(2020, 3, 1, 12)}, "must be a date"),
        (scenario(bta=1), 'Did you mean "beta"'),
        (scenario(beta="high"), 'in scenario "x" uses the name "high"'),
        (scenario(beta=[1, 2]), "a list of 2"),
        (scenario(I=-1), '"signed"'),
        (scenario(I="N0 / 2"), '"N0", which is not defined'),
        (scenario(order=2), "(0, 1]"),
        (scenario(beta={"times": [1]}), '"values"'),
        ({"scenarios": {"x": 3}}, "must be a table"),
    ],
)
def test_a_fault_is_named(sections, message):
    with pytest.raises(epi.ModelError) as caught:
        sir(**sections)
    assert message in str(caught.value)


@pytest.mark.parametrize("test", ["t == 5", "5 != t", "t % 7 == 0", "clock == gamma", "pulse"])
def test_a_rate_that_acts_for_an_instant_is_refused(test):
    derived = {"clock": "2 * t - 1", "pulse": "t == 5"}
    with pytest.raises(epi.ModelError, match="an instant"):
        sir(derived=derived, **inflow(f"10 if {test} else 0"))


@pytest.mark.parametrize("test", ["floor(t) % 7 == 0", "t - t % 7 == 7", "min(t, 7) == 7"])
def test_an_equality_that_lasts_is_kept(test):
    model = sir(derived={"unread": "t == 5"}, **inflow(f"10 if {test} else 0"))
    dynamics = Dynamics(model, np)
    assert [dynamics.derivative(t, np.array([1.0, 0, 0]))[1] for t in (6.5, 7.5)] == [0, 10]


def test_a_value_outside_its_bounds_is_pointed_out():
    with pytest.warns(epi.EpisimWarning, match=r'"beta" lies outside its bounds \[0, 1\]'):
        sir(parameters={"beta": {"value": 2, "bounds": [0, 1]}})


def test_replace_sets_whole_names_and_then_elements():
    model = sir(parameters={"C": [[1, 2], [3, 4]], "gamma": [0.1, 0.2]}, **AGES)
    changed = model.replace({"I[old]": 7, "C[old, young]": 9, "I": 2, "gamma": "1/4"})
    assert changed.initial["I"].tolist() == [2, 7]
    assert changed.parameters["C"].tolist() == [[1, 2], [9, 4]]
    assert changed.parameters["gamma"].tolist() == [0.25, 0.25]
    assert changed.structure is model.structure
    assert model.initial["I"].tolist() == [1, 1]


def test_initial_rules_follow_the_values_they_read():
    model = sir(compartments={"S": "N0 - I"}, parameters={"N0": 1000})
    assert value_of(model.replace(I=10, N0=500), "S") == 490
    assert value_of(model.replace(S=5, I=10), "S") == 5
    assert value_of(model.replace(R="S / 3"), "R") == 333
    with pytest.raises(epi.ModelError, match='"S" is -1000'):
        model.replace(I=2000)


def test_a_scenario_that_empties_a_compartment_is_named():
    model = sir(compartments={"S": "1000 - I"}, **scenario(I=2000))
    with pytest.raises(epi.ModelError, match='in scenario "x", the initial value of "S"'):
        model.scenario("x")


def test_replace_is_traceable_down_to_one_element():
    model = sir(parameters={"beta": {"times": [0, 20], "values": [0.3, 0.1]}}, **AGES)

    def infections(x):
        changed = model.replace({"beta[20]": x, "I[old]": 10 * x})
        return changed.derivative(10.0, changed.initial_state)[1]

    def expected(x):
        return -(0.3 + x) / 2 * 999 * 10 * x / (999 + 10 * x)

    slope = (expected(0.1 + 1e-6) - expected(0.1 - 1e-6)) / 2e-6
    assert jax.jit(jax.grad(infections))(0.1) == pytest.approx(slope, rel=1e-8)


def test_an_order_can_be_added_changed_and_removed():
    def orders(model):
        return Dynamics(model, np).orders().tolist()

    fractional = sir().replace(order=0.9)
    assert orders(fractional.replace(order=0.7)) == [0.7] * 3
    assert eqx.tree_equal(fractional.replace(order=None), sir())
    assert orders(sir(order={"I": 0.5}).replace(order=0.7)) == [0.7] * 3
    assert orders(sir(order="1 - gamma").replace(order=0.7)) == [0.7] * 3


def test_a_python_rate_reads_the_names_of_its_arguments():
    model = sir(**inflow(lambda t, S, gamma: gamma * S * t))
    assert Dynamics(model, np).derivative(2.0, np.array([5.0, 0, 0]))[1] == pytest.approx(1)
    with pytest.raises(epi.ModelError, match='Did you mean "gamma"'):
        sir(**inflow(lambda gama: gama))


def test_the_notebook_view_shows_values_and_escapes_text():
    page = sir(name="<script>", parameters={"beta": {"value": 0.3, "about": "a < b"}})._repr_html_()
    assert "<script>" not in page
    assert all(part in page for part in ("&lt;script&gt;", "a &lt; b", ">0.3<", "beta * S * I / N"))


@pytest.mark.parametrize(
    "sections",
    [
        {"strata": {"place": range(limits.COMPARTMENTS // 2)}},
        {"parameters": {f"p{k}": 1 for k in range(limits.ENTRIES)}},
        {"derived": {f"x{k}": "1+" * 20_000 + "1" for k in range(100)}},
        {"flows": {"out": {"from": ["S"] * 1_000, "per_capita": "1+" * 20_000 + "1"}}},
    ],
)
def test_a_model_past_a_limit_is_refused(sections):
    with pytest.raises(epi.ModelError, match="limit"):
        sir(**sections)


def test_the_work_of_building_grows_no_faster_than_the_model():
    def calls(size):
        names = [f"X{k}" for k in range(size)]
        count = 0

        def tally(*_):
            nonlocal count
            count += 1

        sys.setprofile(tally)
        try:
            model = epi.Model(
                compartments={name: f"p{name}" for name in names},
                parameters={f"p{name}": 1 for name in names},
                derived={f"d{name}": f"{name} * (floor(t) == 1)" for name in names},
                flows={f"f{name}": {"from": name, "rate": f"d{name}"} for name in names},
                scenarios={name: {name: 2} for name in names},
            )
            model.replace(dict.fromkeys(names, 3))
        finally:
            sys.setprofile(None)
        return count

    calls(2)
    assert calls(150) < 11 * calls(15)
