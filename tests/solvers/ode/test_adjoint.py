"""Reverse mode in more inputs than there are lanes to spare, which is where the adjoint serves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint, solve_ivp
from scipy.linalg import expm

import episim_jax as epi
from benchmarks.translate import python_function
from episim_jax.solvers.ode import adjoint
from tests.builders import sir

DAYS = np.arange(0.0, 101, 5)


@pytest.fixture(autouse=True)
def pulls(monkeypatch):
    """Each test must have gone through the adjoint."""
    calls, pull = [], adjoint.pull
    monkeypatch.setattr(adjoint, "pull", lambda *args: calls.append(args) or pull(*args))
    yield
    assert calls


def gradients(loss, values, count=128):
    """The gradient at `values`, from the first of a batch that fills its blocks."""
    batch = {name: np.multiply.outer(np.linspace(1, 1.1, count), x) for name, x in values.items()}
    return jax.tree.map(lambda x: x[0], jax.jit(jax.vmap(jax.grad(loss)))(batch))


def differences(loss, values, step=1e-5):
    def at(name, factor):
        return loss(values | {name: values[name] * factor})

    return {k: (at(k, 1 + step) - at(k, 1 - step)) / (2 * step * x) for k, x in values.items()}


@pytest.mark.slow
def test_every_parameter_of_booster_agrees_with_differences_of_scipy():
    model = epi.load("booster", "endemic")
    values = {name: float(value) for name, value in model.parameters.items()}

    slope = python_function(model)

    def theirs(values):
        given = (list(values.values()),)
        ys = odeint(slope, model.initial_state, DAYS, given, tfirst=True, rtol=1e-13, atol=1e-16)
        return (ys[:, model.compartments.index("Is")] ** 2).sum()

    def ours(values):
        return (epi.simulate(model.replace(values), DAYS, solver="tsit5")["Is"] ** 2).sum()

    assert gradients(ours, values, 33) == pytest.approx(differences(theirs, values, 1e-3), rel=1e-5)


def lockdown(values):
    """The peak, its day, the day on which I falls below 5, and S on days 50 and 200, from SciPy."""
    y, pieces = [999, values["I"], 0], []
    for span, beta in (((0, values["T"]), values["beta"]), ((values["T"], 200), values["low"])):

        def slope(t, y, beta=beta):
            new = beta * y[0] * y[1] / sum(y)
            return [-new, new - 0.1 * y[1], 0.1 * y[1]]

        events = [lambda t, y, slope=slope: slope(t, y)[1], lambda t, y: y[1] - 5]
        options = {"rtol": 1e-13, "atol": 1e-14, "events": events, "dense_output": True}
        pieces.append(solve_ivp(slope, span, y, "DOP853", **options))
        y = pieces[-1].y[:, -1]
    day = next(iter(pieces[1].t_events[0]), values["T"])
    return pieces[1].sol(day)[1], day, pieces[1].t_events[1][-1], pieces[1].sol(50)[0], y[0]


@pytest.mark.slow
def test_summaries_and_switch_times_agree_with_differences_of_scipy():
    flow = {"from": "S", "to": "I", "rate": "(beta if t < T else low) * S * I / N"}
    model = sir(parameters={"T": 20, "low": 0.05}, flows={"infection": flow})
    outputs = ["peak(I)", "peak_time(I)", "time_below(I, 5)", "S", "final(S)"]

    def ours(values, k):
        found = epi.observe(model.replace(values), [0, 50, 200], outputs, solver="tsit5")
        return jnp.stack([found[text][1] if text == "S" else found[text] for text in outputs])[k]

    # The first lockdown makes the peak, and the second only lowers it.
    cases = [{"T": 20.0, "beta": 0.3, "low": low, "I": 1.0} for low in (0.05, 0.25)]
    batch = {
        name: np.resize(np.repeat([case[name] for case in cases], 5), 130) for name in cases[0]
    }
    ks = np.resize(np.arange(5), 130)
    forwards, backwards = (jax.jit(jax.vmap(d(ours)))(batch, ks) for d in (jax.jacfwd, jax.grad))
    for row, values in enumerate(cases):
        for name, expected in differences(lambda v: np.array(lockdown(v)), values).items():
            for found in (forwards[name], backwards[name]):
                np.testing.assert_allclose(found[5 * row :][:5], expected, rtol=1e-5, atol=1e-7)


def test_a_run_at_rest_has_the_gradient_of_its_linearisation():
    # SIS at its endemic point, where the solution alone would allow a step of any length.
    model = epi.Model(
        compartments={"I": 0.5},
        parameters={"beta": 0.5, "gamma": 0.25},
        equations={"I": "beta * I * (1 - I) - gamma * I"},
    )

    def ours(values):
        return epi.simulate(model.replace(values), [0, 8, 1000], solver="tsit5")["I"][1]

    batch = {name: np.full(128, x) for name, x in {"I": 0.5, "beta": 0.5, "gamma": 0.25}.items()}
    found, left = jax.jit(jax.vmap(jax.grad(ours)))(batch), np.exp(-2)
    expected = {"I": left, "beta": 1 - left, "gamma": -2 * (1 - left)}
    assert {name: x[0] for name, x in found.items()} == pytest.approx(expected, rel=1e-6)


def test_a_run_far_longer_than_the_tape_has_its_exact_gradient():
    # Every one of some 90,000 steps of an oscillator bears on its phase at the end.
    model = epi.Model(
        compartments={"x": 1, "v": 0},
        signed=["x", "v"],
        parameters={"w": 1, "d": 1e-3},
        equations={"x": "w * v - d * x", "v": "-w * x - d * v"},
    )
    ts = np.linspace(0, 900, 7)

    def ours(values):
        return epi.simulate(model.replace(values), ts, solver="tsit5", step=0.01)["x"].sum()

    assert 20 * max(adjoint.TAPE_VALUES // 256, 64) < 900 / 0.01
    found, decay = gradients(ours, {"x": 1.0, "w": 1.0, "d": 1e-3}), np.exp(-1e-3 * ts)
    expected = {"x": np.cos(ts), "w": -ts * np.sin(ts), "d": -ts * np.cos(ts)}
    assert found == pytest.approx({name: x @ decay for name, x in expected.items()}, rel=1e-7)


def test_the_memory_of_a_gradient_does_not_grow_with_the_batch():
    def loss(model):
        return epi.observe(model, [0, 100], ["final(R)"], solver="tsit5")["final(R)"]

    def memory(count):
        batch = jax.tree.map(lambda x: np.full(count, x), sir())
        program = jax.jit(jax.vmap(jax.grad(loss))).lower(batch).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert memory(2**15) < 2e7


def test_a_contact_matrix_has_the_gradient_of_the_matrix_exponential():
    matrix = np.array([[0.0, 0.3, 0.1], [0.05, 0.0, 0.0], [0.2, 0.4, 0.0]])
    model = epi.Model(
        strata={"place": ["a", "b", "c"]},
        compartments={"x": [1, 2, 3], "y": [1, 2, 3]},
        parameters={"M": matrix},
        equations={"x": "M @ x", "y": "y @ M - sum(y) / 10"},
    )

    def theirs(m):
        return (expm(2 * m) @ [1, 2, 3])[0] + ([1, 2, 3] @ expm(2 * (m - 0.1)))[1]

    def ours(values):
        run = epi.simulate(model.replace(values), [0, 2], solver="tsit5")
        return run["x[a]"][1] + run["y[b]"][1]

    units = 1e-6 * np.eye(9).reshape(9, 3, 3)
    expected = [(theirs(matrix + unit) - theirs(matrix - unit)) / 2e-6 for unit in units]
    np.testing.assert_allclose(gradients(ours, {"M": matrix})["M"].ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize(
    "guarded",
    [
        "share if N > 0 else 0",
        "(share[town] if N[town] > 0 else 0) + (sum(share) if N[empty] > 0 else 0)",
    ],
)
def test_a_guarded_division_by_an_empty_stratum_leaves_the_gradient_whole(guarded):
    flow = {"from": "S", "to": "I", "rate": f"beta * S * ({guarded})"}
    model = sir(
        strata={"place": ["town", "empty"]},
        compartments={"S": [999, 0], "I": [1, 0]},
        derived={"share": "I / N"},
        flows={"infection": flow},
    )

    def theirs(values):
        return lockdown(
            {"T": 20, "I": values["I[town]"], "beta": values["beta"], "low": values["beta"]}
        )[3]

    def ours(values):
        return epi.simulate(model.replace(values), [0, 50], solver="tsit5")["S[town]"][1]

    values = {"beta": 0.3, "I[town]": 1.0}
    assert gradients(ours, values) == pytest.approx(differences(theirs, values), rel=1e-6)


def test_the_output_times_have_their_gradient():
    model = epi.Model(compartments={"x": 2}, equations={"x": "-t * x"})

    def ours(values):
        return epi.simulate(model, values["ts"], solver="tsit5")["x"][1:].sum()

    ts = np.array([0.5, 1.0, 1.7, 2.0])
    x = 2 * np.exp((0.25 - ts**2) / 2)
    expected = [0.5 * x[1:].sum(), *(-ts * x)[1:]]
    np.testing.assert_allclose(gradients(ours, {"ts": ts})["ts"], expected, rtol=1e-6)
