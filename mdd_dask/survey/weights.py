"""Integration weights: the length of line, or the area, that each receiver stands for."""

import numpy as np

from mdd_dask.survey.positions import as_complex, line_frame, line_order

# The scatter is averaged until a slope is known this well.
_SLOPE_ERROR = 0.01
_SIGNIFICANT = 4.0
# What `roughness` makes of white noise of size 1, before it is divided by this.
_GAIN = np.sqrt(70) / 4
# A gap counts up to this many local spacings: a receiver cannot stand for ground far from it.
_LONGEST_STEP = 5.0
_WIDEST_CIRCLE = 3.0
# Weights that agree this well differ only by the rounding of the coordinates.
_UNIFORM = 0.01
# Sideways scatter, in steps, above which a few neighbours no longer show the course of a line.
_SCATTERED = 0.2
# A seabed that lengthens no step by this share is flat.
_FLAT = 1e-3


def roughness(along: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return numbers of the size of the noise in `values`, which a smooth course leaves at 0."""
    if len(along) < 5:
        return np.zeros(1)
    for _ in range(2):
        share = (along[1:-1] - along[:-2]) / np.maximum(along[2:] - along[:-2], 1e-9)
        values = values[1:-1] - values[:-2] - share * (values[2:] - values[:-2])
        along = along[1:-1]
    return np.abs(values) / _GAIN


def slopes(along: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the slope of `values` over each step of rising `along`, or 0 where it may be noise.

    Each is fitted to as many neighbours as the noise demands.
    """
    count = len(along)
    noise = np.sqrt(np.mean(roughness(along, values) ** 2))
    step = (along[-1] - along[0]) / (count - 1)
    half = np.ceil(np.cbrt(1.5 * (noise / step / _SLOPE_ERROR) ** 2))
    width = int(np.clip(2 * half, 2, count))
    first = np.clip(np.arange(count - 1) + 1 - width // 2, 0, count - width)
    x, y = (np.lib.stride_tricks.sliding_window_view(v, width)[first] for v in (along, values))
    x, y = x - x.mean(axis=1, keepdims=True), y - y[:, :1]
    lever = np.maximum(np.sum(x**2, axis=1), 1e-18)
    fitted = np.sum(x * y, axis=1) / lever
    return np.where(np.abs(fitted) > _SIGNIFICANT * noise / np.sqrt(lever), fitted, 0)


def integration_weights(points: np.ndarray, depths: np.ndarray | None = None) -> np.ndarray:
    """Return lengths for two or more receivers on a line, and areas for any other layout.

    With `depths`, a line is measured along the seabed.
    """
    order = line_order(points)
    if order is None:
        weights = _areas(points)
    else:
        weights = _lengths(_steps(points, order, depths))[np.argsort(order)]
    mean = float(f"{weights.mean():.12g}")
    return np.full(len(points), mean) if np.abs(weights / mean - 1).max() < _UNIFORM else weights


def line_spacing(points: np.ndarray, depths: np.ndarray | None = None) -> float | None:
    """Return the median step along a line of two or more receivers, or None for an area."""
    order = line_order(points)
    return None if order is None else float(np.median(_steps(points, order, depths)))


def distance_along(points: np.ndarray, depths: np.ndarray | None = None) -> np.ndarray | None:
    """Return each point's distance from the start of its line, or None for an area.

    The steps are those of `integration_weights`, but a wide gap counts in full.
    """
    if len(points) < 2:
        return np.zeros(len(points))
    if (order := line_order(points)) is None:
        return None
    return np.append(0, np.cumsum(_steps(points, order, depths)))[np.argsort(order)]


def slope_excess(points: np.ndarray, depths: np.ndarray | None) -> float:
    """Return the share by which `depths` lengthen a line, and 0 for an area."""
    if depths is None or not np.ptp(depths) or (order := line_order(points)) is None:
        return 0.0
    return float(_steps(points, order, depths).sum() / _steps(points, order, None).sum() - 1)


def edge_taper(points: np.ndarray, width: float, depths: np.ndarray | None = None) -> np.ndarray:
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
        steps = _steps(points, order, depths)
        along = np.append(0, np.cumsum(steps))
        inside = (np.minimum(along, along[-1] - along) + np.median(steps) / 2)[np.argsort(order)]
    return np.sin(np.pi / 2 * np.minimum(inside / width, 1)) ** 2


def _steps(points: np.ndarray, order: np.ndarray, depths: np.ndarray | None) -> np.ndarray:
    """Return the steps between the points in `order`, which noise in depth does not lengthen."""
    steps = _map_steps(points, order)
    if depths is None:
        return steps
    stretch = np.hypot(1, slopes(np.append(0, np.cumsum(steps)), depths[order]))
    return steps * stretch if stretch.max() > 1 + _FLAT else steps


def _map_steps(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the steps along the line's local course, which sideways jitter does not lengthen."""
    turned = line_frame(points)[order]
    usual = np.median(np.diff(turned.real))
    if len(order) >= 8 and np.median(roughness(turned.real, turned.imag)) > _SCATTERED * usual:
        course = 1 + 1j * slopes(turned.real, turned.imag)
        return np.maximum((np.diff(turned) * course.conj()).real / np.abs(course), 0.05 * usual)
    places, index = as_complex(points[order]), np.arange(len(order) - 1)
    course = places[np.minimum(index + 3, len(order) - 1)] - places[np.maximum(index - 2, 0)]
    steps = np.diff(places)
    return np.maximum(np.abs((steps * course.conj()).real / np.abs(course)), 0.1 * np.abs(steps))


def _lengths(steps: np.ndarray) -> np.ndarray:
    """Give each receiver half the step to either side. The ends reach half a spacing outward."""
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
