"""The shared basis of a survey, band by band, and the compression of a gather into it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.calibration.model.water import VELOCITY
from mdd_dask.preprocessing.kriging.circles import Covariance, Gather
from mdd_dask.preprocessing.regularisation.coverage import Coverage
from mdd_dask.preprocessing.regularisation.rings import Rings, ramp

# The top of a band over its bottom. Narrower bands undo more aliasing, and cost more.
_RATIO = 1.6
# Every band costs its covariances, so each has at least one in so many of the frequencies.
_NARROWEST = 7
# In radians across the radius: below this, one band does for all frequencies.
_LOWEST = 30.0
# The most and the fewest angular orders, and the share of `k r` up to which waves have any.
_ORDERS, _LEAST_ORDERS, _ORDERS_SHARE = 32, 8, 0.7
# A gather fades from the offset that has this share of its shots within, to this multiple of its
# longest. The last shots predict a little beyond themselves.
_WHOLE, BEYOND = 0.68, 1.1
# Evanescent waves reach the seabed until they have lost so many nepers. In shallower water than
# these metres, the shots no longer sample them.
_EVANESCENT, SHALLOWEST = 8.0, 40.0
# MDD reaches this share of the radius, or these metres: reflections within 30 degrees.
_REACH = 0.6, 1500.0
# The waves of a chunk have about so many values. Its solve holds some dozen such arrays.
_CHUNK = 2**17
# In metres: the last sail lines of two surveys that were meant alike lie up to so far apart.
_SLACK = 50.0


@dataclass(frozen=True, eq=False)
class Chunk:
    """The frequencies `span` of the band numbered `band`, with the water's complex wavenumbers."""

    band: int
    span: slice
    rings: Rings
    k: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.rings.azimuths), len(self.rings.wavenumbers), len(self.k)

    @cached_property
    def sines(self) -> np.ndarray:
        """The (wavenumber, frequency) sines of the angles from the vertical."""
        return self.rings.wavenumbers[:, None] / np.maximum(self.k.real, 1e-9)

    @cached_property
    def vertical(self) -> np.ndarray:
        """`kz`, with which a wave goes down as `exp(-i kz z)`."""
        return -1j * np.sqrt(np.square(self.rings.wavenumbers)[:, None] - self.k**2)

    def some(self, picks: slice) -> "Chunk":
        return replace(self, k=self.k[picks])


def reach_of(radius: float) -> float:
    """Return the offset towards which MDD fades out, in gathers of this `radius`."""
    return min(_REACH[0] * radius, _REACH[1])


def rings_for(top: float, radius: float, line: bool, depth: float, most: int) -> Rings:
    """Return the rings for wavenumbers up to `top` at this `depth`, of `most` orders at most."""
    top = max(top, 2 * np.pi / radius)
    orders = 2 if line else min(most, math.ceil(_ORDERS_SHARE * top * radius) + 4)
    return Rings(radius, top, orders, line, _EVANESCENT / max(depth, SHALLOWEST))


@dataclass(frozen=True, eq=False)
class Basis:
    """Rings out to `radius`, with the `covariances` of each band.

    They serve the rising, complex frequencies `omega` in water of this `velocity`. The seabed's
    gradient is at most about `dip`, and it lies about `depth` metres down or more.
    """

    omega: np.ndarray
    velocity: float
    radius: float
    line: bool
    covariances: tuple[Covariance, ...] = ()
    dip: float = 0.0
    depth: float = SHALLOWEST

    @property
    def k(self) -> np.ndarray:
        return self.omega / self.velocity

    @property
    def reach(self) -> float:
        return reach_of(self.radius)

    @cached_property
    def bands(self) -> list[slice]:
        """Their edges do not depend on the velocity, so each can be examined before it is known."""
        edges, k = [len(self.omega)], self.omega.real / VELOCITY
        while edges[-1] and k[edges[-1] - 1] * self.radius > _LOWEST:
            low = int(np.searchsorted(k, k[edges[-1] - 1] / _RATIO))
            edges.append(max(min(low, edges[-1] - len(k) // _NARROWEST), 0))
            if edges[-1] < len(k) // _NARROWEST // 2:
                edges[-1] = 0
        return [slice(low, high) for high, low in pairwise([*edges, 0]) if high > low][::-1]

    @cached_property
    def chunks(self) -> list[Chunk]:
        found = []
        for number, band in enumerate(self.bands):
            top, most = float(self.k[band][-1].real), _ORDERS
            if self.covariances:
                # MDD delays the multiples by twice the seabed's drop, which adds orders of its own.
                tilted = 2 * top * self.dip * self.reach
                needed = np.hypot(self.covariances[number].orders(self.radius), tilted)
                most = min(4 * math.ceil(needed / 4 + 0.5), _ORDERS)
            rings = rings_for(top, self.radius, self.line, self.depth, max(most, _LEAST_ORDERS))
            size = len(rings.azimuths) * len(rings.wavenumbers) * (band.stop - band.start)
            # Fewer frequencies than a few dozen would not keep BLAS busy.
            count = max(min(math.ceil(size / _CHUNK), (band.stop - band.start) // 24), 1)
            edges = np.linspace(band.start, band.stop, count + 1).astype(int).tolist()
            found += [Chunk(number, slice(a, b), rings, self.k[a:b]) for a, b in pairwise(edges)]
        return found

    @property
    def size(self) -> int:
        """The number of values in one field of one node."""
        return sum(math.prod(chunk.shape) for chunk in self.chunks)


@dataclass(frozen=True)
class Taper:
    """A gather is whole up to the offset `start`, and has faded by `end` metres."""

    start: float
    end: float

    @classmethod
    def of(cls, offsets: np.ndarray, radius: float) -> "Taper":
        start, longest = np.quantile(np.hypot(*offsets.T), [_WHOLE, 0.999]).tolist()
        end = min(max(BEYOND * longest, 1), radius)
        return cls(min(start, end / BEYOND**2), end)

    def __call__(self, rings: Rings) -> np.ndarray:
        """Return its values on the rings within its end."""
        radii = rings.radii[: max(int(np.searchsorted(rings.radii, self.end)), 1)]
        return ramp((self.end - radii) / (self.end - self.start))


@dataclass(frozen=True, eq=False)
class Aperture:
    """The offsets that two surveys of one node share, and the `taper` that both then get."""

    coverage: Coverage
    taper: Taper

    @classmethod
    def of(cls, offsets: list[np.ndarray], radius: float, line: bool) -> "Aperture":
        """Return what the (shot, 2) `offsets` of each survey have in common."""
        reach = np.min([Coverage.of(each, 0, line).reach for each in offsets], axis=0)
        coverage = Coverage(reach + _SLACK, 0)
        kept = [each[coverage.margins(each) >= 0] for each in offsets]
        tapers = [Taper.of(each, radius) for each in kept if len(each)] or [Taper(0, radius)]
        return cls(coverage, Taper(min(e.start for e in tapers), min(e.end for e in tapers)))

    def holds(self, offsets: np.ndarray) -> np.ndarray:
        return self.coverage.margins(offsets) >= 0


def regularised(
    gather: Gather,
    covariance: Covariance,
    rings: Rings,
    taper: Taper,
    shared: Aperture | None = None,
    device: str = "cpu",
) -> Array:
    """Return the tapered (azimuth, ring, component, frequency) field of a gather.

    It lies on the `device`, but for one of a time-lapse pair, whose tiles are solved twice.
    """
    if device == "cpu" or shared:
        field = gather.on_rings(covariance, rings, taper.end, shared.holds if shared else None)
    else:
        field = gather.on_device(covariance, rings, taper.end, device)
    field *= linalg.to_device(field, taper(rings)[:, None, None])
    return field


def plane_waves(field: Array, rings: Rings) -> list[np.ndarray]:
    """Return, on the host, the waves of each component of a field that is `regularised`."""
    return [linalg.to_host(rings.to_waves(field[:, :, n].copy())) for n in range(field.shape[2])]
