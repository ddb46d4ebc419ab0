import numpy as np
import pytest
from scipy import special

import episim_jax as epi
from episim_jax.fitting.search import prediction
from episim_jax.solvers.options import SolveOptions
from tests.builders import sir
from tests.outbreaks import DAYS, in_bed
from tests.solvers.caputo.cases import linear


def predictor_of(model, labels, outputs, solver, step, times):
    solving, packed = SolveOptions(solver, step), prediction.PackedModel.of(model)
    predictor = prediction.Predictor(model, packed, labels, outputs, solving, False)
    return predictor, predictor.grid(times, lambda _: 1.0)


@pytest.mark.parametrize(
    ("model", "values", "outputs", "solver", "step", "last"),
    [
        (
            sir(order=0.8, compartments={"S": 990, "I": 10}),
            {"beta": 0.3, "I": 10, "order": 0.8},
            ("I", "0.5 * incidence(infection)"),
            "gl",
            0.1,
            40,
        ),
        (linear(height=3.0), {"k": 1, "height": 3, "order": 0.7}, ("y",), "implicit", 0.02, 2),
    ],
)
def test_a_block_of_trials_has_the_values_and_jacobians_of_single_runs(
    model, values, outputs, solver, step, last
):
    times = np.linspace(last / 10, last, 10)
    predictor, grid = predictor_of(model, tuple(values), outputs, solver, step, times)
    xs = np.array(list(values.values())) * np.random.default_rng(0).uniform(0.8, 1.2, (7, 3))
    xs[1, -1], xs[4, -1] = 1.0, 1.5
    block, singles = (
        predictor.many(xs, grid)[0],
        np.concatenate([predictor.many(x[None], grid)[0] for x in xs]),
    )
    assert np.isnan(block).any(axis=(1, 2, 3)).tolist() == [k == 4 for k in range(7)]
    np.testing.assert_allclose(block, singles, rtol=1e-8, atol=1e-11)


def test_trials_that_move_a_switch_are_solved_apart():
    model = linear(height=3.0, on=0.5)
    predictor, grid = predictor_of(model, ("k", "on"), ("y",), "implicit", 0.02, np.ones(1))
    xs = np.array([[1, 0.3], [1, 0.5]])
    # The slope in the start of a pulse is minus its height times the response to an impulse.
    ages = 1 - xs[:, 1]
    expected = -3 * (1 / np.sqrt(np.pi * ages) - special.erfcx(np.sqrt(ages)))
    np.testing.assert_allclose(predictor.many(xs, grid)[0][:, 2, 0, 0], expected, rtol=1e-4)


def test_the_further_starts_of_a_fit_run_in_blocks(monkeypatch):
    blocks, solve = [], prediction.with_jacobians
    monkeypatch.setenv("EPISIM_THREADS", "2")
    monkeypatch.setattr(
        prediction,
        "with_jacobians",
        lambda *x, **task: blocks.append(x[1]) or solve(*x, **task),
    )
    model = epi.Model(compartments={"y": 1}, parameters={"k": 0.3}, equations={"y": "-k * y"})
    table = in_bed(special.erfcx(0.8 * np.sqrt(DAYS)))
    fit = epi.fit(model, table, {"in_bed": "y"}, ["k", "order"], origin=0)
    assert fit.estimates == pytest.approx({"k": 0.8, "order": 0.5}, rel=1e-5)
    assert sum(count >= 5 for count in blocks) > 5
