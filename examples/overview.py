"""Four views of one model file, which is the picture in the README."""

import matplotlib.pyplot as plt
import numpy as np

import episim_jax as epi

model, days = epi.load("two-dose", scenario="endemic"), np.arange(0, 101)
figure, axes = plt.subplot_mosaic("DDS;BBM", figsize=(10, 5.6), layout="constrained")

epi.plot.flow_diagram(model, ax=axes["D"]).set_title("The model")
epi.plot.sensitivity(model, most=8, ax=axes["S"]).set_title("What moves R₀")

design = epi.design(model, dict.fromkeys(model.parameters, "30%"), 10_000)
result = epi.sweep(model, design, days, ["Is + Ia"])
epi.plot.bands(result, "Is + Ia", ax=axes["B"]).set_title("10,000 parameter sets")

grid = epi.design(model, {"pi": "0.01:0.08:40", "beta_s": "0.1:1:40"})
epi.plot.parameter_map(epi.sweep(model, grid, outputs="r0"), ax=axes["M"])
axes["M"].set_title("Where the epidemic ends")
figure.savefig("overview.png", dpi=110)
