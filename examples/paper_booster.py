"""Manaqib, Mahmudi and Prayoga (2023): vaccination, health protocols and treatment compared.

Redraws Figures 1 to 9. The values of pi1 are the paper's; the others are chosen here.
"""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

model = epi.load("booster")
epi.plot.save_figure(epi.plot.flow_diagram(model), "booster-diagram.png")

figure, (top, *rows) = plt.subplots(4, 2, figsize=(12, 13), layout="constrained")
for name, ax in zip(model.scenarios, top, strict=True):
    case = model.scenario(name)
    epi.plot.trajectories(epi.simulate(case, np.linspace(0, 300, 301)), scale="linear", ax=ax)
    ax.set_title(f"{name}: R₀ = {epi.r0(case):.4f}")

measures = {
    "Vaccination, pi1": {x: model.replace(pi1=x) for x in (0.00005, 0.005, 0.05, 0.5)},
    "Protocols, u2": {x: model.replace(u2=x) for x in (0.001, 0.01, 0.1, 0.9)},
    "Treatment, both sigma": {x: model.replace(sigma_m=x, sigma_s=x) for x in (0.01, 0.1, 0.5)},
}
for (title, cases), row in zip(measures.items(), rows, strict=True):
    print(f"{title}:", "; ".join(f"R0 = {epi.r0(case):.4f} at {x}" for x, case in cases.items()))
    runs = {x: epi.simulate(case, np.linspace(0, 70, 301)) for x, case in cases.items()}
    for output, ax in zip(("Is", "Ia"), row, strict=True):
        epi.plot.scenarios(runs, output, ax=ax).set_title(title)
epi.plot.save_figure(figure, "booster-runs.png")
