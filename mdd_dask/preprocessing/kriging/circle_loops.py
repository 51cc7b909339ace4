"""The Numba loop that does `Covariance.between` in one pass, a vector at a time."""

import numpy as np

from mdd_dask.backend.compiling import compiled, inlined

_f = np.float32
_ONE, _TWO, _HALF = _f(1), _f(2), _f(0.5)
# Pi in two parts, of which the first times a small whole number is exact in single precision.
_PI, _PI_REST, _OVER_PI = _f(3.140625), _f(np.pi - 3.140625), _f(1 / np.pi)
# Taylor's series, from the highest power: of `sin(x) / x` in `x^2`, and of `expm1(x) / x` in `x`.
_SINC = tuple(_f((-1) ** n / np.prod(np.arange(1.0, 2 * n + 2))) for n in range(5, -1, -1))
_EXPM1 = tuple(_f(1 / np.prod(np.arange(1.0, n + 2))) for n in range(6, -1, -1))
# An exponent of at most 16 nepers is halved five times, which leaves the series exact.
_DEEPEST, _HALVED = _f(-16), _f(1 / 32)


@inlined
def _sinc(x: np.float32) -> np.float32:
    turns = np.floor(x * _OVER_PI + _HALF)
    rest = (x - turns * _PI) - turns * _PI_REST
    square, (a, b, c, d, e, f) = rest * rest, _SINC
    series = ((((a * square + b) * square + c) * square + d) * square + e) * square + f
    sign = _ONE - _TWO * (turns - _TWO * np.floor(turns * _HALF))
    return series * (sign * rest / x if turns != 0 else _ONE)


@inlined
def _exp(x: np.float32) -> np.float32:
    """Doubling `exp(x) - 1` keeps the digits that squaring `exp(x)` would lose."""
    x, (a, b, c, d, e, f, g) = max(x, _DEEPEST) * _HALVED, _EXPM1
    y = x * ((((((a * x + b) * x + c) * x + d) * x + e) * x + f) * x + g)
    y *= y + _TWO
    y *= y + _TWO
    y *= y + _TWO
    y *= y + _TWO
    return y * (y + _TWO) + _ONE


@compiled
def between(
    first: np.ndarray, second: np.ndarray, rates: np.ndarray, shares: np.ndarray, upper: bool
) -> np.ndarray:
    """Return the covariance of (7, point) coordinates in radians: all of it, or its `upper` half.

    The three circles fall at these `rates`. `shares` are theirs, and then that of other waves.
    """
    count = np.uint64(second.shape[1])
    out = np.zeros((first.shape[1], second.shape[1]), np.float32)
    (narrow, middle, wide), (a, b, c, others) = rates, shares
    for i in range(len(out)):
        u, sx, sy, x, y, tide, faster = first[:, i]
        # Whole vectors up to the end of the row. Unsigned indices need no test for wrapping.
        start = np.uint64(max(i - (i - second.shape[1]) % 8, 0) if upper else 0)
        for j in range(start, count):
            east, north = sx - second[1, j], sy - second[2, j]
            high, fast = tide - second[5, j], faster - second[6, j]
            apart, seas = east * east + north * north, high * high + fast * fast
            circles = a * _exp(narrow * apart) + b * _exp(middle * apart - seas)
            out[i, j] = (circles + c * _exp(wide * apart - seas)) * _sinc(u - second[0, j])
        for j in range(start if others else count, count):
            east, north = x - second[3, j], y - second[4, j]
            out[i, j] += others * _sinc(np.sqrt(east * east + north * north))
    return out
