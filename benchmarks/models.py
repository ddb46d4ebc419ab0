"""The models that several benchmarks share, beside the built-in ones."""

import numpy as np

import episim_jax as epi


def age_model():
    """SEIR in 16 age groups, with contacts that fall off with the difference in age."""
    ages = np.arange(16)
    contacts = 0.3 + 4 * np.exp(-np.abs(ages[:, None] - ages) / 1.5)
    return epi.Model(
        strata={"age": [str(5 * age) for age in ages]},
        infected=["E", "I"],
        compartments={"S": 1e5, "E": 0, "I": 10 * (ages == 6), "R": 0},
        parameters={"q": 0.02, "sigma": 0.2, "gamma": 0.1, "C": contacts, "N": 1e5},
        flows={
            "infection": {"from": "S", "to": "E", "rate": "q * S * (C @ (I / N))"},
            "onset": {"from": "E", "to": "I", "per_capita": "sigma"},
            "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
        },
    )
