"""Compile time at 16 and at 160 strata, which should be about the same."""

import sys

import jax
import numpy as np

import episim_jax as epi
from benchmarks.timing import print_memory, timed

DAYS = np.arange(301.0)


def seir(groups):
    """SEIR in groups of equal size, each mixing most with its neighbours."""
    distance = np.abs(np.subtract.outer(np.arange(groups), np.arange(groups))) / groups
    contacts = np.exp(-4 * distance)
    return epi.Model(
        strata={"age": list(range(groups))},
        infected=["E", "I"],
        compartments={"S": 9990, "E": 0, "I": 10, "R": 0},
        parameters={"q": 0.4, "C": contacts / contacts.sum(axis=1).mean()},
        derived={"N": "S + E + I + R"},
        flows={
            "infection": {"from": "S", "to": "E", "rate": "q * S * (C @ (I / N))"},
            "onset": {"from": "E", "to": "I", "per_capita": 0.2},
            "recovery": {"from": "I", "to": "R", "per_capita": 0.125},
        },
    )


def run(model):
    return epi.simulate(model, DAYS).ys


def gradient(model):
    return jax.grad(lambda q: run(model.replace(q=q))[-1].max())(0.4)


def compile_time(task, groups):
    """The seconds by which a first call outlasts a second."""
    model = seir(groups)
    first, second = (timed(lambda: jax.block_until_ready(task(model)))[0] for _ in range(2))
    return first - second


def main(quick):
    jax.config.update("jax_enable_compilation_cache", False)
    sizes, tasks = ((3, 5), [run]) if quick else ((16, 160), [run, gradient, epi.r0])
    print(f"\nSeconds to compile SEIR, by strata\n  {'':12}{sizes[0]:8}{sizes[1]:8}{'ratio':>8}")
    for task in tasks:
        compile_time(task, 2)  # pays for imports, which belong to neither size
        few, many = (compile_time(task, groups) for groups in sizes)
        print(f"  {task.__name__:12}{few:8.2f}{many:8.2f}{many / few:8.2f}")
    print_memory()


if __name__ == "__main__":
    main("--quick" in sys.argv)
