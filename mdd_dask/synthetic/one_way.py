"""Model the subsalt survey by one-way extrapolation on a grid twice as wide as its spreads.

Fields are rows of plane-wave amplitudes (source, wavenumber) at one frequency.
"""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.fft import fft, fftfreq, ifft, next_fast_len

from mdd_dask.synthetic.dataset import blocks
from mdd_dask.synthetic.layered import SOURCE_DEPTH, vertical_wavenumber
from mdd_dask.synthetic.record import Record, ricker
from mdd_dask.synthetic.spread import Spread

SEDIMENT_VELOCITY = 2400.0
SALT_VELOCITY = 4500.0
TARGET_VELOCITY = 2800.0
RECEIVER_DEPTH = 0.3
WIDTH = 2.0
# The thickness of a shallow layer that rings below the free surface, and its base's reflectivity.
SHALLOW_LAYER = 0.06, 0.3
_SLABS = 18
_MULTIPLES = 2
# Phase shifts are designed on a grid this many times as wide.
_PERIODS = 4
# The earth scales with the survey, down to this length in metres.
_SHORTEST = 1000.0
# Threads that start together wait for one model instead of each running it.
_MODELLING = threading.Lock()


def salt_share(x: np.ndarray, top: float, bottom: float) -> np.ndarray:
    """Return how much of the slab between two depths is salt: a rugged body with a keel."""
    body = np.exp(-(((x + 0.04) / 0.3) ** 6))
    roof = 0.16 - body * (0.06 + 0.025 * np.sin(21 * x) + 0.01 * np.sin(47 * x + 1))
    base = 0.16 + body * (0.025 + 0.06 * np.exp(-(((x - 0.08) / 0.08) ** 2)))
    return np.maximum(np.minimum(base, bottom) - np.maximum(roof, top), 0) / (bottom - top)


def sediment_velocity(x: np.ndarray, depth: float) -> np.ndarray:
    """Return the velocity in m/s around the salt. It rises to the target's at the receivers."""
    share = depth / RECEIVER_DEPTH
    folded = share + 0.2 * np.sin(np.pi * share) * np.sin(2 * np.pi * x)
    return SEDIMENT_VELOCITY + (TARGET_VELOCITY - SEDIMENT_VELOCITY) * folded


def target_reflectors(x: np.ndarray) -> list[tuple[float, np.ndarray, float]]:
    """Return (mean depth below the receivers, relief about it, reflection coefficient) of each."""
    return [
        (0.12, 0.008 * np.sin(5 * x), 0.15),
        (0.19, -0.012 * np.exp(-((x / 0.13) ** 2)), -0.12),
        (0.26, 0.004 * np.tanh((x - 0.1) / 0.01), 0.18),
        (0.35, 0.015 * np.sin(3 * x + 1), 0.2),
    ]


def overburden_reflectors(x: np.ndarray) -> list[tuple[float, np.ndarray, float]]:
    """Return the same for what lies above the receivers and sends upgoing waves down again."""
    return [(0.04, 0.005 * np.sin(9 * x), 0.35)]


def sponge(x: np.ndarray, inner: float = 0.55, outer: float = 0.85) -> np.ndarray:
    """Return a weight that falls smoothly from 1 at `|x| = inner` to 0 at `outer`."""
    return np.cos(np.pi / 2 * np.clip((abs(x) - inner) / (outer - inner), 0, 1)) ** 2


def _single(values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex64)


@dataclass(frozen=True)
class _Extrapolator:
    """The operators at `omega`, on the grid `x` (in units of `length`) with wavenumbers `k`."""

    omega: complex
    x: np.ndarray
    k: np.ndarray
    length: float

    def _shift(self, velocity: float, distance: float) -> np.ndarray:
        """Return the phase shift `exp(-i kz distance)`, less the paths that circle the grid."""
        size = len(self.x)
        k = self.k[1] * size * fftfreq(_PERIODS * size)
        kz = vertical_wavenumber(self.omega, velocity, k).astype(np.complex64)
        impulse = ifft(np.exp(-1j * kz * (distance * self.length)))
        nearest = impulse[np.rint(size * fftfreq(size)).astype(int)]
        return _single(fft(nearest * sponge(self.x, 0.5, 0.8)))

    def radiate(self, points: np.ndarray) -> np.ndarray:
        """Return the field of line sources at `points`, with their ghost and shallow multiples."""
        kz = vertical_wavenumber(self.omega, SEDIMENT_VELOCITY, self.k)
        thickness, r = SHALLOW_LAYER
        ringing = 1 + r * self._shift(SEDIMENT_VELOCITY, 2 * thickness)
        return points * _single(np.sin(kz * SOURCE_DEPTH) / kz / ringing)

    def transmit(self, field: np.ndarray) -> np.ndarray:
        """Carry `field` from the surface to the receivers.

        Each slab blends a phase shift through sediment with one through salt, each corrected to
        the local slowness (split step). Each change of velocity transmits `sqrt(1 - r^2)`.
        """
        above = np.full(len(self.x), 1 / SEDIMENT_VELOCITY)
        for top, bottom in pairwise(np.linspace(0, RECEIVER_DEPTH, _SLABS + 1)):
            share = salt_share(self.x, top, bottom)
            sediment = sediment_velocity(self.x, (top + bottom) / 2)
            slowness = share / SALT_VELOCITY + (1 - share) / sediment
            r = (above - slowness) / (above + slowness)
            passed = np.sqrt(1 - r**2) * sponge(self.x)
            below = np.zeros_like(field)
            for weight, velocity in ((1 - share, sediment.mean()), (share, SALT_VELOCITY)):
                if weight.any():
                    delay = (slowness - 1 / velocity) * (bottom - top) * self.length
                    screen = _single(weight * passed * np.exp(-1j * self.omega * delay))
                    below += ifft(field * self._shift(velocity, bottom - top)) * screen
            field, above = fft(below), slowness
        return field

    def reflect(
        self, field: np.ndarray, reflectors: list[tuple[float, np.ndarray, float]]
    ) -> np.ndarray:
        """Return the primaries `sum of shift * screen * shift`, which obey reciprocity."""
        reflected = np.zeros_like(field)
        for distance, relief, r in reflectors:
            shift = self._shift(TARGET_VELOCITY, distance)
            delay = 2 * relief * self.length / TARGET_VELOCITY
            screen = _single(r * sponge(self.x) * np.exp(-1j * self.omega * delay))
            reflected += fft(ifft(field * shift) * screen) * shift
        return reflected


@dataclass(frozen=True)
class Subsalt:
    """The model of the subsalt survey, for two lines centred on x = 0."""

    sources: Spread
    receivers: Spread
    record: Record

    def __call__(
        self, field: int, rows: np.ndarray, columns: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        with _MODELLING:
            spectra = _spectra(self)[field]
        out = np.empty((len(rows), len(columns), len(samples)), np.float32)
        for block in blocks(len(rows), len(columns) * self.record.samples, 2**20):
            out[block] = self.record.traces(spectra[np.ix_(rows[block], columns)])[..., samples]
        return out


@lru_cache(maxsize=1)
def _spectra(model: Subsalt) -> list[np.ndarray]:
    """Return down, up and the response, each as (source or receiver, receiver, frequency)."""
    record, spreads = model.record, (model.sources, model.receivers)
    length = max(_SHORTEST, *(float(np.ptp(spread.positions)) for spread in spreads))
    coarsest = min(length / 100, SEDIMENT_VELOCITY / (2.2 * record.fmax))
    size = next_fast_len(math.ceil(WIDTH * length / coarsest))
    dx = WIDTH * length / size
    x, k = WIDTH * fftfreq(size), 2 * np.pi * fftfreq(size, dx)
    shots, spikes = (_single(np.exp(-1j * spread.positions * k) / dx) for spread in spreads)
    sampling = spikes.conj().T * (dx / size)
    target, overburden = target_reflectors(x), overburden_reflectors(x)
    shape = len(spikes), len(record.frequencies)
    spectra = [np.empty((len(rows), *shape), np.complex64) for rows in (shots, shots, spikes)]
    for number, frequency in enumerate(record.frequencies):
        waves = _Extrapolator(2 * np.pi * frequency, x, k, length)
        down = direct = waves.transmit(
            waves.radiate(shots * complex(ricker(frequency, record.peak)))
        )
        up = waves.reflect(down, target)
        for _ in range(_MULTIPLES):
            down = direct + waves.reflect(up, overburden)
            up = waves.reflect(down, target)
        for spectrum, field in zip(spectra, (down, up, waves.reflect(spikes, target)), strict=True):
            spectrum[..., number] = field @ sampling
    return spectra
