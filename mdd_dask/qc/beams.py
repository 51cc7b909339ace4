"""Beams: tapered plane waves on a spread, with which a solve is probed by place and by angle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdd_dask.survey.positions import line_order

# In degrees from the vertical.
ANGLES = np.arange(0.0, 81.0, 10.0)
# Migration uses the waves up to this angle.
STEEP = 35.0
# A beam reaches this many wavelengths to either side, which spreads it over about 15 degrees.
_REACH = 2.0
# Where beams lie, as shares of the way from the middle of the spread to its ends.
_PLACES = np.array([0.45, -0.45, 0.9, -0.9])


@dataclass(frozen=True, eq=False)
class Aperture:
    """Receivers within `halves` metres of `middle` along their `axes`, at the wave `velocity`."""

    middle: np.ndarray
    axes: np.ndarray
    halves: np.ndarray
    velocity: float

    @classmethod
    def of(cls, receivers: np.ndarray, velocity: float) -> "Aperture":
        middle = receivers.mean(axis=0)
        variances, axes = np.linalg.eigh((receivers - middle).T @ (receivers - middle))
        count = 1 if len(receivers) < 3 or line_order(receivers) is not None else 2
        halves = np.sqrt(3 * np.maximum(variances[::-1] / len(receivers), 1e-12))
        return cls(middle, axes.T[::-1][:count], halves[:count], velocity)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.vstack([0 * self.halves, *(each * np.diag(self.halves) for each in _PLACES)])

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """The counts of places, of which the middle is first, axes, directions and angles."""
        return len(self._places), len(self.axes), 2, len(ANGLES)

    @property
    def width(self) -> float:
        """About the longest offset, in metres."""
        return 2 * float(np.linalg.norm(self.halves))

    def cone(self, frequency: np.ndarray | float) -> np.ndarray | float:
        """Return the steep plane waves for each metre, or square metre, of the spread."""
        edge = np.sin(np.radians(STEEP)) * frequency / self.velocity
        return 2 * edge if len(self.axes) == 1 else np.pi * edge**2

    def beams(self, points: np.ndarray, frequency: float) -> np.ndarray:
        """Return the column-major (beam, point) values, of unit energy, in the order of `shape`."""
        wavenumber = 2 * np.pi * frequency / self.velocity
        reach = np.minimum(self.halves, 2 * np.pi * _REACH / max(wavenumber, 1e-12))
        turned = (points - self.middle) @ self.axes.T
        slopes = wavenumber * np.outer([1, -1], np.sin(np.radians(ANGLES)))
        out = np.zeros((len(points), *self.shape), np.complex64)
        for number, place in enumerate(self._places):
            away = np.linalg.norm((turned - place) / reach, axis=1)
            # Sparse receivers may leave a beam with none under it.
            near = np.flatnonzero(away < max(1, 1.01 * away.min()))
            taper = np.cos(np.pi / 2 * np.minimum(away[near], 0.99)) ** 2
            phases = (turned[near] - place)[:, :, None, None] * slopes
            out[near, number] = (
                np.exp(1j * phases) * (taper / np.hypot.reduce(taper))[:, None, None, None]
            )
        return out.reshape(len(points), -1).T
