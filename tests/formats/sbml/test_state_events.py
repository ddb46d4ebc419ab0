"""Events that become a model's own. The cases share one document, so that they compile once."""

import jax
import numpy as np
import pytest

import episim_jax as epi
from tests.formats.sbml import documents as d

TIMES = np.linspace(0, 7, 24)
BASE = (d.parameter("x", 0), d.rate_rule("x", "1"), d.fixed("T", 2))


def pair(name, trigger, first, second, **options):
    """Two events on the parameter `name` with one trigger. The one listed last has priority."""
    return [
        d.parameter(name, 1),
        d.event(f"{name}_low", trigger, {name: second}, priority="1", **options),
        d.event(f"{name}_high", trigger, {name: first}, priority="2"),
    ]


def single(name, trigger, value, **options):
    return [d.parameter(name, 1), d.event(f"set_{name}", trigger, {name: value}, **options)]


# For each id, its events and its last value as SBML's specification has it.
CASES = {
    "old": (pair("old", "x > 1", "old * 10", "old + 1"), 2),
    "new": (pair("new", "x > 1", "new * 10", "new + 1", early=False), 11),
    "timed": (pair("timed", "time >= T", "timed * 10", "timed + 1"), 2),
    "spelled": (
        [
            d.parameter("spelled", 1),
            d.event("second", "2 * time >= 4", {"spelled": "spelled + 1"}, None, "1", early=False),
            d.event("first", "time >= T", {"spelled": "spelled * 10"}, None, "2"),
        ],
        11,
    ),
    "undone": (pair("undone", "x > 1 && undone < 2", "5", "9", persistent=False), 5),
    "upheld": (pair("upheld", "x > 1 && upheld < 6", "5", "3", persistent=False), 3),
    "armed": (single("armed", "x < 1", "4", armed=True), 4),
    "unarmed": (single("unarmed", "x < 1", "4"), 1),
    "chained": (single("chained", "new > 10.5", "x + new"), 12),
    "waves": (single("waves", "sin(3 * time) > 0.5", "waves + 1"), 5),
    "moved": (single("moved", "x > moved", "moved + 1.7"), 7.8),
    "late": (single("late", "time > 1", "x + time", delay="T"), 2),
    "fresh": (single("fresh", "time > 1", "x + time", delay="T", early=False), 6),
    "frozen": (
        [*single("base", "x > 1", "8"), d.fixed("frozen", None), d.initial("frozen", "3 * base")],
        3,
    ),
    "diluted": (
        [
            d.compartment(size=2, constant=False),
            d.species("diluted", initialConcentration=3),
            d.event("grow", "x > 3", {"c": "4"}),
        ],
        1.5,
    ),
    "refilled": ([d.species("refilled", 1), d.event("fill", "x > 4", {"refilled": "6"})], 6),
    "counted": (
        [
            d.species("counted", 1, hasOnlySubstanceUnits=True),
            d.event("count", "x > 1", {"counted": "refilled"}),
        ],
        0.5,
    ),
}


def test_events_mean_what_sbml_says(load):
    text = d.document(*BASE, *(part for parts, _ in CASES.values() for part in parts))
    run = d.simulated(load(text), TIMES)
    expected = {name: last for name, (_, last) in CASES.items()}
    assert {name: float(run[name][-1]) for name in CASES} == pytest.approx(expected)
    d.assert_same(run, d.road_run(text, TIMES))


def test_a_concentration_that_is_set_with_its_size_counts_in_the_old_size(load):
    parts = d.compartment(size=2, constant=False), d.species("A", initialConcentration=1)
    event = d.event("e", "time == 1", {"c": "4", "A": "6"})
    run = d.simulated(load(d.document(*BASE, *parts, event)), TIMES)
    assert run["A"][-1] == pytest.approx(3)
    assert list(run.events["e"]) == [1]


def test_events_keep_their_names_and_their_parameters(load):
    parts = [*single("p", "x > T", "3"), d.event("reset", "time >= 5", {"x": "x / 2"})]
    model = load(d.document(*BASE, *parts))
    assert (model.compartments, set(model.parameters)) == (("x",), {"T", "p"})
    assert [(e.name, bool(e.at)) for e in model.structure.events] == [
        ("set_p", False),
        ("reset", True),
    ]


def test_timed_events_on_parameters_leave_a_model_without_events(load):
    model = load(d.document(*BASE, *single("p", "time > T", "3")))
    assert not model.structure.events and set(model.parameters) == {"T", "p_0"}


@pytest.mark.parametrize(
    ("sets", "signed"),
    [({"A": "p * A"}, ()), ({"A": "A - 1"}, ("A",)), ({"p": "2"}, ()), ({"p": "-1"}, ("A",))],
)
def test_a_species_is_signed_if_an_event_could_take_it_below_zero(load, sets, signed):
    parts = d.compartment(), d.species("A", 1), d.parameter("p", 1), d.reaction("r", "-> A", "p")
    assert load(d.document(*parts, d.event("e", "A > 2", sets))).structure.signed == signed


@pytest.mark.slow
def test_the_time_at_which_a_species_is_set_has_a_gradient(load):
    model = load(d.document(*BASE, d.event("e", "time > T", {"x": "4 * x"})))
    slope = jax.grad(lambda T: epi.simulate(model.replace(T=T), [0, 7]).ys[-1, 0])(2.0)
    assert slope == pytest.approx(4 - 1)
