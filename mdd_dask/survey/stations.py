"""Turn the slightly different positions in many trace headers into stations."""

import numpy as np

from mdd_dask.survey.positions import TOLERANCE, nearest, sort_order

_LOOKED_UP = 2**16


def _numbered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Do `unique` with its inverse. Where values repeat much, looking them up is the faster."""
    found = np.sort(values)
    found = found[np.append(True, found[1:] != found[:-1])[: len(found)]]
    if len(found) > _LOOKED_UP:
        return np.unique(values, return_inverse=True)
    return found, np.searchsorted(found, values)


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct positions, and which of them each point is."""
    # Two real sorts are several times faster than one complex sort.
    (xs, x), (ys, y) = map(_numbered, points.T)
    keys, labels = _numbered(x * len(ys) + y)
    return np.column_stack([xs[keys // len(ys)], ys[keys % len(ys)]]), labels


def stations(
    places: np.ndarray,
    labels: np.ndarray,
    gathers: np.ndarray,
    tolerance: float | None,
    scattered: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted stations and each trace's station, given the result of `distinct`.

    Traces with the same number in `gathers` lie at different stations, so the fullest gather
    shows the true spacing, whatever the jitter between gathers. `scattered` is that of
    `line_order`.
    """
    if tolerance is None:
        gather = places[np.unique(labels[gathers == np.bincount(gathers).argmax()])]
        tolerance = 0.0
        if 1 < len(gather) < len(places):
            apart = nearest(gather)[0]
            tolerance = min(TOLERANCE * np.median(apart), 0.5 * apart.min())
    if tolerance:
        groups = _link(places, tolerance)
        places, labels = _centres(places, groups, np.bincount(labels)), groups[labels]
    order = sort_order(places, scattered)
    return places[order], np.argsort(order)[labels]


def _centres(places: np.ndarray, groups: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each group's mean position, which is exact where the group has only one."""
    origin = places[np.unique(groups, return_index=True)[1]]
    sums = [np.bincount(groups, counts * shift) for shift in (places - origin[groups]).T]
    return origin + np.column_stack(sums) / np.bincount(groups, counts)[:, None]


def _link(places: np.ndarray, tolerance: float) -> np.ndarray:
    """Number the groups of places that steps of about `tolerance` connect."""
    # Most files have exact stations, and are opened without SciPy.
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    cells, cell_of = distinct(np.floor((places - places.min(axis=0)) / (tolerance / 2)))
    centres = _centres(places, cell_of, np.ones(len(places)))
    pairs = KDTree(centres).query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), (len(cells),) * 2)
    return connected_components(links, directed=False)[1][cell_of]
