"""Four views of one model file, which is the picture in the README."""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

model = epi.load("two-dose", scenario="endemic")
figure = plt.figure(figsize=(10, 5.8), layout="constrained")
figure.get_layout_engine().set(wspace=0.05, hspace=0.07)
(flows, levers), (spread, region) = figure.subplots(2, 2, width_ratios=(3, 2))

epi.plot.flow_diagram(model, ax=flows).set_title("The model")
epi.plot.sensitivity(model, most=8, ax=levers).set(title="What moves R₀", ylabel="")

design = epi.design(model, dict.fromkeys(model.parameters, "30%"), 10_000)
result = epi.sweep(model, design, np.arange(101), ["Is + Ia"])
epi.plot.bands(result, "Is + Ia", ax=spread)
spread.set(title="10,000 parameter sets", ylabel="Infectious share")
spread.legend(frameon=False, fontsize=9)

grid = epi.design(model, {"pi": "0.01:0.08:40", "beta_s": "0.1:1:40"})
epi.plot.parameter_map(epi.sweep(model, grid, outputs="r0"), ax=region)
region.set_title("Where the epidemic ends")
figure.savefig("overview.png", dpi=120)
