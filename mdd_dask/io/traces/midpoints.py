"""The bins that midpoints fall in if the user gives no grid: half a step of the receivers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdd_dask.io.traces.nodes import Moves
from mdd_dask.survey.bins import BinGrid, cell
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import Spread
from mdd_dask.survey.wavefield import Index


@dataclass(frozen=True, eq=False)
class LineBins:
    """Bins along a line that may bend. `receivers` and `sources` are in `step`s from a `corner`.

    `on_map` turns (count, 1) metres along the line into x and y.
    """

    receivers: np.ndarray
    sources: np.ndarray
    corner: float
    step: float
    on_map: Callable[[np.ndarray], np.ndarray]

    @property
    def _first(self) -> int:
        return min(int(cell(self.sources.min() + self.receivers.min())), 0)

    def _centres(self, cells: np.ndarray) -> np.ndarray:
        along = self.corner + cells.reshape(-1, 1) * self.step / 2
        return self.on_map(along).reshape(*cells.shape, 2)

    def bins(self, some: slice, rows: Index) -> tuple[np.ndarray, np.ndarray]:
        """Return the (source, receiver) CDP numbers, from 1, and their centres on the map."""
        cells = cell(self.sources[some, None] + self.receivers[rows])
        return cells - self._first + 1, self._centres(cells)

    @property
    def straightened(self) -> BinGrid:
        """The one inline that runs from the first bin toward the last."""
        last = max(int(cell(2 * self.receivers.max())), self._first + 1)
        start, end = self._centres(np.array([self._first, last]))
        azimuth, size = np.degrees(np.arctan2(*(end - start))), self.step / 2
        x, y = start.tolist()
        return BinGrid(x, y, float(azimuth), size, size, width=last - self._first + 1)

    def text(self) -> list[str]:
        grid = self.straightened
        return [
            f"GRID ORIGIN X {grid.x:.2f} Y {grid.y:.2f}: CDP 1",
            f"LINE AZIMUTH {grid.azimuth % 360:.4f} DEG FROM NORTH. BINS OF {grid.along:.4f} M",
        ]


def default_bins(
    receivers: np.ndarray, sources: np.ndarray, moves: Moves | None = None
) -> BinGrid | LineBins:
    """Lay bins over the stated positions. The first holds the least midpoint after the `moves`."""
    on_map: Callable[[np.ndarray], np.ndarray]
    if (spread := Spread.of(receivers)) is None:
        course = receivers[-1] - receivers[0]
        course = course if course.any() else np.array([1.0, 0.0])
        steps, corner = np.hypot(*course[:, None]), np.zeros(1)
        axes = course[None] / steps
        points, on_map = (receivers - receivers[0]) @ axes.T, partial(_along, receivers[0], axes)
    else:
        points, axes, steps, on_map = spread.points, spread.axes, spread.steps, spread.on_map
        corner = spread.origin + steps * np.rint((points.min(axis=0) - spread.origin) / steps)
    closest = nearest(sources, receivers)[1]
    beside = points[closest] + (sources - receivers[closest]) @ axes.T
    if moves:
        points, beside = points + moves.receivers @ axes.T, beside + moves.sources @ axes.T
    points, beside = (points - corner) / steps, (beside - corner) / steps
    if len(steps) == 1:
        return LineBins(points[:, 0], beside[:, 0], float(corner[0]), float(steps[0]), on_map)
    first, top = np.minimum(cell(beside.min(axis=0) + points.min(axis=0)), 0), points[:, 0].max()
    width = int(cell(top + max(top, beside[:, 0].max())) - first[0] + 1)
    x, y = on_map((corner + first * steps / 2)[None])[0].tolist()
    along, across = (steps / 2).tolist()
    return BinGrid(x, y, float(np.degrees(np.arctan2(*axes[0]))), along, across, width=width)


def default_grid(receivers: np.ndarray, sources: np.ndarray) -> BinGrid:
    """Return the bins of a result's gathers as a grid. That of a line has one inline."""
    bins = default_bins(receivers, sources)
    return bins.straightened if isinstance(bins, LineBins) else bins


def _along(origin: np.ndarray, axes: np.ndarray, points: np.ndarray) -> np.ndarray:
    return origin + points @ axes
