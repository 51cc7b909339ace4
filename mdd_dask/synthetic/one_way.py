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

from mdd_dask.synthetic import salt
from mdd_dask.synthetic.dataset import blocks
from mdd_dask.synthetic.layered import SOURCE_DEPTH, vertical_wavenumber
from mdd_dask.synthetic.record import Record, ricker
from mdd_dask.synthetic.spread import Spread

_SLABS = 18
_MULTIPLES = 2
# Phase shifts are designed on a grid this many times as wide.
_PERIODS = 4
# The earth scales with the survey, down to this length in metres.
_SHORTEST = 1000.0
# Threads that start together wait for one model instead of each running it.
_MODELLING = threading.Lock()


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
        return _single(fft(nearest * salt.sponge(self.x, 0.5, 0.8)))

    def radiate(self, points: np.ndarray) -> np.ndarray:
        """Return the field of line sources at `points`, with their ghost and shallow multiples."""
        kz = vertical_wavenumber(self.omega, salt.SEDIMENT_VELOCITY, self.k)
        thickness, r = salt.SHALLOW_LAYER
        ringing = 1 + r * self._shift(salt.SEDIMENT_VELOCITY, 2 * thickness)
        return points * _single(np.sin(kz * SOURCE_DEPTH) / kz / ringing)

    def transmit(self, field: np.ndarray) -> np.ndarray:
        """Carry `field` from the surface to the receivers.

        Each slab blends a phase shift through sediment with one through salt, each corrected to
        the local slowness (split step). Each change of velocity transmits `sqrt(1 - r^2)`.
        """
        above = np.full(len(self.x), 1 / salt.SEDIMENT_VELOCITY)
        for top, bottom in pairwise(np.linspace(0, salt.RECEIVER_DEPTH, _SLABS + 1)):
            share = salt.salt_share(self.x, top, bottom)
            sediment = salt.sediment_velocity(self.x, (top + bottom) / 2)
            slowness = share / salt.SALT_VELOCITY + (1 - share) / sediment
            r = (above - slowness) / (above + slowness)
            passed = np.sqrt(1 - r**2) * salt.sponge(self.x)
            below = np.zeros_like(field)
            for weight, velocity in ((1 - share, sediment.mean()), (share, salt.SALT_VELOCITY)):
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
            shift = self._shift(salt.TARGET_VELOCITY, distance)
            delay = 2 * relief * self.length / salt.TARGET_VELOCITY
            screen = _single(r * salt.sponge(self.x) * np.exp(-1j * self.omega * delay))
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
    coarsest = min(length / 100, salt.SEDIMENT_VELOCITY / (2.2 * record.fmax))
    size = next_fast_len(math.ceil(salt.WIDTH * length / coarsest))
    dx = salt.WIDTH * length / size
    x, k = salt.WIDTH * fftfreq(size), 2 * np.pi * fftfreq(size, dx)
    shots, spikes = (_single(np.exp(-1j * spread.positions * k) / dx) for spread in spreads)
    sampling = spikes.conj().T * (dx / size)
    target, overburden = salt.target_reflectors(x), salt.overburden_reflectors(x)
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
