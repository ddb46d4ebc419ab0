"""The age-structured `two-dose` of examples/vaccination_order.py, on Indonesia's contacts."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

EXAMPLE = Path(__file__).parents[2] / "examples" / "vaccination_order.py"


def share_ill(model):
    """The paper's equations with age groups, written out and solved by SciPy."""
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    share, mu, k, eps, rho = (p[name] for name in ("share", "mu", "k", "epsilon", "rho"))

    def slope(t, y, pi):
        S, Vp, Vf, E, Is, Ia, _ = y.reshape(7, -1)
        f = p["C"] @ ((p["beta_s"] * Is + p["beta_a"] * Ia) / share)
        n = p["C"] @ ((Is + Ia) / share)
        first, second = (1 - eps) * p["tau1"] * n * Vp, (1 - rho) * p["tau2"] * n * Vf
        return np.ravel(
            [
                mu * share - (f + pi + mu) * S,
                pi * S - first - (eps * p["omega"] + mu) * Vp,
                eps * p["omega"] * Vp - second - (rho * p["theta"] + mu) * Vf,
                f * S + first + second - (p["delta"] + mu) * E,
                p["delta"] * k * E - (p["alpha1"] + mu) * Is,
                p["delta"] * (1 - k) * E - (p["alpha2"] + p["sigma"] + mu) * Ia,
                p["delta"] * k * E,
            ]
        )

    state, start = np.array(model.initial_state)[: 7 * len(share)], 0.0
    for group in [*reversed(range(len(share))), None]:
        end = 365 if group is None else start + share[group] / p["doses"]
        pi = (np.arange(len(share)) == group) * p["doses"] / share
        state = solve_ivp(slope, (start, end), state, args=(pi,), rtol=1e-10, atol=1e-14).y[:, -1]
        start = end
    return state[-len(share) :].sum()


def test_vaccination_orders_on_real_contacts(data):
    example, folder = runpy.run_path(str(EXAMPLE)), data / "contacts"
    groups = example["from_files"](folder / "indonesia_matrix.csv", folder / "indonesia_ages.csv")
    model = example["with_ages"](*groups)
    assert len(model.compartments) == 8 * 16
    ill = {name: outcome[0, -1] for name, outcome in example["compare"](model).items()}
    oldest_first = example["in_order"](model, np.arange(16)[::-1])
    assert ill["oldest first"] == pytest.approx(share_ill(oldest_first), rel=1e-6)
    assert ill["most contacts first"] < ill["oldest first"] < ill["no vaccine"]
