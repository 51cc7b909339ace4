"""Even out the shots of a carpet. Smoothness alone leaves their strength rolling slowly."""

import numpy as np

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.model.plain import distances

_SWEEPS = 20


def evened(p: np.ndarray, nodes: np.ndarray, known: Acquisition) -> np.ndarray:
    """Return what makes each shot of a (frequency, node, shot) `p` as strong as is usual.

    The level of a trace is taken as the sum of one for its offset, its node and its shot.
    """
    assert known.shots is not None
    energy = np.square(abs(p), dtype=float).sum(axis=0)
    levels = np.log(energy + 1e-300) / 2
    rings = (2 * distances(nodes, known.shots.map) / known.shots.steps.min()).astype(int).ravel()
    weights, shots = 1.0 * (energy > 0), np.zeros(p.shape[2])
    counts = np.bincount(rings, weights.ravel()) + 1e-9
    for _ in range(_SWEEPS):
        usual = np.bincount(rings, (levels * weights).ravel()) / counts
        levels -= usual[rings].reshape(levels.shape)
        levels -= ((levels * weights).sum(axis=1) / (weights.sum(axis=1) + 1e-9))[:, None]
        shots += (more := (levels * weights).sum(axis=0) / (weights.sum(axis=0) + 1e-9))
        levels -= more
    return np.exp(np.median(shots) - shots)
