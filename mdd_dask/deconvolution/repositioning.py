"""Take a node's gather to where another node lay, a few metres away, at the same offsets.

Over dipping beds, events then come earlier or later. By reciprocity an event's time `T(m, h)`, at
the midpoint `m` and the offset `h`, is even in `h`. The gather of a node at `n` has it at
`T(n + h / 2, h)`, so what is odd along a ring of radius `r` shows the dip `g = dT/dm`:

    dG/dphi = -(r / 2) (g . tangent) dG/dt

That is fitted around each ring in short windows. A `step` of the node delays events by `g . step`.
No velocity is needed, and the other survey plays no part, so no true change can be fitted away.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter

from mdd_dask.survey.clusters import runs

# As many as the rings of a response have at most.
_AZIMUTHS = 64
# Windows reach so many periods, and rings, either way. Events are seldom closer.
_PERIODS, _RINGS = 0.6, 0.8
# A window with this share of its ring's median energy shows nothing, and its dip is halved.
_FAINT = 0.01
# In radians at the top of the band: two terms of a Taylor series err by 2% in such a stride.
_STRIDE = 0.5
# The samples that are delayed at a time.
_BLOCK = 2**19


@dataclass(frozen=True)
class Probe:
    """Rings out to `reach` metres, for traces sampled every `dt` seconds.

    Their band ends at `top` hertz, and the water has this `velocity`. The node of a mirror gather
    lies so many metres `above` its points.
    """

    reach: float
    dt: float
    top: float
    velocity: float
    above: float = 0.0

    @property
    def hertz(self) -> float:
        """The peak of a Ricker wavelet that fills the band, with which the dips are read."""
        return self.top / 3

    @cached_property
    def radii(self) -> np.ndarray:
        """They lie a wavelength apart, so that no event moves by more than a window between two."""
        step = self.velocity / self.hertz
        return step * (np.arange(math.ceil(self.reach / step + 2 * _RINGS)) + 0.5)

    @property
    def offsets(self) -> np.ndarray:
        turns = 2 * np.pi * np.arange(_AZIMUTHS) / _AZIMUTHS
        points = self.radii[:, None] * np.exp(1j * turns)
        return np.column_stack([points.real.ravel(), points.imag.ravel()])

    def delays(self, traces: np.ndarray, time: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return the (ring, time) seconds of a `step`, from (point, time) `traces` at `offsets`."""
        samples = traces.shape[1]
        hertz = scipy.fft.rfftfreq(size := scipy.fft.next_fast_len(samples, True), self.dt)
        ricker = ((hertz / self.hertz) ** 2 * np.exp(-((hertz / self.hertz) ** 2))).astype("f4")
        orders = (1j * scipy.fft.fftfreq(_AZIMUTHS, 1 / _AZIMUTHS)).astype("c8")[:, None]
        turns = 2 * np.pi * np.arange(_AZIMUTHS) / _AZIMUTHS
        along = (step[1] * np.cos(turns) - step[0] * np.sin(turns)).astype("f4")
        seen, whole = np.zeros((2, len(self.radii), samples))
        for n, ring in enumerate(traces.reshape(len(self.radii), _AZIMUTHS, samples)):
            spectra = scipy.fft.rfft(ring, size) * ricker
            turned = scipy.fft.ifft(scipy.fft.fft(spectra, axis=0) * orders, axis=0)
            by_turn, by_time = (
                scipy.fft.irfft(each, size)[:, :samples].astype(float)
                for each in (turned, spectra * (2j * np.pi * hertz).astype("c8"))
            )
            seen[n] = -4 * self.radii[n] * (along @ (by_turn * by_time))
            whole[n] = self.radii[n] ** 2 * np.square(by_time).sum(axis=0)
        widths = _RINGS, _PERIODS / (self.hertz * self.dt)
        seen, whole = (gaussian_filter(each, widths) for each in (seen, whole))
        found = seen / (whole + _FAINT * np.median(whole, axis=1)[:, None] + 1e-300)
        # From above the points, reflections come from aside of the midpoint, and show more dip.
        paths = np.maximum(self.velocity * time, 3 * self.above + 1)
        # No bed that the gather holds dips by more than 30 degrees.
        most = np.hypot(*step) / self.velocity
        return np.asarray(np.clip(found * paths / (paths + self.above), -most, most))

    def delay(self, traces: np.ndarray, offsets: np.ndarray, delays: np.ndarray) -> None:
        """Delay (point, time) `traces` at (point, 2) `offsets` in place, by a Taylor series."""
        places = np.interp(np.hypot(*offsets.T), self.radii, np.arange(len(self.radii)))
        inner, outer = np.floor(places).astype(int), np.ceil(places).astype(int)
        share, samples = (places % 1).astype("f4")[:, None], traces.shape[1]
        count = max(math.ceil(abs(delays).max() * 2 * np.pi * self.top / _STRIDE), 1)
        size, delays = scipy.fft.next_fast_len(samples, True), (delays / count).astype("f4")
        hertz = scipy.fft.rfftfreq(size, self.dt)
        turn = (2j * np.pi * np.minimum(hertz, self.top)).astype("c8")
        for run in runs(len(traces), max(_BLOCK // size, 1)):
            late = delays[inner[run]] * (1 - share[run]) + delays[outer[run]] * share[run]
            for _ in range(count):
                spectra = scipy.fft.rfft(traces[run], size)
                slope, curve = (scipy.fft.irfft(spectra * turn**n, size) for n in (1, 2))
                traces[run] += late * (late * curve[:, :samples] / 2 - slope[:, :samples])
