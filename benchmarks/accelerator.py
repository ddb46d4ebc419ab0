"""For the owner of a GPU: the booster sweep on JAX's default device, beside this machine's CPU.

This has never run on a GPU. On a machine without one, both lines are the CPU.
"""

import os
import subprocess
import sys

import jax
import numpy as np

import episim_jax as epi
from benchmarks.timing import around, timed

SETS, DAYS, OUTPUTS = 2**17, np.arange(301.0), ["peak(Is)", "final(R)"]


def measure():
    model = epi.load("booster", "endemic")
    columns = around(model, SETS)

    def run(count, **options):
        part = {name: values[:count] for name, values in columns.items()}
        return epi.sweep(model, part, DAYS, OUTPUTS, progress=False, **options)[OUTPUTS].to_array()

    exact = run(256, rtol=1e-11).values
    for dtype, rtol in (("float64", 1e-6), ("float32", 1e-4)):
        first, result = timed(lambda d=dtype, r=rtol: run(SETS, dtype=d, rtol=r))
        again, _ = timed(lambda d=dtype, r=rtol: run(SETS, dtype=d, rtol=r))
        print(
            f"{jax.device_count()} x {jax.devices()[0].device_kind}, {dtype}: "
            f"{1e6 * again / SETS:.2f} µs a set, compile {first - again:.1f} s, "
            f"error {np.abs(result.values[:, :256] - exact).max():.1e}"
        )


if __name__ == "__main__":
    measure()
    if "--alone" not in sys.argv:
        command = [sys.executable, "-m", "benchmarks.accelerator", "--alone"]
        subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, check=True)
