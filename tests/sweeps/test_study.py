import pytest

import episim_jax as epi
from episim_jax.sweeps.study import default_outputs, infectious_total, plan
from tests.builders import sir


def test_the_default_study_varies_what_a_percentage_suits_and_says_what_it_holds():
    model = sir(
        parameters={"mu": 0, "spare": 2, "season": {"times": [0, 9], "values": [1, 2]}},
        flows={"death": {"from": "R", "per_capita": "mu * season"}},
    )
    study = plan(model, output=["I"])
    assert study.design.labels == ("beta", "gamma")
    assert study.held == {"mu": "zero", "spare": "unused", "season": "a table over time"}


def test_a_bare_percentage_covers_the_parameters_that_have_no_range():
    design = plan(sir(), vary=["50%", "beta=1:2"], output=["I"]).design
    found = {k: (span.low, span.high) for k, span in zip(design.labels, design.ranges, strict=True)}
    assert found == {"beta": (1, 2), "gamma": pytest.approx((0.05, 0.15))}


def test_a_bare_percentage_leaves_the_scenarios_their_own_values():
    model = sir(scenarios={"masks": {"beta": 0.2}, "memory": {"order": 0.9, "about": "Caputo"}})
    study = plan(model, scenarios="all", samples=8, output=["I"])
    assert (study.design.labels, study.held) == (("gamma",), {"beta": "set by a scenario"})


def test_flags_win_over_the_table_one_by_one():
    table = {"vary": {"beta": [0.1, 0.5]}, "samples": 7, "seed": 3, "output": "I", "days": 40}
    study = plan(sir(sweep=table), samples=9, seed=None)
    assert (study.design.labels, len(study.design), study.design.seed) == (("beta",), 9, 3)
    assert (study.outputs, study.times[-1]) == (("I",), 40)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sampels": 5}, 'Did you mean "samples"'),
        ({"samples": "many"}, "whole number"),
        ({"vary": "beta"}, "NAME=LOW:HIGH"),
        ({"days": [1, 2]}, "one number"),
        ({"scheduler": "elsewhere"}, 'may only be "local"'),
    ],
)
def test_a_bad_table_is_refused(table, message):
    with pytest.raises(epi.ModelError, match=message):
        plan(sir(sweep=table), output=["I"])


@pytest.mark.parametrize(
    ("name", "total"), [("booster", "Is + Ia"), ("seir", "I"), ("fractional", "A + I")]
)
def test_the_default_outputs_follow_the_compartments_that_infect(name, total):
    assert infectious_total(epi.load(name)) == total


def test_without_infected_compartments_the_default_outputs_cover_each_compartment():
    assert default_outputs(sir(infected=None))[:3] == ("peak(S)", "final(S)", "peak(I)")


def test_r0_of_a_seasonal_model_is_no_default_and_comes_with_one_warning():
    rate = "beta * (1 - a * cos(2 * pi * t / 365)) * S * I / N"
    model = sir(parameters={"a": 0}, flows={"infection": {"from": "S", "to": "I", "rate": rate}})
    assert "r0" in default_outputs(model) and "r0" not in default_outputs(model.replace(a=0.4))
    assert epi.sweep(model, {"a": [0.0]}, outputs="r0")["r0"] == pytest.approx(3)
    with pytest.warns(epi.EpisimWarning, match="period=365") as caught:
        result = epi.sweep(model, {"a": [0, 0.4]}, outputs="r0")
    assert len(caught) == 1 and result["r0"].values == pytest.approx([3, 1.8])


def test_r0_is_swept_across_shrinking_steady_and_growing_populations():
    flows = {f"death_{name}": {"from": name, "per_capita": 0.002} for name in "SIR"}
    model = sir(parameters={"b": 0.003}, flows=flows | {"birth": {"to": "S", "rate": "b * N"}})
    result = epi.sweep(model, {"b": [0.001, 0.002, 0.003]}, outputs=default_outputs(model)[0])
    assert result["r0"].values == pytest.approx([0.3 / 0.102] * 3)
