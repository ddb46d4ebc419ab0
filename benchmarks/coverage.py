"""How often 95% intervals hold the truth, over 200 fits for each likelihood.

The data are 30 counts of the ill in an SIR outbreak, solved by SciPy, with noise drawn by NumPy.
Each fit starts from wrong values. `--quick` makes 10 fits, too few to judge by.
"""

import sys
from collections import Counter

import numpy as np
import pandas as pd
from scipy.integrate import odeint

import episim_jax as epi
from benchmarks.timing import timed

FITS = 10 if "--quick" in sys.argv else 200
LEAST, MOST = 0.90, 0.99
BETA, GAMMA, START = 0.3, 0.1, (9990.0, 10.0, 0.0)
TRUTH = {"beta": BETA, "gamma": GAMMA, "r0": BETA / GAMMA}
DAYS = np.arange(3.0, 91.0, 3.0)
NOISE = {
    "normal": lambda random, mean: random.normal(mean, 3.0),
    "lognormal": lambda random, mean: mean * random.lognormal(0.0, 0.2, len(mean)),
    "poisson": lambda random, mean: random.poisson(mean),
    "negative-binomial": lambda random, mean: random.negative_binomial(10, 10 / (10 + mean)),
}


def prevalence():
    def slope(y, t):
        new = BETA * y[0] * y[1] / sum(START)
        return -new, new - GAMMA * y[1], GAMMA * y[1]

    return odeint(slope, START, [0.0, *DAYS], rtol=1e-11, atol=1e-11)[1:, 1]


def coverage(model, likelihood, mean):
    """The share of fits in which each kind of interval holds the truth."""
    random, hits = np.random.default_rng(0), Counter()
    for _ in range(FITS):
        table = pd.DataFrame({"ill": NOISE[likelihood](random, mean)}, DAYS)
        fit = epi.fit(
            model, table, {"ill": "I"}, ["beta", "gamma"], likelihood=likelihood, origin=0, starts=1
        )
        for name, truth in TRUTH.items():
            low, high = fit.interval(name)
            hits[f"{name}, profile"] += low <= truth <= high
        for name, value in fit.estimates.items():
            hits[f"{name} ± 2 errors"] += abs(value - TRUTH[name]) <= 2 * fit.stderr[name]
    return {kind: count / FITS for kind, count in hits.items()}


def main():
    model = epi.load("sir").replace(dict(zip("SIR", START, strict=True)), beta=0.45, gamma=0.2)
    seconds, rows = timed(lambda: {name: coverage(model, name, prevalence()) for name in NOISE})
    table = pd.DataFrame(rows)
    missed = not ((table >= LEAST) & (table <= MOST)).all(axis=None)
    print(f"\nShare of {FITS} fits whose 95% interval holds the truth")
    print(table.to_string(float_format="{:.1%}".format))
    print(f"  target {LEAST:.0%} to {MOST:.0%}{'  missed' * missed}; {seconds:.0f} s in all")


if __name__ == "__main__":
    main()
