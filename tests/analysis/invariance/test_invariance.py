import numpy as np
import pytest

import episim_jax as epi
from episim_jax.analysis.invariance.ranges import range_scope
from episim_jax.catalog.index import BUILT_IN
from episim_jax.expressions.intervals import NUMPY
from episim_jax.model.dynamics import Dynamics
from tests.analysis.equilibrium_models import equations, thinned
from tests.analysis.kinds import host_vector
from tests.builders import sir


def vaccinating(rate):
    return sir(flows={"doses": {"from": "S", "to": "R", "rate": rate}})


def growing(equation, start=10):
    return epi.Model(compartments={"x": start}, equations={"x": equation})


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_built_in_models_are_provably_positive_and_bounded(name):
    model = epi.load(name)
    assert epi.positivity(model).proven and epi.population_bound(model).proven


@pytest.mark.parametrize(
    "rate", ["min(20, S)", "20 * S / (1 + S)", "20 if S > 0 else 0", "(1 + 0.5 * cos(t)) * S"]
)
def test_a_capped_flow_is_provably_safe(rate):
    found = epi.positivity(vaccinating(rate))
    assert found.holds and found.proven


@pytest.mark.parametrize(
    ("rate", "falling"), [("20", "S"), ("20 if 50 <= t < 60 else 0", "S"), ("-0.1 * S", "R")]
)
def test_a_flow_that_drains_an_empty_compartment_is_named(rate, falling):
    found = epi.positivity(vaccinating(rate))
    assert not found.holds and found.counterexample[falling] == 0
    assert found.summary.startswith(f"{falling} can fall") and '"doses"' in found.summary


def test_a_python_rate_gives_evidence_and_no_proof():
    found = epi.positivity(vaccinating(lambda S: 0.1 * S))
    assert found.holds and not found.proven and "evidence" in found.summary


@np.errstate(all="ignore")
def test_ranges_contain_every_value_of_their_expressions():
    texts = [
        "(x - 3) ** 2 / (1 + y)", "-x ** 3 - abs(y - 2)", "1 / (x - 1)", "exp(-x) * sin(t) - 2",
        "min(x, 2) * max(-y, -4)", "(C @ min(x, 1)) @ (min(y, 2) @ C)", "sum(tanh(x)) - min(y)",
        "2 if x > 1 and y < 3 else -1", "-1 / -(x + 0.5)", "0.5 ** x + x[b] % 2", "1 / -x",
    ]  # fmt: skip
    model = epi.Model(
        strata={"age": ["a", "b"]},
        compartments={"x": 1, "y": 1},
        parameters={"C": [[1, -2], [3, 4]]},
        derived={f"d{k}": text for k, text in enumerate(texts)},
        equations={"x": "0", "y": "0"},
    )
    ranges, random = range_scope(model), np.random.default_rng(0)
    for state in 10 ** random.uniform(-3, 2, (100, 4)):
        scope = Dynamics(model, np).scope(random.uniform(0, 9), state)
        for name, node in model.structure.derived:
            low, high = NUMPY.interval(ranges(node))
            assert np.all((low <= scope(node)) & (scope(node) <= high)), name


def test_the_bound_is_births_over_deaths_or_the_initial_total():
    found = epi.population_bound(epi.load("waning"))
    assert (found.bound, found.limit) == pytest.approx((1e7 + 505, 1e7), rel=1e-13)
    assert epi.population_bound(epi.load("protection")).bound == pytest.approx(49_316_712)


def test_separate_populations_have_a_bound_each():
    model = epi.Model(
        compartments={"h": 1, "v": 1}, equations={"h": "1 - 0.001 * h", "v": "500 - 0.1 * v"}
    )
    found = epi.population_bound(model)
    assert [part.bound for part in found.populations] == pytest.approx([1000, 5000])


def test_what_hosts_shed_is_bounded_by_their_number():
    model = epi.Model(
        compartments={"v": 0, "h": 2000},
        parameters={"shed": 30, "mu": 0.001},
        equations={"v": "shed * h - 2 * v", "h": "1 - mu * h"},
    )
    virus, _ = epi.population_bound(model).populations
    assert (virus.bound, virus.limit, virus.proven) == pytest.approx((30_000, 15_000, True))


def test_logistic_growth_is_bounded_on_evidence_alone():
    found = epi.population_bound(growing("x * (1 - x / 500)"))
    assert found.bound == pytest.approx(500, rel=1e-6) and not found.proven


@pytest.mark.parametrize("equation", ["0.01 * x", "5", "t - x / 1e20"])
def test_endless_growth_has_no_bound(equation):
    assert epi.population_bound(growing(equation)).bound is None


def test_populations_that_drive_each_other_up_are_bounded_by_their_shares():
    found = epi.population_bound(thinned())
    assert [part.bound for part in found.populations] == [1, 1, 500]
    assert "of i never passes 1; the total of y never passes 1;" in found.summary


def test_populations_that_feed_each_other_without_limit_have_no_bound():
    found = epi.population_bound(
        equations([1, 1], None, x="y * tanh(y) - x / 2", y="x * tanh(x) - y")
    )
    assert [part.bound for part in found.populations] == [None, None]


def test_a_bound_lies_above_an_equilibrium_that_the_run_does_not_reach():
    assert epi.population_bound(growing("x * (x / 50 - 1) * (1 - x / 500)")).bound >= 500


def test_a_bound_that_a_run_passes_is_withheld():
    found = epi.population_bound(growing("x * (1 - x / 500) + (2e4 * x if 9.7 < t < 9.701 else 0)"))
    assert found.bound is None and "a run did not keep to it" in found.summary


def test_growth_that_starts_late_has_no_bound():
    assert epi.population_bound(growing("x * (1 - x / (500 + t))")).bound is None


def test_people_and_mosquitoes_are_not_added_up():
    summary = epi.population_bound(host_vector()).summary
    assert "Sh, Ih, Rh never passes 1,000" in summary and "Sv, Iv never passes 5,000" in summary
    assert "6,000" not in summary


def test_shares_typed_as_decimals_are_bounded_by_one():
    model = sir().replace(S=1 - 223 / 60e6, I=127 / 60e6, R=96 / 60e6)
    assert epi.population_bound(model).bound == 1
