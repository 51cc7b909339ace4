"""Krige many tiles of a gather at once, which is how a GPU likes them.

Tiles are padded to one size with shots that share nothing with any other point.
"""

from collections.abc import Iterator

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array

Tile = tuple[np.ndarray, np.ndarray]

# The entries of a stack of covariances. Making one takes some six such arrays.
_ENTRIES = 2**24


def between(first: Array, second: Array, rates: list[float], shares: list[float]) -> Array:
    """Do `circle_loops.between` for (7, tile, point) coordinates."""
    xp = linalg.namespace(first)

    def squares(*rows: int) -> Array:
        return sum((first[n][..., None] - second[n][:, None]) ** 2 for n in rows)

    def sinc(*rows: int) -> Array:
        phases = xp.sqrt(squares(*rows)) + 1e-12
        return xp.sin(phases) / phases

    apart, seas = squares(1, 2), squares(5, 6)
    found = shares[0] * xp.exp(rates[0] * apart)
    for rate, share in zip(rates[1:], shares[1:], strict=False):
        found += share * xp.exp(rate * apart - seas)
    found *= sinc(0)
    return found + shares[3] * sinc(3, 4) if shares[3] else found


def _padded(rows: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the `rows` as one array, and which of its entries are theirs."""
    sizes = np.array([len(each) for each in rows])
    real = np.arange(sizes.max()) < sizes[:, None]
    return np.array([np.pad(each, (0, sizes.max() - len(each)), "edge") for each in rows]), real


def stacks(tiles: list[Tile]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield (tile, shot) and (tile, point) indices of like tiles, each with those that are real."""
    waiting = sorted(tiles, key=lambda tile: -len(tile[0]))
    while waiting:
        size, points = len(waiting[0][0]), max(len(tile[1]) for tile in waiting)
        alike = sum(len(shots) > size / 2 for shots, _ in waiting)
        count = min(max(_ENTRIES // (size * max(size, points)), 1), alike)
        shots, wanted = map(list, zip(*waiting[:count], strict=True))
        yield *_padded(shots), *_padded(wanted)
        del waiting[:count]


def predicted(own: Array, cross: Array, values: Array, real: np.ndarray, noise: float) -> Array:
    """Return `cross (own + noise)^-1 values` for each tile, from the shots that are `real`."""
    xp, kept = linalg.namespace(own), linalg.to_device(own, real.astype(np.float32))
    diagonal = (noise * kept + (1 - kept))[..., None] * xp.eye(real.shape[1], dtype=np.float32)
    own = own * kept[..., None] * kept[:, None] + diagonal
    weights = linalg.solve_positive(own, values.view(np.float32) * kept[..., None])
    return (cross @ weights).view(np.complex64)
