"""Integration weights: the length of line, or the area, that each receiver stands for."""

import numpy as np

from mdd_dask.layout.positions import as_complex, line_order

# A gap counts up to this many local spacings: a receiver cannot stand for ground far from it.
_LONGEST_STEP = 5.0
_WIDEST_CIRCLE = 3.0
# Weights that agree this well differ only by the rounding of the coordinates.
_UNIFORM = 0.01


def integration_weights(points: np.ndarray) -> np.ndarray:
    """Return lengths for two or more receivers on a line, and areas for any other layout."""
    order = line_order(points)
    weights = _areas(points) if order is None else _lengths(points[order])[np.argsort(order)]
    mean = float(f"{weights.mean():.12g}")
    return np.full(len(points), mean) if np.abs(weights / mean - 1).max() < _UNIFORM else weights


def line_spacing(points: np.ndarray) -> float | None:
    """Return the median step along a line of two or more receivers, or None for an area."""
    order = line_order(points)
    return None if order is None else float(np.median(_steps(points[order])))


def edge_taper(points: np.ndarray, width: float) -> np.ndarray:
    """Return factors that rise as sin^2 from 0, half a cell outside the spread, to 1 at `width`."""
    order = line_order(points)
    if order is None:
        from scipy.spatial import ConvexHull

        centred = points - points.mean(axis=0)
        inside = np.full(len(points), np.inf)
        for *normal, offset in ConvexHull(centred).equations:
            inside = np.minimum(inside, -(centred @ normal + offset))
        inside += np.sqrt(np.median(_areas(points))) / 2
    else:
        steps = _steps(points[order])
        along = np.append(0, np.cumsum(steps))
        inside = (np.minimum(along, along[-1] - along) + np.median(steps) / 2)[np.argsort(order)]
    return np.sin(np.pi / 2 * np.minimum(inside / width, 1)) ** 2


def _steps(line: np.ndarray) -> np.ndarray:
    """Return the steps along the line's local course, which sideways jitter does not lengthen."""
    places, index = as_complex(line), np.arange(len(line) - 1)
    course = places[np.minimum(index + 3, len(line) - 1)] - places[np.maximum(index - 2, 0)]
    steps = np.diff(places)
    return np.maximum(np.abs((steps * course.conj()).real / np.abs(course)), 0.1 * np.abs(steps))


def _lengths(line: np.ndarray) -> np.ndarray:
    """Give each receiver half the step to either side. The ends reach half a spacing outward."""
    steps = _steps(line)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 3, "reflect"), 7)
    usual = np.maximum(np.median(around, axis=1), np.median(steps))
    outer = np.minimum(steps, usual)
    sides = np.concatenate([outer[:1], np.minimum(steps, _LONGEST_STEP * usual), outer[-1:]])
    return (sides[:-1] + sides[1:]) / 2


def _areas(points: np.ndarray) -> np.ndarray:
    """Return Voronoi areas inside the spread, and twice the mean adjoining triangle on its rim.

    The rim includes the shores of wide gaps, which show as Delaunay triangles with wide
    circumcircles. On any lattice, both rules give the area of its cell.
    """
    from scipy.spatial import Delaunay

    centred, count = points - points.mean(axis=0), len(points)
    mesh = Delaunay(centred)
    corners = as_complex(centred)[mesh.simplices]
    ahead, behind = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    products = ahead.conj() * behind
    area = np.maximum(np.abs(products[:, 0].imag) / 2, 1e-30)
    radius = np.abs(ahead).prod(axis=1) / (4 * area)

    tightest = np.full(count, np.inf)
    np.minimum.at(tightest, mesh.simplices, radius[:, None])
    usual = np.maximum(np.median(tightest[mesh.simplices], axis=1), np.median(tightest))
    plump = area > np.quantile(area, 0.75) / 10
    sound = radius <= _WIDEST_CIRCLE * np.maximum(usual, np.median(radius[plump]))

    def at_corners(values: np.ndarray) -> np.ndarray:
        shares = np.broadcast_to(values, corners.shape)[sound]
        return np.bincount(mesh.simplices[sound].ravel(), shares.ravel(), count)

    # Each side gives both of its ends side^2 * cot(opposite angle) / 8.
    sides = np.abs(ahead - behind) ** 2 * products.real / (16 * area[:, None])
    voronoi = at_corners(np.roll(sides, 1, axis=1) + np.roll(sides, -1, axis=1))
    triangles = at_corners(np.ones(1))
    rim = np.zeros(count, bool)
    rim[mesh.convex_hull] = rim[mesh.simplices[~sound]] = True
    areas = np.where(rim, 2 * at_corners(area[:, None]) / np.maximum(triangles, 1), voronoi)
    return np.where(triangles > 0, areas, np.median(areas[triangles > 0]))
