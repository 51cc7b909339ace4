"""Fill absent traces, tile by tile, from the neighbouring shots and receivers."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.editing.scattered import Scattered
from mdd_dask.preprocessing.editing.smoothest import Places, smoothest
from mdd_dask.preprocessing.estimates import empty
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance, distances
from mdd_dask.survey import offset_limit
from mdd_dask.survey.clusters import runs
from mdd_dask.survey.spread import halo, tiles

# Down fades from the limit on, over this share of it.
_FADE = 0.5
# On a line and on an area: the size of a tile of shots or receivers, and the receivers' halo.
_TILE, HALO = {1: 320, 2: 200}, {1: 24.0, 2: 2.0}
# Up to so many receivers, the halos of several tiles would cost more than one large tile.
_WHOLE = 720
# The iteration ends when a step changes the gaps by this share of their energy, times `nu`.
_SETTLED = 1e-2


def fade(down: Array, sources: np.ndarray, points: np.ndarray, limit: float) -> None:
    """Taper the (frequency, point, source) stack `down` beyond an offset `limit`, in place.

    What is predicted there soon goes astray, and explains mostly the up that was not recorded.
    """
    share = np.clip((distances(points, sources) / limit - 1) / _FADE, 0, 1)
    down *= linalg.to_device(down, np.cos(np.pi / 2 * share).astype(np.float32) ** 2)


@dataclass(frozen=True)
class Gaps:
    """How many traces each field lacks, and the offset `limit` beyond which all are lacking.

    `record_bits` mark them, compressed, by (receiver of either field, source).
    """

    key: ClassVar[str] = "Gaps"
    counts: np.ndarray = empty(2, dtype=np.int64)
    limit: float = np.nan
    record_bits: np.ndarray = empty(dtype=np.uint8)

    @classmethod
    def of(cls, counts: np.ndarray, bits: list[np.ndarray], acquisition: Acquisition) -> "Gaps":
        packed = zlib.compress(np.concatenate(bits).tobytes(), 1) if counts.any() else b""
        found, geometry = cls(counts, np.nan, np.frombuffer(packed, np.uint8)), acquisition.geometry
        if geometry.sources is None or not counts[0]:
            return found
        absent = found.absent(acquisition, 0)
        return replace(found, limit=offset_limit.find(geometry.sources, geometry.receivers, absent))

    def absent(self, acquisition: Acquisition, which: int) -> Callable[[np.ndarray], np.ndarray]:
        """Return what marks the absent (source, receiver) traces of some shots of a field."""
        sizes = list(map(len, acquisition.everything))
        if not self.counts[which]:
            return lambda shots: np.zeros((len(shots), sizes[which]), bool)
        bits = np.frombuffer(zlib.decompress(self.record_bits.tobytes()), np.uint8)
        own = np.split(bits.reshape(sum(sizes), -1), sizes[:1])[which]
        return lambda shots: (own[:, shots // 8] & (128 >> shots % 8).astype(np.uint8)).T > 0


def shot_tiles(shots: SpatialCovariance) -> list[np.ndarray]:
    """Return the groups in which shots are checked, balanced and filled."""
    return tiles(shots.points, _TILE[shots.points.shape[1]])


class Filler:
    """Fills the (source, receiver) traces `absent`, from whichever sides are smooth."""

    def __init__(
        self,
        absent: np.ndarray,
        shots: SpatialCovariance | None,
        receivers: SpatialCovariance | None,
        steps: np.ndarray,
        nu: float,
    ) -> None:
        self.absent, self.shots, self.receivers, self.nu = absent, shots, receivers, nu
        everyone = np.arange(absent.shape[1])
        rows = shot_tiles(shots) if shots else runs(len(absent), _TILE[1])
        self.rows, self.scattered = rows, Scattered.of(absent, shots, receivers)
        self.columns = [(everyone, everyone)]
        if receivers and len(everyone) > _WHOLE:
            where = receivers.points
            self.columns = [
                (own, halo(where[own], where, steps, HALO[len(steps)]))
                for own in tiles(where, _TILE[len(steps)])
            ]

    def __call__(self, field: Array, frequency: float, strength: float) -> None:
        """Fill `field` in place. It is zero in the gaps. A low `strength` needs less care."""
        settled = _SETTLED * self.nu / max(strength, _SETTLED)
        shots, absent = self.shots, self.absent
        if (
            self.scattered
            and not (absent := self.scattered(field, frequency, self.nu, settled)).any()
        ):
            return
        groups = [rows for rows in self.rows if absent[rows].any()]
        alongs = [shots[r].roughness(frequency, self.nu) if shots else None for r in groups]
        for own, known in self.columns:
            if not absent[:, own].any():
                continue
            gaps, kept = absent[:, known], np.isin(known, own)
            across = self.receivers[known].roughness(frequency, self.nu) if self.receivers else None
            part = linalg.take(field, known, axis=1)
            for rows, along in zip(groups, alongs, strict=True):
                i, j = np.divmod(np.flatnonzero(gaps[rows]), len(known))
                if not len(wanted := np.flatnonzero(kept[j])):
                    continue
                block = linalg.take(part, rows, axis=0)
                values = smoothest(block, Places(i, j), along, across, settled)
                index = (linalg.to_device(field, each[wanted]) for each in (rows[i], known[j]))
                field[tuple(index)] = values[linalg.to_device(field, wanted)]
