"""Whom to vaccinate first: the built-in `two-dose` model, given age groups.

    python examples/vaccination_order.py [CONTACTS.csv AGES.csv]

CONTACTS.csv is a matrix without a header, for five-year bands: row i holds the daily contacts of
one person of band i. AGES.csv has a header, then a row for each year of age with its population
in the last column. Without files, four made-up groups are used. The result is printed, and drawn
in vaccination_order.png.
"""

import sys
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

DAYS = np.arange(366)
DAILY_DOSES = 0.004  # as a share of everyone


def made_up():
    """The first age of each group, its share of the population, and the contact matrix."""
    contacts = [[9, 3, 2, 0.5], [3, 7, 3.5, 0.6], [2.4, 4.2, 4, 0.9], [1, 1.2, 1.5, 1.8]]
    return np.array([0, 20, 40, 60]), np.array([0.3, 0.3, 0.25, 0.15]), np.array(contacts)


def from_files(matrix, ages):
    contacts = np.loadtxt(matrix, delimiter=",")
    by_year = np.loadtxt(ages, delimiter=",", skiprows=1, usecols=-1)
    starts = 5 * np.arange(len(contacts))
    return starts, np.add.reduceat(by_year, starts) / by_year.sum(), contacts


def with_ages(starts, shares, contacts):
    """`two-dose` for each group, mixing by `contacts`, with a supply of first doses."""
    with TemporaryDirectory() as folder:
        epi.save(epi.load("two-dose", "endemic"), path := Path(folder, "two-dose.toml"))
        base = tomllib.loads(path.read_text(encoding="utf-8"))
    del base["parameters"]["pi"]
    seed = 1e-4
    return epi.Model(
        strata={"age": [f"{age}+" for age in starts]},
        infected=base["infected"],
        compartments=dict.fromkeys(base["compartments"], 0)
        | {"S": (1 - seed) * shares, "E": seed * shares},
        parameters=base["parameters"]
        | {
            "share": shares,
            # Scaled so that, unvaccinated, R0 is that of the model without ages.
            "C": contacts / np.abs(np.linalg.eigvals(contacts)).max(),
            "fatality": 1e-4 * np.exp(starts / 12),  # illustrative
            "opens": np.zeros(len(starts)),
            "closes": np.zeros(len(starts)),
            "doses": 0,
            "mu": 1 / (70 * 365),
            "beta_s": 0.12,
            "beta_a": 0.25,
        },
        derived={
            "f": "C @ ((beta_s * Is + beta_a * Ia) / share)",
            "n": "C @ ((Is + Ia) / share)",
            "invited": "share * (opens <= t < closes)",
            # Doses go to the invited groups by their size, and are wasted on the infected.
            "pi": "doses * invited / max(sum(invited), 1e-9) / share",
        },
        flows=base["flows"]
        | {
            "birth": {"to": "S", "rate": "mu * share"},
            "first_dose": {"from": "S", "to": "Vp", "per_capita": "pi"},
        },
    )


def in_order(model, order):
    """Each group in turn gets as many doses as it has people."""
    lengths = np.asarray(model.parameters["share"])[order] / DAILY_DOSES
    closes, opens = np.zeros((2, len(order)))
    closes[order], opens[order] = np.cumsum(lengths), np.cumsum(lengths) - lengths
    return model.replace(doses=DAILY_DOSES, opens=opens, closes=closes)


def compare(model):
    """For each plan, the shares of the population that have fallen ill and died, by day."""
    groups = np.arange(len(model.parameters["share"]))
    plans = {
        "no vaccine": model,
        "all at once": model.replace(doses=DAILY_DOSES, closes=1 / DAILY_DOSES),
        "oldest first": in_order(model, groups[::-1]),
        "most contacts first": in_order(model, np.argsort(-np.sum(model.parameters["C"], axis=1))),
    }
    outputs = ["sum(cumulative(onset))", "sum(fatality * cumulative(onset))"]
    return {
        name: np.array(list(epi.observe(plan, DAYS, outputs).values()))
        for name, plan in plans.items()
    }


if __name__ == "__main__":
    if len(sys.argv) not in (1, 3):
        sys.exit(__doc__)
    model = with_ages(*(from_files(*sys.argv[1:]) if sys.argv[1:] else made_up()))
    print(f"{'per 100,000':20}{'ill':>8}{'deaths':>8}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for name, shares in compare(model).items():
        ill, deaths = 1e5 * shares
        print(f"{name:20}{ill[-1]:8,.0f}{deaths[-1]:8.1f}")
        left.plot(DAYS, ill, label=name)
        right.plot(DAYS, deaths)
    left.set(xlabel="day", ylabel="fallen ill, per 100,000", yscale="log", ylim=(10, 1e5))
    right.set(xlabel="day", ylabel="deaths, per 100,000", yscale="log", ylim=(0.1, 1e3))
    left.legend(frameon=False)
    figure.savefig("vaccination_order.png")
