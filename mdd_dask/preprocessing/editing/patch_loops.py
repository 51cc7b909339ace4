"""The Numba loops that do what `smoothest` does, for many blocks that each fit the cache.

A block holds the traces of one patch of shots at one patch of receivers.
"""

import numpy as np

from mdd_dask.backend.compiling import compiled
from mdd_dask.preprocessing.editing.smoothest import MOST_ITERATIONS

# The members of all patches, where each patch begins among them, and the roughness of each.
Patches = tuple[np.ndarray, np.ndarray, np.ndarray]


@compiled
def _pull(parts: np.ndarray, gather: int, rough: np.ndarray, place: int, count: int) -> complex:
    """Return the roughness at one `place` of a `gather`, from its real and imaginary `parts`."""
    real = imaginary = np.float32(0)
    for k in range(count):
        real += parts[0, gather, k] * rough[place, k]
        imaginary += parts[1, gather, k] * rough[place, k]
    return complex(real, imaginary)


@compiled
def _couple(
    gathers: np.ndarray,
    places: np.ndarray,
    rough: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    count: int,
) -> int:
    """Add the gaps that share a gather to the first `count` of `pairs`, and return their number."""
    last, before = np.full(gathers.max() + 1, -1), np.empty(len(gathers), np.int64)
    for gap in range(len(gathers)):
        other = before[gap] = last[gathers[gap]]
        last[gathers[gap]] = gap
        while other >= 0:
            pairs[0, count], pairs[1, count] = gap, other
            weights[count] = rough[places[gap], places[other]]
            other, count = before[other], count + 1
    return count


@compiled
def _solve(
    residual: np.ndarray, own: np.ndarray, pairs: np.ndarray, weights: np.ndarray, settled: float
) -> np.ndarray:
    """Run conjugate gradients on the matrix with the diagonal `own` and symmetric `weights`."""
    values, direction = np.zeros_like(residual), np.zeros_like(residual)
    image, doubt = np.empty_like(residual), 1 / own
    gaps, power, moved = len(own), 0.0, 0.0
    for turn in range(MOST_ITERATIONS):
        before, power, curvature, length = power, 0.0, 0.0, 0.0
        for k in range(gaps):
            power += (residual[k].real ** 2 + residual[k].imag ** 2) * doubt[k]
        kept = power / before if turn else 0.0
        for k in range(gaps):
            direction[k] = residual[k] * doubt[k] + kept * direction[k]
            image[k] = own[k] * direction[k]
        for k in range(len(weights)):
            first, second = pairs[0, k], pairs[1, k]
            image[first] += weights[k] * direction[second]
            image[second] += weights[k] * direction[first]
        for k in range(gaps):
            curvature += direction[k].real * image[k].real + direction[k].imag * image[k].imag
            length += direction[k].real ** 2 + direction[k].imag ** 2
        if curvature <= 0:
            break
        step = power / curvature
        for k in range(gaps):
            values[k] += step * direction[k]
            residual[k] -= step * image[k]
        moved += step**2 * length
        if step**2 * length < settled * moved:
            break
    return values


@compiled
def fill(
    field: np.ndarray, absent: np.ndarray, shots: Patches, receivers: Patches, settled: float
) -> None:
    """Fill a (receiver, source) `field` in place. It is zero where it is `absent`."""
    tall, wide = receivers[2].shape[1], shots[2].shape[1]
    rows, columns = np.empty((2, tall, wide), np.float32), np.empty((2, wide, tall), np.float32)
    gaps = np.empty((2, tall * wide + 1), np.uint32)
    # Room for a block that is all gaps. Pages that are never reached cost nothing.
    weights = np.empty(tall * wide * (tall + wide) // 2, np.float32)
    pairs = np.empty((2, len(weights)), np.uint32)
    for patch in range(len(receivers[2])):
        stations = receivers[0][receivers[1][patch] : receivers[1][patch + 1]].astype(np.uint64)
        for salvo in range(len(shots[2])):
            guns = shots[0][shots[1][salvo] : shots[1][salvo + 1]].astype(np.uint64)
            along, across, count = shots[2][salvo], receivers[2][patch], np.uint64(0)
            for j in range(len(stations)):
                gather, lacking = field[stations[j]], absent[stations[j]]
                for i in range(len(guns)):
                    value = gather[guns[i]]
                    rows[0, j, i] = columns[0, i, j] = value.real
                    rows[1, j, i] = columns[1, i, j] = value.imag
                    gaps[0, count], gaps[1, count] = j, i
                    count += np.uint64(lacking[guns[i]])
            if not count:
                continue
            js, shot = gaps[0, :count], gaps[1, :count]
            residual, own = np.empty(len(js), np.complex128), np.empty(len(js))
            for k in range(len(js)):
                residual[k] = -_pull(rows, js[k], along, shot[k], len(guns))
                residual[k] -= _pull(columns, shot[k], across, js[k], len(stations))
                own[k] = along[shot[k], shot[k]] + across[js[k], js[k]]
            coupled = _couple(js, shot, along, pairs, weights, 0)
            coupled = _couple(shot, js, across, pairs, weights, coupled)
            values = _solve(residual, own, pairs, weights[:coupled], settled)
            for k in range(len(js)):
                field[stations[js[k]], guns[shot[k]]] = values[k]
