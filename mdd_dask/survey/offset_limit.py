"""Tell whether the traces that are absent make an offset limit."""

from collections.abc import Callable

import numpy as np

from mdd_dask.survey import clusters

# Fewer traces than this may be the farthest ones by chance.
_LEAST_BEYOND = 3


def beyond(sources: np.ndarray, receivers: np.ndarray, limit: float) -> np.ndarray:
    """Return which (source, receiver) traces the `limit` may have cut."""
    # Limits are mostly set on rounded offsets, so the farthest trace kept has equals that are not.
    return clusters.distances(sources, receivers) > 0.99 * limit


def find(
    sources: np.ndarray, receivers: np.ndarray, absent: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Return the largest offset with signal if it is a limit, and otherwise NaN.

    `absent` marks the (source, receiver) traces of some sources.
    """
    blocks = clusters.runs(len(sources), 1 + 2**20 // len(receivers))
    limit = max((clusters.distances(sources[b], receivers) * ~absent(b)).max() for b in blocks)
    masks = ((absent(b), beyond(sources[b], receivers, limit)) for b in blocks)
    gaps, cut = np.sum([(gaps.sum(), (gaps & far).sum()) for gaps, far in masks], axis=0)
    return float(limit) if cut >= max(_LEAST_BEYOND, 0.1 * gaps) else np.nan
