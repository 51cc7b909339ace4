"""Find the polarities and the gains of columns that make a field smoothest.

With gains `g`, the roughness is `g^T Q g`, where `Q = sum Re(Z^H Z) * H` over the frequencies.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.calibration.model.acceptance import improves_fit
from mdd_dask.calibration.model.parameters import held
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.estimates import Entry, Estimates, Outcomes, Values, counted, empty
from mdd_dask.preprocessing.kriging.medium import hindrance
from mdd_dask.preprocessing.kriging.plain import CHECKING_NU, SpatialCovariance

# Errors of gain put this share of their variance, at the least, where no wave can explain it.
_ROUGH_GAINS = 0.12
# The pull towards 1, as a share of a column's energy. Smooth changes of gain are hard to see.
_PULL = 3e-3
# Reversing a column, or a run of them, must relieve this share of the roughness that it has alone.
_CLEAR, _CLEAR_RUN = 0.3, 0.5
# In columns: a section of cable, which is wired in reverse as a whole.
_LONGEST_RUN = 12


@dataclass(frozen=True)
class Gains:
    """What multiplies the `shots`, and the `receivers` of one field after those of the other."""

    key: ClassVar[str] = "Gains"
    shots: np.ndarray = empty()
    receivers: np.ndarray = empty()

    def of_receivers(self, acquisition: Acquisition, which: int) -> np.ndarray:
        counts = list(map(len, acquisition.everything))
        if not len(self.receivers):
            return np.ones(counts[which])
        return np.split(self.receivers, counts[:1])[which]

    def overruled(self, acquisition: Acquisition) -> "Gains":
        """Return them as the prior states them. A stated geophone is not reversed again."""
        if acquisition.prior is None:
            return self
        nodes, own = acquisition.stated_nodes, [self.of_receivers(acquisition, w) for w in (0, 1)]
        of_p = held(own[0], nodes.gains)
        of_vz = np.where(np.isnan(nodes.geophones), own[1] * abs(of_p / own[0]), of_p)
        shots = held(self.shots if len(self.shots) else np.ones(1), acquisition.stated_shots.gains)
        both = shots, np.append(of_p, of_vz)
        return Gains(*(each if (each != 1).any() else each[:0] for each in both))

    def of_shots(self, shots: np.ndarray) -> "Gains":
        return replace(self, shots=self.shots[shots]) if len(self.shots) else self


@dataclass(frozen=True)
class Roughness:
    """`Q` of the even and of the odd rows, each column's `energy`, and what white noise adds.

    In `order`, neighbours follow each other.
    """

    halves: np.ndarray
    energy: np.ndarray
    white: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, slices: dict[float, np.ndarray], side: SpatialCovariance) -> "Roughness | None":
        usable = [f for f in slices if side.resolves(f)]
        if not usable:
            return None
        count = len(side.points)
        halves, energy, white = np.zeros((2, count, count)), np.zeros(count), np.zeros(count)
        for frequency in usable:
            rough = side.roughness(frequency)
            white += rough.diagonal()
            for half in (0, 1):
                lower = linalg.real_gram(np.asfortranarray(slices[frequency][half::2]))
                energy += lower.diagonal()
                halves[half] += np.multiply(lower, rough, out=lower).T
        halves = np.triu(halves) + np.triu(halves, 1).swapaxes(1, 2)
        return cls(halves, energy, white, np.lexsort(np.round(side.points / side.step).T))

    def polarities(self) -> np.ndarray:
        """Reverse one run of neighbouring columns after another, while that clearly smooths."""
        count, signs = len(self.order), np.ones(len(self.order))
        total = self.halves.sum(axis=0)[np.ix_(self.order, self.order)]
        lengths = range(1, min(_LONGEST_RUN, max(count // 4, 1)) + 1)
        start = np.concatenate([np.arange(count - n + 1) for n in lengths])
        stop = np.concatenate([np.arange(n, count + 1) for n in lengths])
        for _ in range(count // 4):
            sums = np.pad((total * signs * signs[:, None]).cumsum(0).cumsum(1), (1, 0))
            own = sums[stop, stop] - 2 * sums[start, stop] + sums[start, start]
            relief = sums[stop, -1] - sums[start, -1] - own
            relief[relief < np.where(stop - start > 1, _CLEAR_RUN, _CLEAR) * own] = 0
            if not (relief > 0).any():
                break
            best = relief.argmax()
            signs[start[best] : stop[best]] *= -1
        return signs[np.argsort(self.order)]

    def gains(self) -> np.ndarray:
        """Return gains around 1, or ones unless those of half the rows also smooth the others."""
        ones = np.ones(len(self.energy))
        first, second = self.halves
        before, after = (self._share(second, g) for g in (ones, self._fit(first, 0.5)))
        if not improves_fit(2 * before + CHECKING_NU, 2 * after + CHECKING_NU):
            return ones
        gains = self._fit(first + second, 1.0)
        # True gains differ from column to column. Smooth ones only shift weight off what is rough.
        removed = self.share(ones) - self.share(gains)
        return gains if removed > _ROUGH_GAINS * gains.var() / np.mean(gains**2) else ones

    def share(self, gains: np.ndarray) -> float:
        """Return the share of the energy that is rough after `gains`."""
        return self._share(self.halves.sum(axis=0), gains)

    def _share(self, matrix: np.ndarray, gains: np.ndarray) -> float:
        return float(gains @ matrix @ gains / (gains**2 @ self.energy))

    def _fit(self, matrix: np.ndarray, part: float) -> np.ndarray:
        # Noise would have every gain shrink. It is what remains of the smoothest choice.
        root = np.sqrt(self.white)
        noise = max(np.linalg.eigvalsh(matrix / root / root[:, None])[0], 0)
        energy = part * np.maximum(self.energy, 1e-3 * np.median(self.energy))
        pull = _PULL * energy + noise * self.white.mean()
        gains = np.linalg.solve(matrix + np.diag(pull - noise * self.white), pull)
        return np.clip(gains / np.median(gains), 0.02, 50)


def factors_of(
    rough: list[Roughness | None], signs_only: bool, shared: bool = False
) -> list[np.ndarray]:
    """Return what to multiply the columns of each field by: polarities first, and then gains.

    Two fields that have `shared` receivers get the gains of down, and only if these smooth up too.
    What is rough in up alone may well be the ground.
    """
    signs = [each.polarities() if each else np.ones(1) for each in rough]
    first, last = rough[0], rough[-1]
    if signs_only or any((each < 0).any() for each in signs) or not (first and last):
        return signs
    if first is last:
        return [first.gains()]
    if shared and last.share(gains := first.gains()) < last.share(signs[1]):
        return [gains, gains]
    return signs


def variables(acquisition: Acquisition, found: Estimates) -> dict[str, Entry]:
    gains, meaning = found[Gains], "what multiplied each receiver"
    shots = gains.shots if len(gains.shots) else np.ones(acquisition.sources)
    return {
        "down_gain": Entry(gains.of_receivers(acquisition, 0), meaning, ("station",)),
        "up_gain": Entry(gains.of_receivers(acquisition, 1), meaning, ("up_station",)),
        "shot_gain": Entry(shots, "what multiplied each shot", ("source",)),
    }


def outcomes(values: Values) -> Outcomes:
    done = []
    for noun, names in (("shot", ["shot_gain"]), ("receiver", ["down_gain", "up_gain"])):
        if scatter := max(np.log(np.abs(values[name])).std() for name in names):
            done.append(f"{noun}s balanced by {scatter:.0%}")
        if count := max(np.count_nonzero(values[name] < 0) for name in names):
            done.append(f"polarity of {counted(count, noun)} reversed")
    return {"gains": (", ".join(done), hindrance(values))}
