"""A sweep of SEIR whose onset rate is near 1e5 a day, beside a loop of `odeint` on every core.

No solver is named, so our time includes finding out that each run is stiff. The error is the
largest over 64 of the sets, as a share of the population, against `odeint` at rtol 1e-12.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.integrate import odeint

import episim_jax as epi
from benchmarks import translate
from benchmarks.timing import Contestant, around, at_our_error, print_memory, race, timed

SETS, CHECKED, CORES = 4096, 64, len(os.sched_getaffinity(0))
DAYS, VARIED = np.arange(301.0), ["beta", "sigma", "gamma", "mu"]


def odeint_share(model, rows, rtol):
    slope, start = translate.python_function(model), np.asarray(model.initial_state)
    options = {"tfirst": True, "mxstep": 100_000, "rtol": rtol, "atol": 1e-3 * rtol * start.sum()}
    return [odeint(slope, start, DAYS, (row,), **options) for row in rows]


def main():
    model = epi.load("seir").replace(sigma=1e5)
    columns, population = around(model, SETS, VARIED), float(model.initial_state.sum())
    own = {name: np.full(SETS, float(x)) for name, x in model.parameters.items()}
    rows = np.array(list((own | columns).values())).T
    exact = np.array(odeint_share(model, rows[:CHECKED].tolist(), 1e-12))

    def sweep():
        options = {"rtol": 1e-6, "atol": 1e-9 * population, "progress": False}
        return epi.sweep(model, columns, DAYS, **options)

    def error_of(states):
        return np.abs(states[:CHECKED] - exact).max() / population

    first, result = timed(sweep)
    assert result["ok"].all()
    states = np.stack([result[name] for name in model.compartments], axis=-1)
    ours = Contestant("episim_jax", sweep, SETS, error_of(states), first - timed(sweep)[0])
    shares = [share.tolist() for share in np.array_split(rows[: 8 * CHECKED], CORES)]
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:

        def build(rtol):
            def run():
                return list(pool.map(odeint_share, [model] * CORES, shares, [rtol] * CORES))

            error = error_of(np.concatenate(run()))
            return Contestant(f"odeint, rtol {rtol:.0e}", run, 8 * CHECKED, error, target=5)

        race("A stiff sweep", ours, [at_our_error(build, ours, 10 ** -np.arange(4, 12, 0.5))])
    print_memory()


if __name__ == "__main__":
    main()
