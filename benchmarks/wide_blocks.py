"""A lockdown day swept over 8,192 sets in one block, as on a GPU, beside blocks of 128.

Both run on one core. The error is that of the peak, which falls on the day of the lockdown.
"""

import os
from unittest import mock

import numpy as np
from scipy.integrate import solve_ivp

import episim_jax as epi
from benchmarks.timing import Contestant, race, timed
from episim_jax.sweeps.execution import engine

SETS, DAYS = 8192, np.arange(301.0)


def main():
    os.environ["EPISIM_THREADS"] = "1"
    model = epi.Model(
        infected=["I"],
        compartments={"S": 999, "I": 1, "R": 0},
        parameters={"T": 20},
        flows={
            "infection": {
                "from": "S",
                "to": "I",
                "rate": "(0.3 if t < T else 0.05) * S * I / 1000",
            },
            "recovery": {"from": "I", "to": "R", "per_capita": 0.1},
        },
    )
    days = np.random.default_rng(0).uniform(10, 35, SETS)

    def slope(t, y):
        return [-0.3 * y[0] * y[1] / 1000, 0.3 * y[0] * y[1] / 1000 - 0.1 * y[1]]

    free = solve_ivp(slope, (0, 35), [999, 1], "DOP853", rtol=1e-12, atol=1e-12, dense_output=True)

    def contestant(width, outputs, target=None):
        def run():
            with mock.patch.object(engine, "widest_block", lambda *_: width):
                return epi.sweep(model, {"T": days}, DAYS, outputs, rtol=1e-6, progress=False)

        first, result = timed(run)
        error = np.abs(result["peak(I)"].values / free.sol(days)[1] - 1).max()
        return Contestant(f"blocks of {width:,}", run, SETS, error, first - timed(run)[0], target)

    for title, outputs in (("the peak", ["peak(I)"]), ("every day saved", ["peak(I)", "I"])):
        race(
            f"A swept lockdown day, {title}",
            contestant(SETS, outputs),
            [contestant(128, outputs, 0.2)],
        )


if __name__ == "__main__":
    main()
