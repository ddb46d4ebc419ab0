"""Finds room among the boxes of a diagram for its arrows and their labels."""

from collections.abc import Iterable

import numpy as np

_ALONG = np.linspace(0, 1, 60)
_BENDS = (0.0, 0.15, -0.15, 0.3, -0.3, 0.45, -0.45, 0.65, -0.65)
_GAP, _STUB = 0.03, 0.3


class Sheet:
    """Boxes, by their centres and half sizes, and all that has been drawn among them so far.

    An arrow is a quadratic Bézier curve: its start, its control point and its end.
    """

    def __init__(self, centres: np.ndarray, halves: np.ndarray) -> None:
        self.centres, self.halves = centres, halves
        self._ink = np.empty((0, 2))
        self._taken = np.stack([centres, halves], axis=1)

    def link(self, source: int, target: int, paired: bool) -> np.ndarray:
        """An arrow between two boxes, bent only to pass others. A `paired` one keeps left."""
        start, end = self.centres[source], self.centres[target]
        normal = np.array([start[1] - end[1], end[0] - start[0]])
        shift = 0.055 * paired * normal / np.hypot(*normal)
        options = [np.array([start, (start + end) / 2 + k * normal, end]) + shift for k in _BENDS]
        others = np.delete(np.arange(len(self.centres)), [source, target])

        def blocked(curve: np.ndarray) -> int:
            offsets = np.abs(_points(curve)[:, None] - self.centres[others])
            return int((offsets < self.halves[others] + 0.05).all(axis=2).sum())

        return self._inked(self._trimmed(min(options, key=blocked), source, target))

    def stub(self, box: int, inward: bool) -> np.ndarray:
        """A short arrow into or out of a box, on its emptiest side."""
        first = [(-1, 0), (0, 1), (0, -1), (1, 0)] if inward else [(0, -1), (0, 1), (1, 0), (-1, 0)]
        options = []
        for heading in np.array([*first, (1, -1), (-1, -1), (1, 1), (-1, 1)]):
            start = self.centres[box] + heading * (self.halves[box] + _GAP * (0 in heading))
            end = start + _STUB * heading / np.hypot(*heading)
            options.append(np.array([start, (start + end) / 2, end]))

        def crowding(curve: np.ndarray) -> float:
            beyond = curve[2] + (curve[2] - curve[0]) * 0.4
            return self._crowding(curve[1], np.full(2, 0.1)) + self._crowding(
                beyond, np.full(2, 0.16)
            )

        curve = min(options, key=crowding)
        return self._inked(curve[::-1] if inward else curve)

    def label(self, curve: np.ndarray, half: np.ndarray, tip: int | None) -> np.ndarray:
        """The centre for a label of this half size: beside its arrow, or off its free `tip`."""
        heading = (curve[2] - curve[0]) / np.hypot(*(curve[2] - curve[0]))
        normal = np.array([-heading[1], heading[0]])
        normal *= 1 if (normal[1], normal[0]) > (0, 0) else -1
        options = [
            (
                point + side * normal * (np.abs(normal) @ half + _GAP),
                4 * abs(share - 0.5) - side / 9,
            )
            for share in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)
            for point in _points(curve, [share])
            for side in (1, -1)
        ]
        if tip is not None:
            outward = heading * (1 if tip else -1)
            options.append((curve[tip] + outward * (np.abs(outward) @ half + _GAP), -1.0))

        def cost(option: tuple[np.ndarray, float]) -> float:
            # A label close to another arrow could be taken for that one's.
            near = self._crowding(option[0], half + 0.09, ignored=curve)
            return option[1] + 3 * self._crowding(option[0], half) + 0.15 * near

        centre = min(options, key=cost)[0]
        self._taken = np.concatenate([self._taken, [[centre, half]]])
        return centre

    def extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower left and upper right corners of everything."""
        centres, halves = self._taken[:, 0], self._taken[:, 1]
        points = np.concatenate([self._ink, centres - halves, centres + halves])
        return points.min(axis=0), points.max(axis=0)

    def _crowding(
        self, centre: np.ndarray, half: np.ndarray, ignored: np.ndarray | None = None
    ) -> float:
        def covered(points: np.ndarray) -> int:
            return int((np.abs(points - centre) < half).all(axis=1).sum())

        overlaps = self._taken[:, 1] + half - np.abs(self._taken[:, 0] - centre)
        area = np.minimum(overlaps.clip(0), 2 * half).prod(axis=1).sum()
        return (
            covered(self._ink) - (0 if ignored is None else covered(_points(ignored))) + 400 * area
        )

    def _trimmed(self, curve: np.ndarray, source: int, target: int) -> np.ndarray:
        """The part of a curve between the edges of its two boxes."""
        shares = np.linspace(0, 1, 400)
        ends = [source, target]
        offsets = np.abs(_points(curve, shares)[:, None] - self.centres[ends])
        free = shares[~(offsets < self.halves[ends] + _GAP).all(axis=2).any(axis=1)]
        a, b = free[0], free[-1]
        control = np.array([(1 - a) * (1 - b), a + b - 2 * a * b, a * b]) @ curve
        start, end = _points(curve, [a, b])
        return np.array([start, control, end])

    def _inked(self, curve: np.ndarray) -> np.ndarray:
        self._ink = np.concatenate([self._ink, _points(curve)])
        return curve


def _points(curve: np.ndarray, shares: Iterable[float] = _ALONG) -> np.ndarray:
    t = np.asarray(shares)[:, None]
    return (1 - t) ** 2 * curve[0] + 2 * t * (1 - t) * curve[1] + t**2 * curve[2]
