"""Fill absent traces with the values that make a field smoothest along shots and receivers.

They minimise `<Z, Hs Z + Z Hr>`, with `H` the roughness of each side.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdd_dask import linalg
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.findings import empty
from mdd_dask.conditioning.model.plain import Side
from mdd_dask.conditioning.spread import halo, tiles
from mdd_dask.linalg import Array
from mdd_dask.survey import offset_limit
from mdd_dask.survey.clusters import runs

# On a line and on an area: the size of a tile of shots or receivers, and the receivers' halo.
_TILE, _HALO = {1: 320, 2: 200}, {1: 24.0, 2: 2.0}
_MOST_ITERATIONS = 150
# The iteration ends when a step changes the gaps by this share of their energy, times `nu`.
_SETTLED = 1e-2


@dataclass(frozen=True)
class Gaps:
    """How many traces each field lacks, and the offset `limit` beyond which all are lacking.

    `record_bits` mark them, compressed, by (receiver of either field, source).
    """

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


def shot_tiles(shots: Side) -> list[np.ndarray]:
    """Return the groups in which shots are checked, balanced and filled."""
    return tiles(shots.points, _TILE[shots.points.shape[1]])


class Filler:
    """Fills the (source, receiver) traces `absent`, from whichever sides are smooth."""

    def __init__(
        self,
        absent: np.ndarray,
        shots: Side | None,
        receivers: Side | None,
        steps: np.ndarray,
        nu: float,
    ) -> None:
        self.absent, self.shots, self.receivers, self.nu = absent, shots, receivers, nu
        everyone = np.arange(absent.shape[1])
        rows = shot_tiles(shots) if shots else runs(len(absent), _TILE[1])
        self.rows = rows
        self.columns = [(everyone, everyone)]
        if receivers and len(everyone) > 2 * _TILE[len(steps)]:
            where = receivers.points
            self.columns = [
                (own, halo(where[own], where, steps, _HALO[len(steps)]))
                for own in tiles(where, _TILE[len(steps)])
            ]

    def __call__(self, field: Array, frequency: float, strength: float) -> None:
        """Fill `field` in place. It is zero in the gaps. A low `strength` needs less care."""
        settled = _SETTLED * self.nu / max(strength, _SETTLED)
        shots, absent = self.shots, self.absent
        groups = [rows for rows in self.rows if absent[rows].any()]
        alongs = [shots[r].roughness(frequency, self.nu) if shots else None for r in groups]
        for own, known in self.columns:
            if not absent[:, own].any():
                continue
            gaps = absent[:, known]
            across = self.receivers[known].roughness(frequency, self.nu) if self.receivers else None
            part = linalg.take(field, known, axis=1)
            for rows, along in zip(groups, alongs, strict=True):
                i, j = (np.flatnonzero(gaps[rows].any(axis=axis)) for axis in (1, 0))
                if not len(i):
                    continue
                mask = gaps[np.ix_(rows[i], j)]
                values = _solve(linalg.take(part, rows, axis=0), mask, i, j, along, across, settled)
                kept = np.flatnonzero(np.isin(known[j], own))
                index = linalg.beside(field, rows[i][:, None]), linalg.beside(field, known[j][kept])
                mask = linalg.beside(field, mask[:, kept].astype(np.float32))
                values = linalg.take(values, kept, axis=1)
                field[index] = field[index] + mask * (values - field[index])


def _solve(
    block: Array,
    mask: np.ndarray,
    i: np.ndarray,
    j: np.ndarray,
    along: np.ndarray | None,
    across: np.ndarray | None,
    settled: float,
) -> Array:
    """Return rows `i` and columns `j`, right where `mask` is set, by conjugate gradients."""
    block, scale, _ = linalg.balance(block)
    gaps = linalg.beside(block, np.asfortranarray(mask, np.float32))

    def on_device(matrix: np.ndarray | None, rows: Any, columns: np.ndarray) -> Array:
        return None if matrix is None else linalg.beside(block, matrix[rows][:, columns])

    def rough(left: Array, tall: Array, wide: Array, right: Array) -> Array:
        if right is None:
            return linalg.product(tall.T, left).T * gaps
        total = linalg.product(wide, right)
        if left is not None:
            total += linalg.product(tall.T, left).T
        total *= gaps
        return total

    everything = slice(None)
    tall, wide = linalg.take(block, j, axis=1), linalg.take(block, i, axis=0)
    left, right = on_device(along, everything, i), on_device(across, everything, j)
    residual = -rough(left, tall, wide, right)
    left, right = on_device(along, i, i), on_device(across, j, j)
    values = linalg.take(wide, j, axis=1) * gaps
    # Traces at the edges are far less certain than the rest, which would slow the iteration.
    sides = [np.zeros(1) if h is None else h.diagonal()[k] for h, k in ((along, i), (across, j))]
    doubt = linalg.beside(block, np.asfortranarray(1 / (sides[0][:, None] + sides[1]), np.float32))
    direction = residual * doubt
    power, moved = linalg.dot(direction, residual), 0.0
    for _ in range(_MOST_ITERATIONS):
        image = rough(left, direction, direction, right)
        if not (curvature := linalg.dot(direction, image)) > 0:
            break
        step = power / curvature
        linalg.add_scaled(values, step, direction)
        change = step**2 * linalg.energy(direction)
        moved += change
        if change < settled * moved:
            break
        linalg.add_scaled(residual, -step, image)
        guess = residual * doubt
        before, power = power, linalg.dot(guess, residual)
        linalg.add_scaled(guess, power / before, direction)
        direction = guess
    return values * scale
