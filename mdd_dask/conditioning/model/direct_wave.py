"""The direct wave of a gun below the sea surface: `G(gun) + image G(its image above)`.

`G` is `H0(k r)` for a line source and `exp(-i k r) / r` for a point. With z down, the geophone
sees `rho c Vz = (i / k) dP/dz`.
"""

import math
from itertools import combinations_with_replacement

import numpy as np
import scipy.special

# Rows of the table of Hankel's functions, whose envelope is smooth in `log r`.
_TABLE = 48


def phasor(exponent: np.ndarray) -> np.ndarray:
    """Return `exp(exponent)` in single precision, several times faster than NumPy's own."""
    out = np.empty(exponent.shape, np.complex64)
    size, phase = np.exp(exponent.real, dtype="f4"), exponent.imag.astype("f4")
    np.multiply(np.cos(phase), size, out=out.real)
    np.multiply(np.sin(phase), size, out=out.imag)
    return out


def _envelopes(k: complex, r: np.ndarray, line: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return what multiplies `exp(-i k r)` in the pressure, and in the radial velocity."""
    if not line:
        inverse = 1 / r
        return inverse, inverse + np.complex64(-1j / k) * inverse**2
    low, high = np.log(r.min()), np.log(r.max()) + 0.01
    table = scipy.special.hankel2e([[0], [1]], k * np.exp(np.linspace(low, high, _TABLE)))
    table = (table * [[1], [-1j]]).astype(np.complex64)
    place = (np.log(r) - low) * ((_TABLE - 1) / (high - low))
    row = place.astype(np.intp)
    place -= row
    p, v = (each.take(row) + np.diff(each).take(row) * place for each in table)
    return p, v


def sensed(
    k: complex,
    guns: np.ndarray,
    gun_depth: float,
    image: float,
    places: np.ndarray,
    line: bool,
) -> np.ndarray:
    """Return (sensor, shot): P at all (count, 3) `places`, and then `rho c Vz` there."""
    offsets = sum(np.square((places[:, n, None] - guns[:, n]).astype("f4")) for n in (0, 1))
    below = (places[:, 2:] - np.array([gun_depth, -gun_depth])[:, None, None]).astype("f4")
    # A gun is about a metre across, which also keeps the wave finite.
    r = np.sqrt(offsets + (below**2 + 1))
    wave = phasor(np.complex64(-1j * k) * r)
    wave[1] *= np.float32(image)
    p, v = _envelopes(k, r, line)
    return np.concatenate([(p * wave).sum(axis=0), (v * wave * (below / r)).sum(axis=0)])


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
