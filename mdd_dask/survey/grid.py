"""The even grid on which the solve runs, and the way back from it to any position."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import ON_LATTICE, Spread, plane
from mdd_dask.survey.taps import Taps

# The most points that are added beyond the ends, on a line and on an area.
MOST_RINGS = {1: 24, 2: 4}
# Half the length of the interpolating filter, and the shape of its Kaiser window.
_HALF_WIDTH = {1: 8, 2: 4}
# The shape of the window on the taps: a larger one rings less, and dims the top wavenumbers.
_KAISER = 4.0


@dataclass(frozen=True, eq=False)
class Grid:
    """Points at `origin + cells * steps`. Those that are not `inside` extend the spread."""

    origin: np.ndarray
    steps: np.ndarray
    cells: np.ndarray
    inside: np.ndarray

    @classmethod
    def over(
        cls, spread: Spread, rings: int = 0, steps: np.ndarray | None = None, slack: float = 0.5
    ) -> "Grid":
        """Cover `spread` to within `slack` steps, its narrow gaps, and `rings` points around it."""
        steps = spread.steps if steps is None else steps
        scaled = (spread.points - spread.origin) / steps
        low, high = np.round(scaled.min(axis=0)) - rings, np.round(scaled.max(axis=0)) + rings
        own = steps / spread.steps
        cells = _around(scaled, np.ceil(MOST_RINGS[len(steps)] / 2 / own) + rings + 1, low, high)
        away = nearest(plane(cells * own), plane(scaled * own))[0]
        inside = (away <= MOST_RINGS[len(steps)] / 2) & _within(scaled, cells, slack)
        kept = inside
        if rings:
            kept = nearest(plane(cells * 1.0), plane(cells[inside] * 1.0))[0] <= rings + 0.5
        return cls(spread.origin, steps, cells[kept], inside[kept])

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def points(self) -> np.ndarray:
        return self.origin + self.cells * self.steps

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The size of the box that holds all points."""
        return tuple(np.ptp(self.cells, axis=0) + 1)

    def numbers(self, cells: np.ndarray) -> np.ndarray:
        """Return the number of the point in each of (..., axis) `cells`, or -1."""
        low, box = self.cells.min(axis=0) - 1, np.full(np.add(self.shape, 2), -1)
        box[tuple((self.cells - low).T)] = np.arange(len(self))
        return box[tuple(np.moveaxis((cells - low).clip(0, np.add(self.shape, 1)), -1, 0))]

    def slots(self, points: np.ndarray) -> np.ndarray | None:
        """Return the grid point that each of `points` lies on, or None unless all lie on one."""
        scaled = (points - self.origin) / self.steps
        found = self.numbers(np.round(scaled).astype(int))
        on = np.abs(scaled - np.round(scaled)).max() <= ON_LATTICE and found.min() >= 0
        return found if on and len(np.unique(found)) == len(found) else None

    def taps(self, points: np.ndarray) -> Taps:
        """Return what interpolates from the grid to `points`, by a windowed sinc."""
        if (slots := self.slots(points)) is not None:
            return Taps.picking(slots)
        half, scaled = _HALF_WIDTH[len(self.steps)], (points - self.origin) / self.steps
        span = np.meshgrid(*[np.arange(1 - half, half + 1)] * len(self.steps), indexing="ij")
        cells = np.floor(scaled).astype(int)[:, None] + np.stack([s.ravel() for s in span], axis=-1)
        lag = scaled[:, None] - cells
        window = np.i0(_KAISER * np.sqrt(np.maximum(1 - (lag / half) ** 2, 0)))
        index = self.numbers(cells)
        weights = (np.sinc(lag) * window).prod(axis=-1) * (index >= 0)
        index = np.where(index >= 0, index, index.max(axis=1, keepdims=True))
        total = weights.sum(axis=1, keepdims=True)
        return Taps(index, (weights / np.maximum(total, 0.25 * total.max())).astype(np.float32))


def _around(points: np.ndarray, reach: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return in order the cells from `low` to `high` in blocks of `reach` that adjoin a point.

    Groups of points that lie far apart would leave most of their whole box empty.
    """
    size, axes = reach.astype(int), points.shape[1]
    blocks = np.unique((points - low) // size, axis=0).astype(int)
    beside = np.indices((3,) * axes).reshape(axes, -1).T - 1
    blocks = np.unique((blocks[:, None] + beside).reshape(-1, axes), axis=0)
    within = np.indices(size.tolist()).reshape(axes, -1).T + low.astype(int)
    cells = (blocks[:, None] * size + within).reshape(-1, axes)
    cells = cells[((cells >= low) & (cells <= high)).all(axis=1)]
    return cells[np.lexsort(cells.T[::-1])]


def _within(points: np.ndarray, cells: np.ndarray, slack: float) -> np.ndarray:
    """Return which `cells` lie in the convex hull of `points`, or within `slack` of it."""
    if points.shape[1] == 1:
        return (cells[:, 0] >= points.min() - slack) & (cells[:, 0] <= points.max() + slack)
    from scipy.spatial import ConvexHull

    within = np.ones(len(cells), bool)
    for *normal, offset in ConvexHull(points).equations:
        within &= cells @ normal + offset <= slack
    return within
