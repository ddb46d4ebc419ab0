"""Anggriani and others (2021): what waning immunity and quarantine do to the epidemic.

Redraws Figures 1, 2, 4, 5a, 6 and 8, and slices of the surfaces in 7 and 9. The fit of Figure 3
needs the case counts of West Java. Q peaks far lower and later than in the paper;
`episim reproduce waning` lists such differences.
"""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

model, days = epi.load("waning"), np.arange(401)
epi.plot.save_figure(epi.plot.flow_diagram(model), "waning-diagram.png")

figure, axes = plt.subplots(4, 2, figsize=(12, 12), layout="constrained")
axes = iter(axes.flat)

run = epi.simulate(model, days)
for names in (["S", "Z", "Z0"], ["E", "Ia", "Ys"], ["Q"]):
    epi.plot.trajectories(run, names, ax=next(axes))
print(f"R0 = {epi.r0(model):.4f}. Q peaks at {run.to_pandas()['Q'].max():.2f}.")

for name, values in (("xi", (0.001, 0.01, 0.1, 1)), ("q", (0.01, 0.1, 0.5, 1))):
    cases = {f"{name} = {value}": model.replace({name: value}) for value in values}
    for output in ("Ys", "Q"):
        epi.plot.scenarios(cases, output, times=days, ax=next(axes))

design = epi.design(model, dict.fromkeys(model.parameters, "20%"), 1000)
result = epi.sweep(model, design, days[:151], ["Ia + Ys"])
epi.plot.prcc(result, "Ia + Ys", ax=next(axes))
epi.plot.save_figure(figure, "waning-runs.png")
