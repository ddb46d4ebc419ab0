"""Random documents that mix the features of the SBML Test Suite, against libRoadRunner."""

import random

import numpy as np
import pytest

from tests.formats.sbml import documents as d

TIMES = np.linspace(0, 3, 8)
SPECIES = ("A", "B", "C", "D")
LAWS = (
    "k * {0} / (1 + {0})",
    "c * k * {0} / (1 + {1}^2)",
    "saturating({0}, k) * p",
    "piecewise(k, time < 1.1, q, time < 2.3, 0) * tanh({0})",
    "far * q * tanh({0} * {1})",
)


def holder(pick, name):
    """A compartment that is fixed, assigned at the start, ruled, or resized by an event."""
    size = pick([1, 0.4, 2.5])
    changes = [
        d.initial(name, "2 * k"),
        d.rule(name, f"{size} + time / 4"),
        d.rate_rule(name, f"{name} / 5"),
        d.event(f"resize_{name}", "time > 1.6", {name: "1.7"}),
    ]
    change = pick([None, None, *changes])
    return [d.compartment(name, size, constant=not change), *filter(None, [change])]


def substance(pick, name, ruled_sizes):
    """A species, stated in any way, and moved by reactions, by a rule, or by nothing."""
    rule = pick([None] * 5 + [d.rule(name, "1 + k * time"), d.rate_rule(name, f"p - {name} / 3")])
    start = None if rule and "assignment" in rule else pick([None, None, d.initial(name, "k + c")])
    home = pick(["c", "far"])
    # There libRoadRunner departs from SBML, so a closed form tests it: see the last test.
    as_amount = rule and "rateRule" in rule and home in ruled_sizes
    entry = d.species(
        name,
        compartment=home,
        hasOnlySubstanceUnits=pick([False, True]) or bool(as_amount),
        boundaryCondition=bool(rule) or pick([False, False, False, True]),
        **{pick(["initialAmount", "initialConcentration"]): pick([0.5, 2, 3])},
    )
    return filter(None, [entry, rule, start])


def event_on_state(pick, name, free):
    """An event that sets species or a parameter. Its trigger may be met several times."""
    a, b = pick(SPECIES), pick(free)
    level = pick([0.37, 0.93, 1.41, 2.17])
    # None is ended by the clock: libRoadRunner would fire it again at the next delayed event.
    triggers = [f"{a} < {level}", f"{a} > {level}", f"{a} > {level} && time > 1.05"]
    triggers += ["time >= 1.15", "2 * time >= 2.3"]
    trigger = pick([*triggers, f"{a} + q > 1.1 * {b} || time > 2.45", "sin(5 * time) > 0.3"])
    sets = {b: pick([f"{b} + 0.8", f"{a} / 3", "k + q"]), **pick([{}, {"q": f"{b} / 4"}])}
    early, armed = pick([False, True]), pick([False, True])
    return d.event(name, trigger, sets, priority=name[-1], early=early, armed=armed)


def generated(seed, on_state=False):
    chance = random.Random(seed)
    pick = chance.choice
    parts = [d.function("saturating", "lambda(k, A, A * k / (2 + k))"), d.fixed("k", 0.7)]
    parts += [d.parameter("p", 0.5), d.parameter("q", 0.2), d.fixed("T", 0.95)]
    parts += [*holder(pick, "c"), *holder(pick, "far")]
    ruled = [c for c in ("c", "far") if f'<assignmentRule variable="{c}"' in "".join(parts)]
    parts += [part for name in SPECIES for part in substance(pick, name, ruled)]
    for number in range(3):
        a, b, c = chance.sample(SPECIES, 3)
        scheme = pick([f"{a} -> {b}", f"2 {a} -> {b} + 1.5 {c}", f"{a} + {b} -> 2 {b}", f"{a} ->"])
        local = pick([{}, {"k": 0.3}])
        parts.append(d.reaction(f"r{number}", scheme, pick(LAWS).format(a, b), **local))
    parts += pick([[], [d.rule("p", "1 / (1 + A^2)")], [d.rate_rule("p", "-p * q")]])
    for number, trigger in enumerate(chance.sample(["time >= T", "time > 2", "0.5 <= time"], 2)):
        sets = {"q": pick(["2 * q", "k", "time / 3"])}
        delay, early = pick([None, "0.25"]), pick([False, True])
        parts.append(d.event(f"e{number}", trigger, sets, delay, early=early))
    free = [name for name in SPECIES if f'<assignmentRule variable="{name}"' not in "".join(parts)]
    parts += [event_on_state(pick, f"s{k}", free) for k in (2, 3, 1) if on_state]
    return d.document(*parts)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_model_agrees_with_libroadrunner(load, seed):
    text = generated(seed)
    d.assert_same(d.integrated(load(text), TIMES), d.road_run(text, TIMES))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 8, 17))]
)
def test_random_events_on_the_state_agree_with_libroadrunner(load, seed):
    text = generated(seed, on_state=True)
    d.assert_same(d.simulated(load(text), TIMES), d.road_run(text, TIMES))


def test_a_rate_rule_moves_the_concentration_whatever_rule_the_size_follows(load):
    parts = d.compartment(constant=False), d.rule("c", "1 + time"), d.rate_rule("A", "-A")
    run = d.integrated(load(d.document(*parts, d.species("A", initialConcentration=3))), TIMES)
    np.testing.assert_allclose(run["A"], 3 * np.exp(-TIMES), 1e-7)
