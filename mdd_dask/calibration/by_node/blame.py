"""What the shots of a calibrated gather still cannot predict of each other, by the kind of error.

Each kind is fitted to the misfit of `shot_misfit.py`. The share that it takes away, beyond what so
many unknowns would by chance, names the cause of a bad verdict.
"""

import numpy as np

from mdd_dask.calibration.by_node import shot_misfit
from mdd_dask.preprocessing.kriging.circles import Gather

_SHARE = "share of what the central node's shots miss of each other, that is explained by"
MEANINGS = {
    "misfit_of_lines": f"{_SHARE} a delay of each sail line",
    "misfit_of_guns": f"{_SHARE} a signature of every other shot or sail line",
    "misfit_of_shots": f"{_SHARE} a further delay of each shot",
}
# The nearest shots that are examined: a few tiles.
_SHOTS = 600


def _explained(matrix: np.ndarray, gradient: np.ndarray, samples: int, misfit: float) -> float:
    """Return the misfit that the best step takes away, less what it would take from noise."""
    chance = len(gradient) / samples
    gain = float(gradient @ np.linalg.lstsq(matrix, gradient, 1e-4)[0])
    return (gain - chance * misfit) / (1 - min(chance, 0.5))


def _by_signature(parts: np.ndarray) -> float:
    """Return what opposite filters on two arrays take from the (frequency, 2, 2) misfit."""
    signs = np.array([1, -1])
    return float(
        (abs(parts.sum(axis=2) @ signs) ** 2 / ((parts @ signs @ signs).real + 1e-30)).sum()
    )


def shares(
    gather: Gather, lines: np.ndarray, order: np.ndarray, velocity: float
) -> dict[str, float]:
    """Return `MEANINGS`, for shots on these sail `lines` that were fired in this `order`."""
    near = np.sort(np.argsort(np.hypot(*gather.offsets.T).round(2), kind="stable")[:_SHOTS])
    gather, lines, odd = gather.some(near), lines[near], order[near] % 2
    omega, covariance = gather.wavenumbers * velocity, shot_misfit.covariance_of([gather])
    found, total = np.zeros(3), 1e-30
    for shots, inverse, values in shot_misfit.tiles(gather, covariance, odd >= 0):
        # Two arrays fire in turn, and the headers may give each a line of its own.
        splits = [shot_misfit.by_gun(inverse, values, e[shots], 2) for e in (odd, lines % 2)]
        misfit, samples = float(splits[0].real.sum()), 2 * values.size
        matrix, gradient = shot_misfit.of_delays(inverse, values, omega.astype("f4"))
        members = (lines[shots, None] == np.unique(lines[shots])).astype(float)
        by_line = _explained(members.T @ matrix @ members, gradient @ members, samples, misfit)
        by_gun = max(map(_by_signature, splits))
        by_shot = _explained(matrix, gradient, samples, misfit)
        found += by_line, by_gun - misfit / len(shots), by_shot - by_line - by_gun
        total += misfit + shot_misfit.GROUND * inverse.trace() * len(omega)
    return dict(zip(MEANINGS, np.clip(found / total, 0, 1).tolist(), strict=True))
