"""Fill the scattered gaps of an area from small patches of shots and of receivers.

A lone gap has neighbours in four dimensions, so near ones are enough. The cost of `smoothest`
grows with the size of its tiles.
"""

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance
from mdd_dask.survey import clusters
from mdd_dask.survey.spread import tiles

# In points: ten each way, so that most gaps have several neighbours on every side.
_PATCH = 100
# Fewer traces repay neither the time nor the memory that it takes to load Numba.
_FEWEST = 2**19
# A gap is scattered while its gather lacks at most this share of the patch around it.
_SCATTERED = 0.25
# Patches are the faster up to this share of gaps, and so many couplings for each trace.
_MOST, _COUPLINGS = 0.1, 1.5
# Patches are too small once a gap has this many times the variance of the noise, on average.
_DOUBT = 10.0
# Small patches predict less closely, so their iteration may end sooner.
_SOONER = 30


def large_enough(shots: int, receivers: int) -> bool:
    """Return whether an area of that size may have its gaps filled here."""
    return min(shots, receivers) >= 3 * _PATCH and shots * receivers >= _FEWEST


class _Patches:
    """The patches of a `side`, and how many of its `absent` (point, gather) traces each holds."""

    def __init__(self, side: SpatialCovariance, absent: np.ndarray) -> None:
        self.side, self.groups = side, tiles(side.points, _PATCH)
        self.members = np.concatenate(self.groups)
        self.edges = np.cumsum([0, *map(len, self.groups)])
        self.counts = np.array([absent[group].sum(axis=0, dtype=np.uint8) for group in self.groups])

    def crowded(self) -> np.ndarray:
        """Return the (point, gather) traces whose patch lacks too many."""
        return (self.counts > _SCATTERED * _PATCH)[clusters.labels(self.groups)]

    def roughness(self, frequency: float, nu: float) -> np.ndarray:
        """Return that of each patch, padded to one size."""
        size = len(self.groups[0])
        rough = np.zeros((len(self.groups), size, size), np.float32)
        for own, group in zip(rough, self.groups, strict=True):
            own[: len(group), : len(group)] = self.side[group].roughness(frequency, nu).T
        return rough


class Scattered:
    """Fills the (source, receiver) traces `absent`, but for a first guess those `crowded`."""

    def __init__(
        self, absent: np.ndarray, shots: SpatialCovariance, receivers: SpatialCovariance
    ) -> None:
        self.absent = absent = np.asfortranarray(absent)
        self.sides = _Patches(shots, absent), _Patches(receivers, absent.T)
        self.crowded = np.zeros_like(absent)
        if max(side.counts.max() for side in self.sides) > _SCATTERED * _PATCH:
            self.crowded = absent & (self.sides[0].crowded() | self.sides[1].crowded().T)
        self._last: tuple[tuple[float, ...], list[np.ndarray]] = (), []

    @classmethod
    def of(
        cls,
        absent: np.ndarray,
        shots: SpatialCovariance | None,
        receivers: SpatialCovariance | None,
    ) -> "Scattered | None":
        """Return None unless both sides are areas of several patches, and most gaps lie apart."""
        if not (shots and receivers and shots.points.shape[1] == receivers.points.shape[1] == 2):
            return None
        count = np.count_nonzero(absent)
        if not large_enough(*absent.shape) or count > _MOST * absent.size:
            return None
        found = cls(absent, shots, receivers)
        # The gaps of one gather within one patch bear on each other.
        couplings = sum(np.square(side.counts, dtype=int).sum() for side in found.sides)
        apart = 2 * np.count_nonzero(found.crowded) < count
        return found if apart and couplings < _COUPLINGS * absent.size else None

    def _roughness(self, frequency: float, nu: float) -> list[np.ndarray]:
        """Return that of both sides, which all fields share, or nothing if it is too weak."""
        if self._last[0] != (frequency, nu):
            both = [side.roughness(frequency, nu) for side in self.sides]
            diagonals = (each.diagonal(0, 1, 2) for each in both)
            along, across = (np.sort(each[each > 0]) for each in diagonals)
            some = (each[clusters.spread(len(each), _PATCH)] for each in (along, across))
            self._last = (frequency, nu), both if np.mean(1 / np.add.outer(*some)) <= _DOUBT else []
        return self._last[1]

    def __call__(self, field: Array, frequency: float, nu: float, settled: float) -> np.ndarray:
        """Fill `field` in place, and return the gaps that have only a first guess, or none."""
        if not (rough := self._roughness(frequency, nu)):
            return self.absent
        from mdd_dask.preprocessing.editing import patch_loops

        sides = [(s.members, s.edges, h) for s, h in zip(self.sides, rough, strict=True)]
        host = np.asfortranarray(linalg.to_host(field))
        patch_loops.fill(host.T, self.absent.T, *sides, _SOONER * settled)
        if host is not field:
            field[...] = linalg.to_device(field, host)
        return self.crowded
