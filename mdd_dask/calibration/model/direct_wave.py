"""The direct wave of a gun below the sea surface: `G(gun) + image G(its image above)`.

`G` is `H0(k r)` for a line source and `exp(-i k r) / r` for a point. With z down, the geophone
sees `rho c Vz = (i / k) dP/dz`.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np
import scipy.special

from mdd_dask.backend.linalg import polar

# Rows of the table of Hankel's functions for each unit of `log r`, in which they vary slowly.
_ROWS = 16


@lru_cache(64)
def _table(k: complex, low: int, high: int) -> np.ndarray:
    """Return (envelope, 2, row) slopes and intercepts of straight lines, for `log r` in a range."""
    rows = np.arange((high - low) * _ROWS + 1)
    table = scipy.special.hankel2e([[0], [1]], k * np.exp(low + rows / _ROWS)) * [[1], [-1j]]
    slopes = np.diff(table)
    return np.stack([slopes, table[:, :-1] - slopes * rows[:-1]], axis=1).astype(np.complex64)


def _envelopes(k: complex, r: np.ndarray, line: bool) -> Iterator[np.ndarray]:
    """Yield what multiplies `exp(-i k r)` in the pressure, and then in the radial velocity."""
    if not line:
        yield (inverse := 1 / r)
        yield inverse + np.complex64(-1j / k) * inverse**2
        return
    place = np.log(r)
    low, high = math.floor(place.min()), math.floor(place.max()) + 1
    place -= low
    place *= _ROWS
    row, place = place.astype(np.intp), place.astype(np.complex64)
    for slopes, intercepts in _table(k, low, high):
        envelope = slopes.take(row, mode="clip")
        envelope *= place
        envelope += intercepts.take(row, mode="clip")
        yield envelope


def sensed(
    k: complex,
    guns: np.ndarray,
    gun_depth: float,
    image: float,
    places: np.ndarray,
    line: bool,
    vz: bool = True,
) -> np.ndarray:
    """Return (sensor, shot): P at all (count, 3) `places`, and then `rho c Vz` there."""
    near, far = ((each[:, :2] - guns[0, :2]).T.astype("f4") for each in (places, guns))
    offsets = np.square(near[0, :, None] - far[0]) + np.square(near[1, :, None] - far[1])
    below = (places[:, 2:] - np.array([gun_depth, -gun_depth])[:, None, None]).astype("f4")
    # A gun is about a metre across, which also keeps the wave finite.
    r = np.sqrt(offsets + (below**2 + 1))
    size = np.exp(np.float32(k.imag) * r)
    size[1] *= np.float32(image)
    wave, envelopes = polar(size, np.float32(-k.real) * r), _envelopes(k, r, line)
    out = np.empty((1 + vz, *offsets.shape), np.complex64)
    pressure = next(envelopes) * wave
    np.add(pressure[0], pressure[1], out=out[0])
    if vz:
        wave *= np.divide(below, r, out=size)
        wave *= next(envelopes)
        np.add(wave[0], wave[1], out=out[1])
    return out.reshape(-1, len(guns))


def powers(variables: np.ndarray, degree: int) -> np.ndarray:
    """Return all products of up to `degree` of the (count, ...) `variables`, the lowest first."""
    terms = (combinations_with_replacement(variables, n) for n in range(degree + 1))
    ones = np.ones_like(variables[0])
    return np.array([math.prod(each, start=ones) for own in terms for each in own])


def directivity(guns: np.ndarray, places: np.ndarray, axes: np.ndarray, degree: int) -> np.ndarray:
    """Return (term, shot, place) powers of the sines of the angles at which the waves set out.

    They span the radiation of an array, and that of a gun which lay off its stated position.
    """
    offsets = np.array([(places[:, :2] @ a - (guns @ a)[:, None]).astype("f4") for a in axes])
    return powers(
        offsets / np.sqrt(np.square(offsets).sum(axis=0) + places[:, 2] ** 2, dtype="f4"), degree
    )
