"""Bin the midpoints of traces, as migration and stacking expect them."""

from dataclasses import dataclass

import numpy as np

from mdd_dask.conditioning.spread import Spread
from mdd_dask.survey.positions import nearest


@dataclass(frozen=True, eq=False)
class Bins:
    """Bins of half a receiver step. `receivers` and `sources` are in steps, from a corner."""

    receivers: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, receivers: np.ndarray, sources: np.ndarray) -> "Bins":
        if (spread := Spread.of(receivers)) is None:
            step = np.hypot(*(receivers[-1] - receivers[0])) or 1.0
            course = (receivers[-1] - receivers[0]) / step**2
            return cls(*((each - receivers[0]) @ course[:, None] for each in (receivers, sources)))
        closest = nearest(sources, receivers)[1]
        beside = spread.points[closest] + (sources - receivers[closest]) @ spread.axes.T
        corner = spread.points.min(axis=0)
        return cls((spread.points - corner) / spread.steps, (beside - corner) / spread.steps)

    def numbers(self, some: slice) -> dict[str, np.ndarray]:
        """Return the (source, receiver) `cdp`, and on an area `inline` and `crossline`, from 1."""
        first = np.minimum(np.rint(self.sources.min(axis=0)), 0)
        cells = np.rint(self.sources[some, None] + self.receivers) - first
        if cells.shape[2] == 1:
            return {"cdp": cells[..., 0] + 1}
        top = self.receivers[:, 0].max()
        width = np.rint(top + max(top, self.sources[:, 0].max())) - first[0] + 1
        crossline, inline = cells.transpose(2, 0, 1) + 1
        return {"cdp": (inline - 1) * width + crossline, "inline": inline, "crossline": crossline}
