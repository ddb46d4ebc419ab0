"""The least distancing that keeps an outbreak within the hospital beds."""

import numpy as np

import episim_jax as epi

BEDS = 2000

model = epi.Model(
    compartments={"S": 999_900, "I": 100, "H": 0, "R": 0},
    parameters={"beta": 0.35, "gamma": 1 / 7, "severe": 0.02, "stay": 10, "distancing": 0},
    derived={"force": "(1 - distancing) * beta * I / (S + I + R)"},
    flows={
        "infection": {"from": "S", "to": "I", "per_capita": "force"},
        "admission": {"from": "I", "to": "H", "per_capita": "severe * gamma"},
        "recovery": {"from": "I", "to": "R", "per_capita": "(1 - severe) * gamma"},
        "discharge": {"from": "H", "to": "R", "per_capita": "1 / stay"},
    },
    infected=["I"],
)

# The rules may change once a fortnight, and strict ones cost more than their share.
result = epi.optimal_control(
    model,
    "distancing",
    range(0, 197, 14),
    cost="total(distancing^2)",
    bounds=(0, 0.7),
    ceiling={"H": BEDS},
    interpolate="step",
)
print(result)
print(result.to_pandas().round(3).to_string())

days = np.arange(197)
for title, plan in (("No distancing", result.model.replace(distancing=0)), ("Plan", result.model)):
    print(f"{title}: at most {np.max(epi.simulate(plan, days)['H']):,.0f} of {BEDS:,} beds in use")
