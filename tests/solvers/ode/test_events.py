"""Events and switches on the state, against SciPy with events and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from episim_jax.model.changes import rebuilt
from tests.builders import sir

MODES = pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad], ids=["forward", "adjoint"])


@pytest.fixture(autouse=True)
def adjoint_for_every_gradient(monkeypatch):
    """A single run would otherwise take its few derivatives forwards, a lane each."""
    from episim_jax.solvers.transforms import tasks

    monkeypatch.setattr(tasks, "widest_block", lambda *args: 2)


def pulse(**more):
    campaign = {"at": "T", "set": {"S": "(1 - p) * S", "R": "R + p * S"}} | more
    return sir(parameters={"T": 20, "p": 0.5}, events={"campaign": campaign})


def on_and_off():
    return sir(
        parameters={"high": 100, "low": 20, "cut": 0.05},
        events={
            "lockdown": {"when": "I > high", "set": {"beta": "cut"}},
            "reopening": {"when": "I < low", "set": {"beta": 0.3}},
        },
    )


def switch(lower):
    infection = {"from": "S", "to": "I", "rate": "(beta if I < level else b1) * S * I / N"}
    return sir(parameters={"level": 100, "b1": lower}, flows={"infection": infection})


def final_s(day):
    return lambda model: epi.simulate(model, np.array([0.0, day]), solver="tsit5")["S"][-1]


def on_and_off_by_scipy(times, beta=0.3, gamma=0.1, high=100, low=20, cut=0.05):
    """The states at `times`, and the times of the events."""
    t, y, closed, rows, fired = 0.0, [999, 1, 0], False, [], []
    while True:

        def slope(_, y, beta=beta):
            return -beta * y[0] * y[1] / 1000, (beta * y[0] / 1000 - gamma) * y[1], gamma * y[1]

        def level(_, y, closed=closed):
            return low - y[1] if closed else y[1] - high

        level.terminal, level.direction = True, 1
        options = {"rtol": 1e-13, "atol": 1e-13, "events": level, "dense_output": True}
        run = solve_ivp(slope, (t, times[-1]), y, "DOP853", **options)
        rows += [run.sol(x) for x in times[len(rows) :] if x <= run.t[-1]]
        if not run.status:
            return np.array(rows), np.array(fired)
        t, y, closed = run.t[-1], run.y[:, -1], not closed
        beta = cut if closed else 0.3
        fired.append(t)


@MODES
def test_a_pulse_has_slopes_in_its_time_and_size(mode):
    assert final_s(200)(pulse()) == pytest.approx(162.29383, rel=1e-7)
    found = mode(final_s(200))(pulse()).parameters
    assert [found["T"], found["p"]] == pytest.approx([-6.446622, 246.1908], rel=1e-6)


@pytest.mark.parametrize("day", [0, 20, 30])
def test_an_output_at_an_event_shows_the_state_after_it(day):
    days = np.arange(31.0)
    plain, run = epi.simulate(sir(), days), epi.simulate(pulse().replace(T=day), days)
    assert run["S"][day] == pytest.approx(float(plain["S"][day]) / 2, rel=1e-7)
    np.testing.assert_allclose(run.ys[:day], plain.ys[:day], rtol=1e-6)
    assert run.events["campaign"].tolist() == [day]


def test_times_repeat_until_their_end_and_one_instant_keeps_the_order_of_the_file():
    model = epi.Model(
        compartments={"X": 1, "Y": 0},
        start="2020-01-01",
        events={
            "double": {"at": -0.9, "every": 1.2, "until": 2.7, "set": {"X": "2 * X"}},
            "add": {"at": ["2020-01-05", 0.3], "set": {"X": "X + 1", "Y": "X"}},
            "drip": {"at": 0, "every": 0.01, "set": {}},
        },
    )
    run = epi.simulate(model, [0, 0.3, 3, 5])
    assert run.ys.tolist() == [[1, 0], [3, 2], [12, 2], [13, 12]]
    np.testing.assert_allclose(run.events["double"], [0.3, 1.5, 2.7])
    assert len(run.events["drip"]) == 501


def test_a_rule_that_turns_on_and_off_fires_where_scipy_does():
    days = np.arange(301.0)
    run = epi.simulate(on_and_off(), days)
    assert run.events["lockdown"] == pytest.approx([24.30334, 64.85084], rel=3e-7)
    assert run.events["reopening"][:2] == pytest.approx([51.32419, 88.09390], rel=3e-7)
    np.testing.assert_allclose(run.ys, on_and_off_by_scipy(days)[0], rtol=1e-6)
    assert run["beta"][np.array([24, 25, 52])].tolist() == [0.3, 0.05, 0.3]
    assert run.to_pandas().columns.tolist() == ["S", "I", "R"]


@MODES
def test_derivatives_include_the_movement_of_an_event(mode):
    days, model = np.arange(0.0, 301.0, 10.0), on_and_off()
    values = {name: float(value) for name, value in model.parameters.items()}

    def loss(model):
        run = epi.simulate(model, days, solver="tsit5")
        return jnp.sum(run["I"] ** 2) + 100 * run["S"][-1] + 100 * run.events["reopening"][1]

    def reference(name, factor):
        ys, fired = on_and_off_by_scipy(days, **values | {name: values[name] * factor})
        return np.sum(ys[:, 1] ** 2) + 100 * ys[-1, 0] + 100 * fired[3]

    found = mode(loss)(model).parameters
    for name, value in values.items():
        wanted = (reference(name, 1 + 1e-6) - reference(name, 1 - 1e-6)) / (2e-6 * value)
        assert found[name] == pytest.approx(wanted, rel=2e-6), name


def test_each_lane_has_its_own_events_and_summaries_follow_them():
    outputs = ["peak(I)", "event_time(lockdown)", "event_count(lockdown)", "final(S)"]
    levels = np.array([60.0, 100.0, 500.0])

    def observed(high, low, cut):
        model = on_and_off().replace(high=high, low=low, cut=cut)
        found = epi.observe(model, [0, 300], outputs, solver="tsit5")
        return found["peak(I)"] + found["final(S)"], found

    gradient = jax.grad(observed, argnums=(0, 1, 2), has_aux=True)
    slopes, found = jax.vmap(gradient, in_axes=(0, None, None))(levels, 20.0, 0.05)
    fired = [on_and_off_by_scipy([300.0], high=level)[1] for level in levels]
    assert found["event_count(lockdown)"].tolist() == [len(times[::2]) for times in fired]
    np.testing.assert_allclose(found[outputs[1]], [fired[0][0], fired[1][0], np.nan], rtol=1e-7)
    assert found["peak(I)"][:2] == pytest.approx(levels[:2], rel=1e-8)
    assert slopes[0][1:] == pytest.approx([1 + 1.585620, 0], rel=1e-6)


def test_a_second_derivative_follows_the_event():
    def time(level):
        model = epi.Model(
            compartments={"X": 1},
            parameters={"level": 3},
            equations={"X": "X"},
            events={"hit": {"when": "X > level", "set": {"X": 0}}},
        ).replace(level=level)
        return epi.observe(model, [0, 5], "event_time(hit)", solver="tsit5")["event_time(hit)"]

    assert jax.jacfwd(jax.jacfwd(time))(3.0) == pytest.approx(-1 / 9, rel=1e-4)


def test_a_brief_crossing_is_not_stepped_over():
    peak = 1000 - 1000 / 3 * (1 + np.log(2.997))
    model = sir(
        parameters={"level": peak - 1e-3},
        events={
            "top": {"when": "I > level", "set": {}},
            "window": {"when": "abs(S - 500) < 0.01", "set": {}},
            "late": {"when": "t > 30 and I > 100", "set": {}},
            "never": {"when": "S > 1", "set": {}},
            "first": {"when": "S > 1", "at_start": True, "set": {}},
            "single": {"when": "I > 50 and I < 60", "once": True, "set": {}},
        },
    )
    events = epi.simulate(model, [0, 300]).events
    assert [len(times) for times in events.values()] == [1, 1, 1, 0, 1, 1]
    assert [events["late"][0], events["first"][0]] == pytest.approx([30, 0])
    assert not len(epi.simulate(model.replace(level=peak + 1e-3), [0, 300]).events["top"])


@MODES
def test_a_switch_on_the_state_has_its_gradient(mode):
    assert final_s(200)(switch(0.2)) == pytest.approx(131.64510, rel=1e-7)
    found = mode(final_s(200))(switch(0.2)).parameters
    assert [found["beta"], found["level"]] == pytest.approx([-532.5830, -0.526152], rel=2e-6)


@MODES
def test_a_switch_that_holds_the_state_slides(mode):
    def by_scipy(level):
        def slope(_, y):
            return -0.3 * y[0] * y[1] / 1000, (0.3 * y[0] / 1000 - 0.1) * y[1]

        def reached(_, y):
            return y[1] - level

        reached.terminal, tight = True, {"rtol": 1e-13, "atol": 1e-13}
        rise = solve_ivp(slope, (0, 200), [999, 1], "DOP853", events=reached, **tight)
        release = rise.t[-1] + (rise.y[0, -1] - 1000 / 3) / (0.1 * level)
        return solve_ivp(slope, (release, 200), [1000 / 3, level], "DOP853", **tight).y[0, -1]

    assert final_s(200)(switch(0.05)) == pytest.approx(137.16387, rel=1e-7)
    found = mode(final_s(200))(switch(0.05)).parameters
    assert found["level"] == pytest.approx((by_scipy(100.001) - by_scipy(99.999)) / 2e-3, rel=1e-5)
    assert found["b1"] == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("solver", ["tsit5", "rodas5p"])
def test_strata_that_infect_each_other_slide_together(solver):
    model = sir(
        strata={"place": ["a", "b"]},
        compartments={"I": [1, 5]},
        parameters={"level": [100, 80], "C": [[0.9, 0.1], [0.2, 0.8]]},
        derived={"careful": "beta * (I < level) + 0.02 * (I >= level)"},
        flows={"infection": {"from": "S", "to": "I", "rate": "S * (C @ (careful * I / N))"}},
    )
    found = epi.observe(model, [0, 40, 50, 200], ["I", "incidence(infection)"], solver=solver)
    for place, level in (("a", 100), ("b", 80)):
        assert found[f"I[{place}]"][1:3] == pytest.approx([level] * 2, rel=1e-7)
        assert found[f"incidence(infection)[{place}]"][2] == pytest.approx(level, rel=1e-7)
        assert found[f"I[{place}]"][3] < 1


def test_an_event_sets_an_element_or_a_matrix_and_sets_off_another():
    model = epi.Model(
        strata={"age": ["young", "old"]},
        compartments={"X": 0},
        parameters={"C": [[1, 2], [3, 4]], "one": [1, 1], "phase": 0},
        equations={"X": "C @ one"},
        events={
            "answer": {"when": "phase == 1 and X[old] > 50", "set": {"C": "C / 2"}},
            "import": {"at": 1, "set": {"X[old]": 100, "phase": 1}},
        },
    )
    run = epi.simulate(model, [0, 1, 3])
    np.testing.assert_allclose(run.ys, [[0, 0], [3, 100], [6, 107]], atol=1e-9)
    assert run.events["answer"] == pytest.approx([1])


def test_endless_firing_is_an_error():
    ball = epi.Model(
        compartments={"x": 1, "v": 0},
        signed=["x", "v"],
        equations={"x": "v", "v": "-2"},
        events={"bounce": {"when": "x < 0", "set": {"v": "-v / 2"}}},
    )
    assert epi.simulate(ball, [0, 2.6]).events["bounce"] == pytest.approx([1, 2, 2.5])
    with pytest.raises(epi.SolveError, match=r'"bounce"\) fire without end at day 3'):
        epi.simulate(ball, [0, 5])


def test_an_event_that_takes_more_than_there_is_is_named():
    with pytest.raises(epi.SolveError, match=r'"campaign" sets S to -\d.* at day 20'):
        epi.simulate(pulse().replace(p=1.5), np.array([0.0, 200.0]), solver="tsit5")


def test_an_event_outside_the_run_is_pointed_out():
    with pytest.warns(epi.EpisimWarning, match='"campaign" falls at time 250'):
        epi.simulate(pulse().replace(T=250), np.array([0.0, 200.0]), solver="tsit5")


@pytest.mark.parametrize(
    "options", [{"solver": "rk4", "step": 0.05}, {"solver": "kvaerno5"}], ids=["fixed", "implicit"]
)
def test_other_solvers_find_the_same_events(options):
    run = epi.simulate(on_and_off(), [0, 300], **options)
    assert run["S"][-1] == pytest.approx(143.12992, rel=1e-6)


def test_a_state_that_rests_on_a_level_or_jumps_onto_it_is_tested_exactly():
    tests = {"third": "n >= 3", "past": "n > 3", "gone": "q <= 0", "some": "z > 0", "less": "z < 0"}
    model = epi.Model(
        compartments={"n": 0, "q": 1, "z": 0},
        equations={"n": 0, "q": "-0.1 * q", "z": 0},
        events={
            "count": {"at": [1, 2, 3], "set": {"n": "n + 1"}},
            "empty": {"at": 4, "set": {"q": 0}},
            **{name: {"when": test, "at_start": True} for name, test in tests.items()},
            "none": {"when": "z >= 0", "at_start": True},
        },
    )
    events = epi.simulate(model, [0, 10]).events
    assert [events[name].tolist() for name in (*tests, "none")] == [[3], [], [4], [], [], [0]]


def test_times_and_conditions_of_one_instant_keep_their_order_and_their_own_slopes():
    moments = [{"at": 5}, {"when": "t >= U"}, {"when": "t > T"}, {"at": 5}, {"when": "2 * t >= 10"}]
    events = {
        f"e{k}": x | {"set": {"order": f"10 * order + {k}"}} for k, x in enumerate(moments, 1)
    }
    model = epi.Model(
        compartments={"x": 0, "order": 0},
        parameters={"T": 5, "U": 5, "a": 0, "b": 0},
        equations={"x": "a + b", "order": 0},
        events=events,
    )
    assert epi.simulate(model, [0, 7])["order"][-1] == 12345

    starts = {"u": {"when": "t >= U", "set": {"a": 1}}, "v": {"when": "t >= T", "set": {"b": 3}}}
    apart = rebuilt(model, events=starts)
    slopes = jax.jacfwd(lambda x: epi.simulate(apart.replace(U=x[0], T=x[1]), [0, 7])["x"][-1])
    np.testing.assert_allclose(slopes(jnp.array([5.0, 5.0])), [-1, -3])


def test_conditions_on_one_level_all_turn_before_an_event_moves_the_state_off_it():
    events = {
        "reset": {"when": "x > 2", "set": {"x": 0}},
        "reached": {"when": "x >= 2", "set": {"n": "n + 1"}},
        "back": {"when": "x < 2", "set": {"n": "n + 10"}},
    }
    model = epi.Model(compartments={"x": 0}, parameters={"n": 0}, equations={"x": 1}, events=events)
    run = epi.simulate(model, [0, 5])
    for name in events:
        np.testing.assert_allclose(run.events[name], [2, 4])
