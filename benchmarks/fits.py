"""Six parameters of booster fitted to four noisy series of 101 days, beside `least_squares`.

The error is how far a fit's sum of squares lies above the least, as a share of it.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import casadi
import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import episim_jax as epi
from benchmarks import translate
from benchmarks.timing import Contestant, print_memory, race, timed

FREE = ["beta_s", "beta_a", "delta", "theta_s", "gamma_q", "gamma_h"]
SEEN = ["Is", "Ia", "Hm", "Q"]
DAYS, STARTS, CORES = np.arange(101.0), 64, len(os.sched_getaffinity(0))


def odeint_curves(model, rtol=1.49012e-8):
    slope, start = translate.python_function(model), np.asarray(model.initial_state)
    fixed = {name: float(value) for name, value in model.parameters.items()}
    seen = [model.compartments.index(name) for name in SEEN]

    def curves(x):
        values = list((fixed | dict(zip(FREE, x.tolist(), strict=True))).values())
        return odeint(slope, start, DAYS, (values,), tfirst=True, rtol=rtol, atol=rtol)[:, seen]

    return curves


def odeint_fits(model, counts, starts):
    curves = odeint_curves(model)
    return [
        least_squares(lambda x: (curves(x) - counts).ravel(), start, bounds=(0, np.inf)).x
        for start in starts
    ]


def casadi_fit(model, counts, start):
    state, free = casadi.SX.sym("y", len(model.compartments)), casadi.SX.sym("p", len(FREE))
    slope = translate.symbolic(model, state, {name: free[k] for k, name in enumerate(FREE)})
    system = {"x": state, "p": free, "ode": casadi.vertcat(*slope)}
    solver = casadi.integrator("f", "cvodes", system, 0, DAYS, {"reltol": 1e-8, "abstol": 1e-8})
    x = casadi.MX.sym("x", len(FREE))
    states = solver(x0=np.asarray(model.initial_state), p=x)["xf"]
    residuals = casadi.vec(states[[model.compartments.index(name) for name in SEEN], :] - counts.T)
    value = casadi.Function("value", [x], [residuals])
    jacobian = casadi.Function("jacobian", [x], [casadi.jacobian(residuals, x)])
    return lambda: (
        least_squares(
            lambda x: value(x).full().ravel(),
            start,
            lambda x: jacobian(x).full(),
            bounds=(0, np.inf),
        ).x
    )


def main():
    truth, generator = epi.load("booster", "endemic"), np.random.default_rng(0)
    exact, best = odeint_curves(truth, 1e-12), np.array([float(truth.parameters[k]) for k in FREE])
    counts = exact(best) * (1 + 0.03 * generator.standard_normal((len(DAYS), len(SEEN))))
    table = pd.DataFrame(counts, DAYS, SEEN)
    start = best * np.array([1.4, 0.7, 0.6, 1.5, 0.7, 1.3])
    model = truth.replace(dict(zip(FREE, start, strict=True)))
    tight = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    least = 2 * least_squares(lambda x: (exact(x) - counts).ravel(), best, **tight).cost

    def contestant(name, run, target=None):
        first, found = timed(run)
        excess = min(((exact(x) - counts) ** 2).sum() for x in np.atleast_2d(found)) / least - 1
        return Contestant(name, run, 1, abs(excess), max(first - timed(run)[0], 0), target)

    def ours(starts):
        observe = {name: name for name in SEEN}
        fit = epi.fit(model, table, observe, FREE, starts=starts, spread="shared")
        return np.array([fit.estimates[name] for name in FREE])

    race(
        "One six-parameter fit",
        contestant("episim_jax", lambda: ours(1)),
        [
            contestant("least_squares over odeint", lambda: odeint_fits(model, counts, [start]), 6),
            contestant("least_squares over CasADi", casadi_fit(model, counts, start), 4),
        ],
        31,
    )
    shares = np.array_split(start * 3 ** generator.uniform(-1, 1, (STARTS, len(FREE))), CORES)
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def scipy():
            return np.concatenate(list(pool.map(odeint_fits, *zip(*jobs, strict=True))))

        jobs = [(model, counts, share) for share in shares]
        peer = contestant("least_squares over odeint", scipy, 25)
        race(
            f"The same from {STARTS} starts",
            contestant("episim_jax", lambda: ours(STARTS)),
            [peer],
            7,
        )
    print_memory()


if __name__ == "__main__":
    main()
