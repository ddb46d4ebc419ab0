"""SEIR in 16 ages by 20 regions by 3 vaccine states, beside 2 by 2 by 2: compiling and memory."""

import jax
import numpy as np

import episim_jax as epi
from benchmarks.strata import gradient, run
from benchmarks.timing import print_memory, timed


def mixing(groups):
    distance = np.abs(np.subtract.outer(np.arange(groups), np.arange(groups))) / groups
    weights = np.exp(-4 * distance)
    return weights / weights.sum(axis=1, keepdims=True)


def seir(ages, regions, states):
    return epi.Model(
        strata={
            "age": range(ages),
            "region": range(regions),
            "doses": [f"v{k}" for k in range(states)],
        },
        infected=["E", "I"],
        compartments={"S": 9990, "E": 0, "I": 10, "R": 0},
        parameters={
            "q": 0.4,
            "C": {"value": mixing(ages), "over": ["age", "age"]},
            "T": {"value": mixing(regions), "over": ["region", "region"]},
            "exposed": {"value": np.linspace(1, 0.3, states), "over": ["doses"]},
        },
        derived={"share": "sum(I, doses) / sum(S + E + I + R, doses)"},
        flows={
            "infection": {"from": "S", "to": "E", "rate": "q * exposed * S * (T @ (C @ share))"},
            "onset": {"from": "E", "to": "I", "per_capita": 0.2},
            "recovery": {"from": "I", "to": "R", "per_capita": 0.125},
        },
    )


def adjoint(model):
    """The gradient in every parameter and initial value."""
    return jax.grad(lambda model: run(model)[-1].max())(model)


def main():
    print(
        "\nSeconds by strata\n"
        f"  {'':12}{'compile 8':>12}{'compile 960':>12}{'ratio':>8}{'run 960':>10}"
    )
    for task in (run, gradient, adjoint, epi.r0):
        times = []
        # The first model pays for imports, which belong to neither size.
        for model in (seir(2, 3, 2), seir(2, 2, 2), seir(16, 20, 3)):
            first, second = (timed(lambda: jax.block_until_ready(task(model)))[0] for _ in range(2))  # noqa: B023
            times.append(first - second)
        print(
            f"  {task.__name__:12}{times[1]:12.2f}{times[2]:12.2f}"
            f"{times[2] / times[1]:8.2f}{second:10.2f}"
        )
        print_memory()


if __name__ == "__main__":
    main()
