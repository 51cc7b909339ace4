"""What the verdict counts: the later arrivals within the supported limits, band by band."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mdd_dask.qc.later import peak_frequency
from mdd_dask.survey import fourier
from mdd_dask.survey.fourier import RESTORED, Sampling

# The velocity below the seabed that twins have, as a multiple of the water's.
SEDIMENT = 1.25
# The middles of the bands, as multiples of the middle one's.
OCTAVES = 0.5, 1.0, 2.0
# The powers of a Ricker spectrum that shape the whole and each octave. A square lasts longer.
_POWERS = np.array([1] + [2] * len(OCTAVES))
# Later arrivals come 0.15 s after the seabed's reflection, but between so many periods.
_LATER, _PERIODS = 0.15, (1.5, 5.0)
# The records of a Ricker wavelet have this share of their greatest power at the first multiple of
# its peak frequency. Its own amplitude has fallen to 3% at the second, and to 0.3% at the third.
_FAINT, _RICKER_FAINT, _RICKER_ENDS, _RICKER_GONE = 0.01, 2.3, 2.5, 3.0
# The top of the signal lies at least this multiple above the middle of an octave.
_OCTAVE_ENDS = 1.7
# Wavelets fade out over this share of the band. Cut off, the seabed would ring through the rest.
_ROLL_OFF = 0.35


def supported_time(sampling: Sampling, direct: float) -> float:
    """Return the last lag that records support, whose `direct` wave takes so many seconds."""
    return RESTORED * max(float(sampling.time[-1]) - direct, 0.0) if sampling.dt else np.nan


@dataclass(frozen=True, eq=False)
class Window:
    """Traces up to `offset` metres and `time` seconds, over a seabed in water of this `velocity`.

    The first of its bands is the whole, shaped by a Ricker wavelet of `peak` hertz. The others are
    the `OCTAVES`. All end by `top` hertz. Spectra that have no time axis count whole. In mirror
    gathers, the seabed's reflection has travelled a `path` of so many metres at zero offset.
    """

    sampling: Sampling
    peak: float
    top: float
    velocity: float
    offset: float
    time: float
    path: float = 0.0

    @classmethod
    def of(
        cls, sampling: Sampling, energy: np.ndarray, velocity: float, *limits: float
    ) -> "Window":
        """Return that of data whose `up` has this `energy` at each frequency."""
        hertz = sampling.frequencies
        if not sampling.dt:
            return cls(sampling, peak_frequency(hertz, energy), hertz[-1] or 1.0, velocity, *limits)
        faint = float(hertz[energy >= _FAINT * energy.max()][-1]) / _RICKER_FAINT
        peak = min(peak_frequency(hertz, energy), faint or 1.0, hertz[-1] / _RICKER_ENDS or 1.0)
        top = min(float(hertz[-1]), _RICKER_GONE * peak) or 1.0
        return cls(sampling, peak, top, velocity, *limits)

    @cached_property
    def from_seabed(self) -> "Window":
        """That of the same reflections, in traces whose time counts from the seabed's."""
        return replace(self, time=max(self.time - self.path / self.velocity, 0.0), path=0.0)

    @property
    def peaks(self) -> np.ndarray:
        middle = min(self.peak, self.top / (_OCTAVE_ENDS * OCTAVES[-1]))
        return np.append(self.peak, middle * np.array(OCTAVES))

    @cached_property
    def wavelets(self) -> np.ndarray:
        """The (band, frequency) amplitudes."""
        hertz = self.sampling.frequencies
        squares = np.square(hertz / self.peaks[:, None])
        left = np.clip((1 - hertz / self.top) / _ROLL_OFF, 0, 1)
        fade = np.sin(np.pi / 2 * left) ** 2 if self.sampling.dt else 1
        return np.asarray((squares * np.exp(1 - squares)) ** _POWERS[:, None] * fade, np.float32)

    @property
    def onsets(self) -> np.ndarray:
        """The seconds by which the later arrivals of each band follow the seabed's reflection."""
        return np.asarray(np.clip(_LATER, *np.outer(_PERIODS, np.sqrt(_POWERS) / self.peaks)))

    def counted(self, offsets: np.ndarray) -> np.ndarray:
        """Return which (band, trace, time) samples count, of traces at `offsets`."""
        near = (offsets <= max(self.offset, offsets.min()))[:, None]
        if not self.sampling.dt:
            return np.broadcast_to(near, (len(self.peaks), *near.shape))
        time, seabed = self.sampling.time, np.hypot(offsets[:, None], self.path) / self.velocity
        return np.asarray(near & (time <= self.time) & (time > seabed + self.onsets[:, None, None]))

    def squares(self, spectra: np.ndarray) -> np.ndarray:
        """Return the (band, trace, time) squared samples of (frequency, trace) `spectra`."""
        shaped = (spectra[:, None] * self.wavelets.T[..., None]).astype(np.complex64)
        if not self.sampling.dt:
            return np.square(abs(shaped), dtype=float).sum(axis=0)[..., None]
        parts = [each for _, each in fourier.to_time([shaped], self.sampling)]
        return np.square(np.concatenate(parts), dtype=float)

    def powers(self, spectra: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the (band, time) energy that counts of them, at these `offsets`."""
        near = offsets <= max(self.offset, offsets.min())
        return np.asarray((self.squares(spectra[:, near]) * self.counted(offsets[near])).sum(1))
