"""Puts the compartments of a flow diagram on a grid, so that arrows are short and seldom cross."""

import functools
import math

import numpy as np

Link = tuple[int, int]

_CROSSING, _THROUGH_A_BOX, _BACKWARD, _UPRIGHT, _SLANTED = 2.5, 9.0, 1.6, 0.45, 0.25
# The tables of the search grow with the cube of the number of cells.
_MOST_SEARCHED = 60


@functools.lru_cache(maxsize=16)
def grid_places(count: int, links: tuple[Link, ...]) -> tuple[tuple[int, int], ...]:
    """The column and row of each of `count` boxes, by simulated annealing from a fixed seed."""
    columns = min(count, 6) if count <= 16 else math.ceil(math.sqrt(2.2 * count))
    if count > _MOST_SEARCHED or not links:
        turns = (divmod(k, columns) for k in range(count))
        return tuple((columns - 1 - k if row % 2 else k, row) for row, k in turns)
    rows = max(3, math.ceil(2.3 * count / columns))
    cells = np.array([(column, row) for column in range(columns) for row in range(rows)])
    search = _Search(cells, count, links)
    random, chains = np.random.default_rng(0), max(2, min(24, 600 // len(links)))
    at = np.array([random.permutation(len(cells))[:count] for _ in range(chains)])
    for temperature in (*np.geomspace(2.0, 0.12, 10 + min(3 * count, 36)), 0.0, 0.0):
        for box in range(count):
            costs = search.costs(at, box)
            at[:, box] = (costs - temperature * random.gumbel(size=costs.shape)).argmin(axis=1)
    totals = sum(search.costs(at, box)[np.arange(chains), at[:, box]] for box in range(count))
    extents = np.ptp(cells[at], axis=1)
    best = cells[at[np.argmin(totals + 0.8 * extents[:, 1])]]
    return tuple(map(tuple, _compacted(best, links).tolist()))


def _compacted(places: np.ndarray, links: tuple[Link, ...]) -> np.ndarray:
    """The places without any empty row or column that no arrow spans."""
    closed = places.copy()
    for axis, values in enumerate(places.T):
        used = set(values.tolist()).union(*(range(*sorted(values[list(k)])) for k in links))
        closed[:, axis] = np.searchsorted(sorted(used), values)
    return closed


def _back_edges(count: int, links: tuple[Link, ...]) -> set[Link]:
    """The links that close a cycle, such as waning, which may point backward."""
    on_path: dict[int, bool] = {}
    found: set[Link] = set()

    def visit(box: int) -> None:
        on_path[box] = True
        for link in links:
            if link[0] == box and link[1] not in on_path:
                visit(link[1])
            elif link[0] == box and on_path[link[1]]:
                found.add(link)
        on_path[box] = False

    for box in range(count):
        if box not in on_path:
            visit(box)
    return found


class _Search:
    """What each cell would cost one box, in many arrangements at once."""

    def __init__(self, cells: np.ndarray, count: int, links: tuple[Link, ...]) -> None:
        back = _back_edges(count, links)
        self.pairs = np.array([k for k in links if not (k in back and k[::-1] in links)])
        self.directed = np.array([tuple(k) not in back for k in self.pairs.tolist()])
        x, y = (cells[None] - cells[:, None]).transpose(2, 0, 1).astype(np.float32)
        length = np.hypot(x, y)
        self.length = length**1.25 + _SLANTED * ((x != 0) & (y != 0))
        self.heading = _BACKWARD * (x < 0) + _UPRIGHT * (x == 0)
        # Indexed by a segment's two ends and a third cell.
        across = x[:, :, None] * y[:, None] - y[:, :, None] * x[:, None]
        along = x[:, :, None] * x[:, None] + y[:, :, None] * y[:, None]
        self.side = np.sign(across).astype(np.int8)
        between = (along > 0) & (along < length[:, :, None] ** 2 - 0.5)
        self.covers = between & (np.abs(across) < 0.42 * length[:, :, None])

    def costs(self, at: np.ndarray, box: int) -> np.ndarray:
        """The cost of moving `box` to each cell. `at` has each box's cell, by arrangement."""
        touching = (self.pairs == box).any(axis=1)
        p, q = at[:, self.pairs[~touching, 0]], at[:, self.pairs[~touching, 1]]
        others = np.delete(at, box, axis=1)
        costs = _THROUGH_A_BOX * self.covers[p, q].sum(axis=1)
        sides = self.side[p, q]
        for (source, target), directed in zip(
            self.pairs[touching], self.directed[touching], strict=True
        ):
            far = at[:, source + target - box]
            costs += self.length[far] * (1.0 if directed else 0.6)
            if directed:
                costs += self.heading[far] if target == box else self.heading.T[far]
            far = far[:, None]
            costs += _THROUGH_A_BOX * self.covers[far, :, others].sum(axis=1)
            apart = sides * self.side[p, q, far][..., None] < 0
            costs += _CROSSING * (apart & (self.side[far, p] * self.side[far, q] < 0)).sum(axis=1)
        np.put_along_axis(costs, others, np.inf, axis=1)
        return costs
