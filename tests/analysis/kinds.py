"""One small model of each kind that R0 has to serve."""

import numpy as np

import episim_jax as epi
from tests.builders import sir


def moves(source, target, per_capita):
    return {"from": source, "per_capita": per_capita} | ({"to": target} if target else {})


def host_vector():
    """R0² = a² b c (vectors / hosts) / (gamma m). The hosts are closed, the vectors are not."""
    return epi.Model(
        infected=["Ih", "Iv"],
        compartments={"Sh": 900, "Ih": 10, "Rh": 90, "Sv": 100, "Iv": 5},
        parameters={"a": 0.3, "b": 0.5, "c": 0.4, "gamma": 0.1, "m": 0.08, "hatch": 400},
        derived={"H": "Sh + Ih + Rh"},
        flows={
            "bite": moves("Sh", "Ih", "a * b * Iv / H"),
            "recovery": moves("Ih", "Rh", "gamma"),
            "hatching": {"to": "Sv", "rate": "hatch"},
            "meal": moves("Sv", "Iv", "a * c * Ih / H"),
            "death": moves(["Sv", "Iv"], None, "m"),
        },
    )


def strains():
    """R0 is the largest of b1, b2 and b3, over gamma."""
    names = ["I1", "I2", "I3"]
    return epi.Model(
        infected=names,
        compartments={"S": 0.97, **dict.fromkeys(names, 0.01), "R": 0},
        parameters={"b1": 0.2, "b2": 0.5, "b3": 0.3, "gamma": 0.1},
        flows={f"catch{k}": moves("S", f"I{k}", f"b{k} * I{k}") for k in (1, 2, 3)}
        | {"recovery": moves(names, "R", "gamma")},
    )


def vaccinated():
    """Births of `birth`, deaths at `mu`, vaccination at `v`, waning at `w`, refusal at `x`."""
    return epi.Model(
        infected=["I"],
        compartments={"S": 700, "V": 0, "X": 0, "I": 100, "R": 200, "D": 0},
        parameters={"beta": 3e-4, "gamma": 0.1, "birth": 2, "mu": 1e-3, "v": 0.02, "w": 0.01}
        | {"x": 0},
        flows={
            "birth": {"to": "S", "rate": "birth"},
            "infection": moves("S", "I", "beta * I"),
            "recovery": moves("I", "R", "gamma"),
            "vaccination": moves("S", "V", "v"),
            "waning": moves("V", "S", "w"),
            "refusal": moves("S", "X", "x"),
            "death": moves(["S", "V", "X", "I", "R"], "D", "mu"),
        },
    )


def logistic():
    """Without infection S ends at K (1 - mu / r), and R0 = beta S / (gamma + mu)."""
    return sir(
        parameters={"beta": 1e-4, "r": 0.1, "K": 5000, "mu": 0.01},
        flows={
            "infection": moves("S", "I", "beta * I"),
            "birth": {"to": "S", "rate": "r * N * (1 - N / K)"},
            "death": moves(["S", "I", "R"], None, "mu"),
        },
    )


def mixing(contacts=((10, 3), (1, 5)), sizes=(1000, 3000)):
    """SIR by group. The next-generation matrix is q N[i] C[i, j] / (N[j] gamma)."""
    first = np.eye(len(sizes))[0]
    return sir(
        strata={"group": [f"g{k}" for k in range(len(sizes))]},
        compartments={"S": np.array(sizes) - first, "I": first},
        parameters={"beta": 0.05, "gamma": 0.25, "C": np.array(contacts, float)},
        flows={"infection": moves("S", "I", "beta * (C @ (I / N))")},
    )


def treatment():
    """One equation with saturating treatment. R0 = b / 0.6."""
    return epi.Model(
        infected=["i"],
        compartments={"i": 0.1},
        parameters={"b": 0.5},
        derived={"s": "1 - i"},
        equations={"i": "b * i * s - 0.1 * i - 0.5 * i / (1 + 20 * i)"},
        new_infections={"i": "b * i * s"},
    )


def seir_equations(**sections):
    """As a paper prints it, with a counter. R0 = beta sigma / ((sigma + mu)(gamma + mu))."""
    return epi.Model(
        infected=["E", "I"],
        compartments={"C": 5, "S": 900, "E": 0, "I": 10, "R": 80, "D": 10},
        parameters={"beta": 0.4, "sigma": 0.2, "gamma": 0.1, "mu": 0.01, "p": 0.02},
        derived={"N": "S + E + I + R", "leaving": "sigma + mu"},
        equations={
            "C": "beta * S * I / N",
            "S": "mu * N - beta * S * I / N - mu * S",
            "E": "I * beta / N * S - leaving * E",
            "I": "sigma * E - (gamma + mu) * I",
            "R": "(1 - p) * gamma * I - mu * R",
            "D": "p * gamma * I",
        },
        **sections,
    )


def relapsing(infected=("I", "L")):
    """R0 = beta (r + cure) / (gamma cure)."""
    return sir(
        infected=list(infected),
        compartments={"L": 0},
        parameters={"r": 0.05, "cure": 0.2},
        derived={"N": "S + I + L + R"},
        flows={
            "recovery": moves("I", "L", "gamma"),
            "relapse": moves("L", "I", "r"),
            "cure": moves("L", "R", "cure"),
        },
    )


def rabies():
    """Foxes with logistic growth. R0 = beta sigma K / ((sigma + a)(alpha + a))."""
    return epi.Model(
        infected=["E", "I"],
        compartments={"S": 2, "E": 0, "I": 0.01},
        parameters={"a": 1, "b": 0.5, "K": 4, "beta": 80, "sigma": 13, "alpha": 73},
        derived={"N": "S + E + I", "g": "(a - b) / K"},
        equations={
            "S": "(a - b) * S - g * S * N - beta * S * I",
            "E": "beta * S * I - (sigma + b + g * N) * E",
            "I": "sigma * E - (alpha + b + g * N) * I",
        },
    )


def seasonal(forcing, **parameters):
    """SIS with `beta` times `forcing`. The periodic R0 is 1.3 times the mean of that."""
    return sir(
        parameters={"beta": 0.13, **parameters},
        derived={"forcing": forcing},
        flows={
            "infection": moves("S", "I", "beta * forcing * I / N"),
            "recovery": moves("I", "S", "gamma"),
        },
    )


def growing(compartments=(), **flows):
    """SIR with births at `b` a head and deaths at `d`. R0 = beta / (gamma + d)."""
    vital = {"birth": {"to": "S", "rate": "b * N"}, "death": moves(["S", "I", "R"], None, "d")}
    rates = {"b": 0.003, "d": 0.002, "v": 0.001}
    return sir(compartments=dict(compartments), parameters=rates, flows=vital | flows)


def waterborne(infected=("I",), **flows):
    """SIR with water. R0 = 3 + 1000 w 0.5 / (0.2 gamma), of which 3 is by direct contact."""
    water = {
        "shedding": {"to": "W", "rate": "0.5 * I"},
        "decay": moves("W", None, 0.2),
        "drinking": moves("S", "I", "w * W"),
    }
    return sir(
        infected=list(infected), compartments={"W": 0}, parameters={"w": 1e-4}, flows=water | flows
    )
