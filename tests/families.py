"""Seeded models of the families that people write, each with its equations and R0 by hand.

`example(family, seed)` draws values for one fixed structure, so only a family's first costs a
compile. Even seeds have R0 above 1, and odd ones below.
"""

import functools
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import episim_jax as epi

YEAR = 365.0


class Family(NamedTuple):
    """`ranges` are sampled on a log scale. `slope(t, y, p)` and `r0(p)` use no package code.

    R0 is proportional to the parameter `beta`. With a `period`, `r0` is the periodic number.
    """

    sections: dict
    ranges: dict
    slope: Callable
    r0: Callable
    hosts: tuple
    period: float | None = None


class Example(NamedTuple):
    family: Family
    model: epi.Model
    values: dict
    r0: float

    def run(self, times, rtol=1e-10, **changes):
        """The states at `times` by SciPy, as [time, compartment]."""
        p, start = SimpleNamespace(**self.values | changes), np.asarray(self.model.initial_state)
        options = {"args": (p,), "rtol": rtol, "atol": 1e-60, "first_step": 1e-6}
        found = solve_ivp(self.family.slope, (0, times[-1]), start, "LSODA", times, **options)
        assert found.success
        return found.y.T

    def slope(self, y, t=0.0):
        return np.array(self.family.slope(t, y, SimpleNamespace(**self.values)))


def move(source, target, per_capita):
    return {"from": source, "per_capita": per_capita} | ({"to": target} if target else {})


def _counts():
    def slope(t, y, p):
        S, E, I, R, _ = y
        new = p.beta * S * I / (S + E + I + R)
        return [
            p.mu * p.size - new + p.w * R - p.mu * S,
            new - (p.sigma + p.mu) * E,
            p.sigma * E - (p.gamma + p.alpha + p.mu) * I,
            p.gamma * I - (p.w + p.mu) * R,
            p.alpha * I,
        ]

    return Family(
        {
            "compartments": {"S": "size - 10", "E": 0, "I": 10, "R": 0, "D": 0},
            "derived": {"N": "S + E + I + R"},
            "flows": {
                "birth": {"to": "S", "rate": "mu * size"},
                "infection": move("S", "E", "beta * I / N"),
                "onset": move("E", "I", "sigma"),
                "recovery": move("I", "R", "gamma"),
                "waning": move("R", "S", "w"),
                "fatality": move("I", "D", "alpha"),
                "death": move(["S", "E", "I", "R"], None, "mu"),
            },
            "infected": ["E", "I"],
        },
        {"size": (1e3, 1e9), "sigma": (0.1, 1), "gamma": (0.05, 0.5), "w": (2e-3, 0.05)}
        | {"alpha": (1e-4, 0.01), "mu": (3e-4, 3e-3)},
        slope,
        lambda p: p.beta * p.sigma / (p.sigma + p.mu) / (p.gamma + p.alpha + p.mu),
        ("S", "E", "I", "R", "D"),
    )


def _proportions():
    """The infected share of a population that the disease thins. Some roots lie above 1."""

    def slope(t, y, p):
        i, r = y
        return [
            p.beta * i * (1 - i - r) - (p.gamma + p.alpha + p.b) * i + p.alpha * i * i,
            p.gamma * i - p.b * r + p.alpha * i * r,
        ]

    return Family(
        {
            "compartments": {"i": 0.001, "r": 0},
            "equations": {
                "i": "beta * i * (1 - i - r) - (gamma + alpha + b) * i + alpha * i^2",
                "r": "gamma * i - b * r + alpha * i * r",
            },
            "new_infections": {"i": "beta * i * (1 - i - r)"},
            "infected": ["i"],
        },
        {"gamma": (0.005, 0.2), "alpha": (0.01, 0.5), "b": (0.005, 0.05)},
        slope,
        lambda p: p.beta / (p.gamma + p.alpha + p.b),
        ("i", "r"),
    )


def _ross():
    """Ross and Macdonald's infected shares of people, x, and of mosquitoes, y."""

    def slope(t, state, p):
        x, y = state
        return [p.m * p.beta * y * (1 - x) - p.r * x, p.beta * x * (1 - y) - p.g * y]

    return Family(
        {
            "compartments": {"x": 0.01, "y": 0.01},
            "equations": {"x": "m * beta * y * (1 - x) - r * x", "y": "beta * x * (1 - y) - g * y"},
            "new_infections": {"x": "m * beta * y * (1 - x)", "y": "beta * x * (1 - y)"},
            "infected": ["x", "y"],
        },
        {"m": (0.5, 50), "r": (0.005, 0.1), "g": (0.05, 0.3)},
        slope,
        lambda p: p.beta * np.sqrt(p.m / (p.r * p.g)),
        ("x",),
    )


def _vectors():
    def slope(t, y, p):
        Sv, Iv, Sh, Ih, Rh = y
        bites, meals = p.beta * Sh * Iv / (Sh + Ih + Rh), p.beta * Sv * Ih / (Sh + Ih + Rh)
        return [
            p.g * p.m * p.size - meals - p.g * Sv,
            meals - p.g * Iv,
            p.w * Rh - bites,
            bites - p.gamma * Ih,
            p.gamma * Ih - p.w * Rh,
        ]

    return Family(
        {
            "compartments": {"Sv": "m * size", "Iv": 20, "Sh": "size - 5", "Ih": 5, "Rh": 0},
            "derived": {"H": "Sh + Ih + Rh"},
            "flows": {
                "hatching": {"to": "Sv", "rate": "g * m * size"},
                "meal": move("Sv", "Iv", "beta * Ih / H"),
                "death": move(["Sv", "Iv"], None, "g"),
                "bite": move("Sh", "Ih", "beta * Iv / H"),
                "recovery": move("Ih", "Rh", "gamma"),
                "waning": move("Rh", "Sh", "w"),
            },
            "infected": ["Iv", "Ih"],
        },
        {"size": (1e3, 1e7), "m": (2, 100), "g": (0.05, 0.3), "gamma": (0.02, 0.3)}
        | {"w": (2e-3, 0.05)},
        slope,
        lambda p: p.beta * np.sqrt(p.m / (p.g * p.gamma)),
        ("Sh", "Ih", "Rh"),
    )


def _reservoir():
    """Cholera, caught from bacteria B in water at a rate that saturates."""

    def slope(t, y, p):
        S, I, R, B = y
        new = p.beta * S * B / (p.K + B)
        return [
            p.mu * (p.size - S) - new + p.w * R,
            new - (p.gamma + p.mu) * I,
            p.gamma * I - (p.w + p.mu) * R,
            p.shed * I - p.decay * B,
        ]

    return Family(
        {
            "compartments": {"S": "size - 1", "I": 1, "R": 0, "B": 100},
            "flows": {
                "birth": {"to": "S", "rate": "mu * size"},
                "infection": move("S", "I", "beta * B / (K + B)"),
                "recovery": move("I", "R", "gamma"),
                "waning": move("R", "S", "w"),
                "death": move(["S", "I", "R"], None, "mu"),
                "shedding": {"to": "B", "rate": "shed * I"},
                "die_off": move("B", None, "decay"),
            },
            "infected": ["I", "B"],
        },
        {"size": (5e3, 1e5), "K": (1e5, 1e7), "shed": (10, 300), "decay": (0.05, 0.5)}
        | {"gamma": (0.1, 0.4), "w": (2e-3, 0.02), "mu": (3e-4, 3e-3)},
        slope,
        lambda p: p.beta * p.size * p.shed / (p.K * p.decay * (p.gamma + p.mu)),
        ("S", "I", "R"),
    )


def _patches(waning):
    """Two closed towns with travel both ways. Without waning the epidemic burns out."""

    def slope(t, y, p):
        x, w = np.reshape(y, (2, 3)), p.w if waning else 0
        S, I, R = x.T
        new = p.beta * np.array([1, p.ratio]) * S * I / (S + I + R)
        local = np.array([w * R - new, new - p.gamma * I, p.gamma * I - w * R]).T
        return (local + np.outer([-1, 1], p.out * x[0] - p.back * x[1])).ravel()

    def r0(p):
        moves = p.gamma * np.eye(2) + [[p.out, -p.back], [-p.out, p.back]]
        return np.linalg.eigvals(p.beta * np.diag([1, p.ratio]) @ np.linalg.inv(moves)).real.max()

    flows = {}
    for k, other, beta, rate in ((1, 2, "beta", "out"), (2, 1, "beta * ratio", "back")):
        flows[f"infection{k}"] = move(f"S{k}", f"I{k}", f"{beta} * I{k} / (S{k} + I{k} + R{k})")
        flows[f"recovery{k}"] = move(f"I{k}", f"R{k}", "gamma")
        flows |= {f"waning{k}": move(f"R{k}", f"S{k}", "w")} if waning else {}
        flows |= {f"travel_{c}{k}": move(f"{c}{k}", f"{c}{other}", rate) for c in "SIR"}
    people = {"S1": "size - 1", "I1": 1, "R1": 0, "S2": 5000, "I2": 0, "R2": 0}
    return Family(
        {"compartments": people, "flows": flows, "infected": ["I1", "I2"]},
        {"size": (1e3, 1e6), "ratio": (0.3, 3), "gamma": (0.05, 0.3), "out": (2e-3, 0.5)}
        | {"back": (2e-3, 0.5)}
        | ({"w": (2e-3, 0.05)} if waning else {}),
        slope,
        r0,
        tuple(people),
    )


def _strains():
    def slope(t, y, p):
        S, I1, I2, R = y
        first, second = p.beta * S * I1 / sum(y), p.beta * p.ratio * S * I2 / sum(y)
        return [
            p.w * R - first - second,
            first - p.gamma * I1,
            second - p.gamma * I2,
            p.gamma * (I1 + I2) - p.w * R,
        ]

    return Family(
        {
            "compartments": {"S": "size - 11", "I1": 10, "I2": 1, "R": 0},
            "derived": {"N": "S + I1 + I2 + R"},
            "flows": {
                "first": move("S", "I1", "beta * I1 / N"),
                "second": move("S", "I2", "beta * ratio * I2 / N"),
                "recovery": move(["I1", "I2"], "R", "gamma"),
                "waning": move("R", "S", "w"),
            },
            "infected": ["I1", "I2"],
        },
        {"size": (1e3, 1e8), "ratio": (1.1, 2), "gamma": (0.05, 0.3), "w": (5e-3, 0.05)},
        slope,
        lambda p: p.beta * p.ratio / p.gamma,
        ("S", "I1", "I2", "R"),
    )


def _growing():
    def slope(t, y, p):
        S, I, R = y
        new = p.beta * S * I / sum(y)
        return [
            (p.mu + p.growth) * sum(y) - new - p.mu * S,
            new - (p.gamma + p.mu) * I,
            p.gamma * I - p.mu * R,
        ]

    return Family(
        {
            "compartments": {"S": "size - 1", "I": 1, "R": 0},
            "derived": {"N": "S + I + R"},
            "flows": {
                "birth": {"to": "S", "rate": "(mu + growth) * N"},
                "infection": move("S", "I", "beta * I / N"),
                "recovery": move("I", "R", "gamma"),
                "death": move(["S", "I", "R"], None, "mu"),
            },
            "infected": ["I"],
        },
        {"size": (1e3, 1e7), "gamma": (0.05, 0.3), "mu": (2e-3, 5e-3), "growth": (1e-4, 1e-3)},
        slope,
        lambda p: p.beta / (p.gamma + p.mu),
        ("S", "I", "R"),
    )


def _seasons():
    """SIRS that starts in the low season. With one infected class, R0 is that of the mean."""

    def slope(t, y, p):
        S, I, R = y
        new = p.beta * (1 - p.swing * np.cos(2 * np.pi * t / YEAR)) * S * I / sum(y)
        return [p.w * R - new, new - p.gamma * I, p.gamma * I - p.w * R]

    return Family(
        {
            "compartments": {"S": "size - 10", "I": 10, "R": 0},
            "derived": {"N": "S + I + R"},
            "flows": {
                "infection": move("S", "I", "beta * (1 - swing * cos(2 * pi * t / 365)) * I / N"),
                "recovery": move("I", "R", "gamma"),
                "waning": move("R", "S", "w"),
            },
            "infected": ["I"],
        },
        {"size": (1e3, 1e7), "swing": (0.2, 0.8), "gamma": (0.05, 0.2), "w": (5e-3, 0.05)},
        slope,
        lambda p: p.beta / p.gamma,
        ("S", "I", "R"),
        YEAR,
    )


FAMILIES = {
    "counts": _counts(),
    "proportions": _proportions(),
    "ross": _ross(),
    "vectors": _vectors(),
    "reservoir": _reservoir(),
    "patches": _patches(waning=True),
    "closed patches": _patches(waning=False),
    "strains": _strains(),
    "growing": _growing(),
    "seasons": _seasons(),
}


@functools.cache
def _structure(name):
    family = FAMILIES[name]
    parameters = {"beta": 0.3} | {key: float(high) for key, (_, high) in family.ranges.items()}
    return epi.Model(name=name, parameters=parameters, **family.sections)


def example(name, seed=0):
    """A model of the family `name`, with its values and the R0 that they give."""
    family, random = FAMILIES[name], np.random.default_rng(seed)
    values = {k: float(np.exp(random.uniform(*np.log(ends)))) for k, ends in family.ranges.items()}
    r0 = random.uniform(0.2, 0.9) if seed % 2 else float(np.exp(random.uniform(0.15, 1.8)))
    values["beta"] = float(r0 / family.r0(SimpleNamespace(beta=1.0, **values)))
    return Example(family, _structure(name).replace(values), values, r0)
