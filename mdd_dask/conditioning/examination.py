"""The one rule for the frequencies that are examined, and the one test of whether a step acts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mdd_dask.conditioning.findings import empty
from mdd_dask.survey import clusters

EXAMINED = 6
_CANDIDATES = 32
# In nats for each sample: a tenth of the error's variance, far above what chance gives.
_GAIN = 0.1

Kind = TypeVar("Kind")


def candidates(band: range, large: bool) -> np.ndarray:
    """Return the frequencies whose strength is measured. A large slice is costly to read."""
    return band.start + clusters.spread(len(band), EXAMINED if large else _CANDIDATES)


def examined(power: np.ndarray) -> np.ndarray:
    """Pick among frequencies of this `power`: the middles of equal shares of their amplitude."""
    if np.count_nonzero(power) <= EXAMINED:
        return np.flatnonzero(power)
    total = np.cumsum(np.sqrt(power))
    return np.unique(np.searchsorted(total, (np.arange(EXAMINED) + 0.5) / EXAMINED * total[-1]))


def acts(before: ArrayLike, after: ArrayLike) -> bool:
    """Return whether a step makes data that it was not fitted on clearly more likely.

    It is given the variances of their errors of prediction, without the step and with it. The
    logarithm of their ratio is the gain in the likelihood of a Gaussian sample.
    """
    before, after = (np.log(np.maximum(each, 1e-300)) for each in (before, after))
    return bool(np.mean(before - after) > _GAIN)


def chosen(
    kinds: Sequence[Kind], missed: Callable[[list[Kind]], float], taken: Sequence[Kind] = ()
) -> list[Kind]:
    """Add the most useful of `kinds` to those `taken`, one by one, for as long as that `acts`.

    `missed` gives the variance of the errors on held-out data, once some kinds are fitted.
    """
    found, least = list(taken), missed(list(taken))
    while errors := {kind: missed([*found, kind]) for kind in kinds if kind not in found}:
        best = min(errors, key=errors.__getitem__)
        if not acts(least, errors[best]):
            break
        found, least = [*found, best], errors[best]
    # An early choice may have stood in for later ones.
    for kind in found[len(taken) : -1]:
        if not acts(error := missed(others := [k for k in found if k != kind]), least):
            found, least = others, error
    return found


@dataclass(frozen=True)
class Spectrum:
    """The share of the `energy` at some `frequencies`, and those that are `examined`."""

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
