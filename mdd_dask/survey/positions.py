"""Neighbours, lines and the order of (count, 2) positions in metres."""

import numpy as np

# A line scatters sideways by at most this many steps, and this share of its length.
_SCATTER_STEPS, _SCATTER_SHARE = 4.0, 1 / 15
_MOST_CABLES = 8
_SEARCHED = 300
# Positions closer than this share of the spacing are one station.
TOLERANCE = 0.25
_SWEEP = 6


def scattered_line(turned: np.ndarray) -> bool:
    """Return whether points lie at random in a narrow band. They are along + i across, in order."""
    count, along = len(turned), turned.real - turned.real.mean()
    if count < 12:
        return False
    powers = np.vander(along / np.ptp(along), 3)
    across = turned.imag - powers @ np.linalg.lstsq(powers, turned.imag, rcond=None)[0]
    if across.std() > np.ptp(along) * min(_SCATTER_STEPS / count, _SCATTER_SHARE):
        return False
    return not (_in_lanes(across) or _in_rows(along[:_SEARCHED], across[:_SEARCHED]))


def _in_lanes(across: np.ndarray) -> bool:
    """Cables leave empty lanes between them, and one of the next few points lies straight ahead."""
    count = len(across)
    lanes = np.sort(np.diff(np.sort(across)[count // 10 : count - count // 10]))
    if lanes[-min(_MOST_CABLES - 1, count // 8) :].sum() > 0.65 * lanes.sum():
        return True
    ahead = np.lib.stride_tricks.sliding_window_view(across, 7)
    misses = np.abs(ahead[:, 1:] - ahead[:, :1]).min(axis=1)
    return bool(np.median(misses) <= (0.07 if count >= 40 else 0.03) * across.std())


def _in_rows(along: np.ndarray, across: np.ndarray) -> bool:
    """Cables repeat a pattern, abreast or staggered, even where they are laid loosely."""
    count = len(along)
    cycles = np.arange(count / _MOST_CABLES, count / 1.6, 0.25)
    waves = np.exp(2j * np.pi * np.outer(cycles, along / np.ptp(along)))
    power = np.abs(waves @ np.column_stack([np.ones(count), across / across.std()])) ** 2 / count
    # Random points reach this power about once in a few hundred lines.
    return bool(power.max() > np.log(count) + 5.5)


def spell(point: np.ndarray) -> str:
    """Write a position for a message."""
    x, y = (f"{value + 0.0:.10g}" for value in np.round(point, 3))
    return f"(x={x}, y={y})" if point[1] else f"x={x}"


def as_complex(points: np.ndarray) -> np.ndarray:
    """Return x + iy, in which a distance is `abs` and a rotation a product."""
    return np.ascontiguousarray(points, np.float64).view(np.complex128)[:, 0]


def _heading(places: np.ndarray) -> complex:
    """Return the principal direction: eastward, or northward for a line within 3 degrees of y."""
    heading = np.exp(0.5j * np.angle(np.sum((places - places.mean()) ** 2)))
    return complex(-heading if heading.real < 0.05 and heading.imag < 0 else heading)


def nearest(points: np.ndarray, targets: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the distance to each point's nearest target, and its index.

    Without `targets`, that is the nearest other point. A short sweep along the principal
    direction settles a line, which spares it the import of a search tree.
    """
    pool = points if targets is None else targets
    here, there = as_complex(points), as_complex(pool)
    turn = np.conj(_heading(there))
    along, pool_along = ((here - there[0]) * turn).real, ((there - there[0]) * turn).real
    order = np.argsort(pool_along)
    window = np.searchsorted(pool_along[order], along)[:, None] + np.arange(-_SWEEP, _SWEEP + 1)
    tried, rows = order[window.clip(0, len(pool) - 1)], np.arange(len(points))
    distances = np.abs(there[tried] - here[:, None])
    if targets is None:
        distances[tried == rows[:, None]] = np.inf
    best = distances.argmin(axis=1)
    distance, index = distances[rows, best], tried[rows, best]
    unsure = (window[:, 0] > 0) & (along - pool_along[tried[:, 0]] < distance)
    unsure |= (window[:, -1] < len(pool) - 1) & (pool_along[tried[:, -1]] - along < distance)
    if unsure.any():
        from scipy.spatial import KDTree

        found, which = KDTree(pool).query(points[unsure], 2)
        column = (which[:, 0] == rows[unsure]).astype(int) * (targets is None)
        chosen = np.arange(len(found)), column
        distance[unsure], index[unsure] = found[chosen], which[chosen]
    return distance, index


def spacing(points: np.ndarray) -> float:
    """Return the median distance to the nearest neighbour, which is infinite for one point."""
    return float(np.median(nearest(points)[0]))


def match(points: np.ndarray, targets: np.ndarray, tolerance: float | None) -> np.ndarray:
    """Return the index of the target that is the same station as each point, or -1."""
    if np.array_equal(points, targets):
        return np.arange(len(points))
    if tolerance is None:
        tolerance = TOLERANCE * min(spacing(points), spacing(targets))
    distance, index = nearest(points, targets)
    mutual = nearest(targets, points)[1][index] == np.arange(len(points))
    return np.where(mutual & (distance <= (tolerance if tolerance < np.inf else 1.0)), index, -1)


def line_frame(points: np.ndarray) -> np.ndarray:
    """Return along + i across, measured from the first point in the principal direction."""
    places = as_complex(points)
    return (places - places[0]) * np.conj(_heading(places))


def line_order(points: np.ndarray, scattered: bool = True) -> np.ndarray | None:
    """Return the order of the points along their line, or None if they cover an area.

    They form a line if a walk along their principal direction seldom steps sideways, or, with
    `scattered`, if they lie at random in a narrow band. So crooked and jittered lines count.
    """
    turned = line_frame(points)
    order = np.argsort(turned.real, kind="stable")
    steps = np.diff(turned[order])
    sideways = np.count_nonzero(np.abs(steps.imag) > 2 * steps.real)
    line = sideways <= 0.2 * len(steps) or (scattered and scattered_line(turned[order]))
    return order if line else None


def ranks(points: np.ndarray | None, count: int) -> np.ndarray:
    """Return each point's place in `sort_order`. Unknown `points` keep the order they have."""
    return np.arange(count) if points is None or count < 2 else np.argsort(sort_order(points))


def sort_order(points: np.ndarray, scattered: bool = True) -> np.ndarray:
    """Return the order along a line, or for an area by x and then by y."""
    if (order := line_order(points, scattered)) is not None:
        return order
    by_x = np.argsort(points[:, 0], kind="stable")
    breaks = np.diff(points[by_x, 0], prepend=-np.inf) > TOLERANCE * spacing(points)
    return by_x[np.lexsort((points[by_x, 1], np.cumsum(breaks)))]


def from_middle(points: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Order `points` by their distance from the middle of `around`, and ties by their place."""
    away = np.linalg.norm(points - around.mean(axis=0), axis=1).round(3)
    return np.lexsort((*points.T, away))
