"""Opens each file in a folder under a cap on memory and time, and prints what came of it as JSON.

A program of its own, since a cap holds for the whole process.
"""

import json
import resource
import signal
import sys
from pathlib import Path

import episim_jax as epi

SPARE_BYTES, CPU_SECONDS = 700_000_000, 20


def outcome(path):
    try:
        (epi.read_cases if path.suffix in (".csv", ".xlsx") else epi.load)(path)
    except (epi.EpisimError, MemoryError) as error:
        return f"{type(error).__name__}: {error}"
    return "read"


def main(folder):
    # Imports and JAX's threads reserve addresses, which are no part of any file's cost.
    epi.load("sir")
    outcome(Path("absent.csv"))
    held = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (held + SPARE_BYTES,) * 2)
    for path in sorted(folder.iterdir()):
        signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)  # Its signal ends the process.
        print(json.dumps([path.name, outcome(path)]), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
