"""Points in the unit cube, a page at a time, so that no design has to be held whole."""

from collections.abc import Iterator

import numpy as np

# The samples that a seed gives depend on this number, so it can never change.
PAGE = 16_384
MOST_SOBOL_POINTS = 2**30

Pages = Iterator[np.ndarray]


def random(count: int, width: int, seed: int) -> Pages:
    """Independent uniform points."""
    rng = np.random.default_rng(seed)
    for start in range(0, count, PAGE):
        yield rng.random((min(PAGE, count - start), width))


def sobol(count: int, width: int, seed: int) -> Pages:
    """The start of a scrambled Sobol sequence."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(width, rng=seed)
    page = min(PAGE, 1 << (count - 1).bit_length())
    for start in range(0, count, page):
        yield sequence.random(page)[: count - start]


def saltelli(count: int, width: int, seed: int) -> Pages:
    """Groups of `width + 2` points: A, then A with each coordinate in turn from B, then B."""
    from_b = np.vstack([np.zeros(width), np.eye(width), np.ones(width)]).astype(bool)
    groups = max(1, PAGE // len(from_b))
    for page in sobol(count // len(from_b), 2 * width, seed):
        for start in range(0, len(page), groups):
            pairs = page[start : start + groups, None]
            yield np.where(from_b, pairs[..., width:], pairs[..., :width]).reshape(-1, width)


def latin_hypercube(count: int, width: int, seed: int) -> Pages:
    """One point in each of `count` equal intervals of every axis.

    Past one page, each axis is cut into `PAGE` runs of adjacent intervals. Every page is a Latin
    hypercube over the runs, and the pages take the intervals of a run in turn from a random start.
    """
    from scipy.stats import qmc

    if count <= PAGE:
        yield qmc.LatinHypercube(width, rng=seed).random(count)
        return
    rng, axes = np.random.default_rng(seed), np.arange(width)
    centres = qmc.LatinHypercube(width, scramble=False, rng=rng)

    def ranks(rows: int) -> np.ndarray:
        return (centres.random(rows) * rows).astype(np.int64)

    whole, rest = divmod(count, PAGE)
    longer = ranks(PAGE)[:rest]
    lengths = np.full((PAGE, width), whole)
    lengths[longer, axes] += 1
    firsts, offsets = lengths.cumsum(axis=0) - lengths, rng.integers(lengths)
    for page in range(whole + bool(rest)):
        runs = ranks(PAGE) if page < whole else longer[ranks(rest), axes]
        intervals = firsts[runs, axes] + (offsets[runs, axes] + page) % lengths[runs, axes]
        yield (intervals + rng.random(runs.shape)) / count


def grid(shape: tuple[int, ...], count: int) -> Pages:
    """The centre of each cell of a grid, the last axis moving fastest."""
    for start in range(0, count, PAGE):
        cells = np.unravel_index(np.arange(start, min(start + PAGE, count)), shape)
        yield (np.stack(cells, axis=1) + 0.5) / np.array(shape)


SAMPLERS = {"lhs": latin_hypercube, "sobol": sobol, "random": random, "saltelli": saltelli}
