"""Where the boxes, arrows and labels of a flow diagram go, so that none covers another. Lengths are in points.

Simulated annealing puts the boxes on a grid (Davidson and Harel 1996). Each arrow, and then each label, takes the best
of a few possible places. If anything still collides, the grid is spread out and they are placed again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np

# The boxes that an arrow leaves and enters. None is outside the population.
Ends = tuple[str | None, str | None]

# What the annealing counts against a placing, where an arrow to the next box costs 1.
_CROSSING = 4.0
_THROUGH_A_BOX = 7.0
_BACKWARD = 0.7
_SLANTED = 0.4
_MOVES_FOR_A_BOX = 900

_BENDS = (0, 0.18, -0.18, 0.3, -0.3, 0.45, -0.45, 0.6, -0.6)
# The directions in which a death leaves, the best first, in degrees. A birth comes from the opposite side.
_EXITS = (270, 90, 315, 225, 45, 135, 0, 180, 292, 248, 68, 112, 338, 202, 22, 158)
_ENTRANCES = (180, 90, 135, 270, 225, 45, 315, 0, 158, 202, 112, 248, 68, 292)
_STUB = 15.0
_GAP = 2.0
_SIDE_BY_SIDE = 3.0
_SAMPLES = 48
_COLLISION = 1000.0
# Across and down. A page has more room to spare down it.
_SPREADS = ((1, 1), (1, 1.25), (1.12, 1.25), (1.12, 1.6), (1.3, 1.6), (1.55, 1.9))


@dataclass(frozen=True)
class Layout:
    """The centres of boxes and labels, the three control points of each arrow's curve, and the corners of the whole."""

    boxes: dict[str, np.ndarray]
    arrows: dict[Ends, np.ndarray]
    labels: dict[Ends, np.ndarray]
    low: np.ndarray
    high: np.ndarray
    collisions: int


def arrange(
    boxes: Mapping[str, np.ndarray], labels: Mapping[Ends, np.ndarray], first: Sequence[str], room: float
) -> Layout:
    """Given the size of each box and of each arrow's label. The `first` boxes tend to the left. `room` is a width."""
    names = list(boxes)
    links = tuple((names.index(a), names.index(b)) for a, b in labels if a is not None and b is not None)
    widest = np.quantile([0, *(size[0] for ends, size in labels.items() if None not in ends)], 0.9)
    spacing = np.max(list(boxes.values()), axis=0) + np.array([max(widest + 16, 44), 44])
    most = min(len(names), ceil(len(names) ** 0.5) + 2)
    columns = int(np.clip((room - 0.2 * spacing[0]) // spacing[0], min(most, max(2, len(names) ** 0.5)), most))
    cells = _cells(len(names), links, tuple(map(names.index, first)), columns)
    best = None
    for spread in _SPREADS:
        centres = dict(zip(names, cells * spacing * spread, strict=True))
        placer = _Placer(centres, boxes, labels)
        if best is None or placer.collisions < best.collisions:
            best = placer
        if not placer.collisions:
            break
    assert best is not None
    return best.layout()


@lru_cache(maxsize=8)
def _cells(count: int, links: tuple[tuple[int, int], ...], first: tuple[int, ...], columns: int) -> np.ndarray:
    """The column and row of each box, with rows going down."""
    rows = ceil(1.3 * count / columns) + (count <= 3 * columns)
    grid = np.array([(column, -row) for column in range(columns) for row in range(rows)], dtype=float)
    if not links:
        return grid[:count]
    # Everything is worked out beforehand for each pair of cells, so that a move costs only a few look-ups.
    starts = np.repeat(grid, len(grid), axis=0)
    along = np.tile(grid, (len(grid), 1)) - starts
    length = np.linalg.norm(along, axis=1)
    offsets = grid - starts[:, None]
    side = along[:, :1] * offsets[..., 1] - along[:, 1:] * offsets[..., 0]
    share = np.einsum("sci,si->sc", offsets, along) / (length[:, None] ** 2 + 1e-9)
    through = (np.abs(side) < 0.33 * length[:, None]) & (share > 0.01) & (share < 0.99)
    side = np.sign(side).astype(np.int8)
    straddles = (side[:, :, None] * side[:, None, :] < 0).reshape(len(starts), -1)
    crosses = straddles & straddles.T
    price = length + _SLANTED * along.all(axis=1) + _BACKWARD * (along[:, 0] < 0) + 0.2 * (along[:, 1] != 0)
    price += 0.1 * (along[:, 1] > 0)
    sources, targets = np.array([link for k, link in enumerate(links) if link[::-1] not in links[:k]]).T

    def cost(order: np.ndarray) -> float:
        segments = order[sources] * len(grid) + order[targets]
        column = segments[:, None]
        crossings = (
            _CROSSING / 2 * crosses[column, segments].sum() + _THROUGH_A_BOX * through[column, order[:count]].sum()
        )
        return price[segments].sum() + crossings + 0.4 * grid[order[list(first)], 0].sum()

    rng = np.random.default_rng(0)
    best = order = np.arange(len(grid))
    least = present = cost(order)
    moves = min(_MOVES_FOR_A_BOX, 80 * count) * count
    allowances = np.geomspace(3, 0.1, moves) * rng.exponential(size=moves)
    for box, cell, allowance in zip(
        rng.integers(count, size=moves), rng.integers(len(grid), size=moves), allowances, strict=True
    ):
        moved = order.copy()
        moved[[box, cell]] = order[[cell, box]]
        if (new := cost(moved)) < present + allowance:
            order = moved
            present = new
            if new < least:
                best = moved
                least = new
    return grid[best[:count]]


def _curve(controls: np.ndarray, shares: np.ndarray | None = None) -> np.ndarray:
    """Points along a quadratic Bezier curve."""
    t = (np.linspace(0, 1, _SAMPLES) if shares is None else shares)[:, None]
    return (1 - t) ** 2 * controls[0] + 2 * t * (1 - t) * controls[1] + t**2 * controls[2]


def _within(points: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(point, rectangle)."""
    return (np.abs(points[:, None] - centres) < sizes / 2).all(axis=-1)


class _Placer:
    """Places the arrows and labels around boxes that are fixed, and counts the `collisions` that it cannot avoid."""

    def __init__(
        self, centres: dict[str, np.ndarray], boxes: Mapping[str, np.ndarray], labels: Mapping[Ends, np.ndarray]
    ) -> None:
        self.centres = centres
        self.boxes = boxes
        self.sizes = labels
        self.arrows: dict[Ends, np.ndarray] = {}
        self.labels: dict[Ends, np.ndarray] = {}
        self._points: dict[Ends, np.ndarray] = {}
        joining = sorted((ends for ends in labels if None not in ends), key=self._length)
        stubs = [ends for ends in labels if None in ends]
        for ends in joining * 2:
            self._place_arrow(ends)
        costs = {}
        # A second pass lets each make way for those that were placed after it.
        for ends in (stubs + joining) * 2:
            costs[ends] = self._place_stub(ends) if None in ends else self._place_label(ends)
        crossed = sum(self._hits_a_box(ends, self._points[ends]) for ends in joining)
        self.collisions = crossed + sum(cost >= _COLLISION for cost in costs.values())

    def layout(self) -> Layout:
        centres, sizes = self._rectangles()
        corners = np.vstack([centres - sizes / 2, centres + sizes / 2, *self._points.values()])
        return Layout(self.centres, self.arrows, self.labels, corners.min(axis=0), corners.max(axis=0), self.collisions)

    def _length(self, ends: Ends) -> float:
        return float(np.linalg.norm(self.centres[str(ends[0])] - self.centres[str(ends[1])]))

    def _rectangles(self, without: Ends | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The centres and sizes of the boxes, and then of the labels."""
        labels = [ends for ends in self.labels if ends != without]
        centres = [*self.centres.values(), *(self.labels[ends] for ends in labels)]
        return np.array(centres), np.array([*self.boxes.values(), *(self.sizes[ends] for ends in labels)])

    def _other_points(self, ends: Ends) -> np.ndarray:
        return np.vstack([np.full((1, 2), np.inf), *(points for key, points in self._points.items() if key != ends)])

    def _hits_a_box(self, ends: Ends, points: np.ndarray) -> bool:
        others = [name for name in self.boxes if name not in ends]
        centres, sizes = (np.reshape([found[name] for name in others], (-1, 2)) for found in (self.centres, self.boxes))
        return bool(_within(points, centres, sizes + 4 * _GAP).any())

    def _crowding(self, points: np.ndarray, others: np.ndarray) -> float:
        """How much of an arrow lies on others. Crossing one costs about 3, and following one far more."""
        near = others[
            _within(others, (points.min(axis=0) + points.max(axis=0))[None] / 2, np.ptp(points, axis=0) + 10)[:, 0]
        ]
        distances = np.linalg.norm(points[:, None] - near, axis=-1).min(axis=1, initial=np.inf)
        return float((distances < 4.5).mean() * np.linalg.norm(points[-1] - points[0]) / 3)

    def _trimmed(self, controls: np.ndarray, ends: Ends) -> np.ndarray:
        """The part of a curve that lies between its boxes."""
        shares = np.linspace(0, 1, 241)
        points = _curve(controls, shares)
        outside = np.ones(len(shares), dtype=bool)
        for name in filter(None, ends):
            outside &= ~_within(points, self.centres[name][None], self.boxes[name] + _GAP)[:, 0]
        a, b = shares[outside][[0, -1]]
        middle = (1 - a) * (1 - b) * controls[0] + (a + b - 2 * a * b) * controls[1] + a * b * controls[2]
        return np.array([points[outside][0], middle, points[outside][-1]])

    def _keep(self, ends: Ends, controls: np.ndarray) -> None:
        self.arrows[ends] = controls
        self._points[ends] = _curve(controls)

    def _place_arrow(self, ends: Ends) -> None:
        start, end = (self.centres[str(name)] for name in ends)
        left = np.array([start[1] - end[1], end[0] - start[0]])
        shift = _SIDE_BY_SIDE * left / np.linalg.norm(left) * (ends[::-1] in self.sizes)
        others = self._other_points(ends)
        options = []
        for bend in _BENDS:
            controls = self._trimmed(np.array([start, (start + end) / 2 + bend * left, end]) + shift, ends)
            points = _curve(controls)
            cost = _COLLISION * self._hits_a_box(ends, points) + self._crowding(points, others) + 12 * abs(bend)
            options.append((cost, controls))
            if not cost:
                break
        self._keep(ends, min(options, key=lambda option: option[0])[1])

    def _label_costs(self, ends: Ends, places: np.ndarray) -> np.ndarray:
        """For a label at each place: what it would cover, and how near it would come to arrows that are not its own."""
        size = self.sizes[ends]
        if not size.any():
            return np.zeros(len(places))
        centres, sizes = self._rectangles(without=ends)
        gaps = (np.abs(places[:, None] - self._other_points(ends)) - size / 2).max(axis=-1).min(axis=1)
        covered = 3 * _within(places, centres, sizes + size + 2 * _GAP).sum(axis=1) + (gaps < 1.2)
        return _COLLISION * covered + (7 - gaps).clip(0, 7)

    def _place_label(self, ends: Ends) -> float:
        size = self.sizes[ends]
        if not size.any():
            return 0.0
        controls = self.arrows[ends]
        shares = np.linspace(0.15, 0.85, 15)
        points = _curve(controls, shares)
        tangents = _curve(controls, shares + 0.01) - points
        normals = tangents[:, ::-1] * (-1, 1) / np.linalg.norm(tangents, axis=1, keepdims=True)
        steps = normals * (np.abs(normals) @ size / 2 + _GAP)[:, None]
        places = np.vstack([points + steps, points - steps])
        costs = self._label_costs(ends, places) + np.tile(8 * np.abs(shares - 0.5), 2)
        costs += _COLLISION * _within(self._points[ends], places, size).any(axis=0)
        # Above an arrow, or to its right, is where a reader looks first.
        costs -= 0.2 * (np.vstack([steps, -steps]) @ (0.01, 1) > 0)
        self.labels[ends] = places[costs.argmin()]
        return float(costs.min())

    def _place_stub(self, ends: Ends) -> float:
        """A birth or a death, with its label beyond its free end."""
        name = str(ends[0] or ends[1])
        size = self.sizes[ends]
        angles = np.radians(_EXITS if ends[0] else _ENTRANCES)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])

        def reach(extent: np.ndarray) -> np.ndarray:
            return (extent / 2 / np.abs(directions).clip(1e-9)).min(axis=1, keepdims=True)

        inner = self.centres[name] + directions * reach(self.boxes[name] + _GAP)
        outer = inner + _STUB * directions
        places = outer + directions * reach(size + 2 * _GAP)
        costs = self._label_costs(ends, places) + 0.4 * np.arange(len(angles))
        others = self._other_points(ends)
        centres, sizes = self._rectangles(without=ends)
        options = np.stack([inner, (inner + outer) / 2, outer], axis=1)
        for k, controls in enumerate(options):
            points = _curve(controls)
            costs[k] += 10 * self._crowding(points, others) + _COLLISION * _within(points, centres, sizes).any()
        best = costs.argmin()
        self._keep(ends, options[best] if ends[0] else options[best, ::-1])
        if size.any():
            self.labels[ends] = places[best]
        return float(costs[best])
