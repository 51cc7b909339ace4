"""The one rule for the frequencies that are examined."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mdd_dask.preprocessing.estimates import empty
from mdd_dask.survey import clusters

# The frequencies that are examined, out of so many whose strength is measured. Each costs a fit.
EXAMINED = 6
_CANDIDATES = 32


def candidates(band: range, large: bool) -> np.ndarray:
    """Return the frequencies whose strength is measured. A large slice is costly to read."""
    return band.start + clusters.spread(len(band), EXAMINED if large else _CANDIDATES)


def examined(power: np.ndarray) -> np.ndarray:
    """Pick among frequencies of this `power`: the middles of equal shares of their amplitude."""
    if np.count_nonzero(power) <= EXAMINED:
        return np.flatnonzero(power)
    total = np.cumsum(np.sqrt(power))
    return np.unique(np.searchsorted(total, (np.arange(EXAMINED) + 0.5) / EXAMINED * total[-1]))


@dataclass(frozen=True)
class Spectrum:
    """The share of the `energy` at some `frequencies`, and those that are `examined`."""

    key: ClassVar[str] = "Spectrum"
    frequencies: np.ndarray = empty()
    energy: np.ndarray = empty()
    examined: np.ndarray = empty()

    @classmethod
    def of(cls, frequencies: np.ndarray, sample: np.ndarray) -> "Spectrum":
        """Measure a (frequency, trace) `sample`."""
        sizes = np.abs(sample).astype(float)
        # Clipping keeps a few spikes from deciding.
        energy = np.square(np.minimum(sizes, np.quantile(sizes, 0.9, axis=1)[:, None])).sum(axis=1)
        if not (energy.any() and np.isfinite(energy).all()):
            return cls()
        return cls(frequencies, energy / energy.sum(), frequencies[examined(energy)])

    @property
    def centroid(self) -> float:
        return max(float(self.energy @ self.frequencies), 1e-9)

    def strength(self, frequency: float) -> float:
        """Return the energy at `frequency` over that at the strongest."""
        return float(np.interp(frequency, self.frequencies, self.energy / self.energy.max()))
