"""Caputo models with known solutions, and the textbook schemes, for the tests of this folder."""

import numpy as np
from scipy.integrate import quad

import episim_jax as epi
from tests.builders import sir

SOLVERS = ("gl", "pece", "implicit")
DAYS = np.linspace(0.0, 64.0, 9)


def outbreak(order=0.8):
    return sir(order=order, compartments={"S": 990, "I": 10})


def linear(**values):
    """D^a y = -k y + c y^2 - drain + a pulse from `on` to `off`. It is plain decay by default."""
    parameters = {"k": 1.0, "c": 0.0, "drain": 0.0, "height": 0.0, "on": 0.5, "off": 0.6}
    model = epi.Model(
        compartments={"y": 1.0},
        parameters=parameters,
        equations={"y": "-k * y + c * y^2 - drain + (height if on <= t < off else 0)"},
        order=0.5,
    )
    return model.replace(values)


def mittag_leffler(order, t):
    """E_a(-t^a), from its integral over relaxation rates (Gorenflo and Mainardi)."""
    if order == 1 or t <= 0:
        return np.exp(-max(t, 0.0))
    sine, cosine = np.sin(np.pi * order), np.cos(np.pi * order)

    def density(u):
        return np.exp(-t * u ** (1 / order)) / (u * u + 2 * u * cosine + 1)

    parts = (quad(density, *ends, epsabs=1e-13, epsrel=1e-13)[0] for ends in ((0, 1), (1, np.inf)))
    return sine / (np.pi * order) * sum(parts)


def full_history(slope, y0, order, step, count):
    """The Grünwald-Letnikov scheme as papers print it, in quadratic time."""
    lags = np.arange(1, count)
    weights = np.cumprod(np.append(1.0, (lags - 1 + order) / lags))
    ys, slopes = [np.asarray(y0)], np.empty((count, len(y0)))
    for n in range(count):
        slopes[n] = slope(ys[-1])
        ys.append(ys[0] + step**order * weights[n::-1] @ slopes[: n + 1])
    return np.array(ys)


def outbreak_slope(y):
    infection, recovery = 0.3 * y[0] * y[1] / y.sum(), 0.1 * y[1]
    return np.array([-infection, infection - recovery, recovery])
