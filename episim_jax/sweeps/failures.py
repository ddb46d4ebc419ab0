"""Why samples failed, in words, and the notice that counts them."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from episim_jax.solvers.backend import Status
from episim_jax.support.errors import listed
from episim_jax.support.notices import notice

if TYPE_CHECKING:
    import xarray as xr

NOT_RUN = -1

# Stores hold these codes, and users filter on the reasons: neither may change.
_REASONS: dict[int, tuple[str, str]] = {
    Status.OK: ("", ""),
    Status.BAD_INPUT: (
        "bad input",
        "a value is not finite, no valid initial value or order, or times too fine for float32",
    ),
    Status.STALLED: ("stalled", "a rate became infinite or undefined"),
    Status.NEGATIVE: ("negative", "a compartment fell below 0"),
    Status.STEP_LIMIT: (
        "step limit",
        'stiff, perhaps: try the solver "rodas5p" (Caputo: "implicit")',
    ),
    Status.UNRESOLVED: ("unresolved", "infection sank below atol and came back; lower atol"),
    Status.UNDEFINED: ("undefined output", "NaN in that output alone; the others stand"),
    Status.ENDLESS: ("endless events", "events fired without end, and time stood still"),
    NOT_RUN: ("not run", "the store lacks them; run the same sweep again to complete it"),
}
_WORDS = np.array([_REASONS[code][0] for code in (*range(len(Status)), NOT_RUN)], dtype=object)


def reasons_of(status: np.ndarray) -> np.ndarray:
    """The reason for each status code, which is empty for a sample that is fine."""
    if hasattr(status, "map_blocks"):  # A Dask array, from a store that stays on disk.
        return status.map_blocks(reasons_of, meta=np.empty((0,) * status.ndim, object))
    return _WORDS[status]


def failure_counts(result: "xr.Dataset") -> dict[str, int]:
    """How many samples failed for each reason, the commonest first."""
    failed = ~result.variables["ok"].to_numpy()
    reasons = result.variables["failure"].to_numpy()[failed] if failed.any() else ()
    return dict(Counter(reasons).most_common())


def report_failures(result: "xr.Dataset") -> None:
    """Give notice of any failed samples: their count by reason, and the values of the first."""
    if not (counts := failure_counts(result)):
        return
    ok, meanings = result["ok"], dict(_REASONS.values())
    kinds = "; ".join(f"{count:,} {word} ({meanings[word]})" for word, count in counts.items())
    text = f"{sum(counts.values()):,} of {ok.size:,} samples have outputs that are NaN: {kinds}."
    if counts.keys() != {_REASONS[NOT_RUN][0]}:
        first = ok[np.unravel_index(ok.to_numpy().argmin(), ok.shape)]
        values = {name: float(first[name]) for name in result.attrs["varied"]}
        names = sorted(values, key=lambda name: bool(np.isfinite(values[name])))
        where = [f"{dim} {first[dim].item()}" for dim in ("scenario", "sample") if dim in ok.dims]
        where += [f"{name} = {values[name]:.6g}" for name in names]
        text += f" The first has {listed(where, 6)}; simulate it to learn more."
    notice(text)
