"""Inayah, Manaqib and Fadillah: both equilibria, and the effect of the rate of first doses.

Redraws Figures 1 to 4, and the table of sensitivity indices as bars.
"""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

model, days = epi.load("two-dose"), np.arange(301)
epi.plot.save_figure(epi.plot.flow_diagram(model), "two-dose-diagram.png")

figure, (top, middle, bottom) = plt.subplots(3, 2, figsize=(12, 10), layout="constrained")
for name, ax in zip(model.scenarios, top, strict=True):
    case = model.scenario(name)
    epi.plot.trajectories(epi.simulate(case, days), scale="linear", ax=ax)
    ax.set_title(f"{name}: R₀ = {epi.r0(case):.4f}")

cases = {f"pi = {pi}": model.replace(pi=pi) for pi in (0.01, 0.02, 0.035, 0.06, 0.09)}
for label, case in cases.items():
    print(f"{label}: R0 = {epi.r0(case):.10f}")
for output, ax in zip(("Is", "Ia"), middle, strict=True):
    epi.plot.scenarios(cases, output, times=days, ax=ax)

epi.plot.sensitivity(model, ax=bottom[0])
epi.plot.bifurcation(model, "pi", ax=bottom[1])
epi.plot.save_figure(figure, "two-dose-runs.png")
