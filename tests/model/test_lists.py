"""Several lists of strata, against NumPy and SciPy on the equations written out."""

import tomllib

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episim_jax as epi
from tests.builders import sir

PLACES = tomllib.loads("""
infected = ["I"]
[strata]
age = ["young", "old"]
region = ["north", "south"]
[compartments]
S = "N - I"
I = [[1, 0], [0, 0]]
R = 0
[parameters]
N = [[1000, 500], [3000, 1500]]
C = { value = [[10, 3], [1, 5]], over = ["age", "age"] }
T = { value = [[0.9, 0.1], [0.2, 0.8]], over = ["region", "region"] }
[flows]
infection = { from = "S", to = "I", rate = "0.05 * S * (T @ (C @ (I / N)))" }
recovery = { from = "I", to = "R", per_capita = 0.25 }
""")


def places(**more):
    tables = {
        key: PLACES.get(key, {}) | more.pop(key) for key in [*more] if isinstance(more[key], dict)
    }
    return epi.Model(**PLACES | tables | more)


def test_ages_by_regions_run_and_are_labelled_by_both():
    run = epi.simulate(places(), [0, 20])
    assert run["I[young,north]"][-1] == pytest.approx(99.82316, rel=1e-7)
    assert run["I[south, old]"][-1] == pytest.approx(30.81852, rel=2e-7)
    assert run["I"].shape == (2, 2, 2)
    np.testing.assert_allclose(run["I[south]"], run["I"][:, :, 1])
    np.testing.assert_allclose(run["sum(I, age)"], run["I"].sum(axis=1))
    assert list(epi.observe(places(), [0, 20], "I[old]")) == ["I[old,north]", "I[old,south]"]


RANDOM = np.random.default_rng(0).uniform
X, A, B, C, M, K = (RANDOM(1, 2, s) for s in [(2, 3, 4), 2, (4, 3), (3, 3), (4, 3), (2, 3, 3)])
THREE = {
    "strata": {"a": ["a0", "a1"], "b": ["b0", "b1", "x"], "c": ["c0", "c1", "c2", "x"]},
    "compartments": {"X": X},
    "parameters": {
        "A": A,
        "B": B,
        "C": C,
        "M": {"value": M, "over": ["c", "b"]},
        "K": {"value": K, "over": ["a", "b", "b"]},
    },
}


@pytest.mark.parametrize(
    ("rate", "wanted"),
    [
        ("A * B", np.einsum("a,cb->abc", A, B)),
        ("C @ X", np.einsum("bd,adc->abc", C, X)),
        ("X @ C", np.einsum("db,adc->abc", C, X)),
        ("K @ X", np.einsum("abd,adc->abc", K, X)),
        ("(A * C) @ X", np.einsum("a,bd,adc->abc", A, C, X)),
        ("M @ X", np.einsum("cb,abc->ac", M, X)[:, None]),
        ("sum(X, a, c) / sum(X)", X.sum((0, 2))[:, None] / X.sum()),
        ("X[b1] - X[a1, c=x] + X[a0, x, x]", X[:, 1:2] - X[1, :, 3, None] + X[0, 2, 3]),
        ("C[b1] + K[b0, b1] + C[b0, x]", C[1][:, None] + K[:, 0, 1, None, None] + C[0, 2]),
        ("X if A > 1.5 else B", np.where(A[:, None, None] > 1.5, X, B.T)),
    ],
)
def test_values_line_up_by_the_names_of_their_lists(rate, wanted, tmp_path):
    model = epi.Model(**THREE, equations={"X": rate})
    epi.save(model, tmp_path / "model.toml")
    again = epi.load(tmp_path / "model.toml")
    assert again.structure == model.structure
    found = model.derivative(0.0, model.initial_state).reshape(X.shape)
    np.testing.assert_allclose(found, np.broadcast_to(wanted, X.shape))


def moving():
    return places(
        compartments={"W": {"value": 0, "over": ["region"]}, "D": {"value": 0, "over": []}},
        parameters={"v": {"value": [0.01, 0.03], "over": ["age"]}, "shed": 0.02},
        flows={
            "ageing": {"from": "S[young]", "to": "S[old]", "per_capita": "1 / 50"},
            "shedding": {"to": "W", "rate": "shed * sum(I, age)"},
            "doses": {"from": "S[old]", "to": "R", "per_capita": "v"},
            "death": {"from": "I", "to": "D", "per_capita": "v / 10"},
            "recovery": {"from": "I", "to": "R", "per_capita": 0.25, "stages": 3},
        },
    )


def moving_by_scipy(v=(0.01, 0.03)):
    n, c, t = (
        np.array(x)
        for x in ([[1000, 500], [3000, 1500]], [[10, 3], [1, 5]], [[0.9, 0.1], [0.2, 0.8]])
    )
    v = np.array(v)[:, None]

    def slope(_, y):
        s, stages = y[:4].reshape(2, 2), y[4:16].reshape(3, 2, 2)
        i, ageing = stages.sum(0), s[0] / 50
        new = 0.05 * s * (c @ (i / n) @ t.T)
        ds = -new + [-ageing, ageing - v[1] * s[1]]
        di = np.array([new, *(0.75 * stages[:2])]) - (0.75 + v / 10) * stages
        rest = 0.02 * i.sum(0), [(v / 10 * i).sum()], ageing, 0.75 * stages[2].ravel()
        return np.concatenate([ds.ravel(), di.ravel(), *rest])

    start = np.r_[n.ravel() - [1, 0, 0, 0], 1, np.zeros(20)]
    return solve_ivp(slope, (0, 30), start, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def test_flows_join_strata_stages_and_compartments_over_fewer_lists(tmp_path):
    outputs = ["S", "W", "D", "cumulative(ageing)", "cumulative(recovery)"]
    found = epi.observe(moving(), [0, 30], outputs)
    assert list(found)[4:9] == [
        "W[north]",
        "W[south]",
        "D",
        *(f"cumulative(ageing)[{x}]" for x in ("north", "south")),
    ]
    wanted = moving_by_scipy()
    np.testing.assert_allclose(
        [x[-1] for x in found.values()], np.r_[wanted[:4], wanted[16:]], rtol=1e-7
    )
    epi.save(moving(), tmp_path / "model.toml")
    assert epi.load(tmp_path / "model.toml").structure == moving().structure


def test_such_a_model_has_its_gradient():
    found = jax.grad(lambda model: epi.simulate(model, [0, 30], solver="tsit5")["D"][-1])(moving())
    wanted = (moving_by_scipy((0.01, 0.030001)) - moving_by_scipy((0.01, 0.029999)))[18] / 2e-6
    assert found.parameters["v"][1] == pytest.approx(wanted, rel=1e-6)
    assert found.parameters["N"].shape == found.initial["I"].shape == (2, 2)


def test_elements_are_replaced_by_their_labels():
    model = moving().replace({"N[old,north]": 7, "I[young,south]": 2, "S[old,south]": 5}, W=[1, 2])
    state = dict(zip(model.compartments, model.initial_state.tolist(), strict=True))
    wanted = {"S[old,north]": 7, "I_1[young,south]": 2, "S[old,south]": 5, "W[south]": 2, "D": 0}
    assert {label: state[label] for label in wanted} == wanted


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"parameters": {"v": [1, 2]}}, r'over = \["age"\] or over = \["region"\]'),
        ({"parameters": {"C": [[10, 3], [1, 5]]}}, r'over = \["age", "age"\]'),
        ({"parameters": {"v": [1, 2, 3]}}, "2 strata of age and 2 strata of region"),
        ({"parameters": {"v": {"value": 1, "over": ["ages"]}}}, 'Did you mean "age"'),
        ({"compartments": {"R": {"value": 0, "over": ["age", "age"]}}}, "Only a parameter"),
        ({"derived": {"x": "C * I"}}, 'Use "@"'),
        ({"derived": {"x": "C @ sum(I, age)"}}, "not given by age"),
        ({"flows": {"x": {"from": "S[young]", "to": "S", "per_capita": 1}}}, "to itself"),
        (
            {
                "compartments": {"W": {"value": 0, "over": ["region"]}},
                "flows": {"x": {"to": "W", "rate": "I"}},
            },
            r"sum\(..., age\)",
        ),
    ],
)
def test_what_could_be_read_in_two_ways_is_refused(more, message):
    with pytest.raises(epi.ModelError, match=message):
        places(**more)


def staged(**flows):
    return sir(
        compartments={"E": 0},
        infected=["E", "I"],
        derived={"N": "S + E + I + R"},
        flows={
            "infection": {"from": "S", "to": "E", "rate": "beta * S * I / N"},
            "onset": {"from": "E", "to": "I", "per_capita": 0.2, "stages": 3},
            **flows,
        },
    )


def test_stages_make_a_wait_erlang():
    run = epi.simulate(staged(), [0, 60])
    assert [run["I"][-1], run["E"][-1]] == pytest.approx([105.61962, 92.74273], rel=1e-7)
    assert run.to_pandas()["E"].iloc[-1] == pytest.approx(92.74273, rel=1e-7)
    assert staged().infected == ("E", "I")


def test_other_exits_apply_at_every_stage():
    model = staged(death={"from": "E", "rate": "E / 10"}).replace(S=0, I=0, E=1)
    found = epi.observe(model, [0, 400], "cumulative(onset)")["cumulative(onset)"]
    assert found[-1] == pytest.approx((0.6 / 0.7) ** 3, rel=1e-7)


@pytest.mark.parametrize(
    ("flow", "message"),
    [
        ({"from": "E", "per_capita": 1, "stages": 2}, "so has another flow"),
        ({"from": "I", "rate": "I", "stages": 2}, 'needs "per_capita"'),
        ({"from": "I", "per_capita": 1, "stages": 2.5}, "whole number"),
        ({"from": "E", "rate": "min(E, 5)"}, "every stage"),
    ],
)
def test_stages_with_no_one_meaning_are_refused(flow, message):
    with pytest.raises(epi.ModelError, match=message):
        staged(other=flow)
