"""One sweep that many tests share, so that it is compiled once, and its closed forms."""

import numpy as np

import episim_jax as epi
from tests.builders import sir

MODEL = sir()
TIMES = np.arange(0.0, 161.0, 20.0)
OUTPUTS = ["I", "peak(I)", "final(S)"]
RANGES = {"beta": (0.25, 0.5), "gamma": (0.08, 0.12)}


def run(samples, model=MODEL, **options):
    """The shared sweep, of given samples or of this many from a Latin hypercube."""
    samples = epi.design(model, RANGES, samples) if isinstance(samples, int) else samples
    return epi.sweep(model, samples, TIMES, OUTPUTS, **options)


def exact_peak(beta, gamma, infected=1.0):
    """The highest prevalence of SIR, from its first integral."""
    threshold = (999 + infected) / beta * gamma
    return infected + 999 - threshold * (1 + np.log(999 / threshold))
