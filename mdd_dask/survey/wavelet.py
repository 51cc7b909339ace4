"""Shape a deconvolved response, which is a band-limited spike series, with a wavelet."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft

from mdd_dask.errors import InputError
from mdd_dask.options.reading import option
from mdd_dask.options.shaping import Pulse, corners
from mdd_dask.options.values import check_number

# A short window may be cut from a longer trace, so none counts as shorter than this.
_SHORT_TRACE = 1000


@dataclass(frozen=True)
class Wavelet:
    """Samples at the interval `dt`, of which number `origin` lies at t = 0.

    It is followed by a zero-phase band-pass if that has four `corners`, in hertz.
    """

    values: np.ndarray
    origin: int
    dt: float
    corners: tuple[float, ...] = ()

    @classmethod
    def asked(cls, pulse: Pulse, dt: float | None, samples: int) -> "Wavelet | None":
        """Return all that the options `pulse` apply to traces of so many `samples`."""
        wavelet = cls.of(pulse.ricker, pulse.wavelet, dt, samples)
        if pulse.bandpass is None:
            return wavelet
        if dt is None:
            raise InputError(
                f"{option('bandpass')} needs a result in time, and this one is in frequency."
            )
        if (band := tuple(corners(pulse.bandpass)))[3] > 0.5 / dt * (1 + 1e-6):
            raise InputError(
                f"{option('bandpass')} ends at {band[3]:g} Hz, and samples of {1e3 * dt:g} ms hold "
                f"nothing above {0.5 / dt:g} Hz. Lower its corners."
            )
        return replace(wavelet or cls(np.array([1 / dt]), 0, dt), corners=band)

    @classmethod
    def of(
        cls, ricker: float | None, wavelet: Any, dt: float | None, samples: int
    ) -> "Wavelet | None":
        """Return a zero-phase Ricker of `ricker` hertz or the user's own, to shape `samples`."""
        if ricker is None and wavelet is None:
            return None
        if ricker is not None and wavelet is not None:
            raise InputError("ricker and wavelet both shape the output. Give only one.")
        if dt is None:
            raise InputError("Shaping needs a result in time, and this one is in frequency.")
        if ricker is None:
            return cls._given(wavelet, dt)
        check_number("ricker", ricker, strict=True)
        if ricker > 0.25 / dt:
            raise InputError(f"ricker={ricker} Hz would alias. Use at most {0.25 / dt:g} Hz.")
        if ricker * dt * max(samples, _SHORT_TRACE) < 1:
            raise InputError(
                f"A Ricker of {ricker} Hz is longer than the traces. Give it in hertz."
            )
        half = math.ceil(1.5 / (ricker * dt))
        phase = (np.pi * ricker * dt * np.arange(-half, half + 1)) ** 2
        return cls((1 - 2 * phase) * np.exp(-phase), half, dt)

    @classmethod
    def _given(cls, wavelet: Any, dt: float) -> "Wavelet":
        try:
            values = np.asarray(wavelet, float)
        except (TypeError, ValueError, OverflowError):
            raise InputError("wavelet must be numbers, or the name of a table of them.") from None
        if "time" in getattr(wavelet, "coords", ()):
            values = np.column_stack([wavelet["time"].values, values])
        if not (values.size and np.isfinite(values).all() and values.any()):
            raise InputError("The wavelet is empty, all zero or not finite. Check its samples.")
        if values.ndim == 1 and len(values) % 2:
            return cls(values, len(values) // 2, dt)
        if values.ndim != 2 or values.shape[1] != 2:
            raise InputError(
                "The wavelet has no time origin. Give an odd number of samples with t = 0 in the "
                "middle, or two columns: time in seconds, and amplitude."
            )
        first = round(values[0, 0] / dt)
        if not np.allclose(values[:, 0] / dt, first + np.arange(len(values)), rtol=0, atol=1e-2):
            raise InputError(f"The wavelet's times must be consecutive multiples of dt = {dt} s.")
        return cls(values[:, 1], -first, dt)

    def apply(self, traces: np.ndarray) -> np.ndarray:
        """Return `dt * (traces convolved with the wavelet)` along the last axis, on its times."""
        samples = traces.shape[-1]
        reach = max(abs(self.origin), abs(len(self.values) - self.origin))
        # A band-pass rings for as long as the traces last.
        reach += samples * bool(self.corners)
        size = scipy.fft.next_fast_len(max(samples + reach, len(self.values)), real=True)
        kernel = np.roll(np.pad(self.values, (0, size - len(self.values))), -self.origin)
        spectrum = scipy.fft.rfft(traces, size)
        passed = self._passed(scipy.fft.rfftfreq(size, self.dt)) if self.corners else 1
        spectrum *= (self.dt * scipy.fft.rfft(kernel) * passed).astype(np.complex64)
        return scipy.fft.irfft(spectrum, size)[..., :samples]

    def _passed(self, hertz: np.ndarray) -> np.ndarray:
        """Return 1 between the inner corners, and `sin^2` on the ramps to 0 at the outer ones."""
        low, start, end, high = self.corners
        rise = (hertz - low) / (start - low) if start > low else hertz >= low
        fall = (high - hertz) / (high - end) if high > end else hertz <= high
        return np.asarray(np.sin(np.pi / 2 * np.clip(np.minimum(1.0 * rise, fall), 0, 1)) ** 2)
