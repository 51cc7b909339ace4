"""Find stations whose coordinates put them far from all the others."""

import numpy as np

from mdd_dask.survey.positions import spacing

# A stray lies this many times as far from the middle as any of the rest, which are nine in ten.
_FARTHER, _FEW = 4.0, 0.1
_LEAST = 5
# A spread that fills less than this share of its own box of so many cells is not one survey.
_FILLED, _CELLS = 1e-4, 3e7


def strays(points: np.ndarray | None, count: int, reach: float = 0.0) -> np.ndarray:
    """Return which of `count` points are astray. None is within `reach` metres of the middle."""
    if points is None or count < _LEAST:
        return np.zeros(count, bool)
    away = np.hypot(*(points - np.median(points, axis=0)).T)
    outer = np.sort(away)[-max(int(_FEW * count), 1) - 1 :]
    gaps = np.flatnonzero((outer[1:] > _FARTHER * np.maximum(outer[:-1], reach)) & (outer[:-1] > 0))
    return away > (outer[gaps[0]] if len(gaps) else np.inf)


def scattered(points: np.ndarray) -> bool:
    """Return whether the points lie in groups that are too far apart to be one survey."""
    if len(points) < _LEAST or not (step := spacing(points)):
        return False
    side = np.hypot(*np.ptp(points, axis=0)) / step
    return bool(
        side**2 > _CELLS and side > _FARTHER * len(points) and len(points) < _FILLED * side**2
    )
