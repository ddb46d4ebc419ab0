"""Influenza in a boarding school: which noise suits the counts, and how far to trust the fit.

The built-in model carries its data. For your own, give `fit` a file, `observe` and `free`.
"""

import episim_jax as epi

model = epi.load("flu-1978")
fits = {
    name: epi.fit(model, likelihood=name) for name in ("normal", "poisson", "negative-binomial")
}
ranking = epi.compare(fits)
print(ranking.round(2), end="\n\n")

best = fits[ranking.index[0]]
print(best)
for name, value in (best.estimates | {"r0": best.r0}).items():
    low, high = best.interval(name)
    print(f"{name}: {value:.3f}, 95% interval {low:.3f} to {high:.3f}")

# What would have been foretold with the last four days still to come?
early = epi.fit(model, likelihood="negative-binomial", holdout=4)
forecast = early.forecast()["in_bed"].assign(observed=early.observed["in_bed"])
print("\nForecast from the first ten days:")
print(forecast[["observed", "fitted", "noisy_low", "noisy_high"]].tail(4).round())
print(f"The band holds {early.score()['coverage']:.0%} of those counts.")

best.save("fitted.toml")
