"""Tell noise from rough signal in what no wave explains. Prediction then leaves the noise out."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance

# Noise below this share of the energy does less harm than the errors of a prediction.
NOISY = 5e-4


@dataclass(frozen=True)
class Noise:
    """The `share` of the energy of up that is noise, and whether it is `removed`."""

    key: ClassVar[str] = "Noise"
    share: float = np.nan
    removed: bool = False


def shares(
    down: np.ndarray, up: np.ndarray, side: SpatialCovariance, frequency: float
) -> tuple[float, float]:
    """Return the shares of up that no wave explains: noise, and signal that down accounts for.

    On (source, receiver) slices, noise lies outside the range of down.
    """
    down, up = (linalg.balance(np.asfortranarray(each))[0] for each in (down, up))
    rough = side.roughness(frequency)
    left = linalg.product(up, rough)
    if not (power := linalg.energy(left)) or not down.any():
        return 0.0, 0.0
    share = power / linalg.energy(up) * len(rough) / np.square(rough).sum()
    vectors, values, _ = linalg.svd(down - linalg.product(down, rough))
    count = max(1, min(int(np.sum(values > 0.03 * values[0])), len(up) // 2))
    chance = count / len(up)
    caught = linalg.energy(linalg.inner(vectors[:, :count], left)) / power
    coherent = float(np.clip((caught - chance) / max(1 - chance, 1e-9), 0, 1))
    return share * (1 - coherent), share * coherent


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    return {
        "noise": Entry(found[Noise].share, "share of the energy of up that is noise"),
        "denoised": Entry(found[Noise].removed, "1 if that noise was removed"),
    }
