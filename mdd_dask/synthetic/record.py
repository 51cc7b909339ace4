"""The time axis of a synthetic survey, its wavelet, and the way from spectra to traces."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.special import erfc

# What wraps around the FFT is weakened by exp(-_WRAP_DECAY).
_WRAP_DECAY = 6.0


def ricker(frequency: np.ndarray | complex, peak: float) -> np.ndarray:
    """Return the spectrum of the zero-phase Ricker wavelet whose value at t = 0 is 1."""
    ratio = (np.asarray(frequency) / peak) ** 2
    return 2 / (math.sqrt(math.pi) * peak) * ratio * np.exp(-ratio)


@dataclass(frozen=True)
class Record:
    """Traces of `samples` at `dt` seconds from t = 0, with nothing above `fmax` hertz.

    They are modelled at the complex frequencies `f - i decay / 2 pi`, which give the spectrum of
    `trace(t) exp(-decay t)`. Undoing that decay leaves the true trace without its wrap-around.
    """

    samples: int
    dt: float
    fmax: float
    peak: float

    @property
    def _roll_off(self) -> float:
        """The width of the band's upper edge, in hertz."""
        return self.fmax / 24

    @property
    def precursor(self) -> float:
        """How many seconds before its arrival a band-limited event begins."""
        return max(1.2 / self._roll_off, 1.5 / self.peak)

    @property
    def _size(self) -> int:
        padding = max(self.samples // 2, math.ceil(self.precursor / self.dt))
        return scipy.fft.next_fast_len(self.samples + padding, real=True)

    @property
    def decay(self) -> float:
        """The artificial decay rate, per second."""
        return _WRAP_DECAY / (self._size * self.dt)

    @property
    def frequencies(self) -> np.ndarray:
        """The complex frequencies to model, in hertz."""
        real = scipy.fft.rfftfreq(self._size, self.dt)
        return real[real <= self.fmax] - 1j * self.decay / (2 * np.pi)

    def traces(self, spectra: np.ndarray) -> np.ndarray:
        """Turn `spectra` (..., frequency) at `frequencies` into float32 traces (..., time)."""
        # An error function is analytic, so it means the same filter at complex frequencies.
        taper = erfc((self.frequencies - self.fmax) / self._roll_off + 3) / 2
        decayed = scipy.fft.irfft(spectra * taper.astype(np.complex64), self._size)
        gain = np.exp(self.decay * self.dt * np.arange(self.samples)) / self.dt
        return np.multiply(decayed[..., : self.samples], gain, dtype=np.float32)
