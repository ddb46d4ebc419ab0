"""The model that the tests of reports share, so that it is compiled once."""

import warnings

import numpy as np

import episim_jax as epi
from episim_jax.reports.facts import Facts
from episim_jax.reports.findings import findings
from tests.builders import sir

MARKUP = "</title><script>document.title='ran'</script><img src=x> {{ 7*7 }}"
TEX = r"=1+1 \end{tabular} $x^ & 50% #_"


def vaccination():
    """SIR in 1,000 people with a share v vaccinated at birth, and markup wherever text may stand.

    R0 = beta (1 - v) / (gamma + mu) = 3.2, and the endemic I is 1000 mu (R0 - 1) / beta = 110.
    """
    return epi.Model(
        name=MARKUP,
        about=MARKUP,
        source=MARKUP,
        unit="people",
        days=200,
        compartments={"S": {"value": 799, "about": MARKUP}, "I": 1, "R": 200},
        parameters={
            "beta": {"value": 0.5, "unit": "per day", "about": TEX},
            "gamma": {"value": 0.1, "unit": "$<b>^$"},
            "mu": 0.025,
            "v": {"value": 0.2, "bounds": [0, 1]},
        },
        flows={
            "birth": {"to": "S", "rate": "1000 * (1 - v) * mu"},
            "vaccination": {"to": "R", "rate": "1000 * v * mu"},
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I / 1000"},
            "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
            "death": {"from": ["S", "I", "R"], "per_capita": "mu"},
        },
        infected=["I"],
        scenarios={"masks": {"beta": 0.125}, "<b>$x^$": {"v": 0.6}},
    )


def on_and_off():
    """SIR with a lockdown from I = 100 down to I = 20."""
    return sir(
        unit="people",
        parameters={"upper": 100, "lower": 20},
        events={
            "lockdown": {"when": "I > upper", "set": {"beta": 0.05}},
            "reopening": {"when": "I < lower", "set": {"beta": 0.3}},
        },
    )


def ages_by_regions():
    """Two lists, ageing, a wait in stages, and a reservoir in each region."""
    return epi.Model(
        strata={"age": ["young", "old"], "region": ["north", "south"]},
        compartments={
            "S": "N - I",
            "E": 0,
            "I": [[1, 0], [0, 0]],
            "R": 0,
            "W": {"value": 0, "over": ["region"]},
        },
        parameters={
            "N": [[1000, 500], [3000, 1500]],
            "C": {"value": [[10, 3], [1, 5]], "over": ["age", "age"]},
            "T": {"value": [[0.9, 0.1], [0.2, 0.8]], "over": ["region", "region"]},
            "beta": 0.05,
            "sigma": 0.2,
            "gamma": 0.25,
            "a": 0.0001,
        },
        flows={
            "infection": {"from": "S", "to": "E", "rate": "beta * S * (T @ (C @ (I / N)))"},
            "onset": {"from": "E", "to": "I", "per_capita": "sigma", "stages": 3},
            "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
            "ageing": {"from": "S[young]", "to": "S[old]", "per_capita": "a"},
            "shedding": {"to": "W", "rate": "0.02 * sum(I, age)"},
            "decay": {"from": "W", "per_capita": 0.1},
        },
        infected=["E", "I"],
    )


def derivative(_, y):
    """The same model, for SciPy."""
    S, I, R = y
    new = 0.5 * S * I / 1000
    return 20 - new - 0.025 * S, new - 0.125 * I, 5 + 0.1 * I - 0.025 * R


def words(model, days=200, period=None):
    """The findings of a report, without its page."""
    facts = Facts(model, {"baseline": model}, np.linspace(0, days, 1201), 0, period)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epi.EpisimWarning)
        return [str(finding) for finding in findings(facts)]
