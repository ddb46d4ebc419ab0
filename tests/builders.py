"""Models and reference values that several test files use."""

import json
from pathlib import Path

import episim_jax as epi

# From SymPy and SciPy (DOP853 at rtol 1e-12), independently of this package.
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
SCENARIOS = [(name, scenario) for name in REFERENCE for scenario in REFERENCE[name]["scenarios"]]


def sir(**sections):
    """SIR with R0 = 3 in a closed population of 1,000. Tables given here add to its own."""
    base = {
        "compartments": {"S": 999, "I": 1, "R": 0},
        "parameters": {"beta": 0.3, "gamma": 0.1},
        "derived": {"N": "S + I + R"},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": "beta * S * I / N"},
            "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
        },
    }
    merged = {key: table | sections.pop(key, {}) for key, table in base.items()}
    return epi.Model(**{"infected": ["I"], **merged, **sections})
