import itertools

import jax
import numpy as np
import pytest

import episim_jax as epi
from episim_jax.model.dynamics import Dynamics
from tests.formats.sbml import documents as d

TIMES = np.linspace(0, 7, 24)
BASE = (
    d.parameter("x", 0),
    d.parameter("p", 1),
    d.parameter("q", 5),
    d.fixed("T", 2),
    d.rate_rule("x", "p + q / 10"),
)

EVENTS = {
    "at a number": [d.event("e", "time >= 2", {"p": "3"})],
    "written backwards": [d.event("e", "!(T + 1 > 2 * time)", {"p": "time"})],
    "through a rule": [
        d.parameter("late"),
        d.rule("late", "time - T"),
        d.event("e", "late > 0", {"p": "late + 7"}),
    ],
    "that swap two values": [d.event("e", "time > T", {"p": "q", "q": "p"})],
    "listed out of order": [
        d.event("b", "time > 4", {"p": "p + 1"}),
        d.event("a", "time > 1", {"p": "p * 10"}),
    ],
    "delayed, with old values": [
        d.event("a", "time > 1", {"p": "q + time"}, delay="T"),
        d.event("b", "time > 2", {"q": "9"}),
    ],
    "delayed, with new values": [
        d.event("a", "time > 1", {"p": "q + time"}, delay="T", early=False),
        d.event("b", "time > 2", {"q": "9"}),
    ],
    "cancelled during the delay": [
        d.event("a", "time > 1 && time < 2", {"p": "3"}, delay="2", persistent=False),
        d.event("b", "time > 1 && time < 2", {"q": "3"}, delay="2"),
    ],
    "by priority": [
        d.event("a", "time >= 2", {"p": "p + 1"}, priority="1", early=False),
        d.event("b", "time >= 2", {"p": "p * 10"}, priority="2", early=False),
    ],
    "true from the start": [
        d.event("a", "time >= 0", {"p": "3"}),
        d.event("b", "time >= 0", {"q": "3"}, armed=True),
        d.initial("x", "q"),
    ],
    "that dilute a species with a rate rule": [
        d.compartment(size=2, constant=False),
        d.species("A", 3),
        d.rate_rule("A", "1 - A"),
        d.event("e", "time > T", {"c": "5"}),
    ],
    "that resize a compartment": [
        d.compartment(size=2, constant=False),
        d.species("A", initialConcentration=3),
        d.reaction("r", "A ->", "A"),
        d.event("e", "time > T", {"c": "5"}),
    ],
}


@pytest.mark.parametrize("parts", EVENTS.values(), ids=EVENTS)
def test_events_agree_with_libroadrunner(load, parts):
    text = d.document(*BASE, *parts)
    d.assert_same(d.integrated(load(text), TIMES), d.road_run(text, TIMES))


def test_events_keep_their_meaning_when_parameters_reorder_them(load):
    steps = {"a": lambda p: p + 1, "b": lambda p: p * 10, "c": lambda p: p**2}
    formulas = {"a": "p + 1", "b": "p * 10", "c": "p^2"}
    parts = [d.fixed(f"T{name}", 1) for name in steps]
    parts += [d.event(name, f"time >= T{name}", {"p": formulas[name]}) for name in steps]
    model = load(d.document(*BASE, *parts))
    for order in itertools.permutations(steps):
        moved = Dynamics(model.replace({f"T{name}": k + 1 for k, name in enumerate(order)}), np)
        expected = list(itertools.accumulate(order, lambda p, name: steps[name](p), initial=1))
        assert [moved.clock(t + 0.5).values["p"] for t in range(4)] == expected


def test_a_long_series_of_events_builds_on_itself(load):
    parts = [d.event(f"e{k}", f"time >= {k}", {"p": "p + q"}) for k in range(1, 101)]
    dynamics = Dynamics(load(d.document(*BASE, *parts)), np)
    assert [dynamics.clock(t).values["p"] for t in (0.5, 50, 200)] == [1, 251, 501]


def test_an_events_time_has_a_gradient(load):
    model = load(d.document(*BASE, d.event("e", "time > T", {"p": "4"})))
    slope = jax.grad(lambda T: epi.simulate(model.replace(T=T), [0, 7]).ys[-1, 0])(2.0)
    assert slope == pytest.approx(1 - 4)
