"""How long each command takes, against the time of importing JAX and Diffrax.

Arguments choose rows, as in `python -m benchmarks.waiting first sweep report`.
"""

import os
import statistics
import subprocess
import sys
import tempfile

from benchmarks.timing import timed

# The command, whether compiled programs are kept from an earlier run, and the target.
COMMANDS = [
    ("--help", True, 1.3),
    ("models", True, 1.3),
    ("simulate booster", False, None),
    ("simulate booster", True, 2),
    ("analyze booster", False, None),
    ("analyze booster", True, 2),
    ("sweep booster", False, 3),
    ("sweep booster", True, None),
    ("report booster", False, 7),
    ("report booster", True, 10),
]


def seconds(arguments, cache):
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": os.environ | {"EPISIM_CACHE": cache}, "check": True}
        command = [sys.executable, *arguments]
        return timed(lambda: subprocess.run(command, capture_output=True, **options))[0]


def main():
    print(f"\nWaiting\n  {'':40}{'seconds':>9}{'ratio':>8}{'target':>8}")
    for command, kept, target in COMMANDS:
        if sys.argv[1:] and not {command.split()[0], "second" if kept else "first"} <= {*sys.argv}:
            continue
        arguments, times, ratios = ["-m", "episim_jax", *command.split()], [], []
        with tempfile.TemporaryDirectory() as folder:
            if kept:
                seconds(arguments, folder)
            for _ in range(3):
                imports = seconds(["-c", "import jax, diffrax"], "off")
                times.append(seconds(arguments, folder if kept else "off"))
                ratios.append(times[-1] / imports)
        name = f"episim {command}, {'second' if kept else 'first'} time"
        ratio = statistics.median(ratios)
        missed = "  missed" if target and ratio > target else ""
        print(f"  {name:40}{statistics.median(times):9.2f}{ratio:8.2f}{target or '':>8}{missed}")


if __name__ == "__main__":
    main()
