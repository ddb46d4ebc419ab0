"""Nisardi, Kasbawati and Khaeruddin (2024): active cases by order, vaccination rate and efficacy.

Redraws Figures 1 and 3 to 5 with the paper's Grünwald-Letnikov scheme, without its case counts.
The paper gives no initial values, so the curves start from assumed ones.
"""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

model, days = epi.load("fractional"), np.arange(44)
epi.plot.save_figure(epi.plot.flow_diagram(model), "fractional-diagram.png")
print(f"R0 = {epi.r0(model):.5f}")

panels = {
    "Order": {f"alpha = {alpha}": model.replace(alpha=alpha) for alpha in (0.9, 0.95, 0.9856, 1)},
    "Vaccination rate": {k: model.scenario(k) for k in model.scenarios if "vaccination" in k},
    "Vaccine efficacy": {k: model.scenario(k) for k in model.scenarios if "efficacy" in k},
}
figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
for (title, cases), ax in zip(panels.items(), axes.flat, strict=False):
    runs = {k: epi.simulate(case, days, solver="gl", step=0.05) for k, case in cases.items()}
    epi.plot.scenarios(runs, "A + I", ax=ax).set_title(title)
epi.plot.eigenvalues(model, ax=axes[1, 1]).set_title("Matignon's condition")
epi.plot.save_figure(figure, "fractional-runs.png")
