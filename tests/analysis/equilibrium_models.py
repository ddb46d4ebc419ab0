"""Small models whose equilibria have closed forms. Tests share them, and so their compiles."""

import numpy as np

import episim_jax as epi


def births(**sections):
    """SIR in fractions with births and deaths, where R0 = beta / 0.11."""
    return epi.Model(
        compartments={"S": 0.99, "I": 0.01, "R": 0},
        parameters={"beta": 0.3, "gamma": 0.1, "mu": 0.01},
        flows={
            "birth": {"to": "S", "rate": "mu"},
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I"},
            "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
            "death": {"from": ["S", "I", "R"], "per_capita": "mu"},
        },
        infected=["I"],
        **sections,
    )


def saturated():
    """SIS with treatment that saturates: a backward bifurcation at b = 0.6."""
    return epi.Model(
        compartments={"s": 0.99, "i": 0.01},
        parameters={"b": 0.5},
        flows={
            "infection": {"from": "s", "to": "i", "rate": "b * s * i"},
            "recovery": {"from": "i", "to": "s", "rate": "0.1 * i + 0.5 * i / (1 + 20 * i)"},
        },
        infected=["i"],
    )


def two_strains():
    """SIS where the weaker strain J takes over the cases of I at the rate `s`."""
    return epi.Model(
        compartments={"S": 0.98, "I": 0.01, "J": 0.01},
        parameters={"s": 0.25},
        flows={
            "first": {"from": "S", "to": "I", "rate": "0.4 * S * I"},
            "second": {"from": "S", "to": "J", "rate": "0.15 * S * J"},
            "takeover": {"from": "I", "to": "J", "rate": "s * I * J"},
            "recovery": {"from": ["I", "J"], "to": "S", "per_capita": 0.1},
        },
        infected=["I", "J"],
    )


def ages(count):
    """SIS in groups of 100 to ten million people, who meet their own group most."""
    return epi.Model(
        strata={"age": [f"a{k}" for k in range(count)]},
        compartments={"S": np.geomspace(100, 1e7, count) - 1, "I": 1},
        parameters={"q": 0.1, "C": np.diag(np.linspace(1, 3, count)) + 0.1},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "q * S * (C @ (I / (S + I)))"},
            "recovery": {"from": "I", "to": "S", "per_capita": 0.1},
        },
        infected=["I"],
    )


def predators(**sections):
    """Rosenzweig and MacArthur's model, with no infection: a Hopf point at K = 3."""
    return epi.Model(
        compartments={"x": 1, "y": 1},
        parameters={"K": 2.0, "a": 1.0, "b": 1.0},
        equations={"x": "x * (1 - x / K) - x * y / (1 + x)", "y": "x * y / (1 + x) - 0.5 * y"},
        **sections,
    )


def equations(start, infected, parameters=None, **written):
    return epi.Model(
        compartments=dict(zip(written, start, strict=True)),
        parameters=parameters,
        equations=written,
        infected=infected,
    )


def thinned():
    """Shares of hosts and vectors among N hosts. As i grows, 0.05 i / N cancels 0.001 i²."""
    return equations(
        [0.01, 0.01, 500],
        ["i", "y"],
        {"a": 0.1},
        i="a * y * (1 - i) - (0.011 + 0.05 / N) * i + 0.001 * i^2",
        y="0.2 * i * (1 - y) - 0.1 * y",
        N="0.05 - 0.0001 * N - 0.001 * i * N",
    )


def bacteria(infected=("I", "B")):
    """Cholera whose bacteria multiply by themselves, and are shed beyond their capacity of 100."""
    return equations(
        [999, 1, 10],
        list(infected),
        {"b": 0.01},
        S="1 - 0.001 * S - b * S * B / (1000 + B)",
        I="b * S * B / (1000 + B) - 0.2 * I",
        B="0.3 * B * (1 - B / 100) + 50 * I",
    )
