"""Fill the scattered gaps of an area from small patches of shots and of receivers.

A lone gap has neighbours in four dimensions, so near ones are enough. The cost of `smoothest`
grows with the size of its tiles.
"""

from functools import cached_property

import numpy as np

from mdd_dask import linalg
from mdd_dask.conditioning.editing import smoothest
from mdd_dask.conditioning.model.plain import Side
from mdd_dask.conditioning.spread import tiles
from mdd_dask.linalg import Array
from mdd_dask.survey import clusters

_PATCH = 100
# A gap is scattered while its gather lacks at most this share of the patch around it.
_SCATTERED = 0.25
# Up to this share of gaps, and so many couplings for each trace, fit the memory that is planned.
_MOST, _ROOM = 0.1, 1.5
# Patches are too small once a gap has this many times the variance of the noise, on average.
_DOUBT = 10.0
# Small patches predict less closely, so their iteration may end sooner.
_SOONER = 30

# The roughness of the patches of each side, that among the gaps, and the inverse of its diagonal.
_System = tuple[np.ndarray, np.ndarray, smoothest.Operator, np.ndarray]


class _Patches:
    """The patches of a `side`, and for some gaps at `places` on it, their patch and place there."""

    def __init__(self, side: Side, places: np.ndarray) -> None:
        self.side, self.groups = side, tiles(side.points, _PATCH)
        self.size = max(map(len, self.groups))
        slots = np.empty(len(side.points), int)
        for number, group in enumerate(self.groups):
            slots[group] = number * self.size + np.arange(len(group))
        self.slots, self.patch = slots[places], clusters.labels(self.groups)[places]

    def roughness(self, frequency: float, nu: float) -> np.ndarray:
        """Return that of each patch, padded to one size."""
        rough = np.zeros((len(self.groups), self.size, self.size), np.float32)
        for own, group in zip(rough, self.groups, strict=True):
            own[: len(group), : len(group)] = self.side[group].roughness(frequency, nu)
        return rough

    @cached_property
    def _members(self) -> list[np.ndarray]:
        order = smoothest.sorting(self.patch)
        return np.split(order, np.cumsum(np.bincount(self.patch, minlength=len(self.groups)))[:-1])

    def pull(self, field: Array, gathers: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """Return `field H` at the gaps, on the host. They lie in the rows `gathers`."""
        parts, moved = [], linalg.beside(field, rough)
        for own, group, gaps in zip(moved, self.groups, self._members, strict=True):
            seen = linalg.product(linalg.take(field, group, 1), own[: len(group), : len(group)])
            flat = self.slots[gaps] % self.size * len(field) + gathers[gaps]
            parts.append(seen.T.reshape(-1).take(linalg.beside(field, flat)))
        found = np.empty(len(gathers), np.complex64)
        found[np.concatenate(self._members)] = linalg.to_host(
            linalg.namespace(field).concatenate(parts)
        )
        return found


class Scattered:
    """Fills those of the (source, receiver) traces `absent` that lie apart from most others."""

    def __init__(self, absent: np.ndarray, shots: Side, receivers: Side) -> None:
        j, i = np.divmod(np.flatnonzero(absent.T), len(absent))
        self.absent, self.places = absent, (i, j)
        self.sides = _Patches(shots, i), _Patches(receivers, j)
        # The gaps of one gather within one patch bear on each other.
        pairs = zip((j, i), self.sides, strict=True)
        self.gathers = [gather * len(side.groups) + side.patch for gather, side in pairs]
        crowds = [np.bincount(each)[each] for each in self.gathers]
        self.apart = np.maximum(*crowds) <= _SCATTERED * _PATCH
        self.couplings = int(sum(map(np.sum, crowds)))
        self._last: tuple[tuple[float, ...], _System | None] = (), None

    @classmethod
    def of(
        cls, absent: np.ndarray, shots: Side | None, receivers: Side | None
    ) -> "Scattered | None":
        """Return None unless both sides are areas of several patches, and most gaps lie apart."""
        if not (shots and receivers and shots.points.shape[1] == receivers.points.shape[1] == 2):
            return None
        if min(absent.shape) < 3 * _PATCH or np.count_nonzero(absent) > _MOST * absent.size:
            return None
        found = cls(absent, shots, receivers)
        return found if found.apart.mean() > 0.5 and found.couplings < _ROOM * absent.size else None

    def _system(self, frequency: float, nu: float) -> _System | None:
        """Return what all fields share at one frequency, or None if the patches are too small."""
        if self._last[0] != (frequency, nu):
            both = [side.roughness(frequency, nu) for side in self.sides]
            pairs = list(zip(self.sides, both, strict=True))
            doubt = 1 / np.add(*(h.diagonal(0, 1, 2).ravel()[s.slots] for s, h in pairs))
            system = None
            if doubt[self.apart].mean() <= _DOUBT:
                sides = [(s.slots, h.reshape(-1, s.size)) for s, h in pairs]
                product = smoothest.sparse(
                    [(g, *s) for g, s in zip(self.gathers, sides, strict=True)]
                )
                system = both[0], both[1], product, doubt
            self._last = (frequency, nu), system
        return self._last[1]

    def __call__(self, field: Array, frequency: float, nu: float, settled: float) -> np.ndarray:
        """Fill `field` in place, and return the gaps that have only a first guess, or none."""
        if (system := self._system(frequency, nu)) is None:
            return self.absent
        (i, j), (shots, receivers), (along, across, product, doubt) = (
            self.places,
            self.sides,
            system,
        )
        turned = linalg.namespace(field).asfortranarray(field.T)
        pull = shots.pull(turned, j, along) + receivers.pull(field, i, across)
        pull, scale, _ = linalg.balance(pull)
        values = np.zeros_like(pull)
        smoothest.iterate(product, values, -pull, doubt, _SOONER * settled)
        field[linalg.beside(field, i), linalg.beside(field, j)] = linalg.beside(
            field, values * scale
        )
        left = np.zeros_like(self.absent)
        left[i[~self.apart], j[~self.apart]] = True
        return left
