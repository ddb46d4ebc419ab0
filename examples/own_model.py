"""Your own model, from its flows to its report: whooping cough with vaccination at birth.

The values are illustrative. `episim report pertussis.toml` gives the same from the saved file.
"""

import episim_jax as epi

model = epi.Model(
    name="Whooping cough with vaccination at birth",
    unit="people",
    days=3650,
    compartments={"S": 90_000, "I": 100, "R": 909_900},
    parameters={
        "beta": {"value": 0.6, "unit": "per day", "about": "transmission rate"},
        "gamma": {"value": "1/21", "unit": "per day", "about": "recovery rate"},
        "mu": {"value": "1/(70*365)", "unit": "per day", "about": "birth and death rate"},
        "v": {"value": 0.5, "bounds": [0, 1], "about": "share vaccinated at birth"},
    },
    derived={"N": "S + I + R"},
    flows={
        "birth": {"to": "S", "rate": "(1 - v) * mu * N"},
        "vaccinated_birth": {"to": "R", "rate": "v * mu * N"},
        "infection": {"from": "S", "to": "I", "rate": "beta * S * I / N"},
        "recovery": {"from": "I", "to": "R", "per_capita": "gamma"},
        "death": {"from": ["S", "I", "R"], "per_capita": "mu"},
    },
    infected=["I"],
    scenarios={"high-coverage": {"v": 0.95}},
)
epi.save(model, "pertussis.toml")

print(f"Infection dies out once {epi.threshold(model, 'v'):.1%} of infants are vaccinated.")
for point in epi.equilibria(model):
    print(point)
print(epi.report(model, "pertussis.html", samples=0))
