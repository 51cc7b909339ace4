"""Tell a shot that was fired again at its position from traces that are there twice."""

import numpy as np


def refired(
    rows: np.ndarray, columns: np.ndarray, records: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each trace's shot and each shot's source, or None if some traces are duplicates.

    `rows` and `columns` number the source and the receiver of each trace. A source whose traces
    repeat is as many shots as it has field `records`, which keep their order.
    """
    width = int(columns.max()) + 1
    pairs, counts = np.unique(rows.astype(np.int64) * width + columns, return_counts=True)
    firings = np.ones(int(rows.max()) + 1, int)
    np.maximum.at(firings, pairs // width, counts)
    numbers, ranks = np.unique(records, return_inverse=True)
    keys = rows.astype(np.int64) * len(numbers) + np.where(firings[rows] > 1, ranks, 0)
    keys, shots = np.unique(keys, return_inverse=True)
    sources = keys // len(numbers)
    # Where the word counts traces or nodes, a source has more records than it has firings.
    if (np.bincount(sources) != firings).any():
        return None
    return (shots, sources) if len(np.unique(shots * width + columns)) == len(rows) else None
