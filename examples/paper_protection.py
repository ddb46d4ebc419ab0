"""Musafir, Suryanto and Darti (2021): the first wave and the long run under each measure.

Redraws Figures 1 to 6, with all 70,000 days where the paper shows their end. Only without
further measures does infection come back and stay.
"""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

SCENARIOS = "baseline", "no-silent-spread", "more-quarantine", "more-protection", "more-vaccination"

model = epi.load("protection")
epi.plot.save_figure(epi.plot.flow_diagram(model), "protection-diagram.png")

figure, rows = plt.subplots(len(SCENARIOS), 2, figsize=(12, 13), layout="constrained")
for name, (early, late) in zip(SCENARIOS, rows, strict=True):
    case = model.scenario(name)
    title = f"{name}: R₀ = {epi.r0(case):.2f}"
    print(title)
    run = epi.simulate(case, np.linspace(0, 300, 1401))
    epi.plot.trajectories(run, ["E", "I", "A", "Q"], ax=early).set_title(title)
    run = epi.simulate(case, np.linspace(0, 70_000, 1401))
    epi.plot.trajectories(run, ["S", "P", "V", "E", "I", "A", "Q"], scale="log", ax=late)
    late.set(ylim=(1, 1e8), title="The long run")
epi.plot.save_figure(figure, "protection-runs.png")
