"""The plain covariance: a wave of slowness `p` has no wavenumber above `k = 2 pi f p`.

So a field at one frequency has a covariance that follows from the geometry alone,

    K[a, b] = sin(k d) / (k d) on a line,    2 J1(k d) / (k d) on an area,    d = |x[a] - x[b]|

and `nu`, the power of its noise over that of its signal, adds to the diagonal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache

import numpy as np

from mdd_dask.backend import linalg

# Wavenumbers are rounded up to this share of Nyquist's, so that frequencies share their modes.
_RUNG = 0.01
# Rungs that are added for the near field and for the finite spread.
_MARGIN = 1.5
# Above this share of Nyquist's wavenumber, neighbours say too little about each other.
_RESOLVED = 0.85
# The powers of noise over signal that are tried: from single precision to mostly noise.
_NUS = 10.0 ** np.arange(-5, 1.01, 0.25)
# Traces are checked as if the noise were this strong.
CHECKING_NU = 1e-3
# Modes are kept for up to so many points, in so many sets.
_KEPT = {128: 64, 330: 32, 600: 12, math.inf: 4}


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    squares = (np.square(a[:, None] - b) for a, b in zip(first.T, second.T, strict=True))
    return np.sqrt(sum(squares))


def covariance(first: np.ndarray, second: np.ndarray, wavenumber: float) -> np.ndarray:
    if first.shape[1] == 1:
        phase = np.abs(np.subtract(wavenumber * first, wavenumber * second.T).astype(np.float32))
        return np.sin(np.maximum(phase, 1e-9, out=phase)) / phase
    import scipy.special

    phase = np.maximum(wavenumber * distances(first, second), 1e-9)
    return (2 * scipy.special.j1(phase) / phase).astype(np.float32)


@dataclass(frozen=True)
class Modes:
    """The eigenvalues and eigenvectors of `K`."""

    values: np.ndarray
    vectors: np.ndarray
    _last: dict[float, np.ndarray] = field(default_factory=dict, init=False)

    def filter(self, gains: np.ndarray) -> np.ndarray:
        """Return the matrix that scales each mode by its gain."""
        return linalg.product(self.vectors * gains.astype(np.float32), self.vectors.T)

    def roughness(self, nu: float) -> np.ndarray:
        if (rough := self._last.get(nu)) is None:
            self._last.clear()
            rough = self._last[nu] = self.filter(nu / (self.values + nu))
        return rough

    def likeliest_nu(self, power: np.ndarray) -> float:
        """Return the `nu` that best explains the `power` that a field has in each mode."""
        variance = self.values + _NUS[:, None]
        cost = np.log(1 / variance @ power + 1e-300) + np.log(variance).mean(axis=1)
        return float(_NUS[cost.argmin()])


def _decompose(points: bytes, axes: int, wavenumber: float) -> Modes:
    where = np.frombuffer(points).reshape(-1, axes)
    values, vectors = linalg.eigh(covariance(where, where, wavenumber).T)
    return Modes(np.maximum(values, 0).astype(float), vectors)


@cache
def _keeping(sets: int) -> Callable[[bytes, int, float], Modes]:
    return lru_cache(sets)(_decompose)


def modes(points: np.ndarray, wavenumber: float) -> Modes:
    """Return the modes. Tiles of one shape share them."""
    shape = np.round(points - points[0], 9 - math.ceil(math.log10(np.ptp(points) or 1))) + 0.0
    sets = next(sets for most, sets in _KEPT.items() if len(points) <= most)
    return _keeping(sets)(shape.tobytes(), points.shape[1], wavenumber)


@dataclass(frozen=True, eq=False)
class SpatialCovariance:
    """Shots or receivers at `points`, `step` apart, along which waves have at most `slowness`.

    `decay` is that of the records, per second, which widens the band of wavenumbers.
    """

    points: np.ndarray
    step: float
    slowness: float
    decay: float = 0.0
    _known: dict[tuple[float, float], np.ndarray] = field(default_factory=dict, init=False)

    def __getitem__(self, index: np.ndarray) -> "SpatialCovariance":
        return replace(self, points=self.points[index])

    def wavenumber(self, frequency: float) -> float:
        rung = _RUNG * math.pi / self.step
        edge = (2 * math.pi * frequency + self.decay) * self.slowness
        return math.ceil(edge / rung + _MARGIN) * rung

    def resolves(self, frequency: float) -> bool:
        return self.wavenumber(frequency) * self.step <= _RESOLVED * math.pi

    def resolved(self, frequencies: np.ndarray) -> np.ndarray:
        return np.array([each for each in frequencies.tolist() if self.resolves(each)])

    def roughness(self, frequency: float, nu: float = CHECKING_NU) -> np.ndarray:
        """Return `H = nu (K + nu)^-1`, which keeps what no wave can explain.

        `(Z H)[:, j] / H[j, j]` is column `j` less what the other columns predict for it.
        """
        if (key := (self.wavenumber(frequency), nu)) not in self._known:
            self._known[key] = modes(self.points, key[0]).roughness(nu)
        return self._known[key]
