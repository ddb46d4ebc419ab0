"""A million runs of `booster` with three summaries: peak memory, and time beside 100,000 runs.

Both go through `sweep` with a Latin hypercube over every parameter, whose making is timed too.
`--zarr` streams them to a store, and `--quick` runs a hundredth of each.
"""

import resource
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

import episim_jax as epi
from benchmarks.timing import timed

DAYS, OUTPUTS = np.arange(301.0), ["peak(Is)", "peak_time(Is)", "total(Is)"]
MOST_BYTES, MOST_RATIO = 1e9, 11


def seconds(model, count):
    """The time of one sweep, whose result is dropped before the next begins."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "sweep.zarr") if "--zarr" in sys.argv else None
        design = epi.design(model, dict.fromkeys(model.parameters, "50%"), count)
        taken, result = timed(
            lambda: epi.sweep(model, design, DAYS, OUTPUTS, rtol=1e-6, out=out, progress=False)
        )
        if not result["ok"].all():
            sys.exit("Some samples failed, so the time means nothing.")
    return taken


def main():
    model = epi.load("booster", "endemic")
    small = 1_000 if "--quick" in sys.argv else 100_000
    first = seconds(model, 1024)
    # The short sweep runs on both sides of the long one, so that a drifting machine cancels out.
    before, long, after = (seconds(model, count) for count in (small, 10 * small, small))
    short = statistics.mean([before, after])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024

    print(f"\nbooster with {', '.join(OUTPUTS)}")
    print(f"  first call, with compiling: {first:.1f} s")
    for count, taken in ((small, short), (10 * small, long)):
        print(f"  {count:,} runs: {taken:.2f} s, {1e6 * taken / count:.1f} µs each")
    ratio = long / short
    print(f"  ratio of times: {ratio:.2f}, target {MOST_RATIO}" + "  missed" * (ratio > MOST_RATIO))
    print(
        f"  peak memory: {peak / 1e6:,.0f} MB, target {MOST_BYTES / 1e6:,.0f}"
        + "  missed" * (peak >= MOST_BYTES)
    )


if __name__ == "__main__":
    main()
