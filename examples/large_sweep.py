"""Which parameters of the booster model decide the load on hospitals?

The sweep streams to booster.zarr, which needs the "dask" extra. Stop it at any moment and run it
again to resume. Raise SAMPLES as far as the disk allows, under a new name for the store.
"""

import episim_jax as epi

SAMPLES = 20_000
PEAK, BED_DAYS = "peak(Hm + Hs)", "total(Hm + Hs)"

model = epi.load("booster", scenario="endemic")
design = epi.design(model, dict.fromkeys(model.parameters, "30%"), SAMPLES, seed=1)
result = epi.sweep(model, design, range(0, 301, 30), ["Hs", PEAK, BED_DAYS], out="booster.zarr")
print(f"{int(result['ok'].sum()):,} of {SAMPLES:,} runs succeeded.")

print("\nShare of the population in severe care, over all samples:")
print(epi.bands(result, "Hs").T.to_pandas().round(5))

for output in (PEAK, BED_DAYS):
    table = epi.prcc(result, output).to_pandas()
    print(f"\nStrongest partial rank correlations with {output}:")
    print(table.sort_values("prcc", key=abs, ascending=False).head(5).round(3))
