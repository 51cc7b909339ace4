"""A bin grid: where the inlines and crosslines of a survey lie on the map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.reading import option
from mdd_dask.options.shaping import grid_values

# In bins. A midpoint on the edge of two goes to the upper one, even if its coordinates were rounded
# down. This is no simple fraction, so no regular layout meets the edge that it makes.
_EDGE = 0.0137
# A CDP number that is the inline times this, plus the crossline, can be read by eye.
CROSSLINES = 10_000


def cell(bins: np.ndarray) -> np.ndarray:
    """Return the whole numbers of the bins whose centres lie nearest to some places, in bins."""
    return np.floor(bins + 0.5 + _EDGE).astype(np.int64)


@dataclass(frozen=True)
class BinGrid:
    """Bins around `x`, `y`, which is the centre of the bin at `inline` and `crossline`.

    Inlines run toward the `azimuth`, in degrees clockwise from north, and the crossline number
    rises by one every `along` metres. The inline number rises every `across` metres to the left of
    that direction, or to its right if `across` is negative. A grid that is `width` crosslines wide
    counts its CDPs from 1 without gaps.
    """

    x: float
    y: float
    azimuth: float
    along: float
    across: float
    inline: int = 1
    crossline: int = 1
    width: int | None = None

    @classmethod
    def of(cls, given: Any) -> "BinGrid | None":
        """Return the grid of the option `bin_grid`, or of a result's attribute of that name."""
        if given is None:
            return None
        x, y, azimuth, along, across, inline, crossline = grid_values(given)
        return cls(x, y, azimuth, along, across, int(inline), int(crossline))

    @property
    def axes(self) -> np.ndarray:
        """The directions on the map in which crossline and inline numbers rise, as rows."""
        east, north = np.sin(np.radians(self.azimuth)), np.cos(np.radians(self.azimuth))
        return np.array([[east, north], np.sign(self.across) * np.array([-north, east])])

    @property
    def sizes(self) -> np.ndarray:
        return np.abs([self.along, self.across])

    def lines(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the inline and the crossline of (..., 2) `points` on the map."""
        cells = cell((points - [self.x, self.y]) @ self.axes.T / self.sizes)
        return cells[..., 1] + self.inline, cells[..., 0] + self.crossline

    def centres(self, inline: np.ndarray, crossline: np.ndarray) -> np.ndarray:
        """Return the (..., 2) centres of some bins on the map."""
        cells = np.stack(np.broadcast_arrays(crossline - self.crossline, inline - self.inline), -1)
        return np.asarray([self.x, self.y] + cells * self.sizes @ self.axes)

    def cdp(self, inline: np.ndarray, crossline: np.ndarray) -> np.ndarray:
        if self.width:
            return (inline - self.inline) * self.width + crossline - self.crossline + 1
        return inline * CROSSLINES + crossline

    def require(self, points: np.ndarray) -> None:
        """Refuse a user's grid that is not made for a survey with stations at `points`."""
        inline, crossline = self.lines(points)
        if (
            max(abs(inline - self.inline).max(), abs(crossline - self.crossline).max())
            >= CROSSLINES
        ):
            raise InputError(
                f"{option('bin_grid')} puts the survey on inlines {inline.min()} to {inline.max()} "
                f"and crosslines {crossline.min()} to {crossline.max()}, over {CROSSLINES} bins "
                "from its origin. Give the origin and the sizes in metres, in the survey's "
                "coordinates."
            )

    def text(self) -> list[str]:
        """Return lines for a textual header."""
        side, cdp = "LEFT" if self.across > 0 else "RIGHT", f"{CROSSLINES} * INLINE + CROSSLINE"
        if self.width:
            cdp = f"{self.width} * (INLINE - {self.inline}) + CROSSLINE"
        return [
            f"GRID ORIGIN X {self.x:.2f} Y {self.y:.2f}: INLINE {self.inline}, "
            f"CROSSLINE {self.crossline}",
            f"INLINE AZIMUTH {self.azimuth % 360:.4f} DEG FROM NORTH. THEY COUNT UP TO THE {side}",
            f"BINS {self.along:.4f} M ALONG, {abs(self.across):.4f} M ACROSS. CDP = {cdp}",
        ]
