"""Split sources and receivers into compact clusters by their coordinates."""

import math

import numpy as np

Clusters = list[np.ndarray]


def cluster_size(count: int, leaf_size: int) -> int:
    """Return the size, at most `leaf_size`, that splits `count` points most evenly."""
    return math.ceil(count / math.ceil(count / leaf_size))


def spread(count: int, most: int) -> np.ndarray:
    """Return at most `most` indices, evenly spread over `count`."""
    taken = min(count, most)
    return (2 * np.arange(taken) + 1) * count // (2 * taken)


def runs(count: int, leaf_size: int) -> Clusters:
    """Return clusters of consecutive indices."""
    size = cluster_size(count, leaf_size)
    return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]


def split(positions: np.ndarray, leaf_size: int) -> Clusters:
    """Cut (count, 2) positions across their longer side until no cluster exceeds `leaf_size`.

    Only the last cluster is smaller than the rest. The result does not depend on the order of the
    points, and each cluster lists its indices in rising order.
    """
    size = cluster_size(len(positions), leaf_size)
    centred = positions - positions.min(axis=0)

    def cut(members: np.ndarray) -> Clusters:
        leaves = math.ceil(len(members) / size)
        if leaves == 1:
            return [np.sort(members)]
        points = centred[members]
        axis = int(np.argmax(np.ptp(points, axis=0)))
        members = members[np.lexsort((points[:, 1 - axis], points[:, axis]))]
        middle = leaves // 2 * size
        return cut(members[:middle]) + cut(members[middle:])

    return cut(np.arange(len(positions)))


def centres(positions: np.ndarray, clusters: Clusters) -> np.ndarray:
    """Return the (cluster, 2) mean positions."""
    return np.array([positions[members].mean(axis=0) for members in clusters])


def distances(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the horizontal distance from each of `rows` to each of `columns`."""
    return np.hypot(*(rows[:, None, axis] - columns[None, :, axis] for axis in (0, 1)))


def labels(clusters: Clusters) -> np.ndarray:
    """Return the number of each point's cluster."""
    numbers = np.repeat(np.arange(len(clusters)), [len(members) for members in clusters])
    return numbers[np.argsort(np.concatenate(clusters))]


def among(clusters: Clusters, points: np.ndarray) -> tuple[Clusters, Clusters]:
    """Return, for each cluster, the places of its members among `points`, and theirs within it."""
    owners = labels(clusters)[points]
    places = [np.flatnonzero(owners == number) for number in range(len(clusters))]
    pairs = zip(clusters, places, strict=True)
    return places, [np.searchsorted(members, points[own]) for members, own in pairs]


def from_labels(numbers: np.ndarray) -> Clusters:
    """Undo `labels`."""
    return [np.flatnonzero(numbers == number) for number in range(numbers.max() + 1)]
