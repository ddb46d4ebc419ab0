import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfcx

import episim_jax as epi
from episim_jax.solvers.ode import backend
from tests.builders import sir

TIMES = np.array([0.0, 1.0, 4.0])
# x = a / (1 + k a t), which has no value past t = -1 / (k a).
DECAY = epi.Model(compartments={"x": 2}, parameters={"k": 0.5}, equations={"x": "-k * x * x"})


def ours(k, a=2.0, **options):
    return epi.simulate(DECAY.replace(k=k, x=a), TIMES, **({"solver": "tsit5"} | options))["x"]


def exact(k, a=2.0):
    return a / (1 + k * a * TIMES)


@pytest.mark.parametrize("count", [0, 1, 5, 300])
def test_a_batch_of_any_size_runs_on_blocks(count, monkeypatch):
    widths, solve = [], backend.solve
    monkeypatch.setattr(backend, "solve", lambda *x: widths.append(x[1].width) or solve(*x))
    ks = np.linspace(0.1, 1, count)
    np.testing.assert_allclose(jax.jit(jax.vmap(ours))(ks), jax.vmap(exact)(ks), rtol=1e-7)
    assert widths == [min(count, 128)] * bool(count)


def test_batches_nest_along_any_axis():
    def grid(f):
        return jax.vmap(jax.vmap(jax.vmap(f, (0, None)), (None, 0)), (1, None), 1)

    ks, starts = np.linspace(0.1, 1, 6).reshape(2, 3), np.array([1.0, 2, 3, 4])
    np.testing.assert_allclose(grid(ours)(ks, starts), grid(exact)(ks, starts), rtol=1e-7)


def test_times_and_tolerances_may_differ_within_a_batch():
    def run(end, rtol):
        return epi.simulate(DECAY, jnp.stack([0 * end, end / 3, end]), solver="tsit5", rtol=rtol)[
            "x"
        ]

    ends = np.array([1.0, 30.0, 0.0])
    expected = 2 / (1 + ends[:, None] * [0, 1 / 3, 1])
    np.testing.assert_allclose(
        jax.vmap(run)(ends, np.array([1e-9, 1e-10, 1e-3])), expected, rtol=1e-8
    )


def test_a_member_with_bad_times_holds_up_no_other():
    times = np.array([TIMES, [0, np.nan, 4], [0, 4, 1]])
    runs = jax.vmap(lambda ts: epi.simulate(DECAY, ts, solver="tsit5"))(times)
    assert runs.ok.tolist() == [True, False, False]
    np.testing.assert_allclose(runs["x"][0], exact(0.5), rtol=1e-7)


TRANSFORMS = {
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "hessian": jax.hessian,
    "jacfwd twice": lambda f: jax.jacfwd(jax.jacfwd(f)),
    "jacrev twice": lambda f: jax.jacrev(jax.jacrev(f)),
    "jacrev of jacfwd": lambda f: jax.jacrev(jax.jacfwd(f)),
    "grad of grad": lambda f: jax.grad(lambda x: jax.grad(lambda x: (f(x) ** 2).sum())(x) @ x),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.outer(TIMES + 1, x)).sum()),
    "checkpoint in a scan": lambda f: jax.grad(
        lambda x: jax.lax.scan(jax.checkpoint(lambda x, _: (f(x)[1:], None)), x, length=2)[0].sum()
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_compose(name):
    point, transform = jnp.array([0.5, 2.0]), TRANSFORMS[name]
    found = transform(lambda x: ours(*x, rtol=1e-10))(point)
    np.testing.assert_allclose(found, transform(lambda x: exact(*x))(point), rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_second_derivatives_through_the_adjoint_are_those_of_the_closed_form():
    model = epi.Model(
        compartments={"x": 2},
        parameters={"k": 0.5, "j": 0.1, "T": 1},
        equations={"x": "-(k if t < T else j) * x * x"},
    )

    def loss(v):
        changed = model.replace(x=v[0], k=v[1], j=v[2], T=v[3])
        return epi.simulate(changed, TIMES, solver="tsit5", rtol=1e-11)["x"][-1] ** 2

    def closed(v):
        return (1 / v[0] + v[1] * v[3] + v[2] * (4 - v[3])) ** -2

    points = np.outer(np.linspace(1, 1.2, 64), [2, 0.5, 0.1, 1.5])
    for twice in (jax.hessian, lambda f: jax.grad(lambda v: jax.grad(f)(v) @ v)):
        found, expected = (jax.jit(jax.vmap(twice(f)))(points) for f in (loss, closed))
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_mixed_derivative_is_right_where_the_first_ones_rest():
    def infectious(beta, cases):
        return epi.simulate(sir().replace(beta=beta, I=cases), [0, 50], solver="tsit5")["I"][1]

    mixed = jax.grad(jax.grad(infectious, 0), 1)(0.3, 0.0)
    assert mixed == pytest.approx(50 * np.exp(10), rel=1e-6)


@pytest.mark.parametrize("count", [3, 130])
def test_a_masked_failure_spoils_no_shared_gradient(count):
    model = epi.Model(
        compartments={"x": 2}, parameters={"k": 0.5, "c": 1}, equations={"x": "-k * c * x * x"}
    )
    ks = np.r_[-1.0, np.nan, np.linspace(0.1, 1, count - 2)]

    def loss(c, a, masked=True):
        def member(k):
            run = epi.simulate(model.replace(k=k, c=c, x=a), TIMES, solver="tsit5")
            return (run["c * x"] ** 2).sum(), run["x"].sum(), run.ok

        squares, sums, ok = jax.vmap(member)(ks)
        return jnp.where(ok, squares, 0.0).sum() if masked else sums.sum()

    def closed(c, a):
        return jax.vmap(lambda k: ((c * exact(k * c, a)) ** 2).sum())(ks[2:]).sum()

    expected = jax.grad(closed, (0, 1))(1.0, 2.0)
    np.testing.assert_allclose(jax.grad(loss, (0, 1))(1.0, 2.0), expected, rtol=1e-6)
    assert np.isnan(jax.grad(loss, (0, 1))(1.0, 2.0, masked=False)).all()


def test_a_failed_member_has_no_gradient_of_its_own_and_spoils_no_other():
    ks = np.array([0.5, -1.0, 0.2])
    found, expected = (
        jax.vmap(jax.grad(lambda k, f=f: (f(k) ** 2).sum()))(ks) for f in (ours, exact)
    )
    np.testing.assert_allclose(found, expected * np.array([1, np.nan, 1]), rtol=1e-6)


def test_a_batch_of_caputo_models_runs_on_blocks_with_its_gradients():
    model = epi.Model(
        compartments={"y": 1}, parameters={"k": 1}, equations={"y": "-k * y"}, order=0.5
    )

    def final(k):
        return epi.simulate(model.replace(k=k), [0, 1], solver="pece", step=2**-10)["y"][1]

    ks = np.linspace(0.5, 2, 40)
    values, slopes = jax.vmap(jax.value_and_grad(final))(ks)
    np.testing.assert_allclose(values, erfcx(ks), rtol=1e-5)
    np.testing.assert_allclose(slopes, 2 * ks * erfcx(ks) - 2 / np.sqrt(np.pi), rtol=1e-5)
    assert "tensor<1x80x32xf64>" in jax.jit(jax.vmap(final)).lower(ks).as_text()


@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Kvaerno3(), "rtol": 1e-9},
        {"solver": diffrax.Bosh3(), "adjoint": diffrax.RecursiveCheckpointAdjoint()},
        {"solver": "rodas5p", "adjoint": diffrax.DirectAdjoint()},
    ],
)
@pytest.mark.slow
def test_a_users_own_solver_or_adjoint_works_under_vmap_and_grad(options):
    ks = np.array([0.2, 0.5])
    found = jax.vmap(jax.grad(lambda k: ours(k, **options).sum()))(ks)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(lambda k: exact(k).sum()))(ks), rtol=1e-5)


def test_a_python_rate_may_close_over_a_traced_value():
    def final(k):
        model = epi.Model(compartments={"x": 2}, equations={"x": lambda x: -k * x * x})
        return epi.simulate(model, TIMES, solver="tsit5")["x"][-1]

    assert jax.jit(jax.value_and_grad(final))(0.5) == pytest.approx((0.4, -0.64), rel=1e-7)


def test_a_guard_in_a_python_rate_leaves_the_gradients_of_a_batch_whole():
    def slope(x, k, empty):
        return -k * x * x + jnp.where(empty > 0, x / empty, 0.0)

    model = epi.Model(
        compartments={"x": 2}, parameters={"k": 0.5, "empty": 0}, equations={"x": slope}
    )
    final = jax.grad(lambda model: epi.simulate(model, TIMES, solver="tsit5")["x"][-1])
    found = jax.vmap(final)(jax.tree.map(lambda x: np.full(128, x), model))
    np.testing.assert_allclose(found.parameters["k"], -0.64, rtol=1e-6)
    np.testing.assert_allclose(found.initial["x"], 0.04, rtol=1e-6)


def test_shard_map_works_with_its_defaults():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from tests.solvers.test_transforms import exact, ours
mesh, P = jax.sharding.Mesh(jax.devices(), "runs"), jax.sharding.PartitionSpec
def loss(f):
    specs = {"in_specs": (P("runs"), P()), "out_specs": P("runs")}
    spread = jax.shard_map(jax.vmap(f, (0, None)), mesh=mesh, **specs)
    both = jax.value_and_grad(lambda *x: (spread(*x) ** 2).sum(), (0, 1))
    return jax.jit(both)(np.linspace(0.1, 1, 8), 2.0)
jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-6), loss(ours), loss(exact))
"""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root)
    assert done.returncode == 0, done.stderr
