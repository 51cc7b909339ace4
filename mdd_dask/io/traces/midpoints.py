"""Bin the midpoints of traces, as migration and stacking expect them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mdd_dask.conditioning.spread import Spread
from mdd_dask.io.traces.nodes import Moves
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.wavefield import ALL, Index

# In bins. A midpoint on the edge of two goes to the upper one, even if its coordinates were rounded
# down. This is no simple fraction, so no regular layout meets the edge that it makes.
_EDGE = 0.0137


@dataclass(frozen=True, eq=False)
class Bins:
    """Bins of half a receiver step. `receivers` and `sources` are in `steps` from a `corner`.

    `on_map` turns metres along the axes of the survey into x and y.
    """

    receivers: np.ndarray
    sources: np.ndarray
    corner: np.ndarray
    steps: np.ndarray
    on_map: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, receivers: np.ndarray, sources: np.ndarray, moves: Moves | None = None) -> "Bins":
        """Lay bins over the stated positions, and fill them from those that `moves` lead to."""
        on_map: Callable[[np.ndarray], np.ndarray]
        if (spread := Spread.of(receivers)) is None:
            course = receivers[-1] - receivers[0]
            course = course if course.any() else np.array([1.0, 0.0])
            steps, corner = np.hypot(*course[:, None]), np.zeros(1)
            axes = course[None] / steps
            points, on_map = (
                (receivers - receivers[0]) @ axes.T,
                partial(_along, receivers[0], axes),
            )
        else:
            points, axes, steps, on_map = spread.points, spread.axes, spread.steps, spread.on_map
            corner = spread.origin + steps * np.rint((points.min(axis=0) - spread.origin) / steps)
        closest = nearest(sources, receivers)[1]
        beside = points[closest] + (sources - receivers[closest]) @ axes.T
        if moves:
            points, beside = points + moves.receivers @ axes.T, beside + moves.sources @ axes.T
        return cls((points - corner) / steps, (beside - corner) / steps, corner, steps, on_map)

    def numbers(self, some: slice, rows: Index = ALL) -> dict[str, np.ndarray]:
        """Return the (source, receiver) `cdp`, and on an area `inline` and `crossline`, from 1."""
        first = np.minimum(_cell(self.sources.min(axis=0) + self.receivers.min(axis=0)), 0)
        cells = _cell(self.sources[some, None] + self.receivers[rows]) - first
        if cells.shape[2] == 1:
            return {"cdp": cells[..., 0] + 1}
        top = self.receivers[:, 0].max()
        width = _cell(top + max(top, self.sources[:, 0].max())) - first[0] + 1
        crossline, inline = cells.transpose(2, 0, 1) + 1
        return {"cdp": (inline - 1) * width + crossline, "inline": inline, "crossline": crossline}

    def centres(self, some: slice, rows: Index = ALL) -> np.ndarray:
        """Return the (source, receiver, 2) centre of each trace's bin, on the map."""
        cells = _cell(self.sources[some, None] + self.receivers[rows])
        points = self.corner + cells.reshape(-1, cells.shape[2]) * self.steps / 2
        return self.on_map(points).reshape(*cells.shape[:2], 2)


def _cell(sums: np.ndarray) -> np.ndarray:
    return np.floor(sums + 0.5 + _EDGE)


def _along(origin: np.ndarray, axes: np.ndarray, points: np.ndarray) -> np.ndarray:
    return origin + points @ axes
