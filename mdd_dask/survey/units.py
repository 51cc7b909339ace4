"""The units that an input may state, as multiples of the first of each kind, and their use."""

import math

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.options.reading import option

# The ellipsoid of WGS 84: its radius at the equator in metres, and its eccentricity squared.
_RADIUS, _ECCENTRIC = 6378137.0, 6.69438e-3
METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "cm": 0.01, "mm": 1e-3, "dm": 0.1}
METRES |= dict.fromkeys(("ft", "foot", "feet"), 0.3048) | {"kilometer": 1e3, "kilometre": 1e3}
DEGREES = {"deg": 1.0, "arcsec": 1 / 3600}
SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
SECONDS |= {"us": 1e-6, "microsecond": 1e-6, "ns": 1e-9, "nanosecond": 1e-9}
SPEEDS = {"m/s": 1.0, "km/s": 1e3, "ft/s": 0.3048}
HERTZ = {"hz": 1.0, "hertz": 1.0, "1/s": 1.0, "s-1": 1.0, "khz": 1e3, "rad/s": 0.5 / math.pi}


class Lengths:
    """Converts all the coordinates of one survey, which are in `unit`.

    Angles become metres east and north of one `origin`: the longitude and latitude, in whole tenths
    of a degree, that are nearest to the middle of the first points that it is given.
    """

    def __init__(self, unit: str | None) -> None:
        self.unit = unit or "m"
        self.origin: np.ndarray | None = None

    def admits(self, points: np.ndarray) -> bool:
        """Return whether the (count, 2) `points` can be in this unit."""
        return bool((np.abs(points) * DEGREES.get(self.unit, 0) <= (360, 90)).all())

    def metres(self, points: np.ndarray) -> np.ndarray:
        """Convert (count, 2) x and y, which as angles are longitude and latitude."""
        if self.unit in METRES or not len(points):
            return points * METRES.get(self.unit, 1)
        if not self.admits(points):
            raise InputError(
                f"{option('coordinate_unit')} is {self.unit}, but coordinates of up to "
                f"{np.abs(points).max():g} are no longitudes and latitudes. Check their scalar."
            )
        degrees = points * DEGREES[self.unit]
        if self.origin is None:
            self.origin = np.round(np.quantile(degrees, 0.5, axis=0, method="lower"), 1)
        east, north = np.radians((degrees - self.origin + 180) % 360 - 180).T
        # The transverse Mercator projection, to the second order in the distance from its origin.
        latitude = np.radians(degrees[:, 1])
        parallel = _RADIUS * np.cos(latitude) / np.sqrt(1 - _ECCENTRIC * np.sin(latitude) ** 2)
        flattened = 1 - _ECCENTRIC * np.sin(latitude - north / 2) ** 2
        meridian = _RADIUS * (1 - _ECCENTRIC) / flattened**1.5
        x = parallel * east
        return np.column_stack([x, meridian * north + x * east * np.sin(latitude) / 2])

    @property
    def notes(self) -> list[str]:
        if self.origin is None:
            return []
        east, north = self.origin
        return [f"Positions are metres east and north of longitude {east:g}, latitude {north:g}."]
