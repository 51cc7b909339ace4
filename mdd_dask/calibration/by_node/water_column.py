"""Water-column statics: take records to the mean sea level and the mean velocity of the water.

A wave that crosses `depth` metres of water once, at the angle `a` from the vertical, is late by

    tide cos(a) / c  -  depth faster / (c^2 cos(a))

A sample `t` seconds after the shot, at the offset `x`, is taken to have `sin(a) = x / (c t)`. No
wave is flatter than the direct one.
"""

from functools import cache

import numpy as np

# The taps of the interpolation, and the fractions of a sample for which they are tabled.
_TAPS, _FRACTIONS = 16, 1024


def slopes(cosines: np.ndarray, depth: float, velocity: float) -> np.ndarray:
    """Return (2, ...) the seconds of delay for a metre of tide, and for 1 m/s of faster water."""
    return np.array([cosines / velocity, -depth / velocity**2 / cosines])


def of_direct(offsets: np.ndarray, seas: np.ndarray, depth: float, velocity: float) -> np.ndarray:
    """Return the delay of the direct wave, which stands for all where a record has no times."""
    return np.asarray(
        (slopes(depth / np.hypot(offsets, depth), depth, velocity) * seas).sum(axis=0)
    )


@cache
def _table() -> np.ndarray:
    lags = np.arange(_FRACTIONS)[:, None] / _FRACTIONS + (_TAPS // 2 - 1) - np.arange(_TAPS)
    return (np.sinc(lags) * np.i0(6 * np.sqrt(1 - (2 * lags / _TAPS) ** 2)) / np.i0(6)).astype("f4")


def at_mean_sea(
    traces: np.ndarray,
    times: np.ndarray,
    offsets: np.ndarray,
    seas: np.ndarray,
    depth: float,
    velocity: float,
) -> np.ndarray:
    """Return (shot, time) `traces` as the mean sea would have given them.

    `times` count from the firing, `offsets` are lengths, and `seas` are (2, shot) tide and faster.
    """
    from mdd_dask.calibration.by_node.resampling import advanced

    offsets, path = offsets[:, None].astype("f4"), (velocity * times).astype("f4")
    cosines = np.sqrt(np.maximum(np.square(path.clip(0)) - offsets**2, np.float32(depth**2)))
    cosines /= np.hypot(cosines, offsets)
    samples = (seas[..., None] / (times[1] - times[0])).astype("f4")
    late = (slopes(cosines, depth, velocity) * samples).sum(axis=0)
    return np.asarray(advanced(np.ascontiguousarray(traces, "f4"), late, _table()))
