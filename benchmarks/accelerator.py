"""For the owner of a GPU: sweeps and gradients on JAX's default device, checked and timed.

It then does the same on this machine's CPU. Each result is held against SciPy, and a wrong one
makes the exit status 1. This has never run on a GPU. Without one, both halves are the CPU.
"""

import os
import subprocess
import sys

import jax
import numpy as np
from scipy.integrate import solve_ivp

import episim_jax as epi
from benchmarks.timing import timed

SETS, CHECKED, DAYS = 2**17, 32, np.arange(0.0, 301, 10)
MODEL = epi.Model(
    infected=["E", "I"],
    compartments={"S": 999, "E": 0, "I": 1, "R": 0},
    parameters={"beta": 0.4, "sigma": 0.5, "T": 40},
    flows={
        "infection": {"from": "S", "to": "E", "rate": "(beta if t < T else 0.05) * S * I / 1000"},
        "onset": {"from": "E", "to": "I", "per_capita": "sigma"},
        "recovery": {"from": "I", "to": "R", "per_capita": 0.1},
    },
)


def recovered(beta=0.4, sigma=0.5, T=40.0):
    """R on the last day, from SciPy."""
    y = [999, 0, 1, 0]
    for span, contact in (((0, T), beta), ((T, DAYS[-1]), 0.05)):

        def slope(t, y, contact=contact):
            new = contact * y[0] * y[2] / 1000
            return [-new, new - sigma * y[1], sigma * y[1] - 0.1 * y[2], 0.1 * y[2]]

        y = solve_ivp(slope, span, y, "LSODA", rtol=1e-12, atol=1e-14).y[:, -1]
    return y[3]


def is_right(title, run, exact, rtol):
    """Print the time and the error of `run`. `exact` takes the number of a set."""
    first, found = timed(run)
    again, checked = timed(run)[0], np.linspace(0, len(found) - 1, CHECKED).astype(int)
    error = np.abs(found[checked] / [exact(k) for k in checked] - 1).max()
    right = bool(error <= rtol and np.isfinite(found).all())
    print(
        f"  {title:42}{1e6 * again / len(found):8.2f} µs a set, compile {first - again:4.1f} s, "
        f"error {error:.1e}{'' if right else '  WRONG'}"
    )
    return right


def measure():
    print(f"\n{jax.device_count()} x {jax.devices()[0].device_kind}")
    shares, verdicts = np.random.default_rng(0).uniform(0.5, 1.5, SETS), []
    for title, name, values in (
        ("shared steps", "beta", 0.4 * shares),
        ("a swept lockdown day", "T", 40 * shares),
        ("stiff", "sigma", 1e5 * shares[: SETS // 8]),
    ):
        for dtype, rtol in (("float64", 1e-6), ("float32", 1e-4)):

            def sweep(samples={name: values}, options={"dtype": dtype, "rtol": rtol}):  # noqa: B006
                return epi.sweep(MODEL, samples, DAYS, "R", progress=False, **options)["R"].values[
                    :, -1
                ]

            def exact(k, name=name, values=values):
                return recovered(**{name: values[k]})

            verdicts.append(is_right(f"sweep, {title}, {dtype}", sweep, exact, 30 * rtol))

    def final(values):
        return epi.simulate(MODEL.replace(values), DAYS)["R"][-1]

    sets = {name: float(x) * shares[: SETS // 8] for name, x in MODEL.parameters.items()}
    gradients = jax.jit(jax.vmap(jax.grad(final)))

    def difference(k):
        values = {name: x[k] for name, x in sets.items()}
        low, high = (recovered(**values | {"T": values["T"] + h}) for h in (-1e-3, 1e-3))
        return (high - low) / 2e-3

    verdicts.append(
        is_right("vmap(grad)", lambda: np.asarray(gradients(sets)["T"]), difference, 1e-5)
    )
    return all(verdicts)


if __name__ == "__main__":
    right = measure()
    if "--alone" not in sys.argv:
        command = [sys.executable, "-m", "benchmarks.accelerator", "--alone"]
        right &= not subprocess.call(command, env=os.environ | {"JAX_PLATFORMS": "cpu"})
    sys.exit(not right)
