"""Time and memory at a usual size and at ten times that. Neither should grow faster than the job.

Each measure has a process of its own, and is of a first call: reading and compiling are included.
Memory is the rise in the process's peak, after the same job has run at a tiny size.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import episim_jax as epi
from benchmarks.timing import timed

# Below these, a difference is noise.
LEAST_SECONDS, LEAST_MEGABYTES = 0.05, 5.0


def chain(size, folder):
    """A file in which infection passes through `size` stages."""
    stages = [f"I{k}" for k in range(size)]
    epi.save(
        epi.Model(
            compartments={"S": 990, **dict.fromkeys(stages, 10 / size), "R": 0},
            parameters={"beta": 0.3, "gamma": 0.1 * size},
            derived={"I": " + ".join(stages)},
            flows={"infection": {"from": "S", "to": "I0", "rate": "beta * S * I / 1000"}}
            | {
                f"leave_{stage}": {"from": stage, "to": to, "per_capita": "gamma"}
                for stage, to in zip(stages, [*stages[1:], "R"], strict=True)
            },
        ),
        path := folder / "chain.toml",
    )
    return path


def solved(model, times=(0.0, 10.0), **options):
    return np.asarray(epi.simulate(model, np.asarray(times), **options).ys)


def compartments_read(size, folder):
    path = chain(size, folder)
    return lambda: epi.load(path)


def compartments_solved(size, folder):
    model = epi.load(chain(size, folder))
    return lambda: solved(model)


def compartments_swept(size, folder):
    model, samples = epi.load(chain(size, folder)), {"beta": np.linspace(0.2, 0.4, 64)}
    return lambda: epi.sweep(model, samples, np.arange(11.0), progress=False)


def expression_terms(size, _):
    rate = " + ".join(f"S / ({size + k} + S)" for k in range(size))
    flows = {"out": {"from": "S", "rate": rate}}
    return lambda: solved(epi.Model(compartments={"S": 1}, flows=flows))


def steps(size, _):
    return lambda: solved(epi.load("seir"), [0.0, 300.0], solver="rk4", step=300 / size)


def output_times(size, _):
    return lambda: solved(epi.load("seir"), np.linspace(0, 300, size))


def data_rows(size, folder):
    days = np.datetime64("2020-01-01") + np.arange(size) % 1000
    with (path := folder / "cases.csv").open("w") as file:
        file.write("date,place,cases\n")
        file.writelines(f"{day},place {k // 1000},{k}\n" for k, day in enumerate(days))
    return lambda: epi.read_cases(path, "cases", repeats="sum")


# Each job with a tiny size, which pays for imports, and its usual size.
JOBS = {
    compartments_read: (2, 500),
    compartments_solved: (2, 20),
    compartments_swept: (2, 6),
    expression_terms: (2, 50),
    steps: (1000, 1_000_000),
    output_times: (10, 100_000),
    data_rows: (10, 50_000),
}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name, size):
    """Print the seconds and megabytes that a job takes in this process."""
    job = next(job for job in JOBS if job.__name__ == name)
    with tempfile.TemporaryDirectory() as folder:
        job(JOBS[job][0], Path(folder))()
        before, work = peak_megabytes(), job(size, Path(folder))
        print(timed(work)[0], peak_megabytes() - before)


def measured(job, size):
    command = [sys.executable, "-m", "benchmarks.scaling", "--one", job.__name__, str(size)]
    printed = subprocess.check_output(command, env=os.environ | {"EPISIM_CACHE": "off"})
    return np.array(printed.split(), dtype=float)


def main(quick):
    print("\nGrowth at ten times the size, where the job grows 10 times")
    titles = ("usual size", "seconds", "at 10 x", "growth", "MB", "at 10 x", "growth")
    print(f"  {'':22}" + "".join(f"{title:>11}" for title in titles))
    for job, (_, usual) in list(JOBS.items())[: 1 if quick else None]:
        small, large = measured(job, usual), measured(job, 10 * usual)
        growth = large / np.maximum(small, [LEAST_SECONDS, LEAST_MEGABYTES])
        cells = np.stack([small, large, growth], axis=1).ravel()
        print(
            f"  {job.__name__.replace('_', ' '):22}{usual:11,}"
            + "".join(f"{cell:11.2f}" for cell in cells)
            + "  faster than the job" * bool(growth.max() > 12),
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        main("--quick" in sys.argv)
