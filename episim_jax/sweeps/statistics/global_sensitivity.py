"""Which of the varied values an output follows: partial rank correlations and Sobol indices."""

import numpy as np
import xarray as xr
from scipy import special, stats

from episim_jax.support.errors import DataError, listed
from episim_jax.support.notices import notice
from episim_jax.sweeps.statistics.noise import errors_of, varies
from episim_jax.sweeps.statistics.selection import over_samples, sample_dims, varied_names


def prcc(result: xr.Dataset, output: str) -> xr.Dataset:
    """Partial rank correlation coefficients of an output with each varied value.

    The result has `prcc` and its two-sided `p_value`, over `parameter`, and over `time`,
    `scenario` and lists of strata where the output is. They are NaN where the output varies by no
    more than rounding or the solver's error. Samples that are NaN are left out, and
    `attrs["left_out"]` counts them.

    A coefficient measures how steadily the output rises or falls with a value, not how far. It
    misses an effect that changes direction; use `sobol_indices` for that.
    """
    return _with_notice(rank_correlations(result, output), "rank correlations")


def rank_correlations(result: xr.Dataset, output: str) -> xr.Dataset:
    """`prcc`, without its notice."""
    names, inputs = _inputs(result)
    missing, errors = [0], errors_of(result)

    def statistic(rows: np.ndarray) -> np.ndarray:
        usable = ~np.isnan(rows) & ~np.isnan(inputs).any(axis=0)
        found = np.full((len(rows), 3, len(names)), np.nan)
        # Cases that lack the same samples share one ranking of the inputs.
        alike: dict[bytes, list[int]] = {}
        for case, mask in enumerate(usable):
            alike.setdefault(np.packbits(mask).tobytes(), []).append(case)
        for cases in alike.values():
            mask = usable[cases[0]]
            missing.append(int((~mask).sum()))
            if mask.sum() > len(names) + 1:
                kept = inputs[:, mask]
                moving = [case for case in cases if varies(rows[case, mask], kept, errors)]
                found[cases, -1], found[moving, -1] = True, False
                found[moving, :-1] = _partial(kept, rows[moving][:, mask], names)
        return found

    if inputs.shape[1] <= len(names) + 1:
        raise DataError(
            f"rank correlations with {len(names)} values need at least {len(names) + 2} samples, "
            f"and this sweep has {inputs.shape[1]}."
        )
    found = over_samples(result, output, statistic, "field", "parameter")
    return _table(found, ["prcc", "p_value"], names, inputs.shape[1], max(missing))


def _partial(inputs: np.ndarray, outputs: np.ndarray, names: list[str]) -> np.ndarray:
    """[output, (coefficient, p-value), input], from the regression of ranks on ranks."""
    found = np.full((len(outputs), 2, len(inputs)), np.nan)
    if not (live := np.flatnonzero(np.ptp(inputs, axis=1))).size:
        return found
    x, y = _unit_ranks(inputs[live]), _unit_ranks(outputs)
    spectrum, vectors = np.linalg.eigh(x @ x.T)
    if spectrum[0] < 1e-10:
        tied = (names[k] for k in live[np.abs(vectors[:, 0]) > 1e-3])
        raise DataError(
            f"the ranks of {listed(tied)} follow from each other in these samples, so their "
            "effects cannot be told apart. Vary them independently."
        )
    precision = vectors / spectrum @ vectors.T
    slopes = y @ x.T @ precision
    unexplained = np.sum((y - slopes @ x) ** 2, axis=1, keepdims=True)
    # Where one input explains every rank, the others have nothing left to correlate with.
    explained = slopes**2 / np.diag(precision)
    squares = explained / np.maximum(explained + unexplained, 1e-300) * (explained > 1e-24)
    freedom = inputs.shape[1] - len(live) - 1
    p_values = special.betaincc(0.5, freedom / 2, squares)
    coefficients = np.sign(slopes) * np.sqrt(squares) + 0.0
    found[..., live] = np.stack([coefficients, p_values], axis=1)
    return found


def _unit_ranks(rows: np.ndarray) -> np.ndarray:
    ranks = np.empty(rows.shape)
    for k, row in enumerate(rows):
        centred = stats.rankdata(row) - (len(row) + 1) / 2
        ranks[k] = centred / np.linalg.norm(centred)
    return ranks


def sobol_indices(result: xr.Dataset, output: str, confidence: float = 0.95) -> xr.Dataset:
    """The shares of an output's variance that are due to each varied value.

    The sweep must be of `design(..., kind="saltelli")`. `first` is the share due to a value alone
    (Saltelli's estimator) and `total` includes its interactions (Jansen's). `first_low`,
    `first_high`, `total_low` and `total_high` are the ends of their intervals. A sample that is not
    finite takes its whole group with it, and `attrs["left_out"]` counts all of those.
    The shares are NaN where the output varies by no more than rounding or the solver's error.
    """
    return _with_notice(variance_shares(result, output, confidence), "Sobol indices")


def variance_shares(result: xr.Dataset, output: str, confidence: float = 0.95) -> xr.Dataset:
    """`sobol_indices`, without its notice."""
    names, inputs = _inputs(result)
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise DataError(f"confidence must lie between 0 and 1, as 0.95 does, not {confidence!r}.")
    if result.attrs.get("design") == "grid" or not _is_saltelli(inputs):
        raise DataError(
            'Sobol indices need every sample of a design of kind="saltelli" (--design saltelli), '
            "in its order. Use prcc for other designs."
        )
    width, reach, missing = len(names) + 2, special.ndtri((1 + confidence) / 2), [0]
    pairs, errors = inputs.reshape(len(names), -1, width)[..., [0, -1]], errors_of(result)

    def statistic(rows: np.ndarray) -> np.ndarray:
        found = np.full((len(rows), 7, len(names)), np.nan)
        for case, groups in enumerate(rows.reshape(len(rows), -1, width)):
            whole = groups[is_whole := np.isfinite(groups).all(axis=1)]
            missing.append(groups.size - whole.size)
            if len(whole) > 1:
                kept = pairs[:, is_whole].reshape(len(names), -1)
                found[case, -1] = is_constant = not varies(whole[:, [0, -1]].ravel(), kept, errors)
                found[case, :-1] = np.nan if is_constant else _indices(whole, reach)
        return found

    found = over_samples(result, output, statistic, "field", "parameter")
    fields = [index + end for index in ("first", "total") for end in ("", "_low", "_high")]
    table = _table(found, fields, names, inputs.shape[1], max(missing))
    return table.assign_attrs(confidence=confidence)


def _is_saltelli(inputs: np.ndarray) -> bool:
    count = len(inputs)
    if inputs.shape[1] % (count + 2):
        return False
    for k, values in enumerate(inputs):
        groups = values.reshape(-1, count + 2)
        groups = groups[~np.isnan(groups).any(axis=1)]
        from_b = np.isin(np.arange(count + 2), (k + 1, count + 1))
        if (groups != np.where(from_b, groups[:, -1:], groups[:, :1])).any():
            return False
    return True


def _indices(groups: np.ndarray, reach: float) -> np.ndarray:
    """Each index with its interval, which is the delta method's for a ratio of two means."""
    groups = (groups - groups.mean()) / np.abs(groups).max()
    a, mixed, b = groups[:, :1], groups[:, 1:-1], groups[:, -1:]
    mean = (a + b).mean() / 2
    variance = ((a - mean) ** 2 + (b - mean) ** 2) / 2
    found = []
    for terms in (b * (mixed - a), (mixed - a) ** 2 / 2):
        index = terms.mean(axis=0) / variance.mean()
        error = (terms - index * variance).std(axis=0, ddof=1) / variance.mean() / len(a) ** 0.5
        found += [index, index - reach * error, index + reach * error]
    return np.array(found)


def _inputs(result: xr.Dataset) -> tuple[list[str], np.ndarray]:
    """The names of the varied values, and those values as [name, sample]."""
    if not sample_dims(result) or not (names := varied_names(result)):
        raise DataError("nothing varies in this sweep, so no output can be traced to a value.")
    sizes = {dim: result.sizes[dim] for dim in sample_dims(result)}
    return names, np.array([result[name].variable.set_dims(sizes).values.ravel() for name in names])


def _table(
    found: xr.DataArray, fields: list[str], names: list[str], samples: int, left_out: int
) -> xr.Dataset:
    """The fields as a Dataset. After them, `found` has a 1 wherever the output does not vary."""
    table = found.assign_coords(field=[*fields, "constant"], parameter=names).to_dataset("field")
    # Nearly every series is constant at its start, which is no news.
    throughout = (table["constant"] == 1).all([d for d in table.dims if d in ("time", "parameter")])
    table.attrs = {"output": found.name, "samples": samples - left_out, "left_out": left_out}
    return table.drop_vars("constant").assign_attrs(constant=int(throughout.sum()))


def _with_notice(table: xr.Dataset, what: str) -> xr.Dataset:
    if count := table.attrs["constant"]:
        cases = {
            "scenarios" if dim == "scenario" else "strata"
            for dim in table.dims
            if dim not in ("time", "parameter")
        }
        where = f" in {count} of the {' and '.join(sorted(cases))}" if cases else ""
        notice(
            f'"{table.attrs["output"]}" does not vary{where} beyond rounding and the solver\'s '
            f"error, so its {what} are NaN."
        )
    if table.attrs["left_out"]:
        notice(
            f'The {what} of "{table.attrs["output"]}" leave out {table.attrs["left_out"]:,} '
            f"samples that lack a value, and describe the other {table.attrs['samples']:,}."
        )
    return table
