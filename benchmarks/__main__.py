"""Runs each benchmark in a process of its own, so that compile time and memory are its alone."""

import os
import subprocess
import sys
from importlib.metadata import version

BENCHMARKS = (
    *(f"transforms {row}" for row in ("booster", "two-dose", "ages")),
    *(f"sweeps {row}" for row in ("booster", "summaries", "two-dose", "sir", "protection", "ages")),
    *(
        "stiff",
        "wide_blocks",
        "events",
        "r0_indices",
        "fractional",
        "fits",
        "single_run",
        "waiting",
    ),
    *("million", "strata", "lists", "scaling", "coverage"),
)

print(f"Python {sys.version.split()[0]}, JAX {version('jax')}, {os.cpu_count()} cores", flush=True)
failed = [
    name
    for name in BENCHMARKS
    if (not sys.argv[1:] or set(sys.argv[1:]) & set(name.split()))
    and subprocess.call(
        [sys.executable, "-m", *f"benchmarks.{name}".split()],
        env=os.environ | {"EPISIM_CACHE": "off"},
    )
]
sys.exit(f"Could not run: {', '.join(failed)}" if failed else 0)
