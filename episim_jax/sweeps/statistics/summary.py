"""What a reader wants to know of a sweep, in plain values."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from episim_jax.support.errors import DataError
from episim_jax.support.notices import notice
from episim_jax.sweeps.failures import failure_counts
from episim_jax.sweeps.statistics.bands import QUANTILES, quantiles_of
from episim_jax.sweeps.statistics.selection import (
    by_stratum,
    output_names,
    sample_dims,
    varied_names,
)

if TYPE_CHECKING:
    import xarray as xr

# Enough to fix a rank correlation to about 0.005, and it bounds the memory that a summary takes.
_MOST_RANKED = 200_000

Summary = dict[str, Any]


def summarise(result: "xr.Dataset") -> Summary:
    """Counts, and a row in `outputs` for each output, stratum and scenario.

    A row has `output`, `scenario`, `quantiles` (over time for a series), `left_out` and, for a
    one-number output, `sensitivity`: each parameter's `prcc` and `p_value`, or its Sobol indices
    after a Saltelli design, the most important first. It has none if it is `constant`.
    """
    result = by_stratum(result)
    ranked = _at_most(result, _MOST_RANKED)
    rows = []
    for scenario in result["scenario"].values.tolist() if "scenario" in result.dims else [None]:
        choice = {} if scenario is None else {"scenario": scenario}
        for output in output_names(result):
            found = quantiles_of(result.sel(choice), output, QUANTILES)
            row = {"output": output, "scenario": scenario, "left_out": found.attrs["left_out"]}
            row["quantiles"] = dict(zip(map(str, QUANTILES), found.values.tolist(), strict=True))
            row["sensitivity"], row["constant"] = _sensitivity(ranked.sel(choice), output)
            rows.append(row)
    failures = failure_counts(result)
    return {
        "samples": result["ok"].size,
        "failed": sum(failures.values()),
        "failures": failures,
        "sensitivity_samples": math.prod(ranked.sizes[dim] for dim in sample_dims(ranked)),
        "outputs": rows,
    }


def _at_most(result: "xr.Dataset", most: int) -> "xr.Dataset":
    """A fair part of a large sweep, with the values that varied in memory."""
    import xarray as xr

    dims, names = sample_dims(result), varied_names(result)
    shape = [result.sizes[dim] for dim in dims]
    if (count := math.prod(shape)) > most:
        if result.attrs["design"] == "saltelli":
            result = result.isel(sample=slice(most - most % (len(names) + 2)))
        else:
            chosen = np.sort(np.random.default_rng(0).choice(count, most, replace=False))
            cells = dict(zip(dims, np.unravel_index(chosen, shape), strict=True))
            result = result.drop_vars("failure").drop_dims("time", errors="ignore")
            result = result.isel({k: xr.Variable("sample", v) for k, v in cells.items()})
    return result.assign_coords({name: result[name].variable.compute() for name in names})


def _sensitivity(result: "xr.Dataset", output: str) -> tuple[dict[str, dict[str, float]], bool]:
    """The indices of each parameter, and whether there are none as the output does not vary."""
    from episim_jax.sweeps.statistics.global_sensitivity import rank_correlations, variance_shares

    names = varied_names(result)
    if output not in result or "time" in result[output].dims or not names:
        return {}, False
    if result["ok"].size <= len(names) + 1:
        return {}, False
    by_variance = result.attrs["design"] == "saltelli"
    try:
        table = (variance_shares if by_variance else rank_correlations)(result, output)
    except DataError as error:
        notice(f'No sensitivities for "{output}": {error}')
        return {}, False
    frame, key = table.reset_coords(drop=True).to_pandas(), "total" if by_variance else "prcc"
    ranked = frame.dropna().sort_values(key, key=abs, ascending=False)
    return ranked.to_dict("index"), bool(table.attrs["constant"])
