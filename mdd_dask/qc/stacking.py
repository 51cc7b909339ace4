"""Normal moveout and stacking, for traces whose ends lie below or above the sea surface.

A stack's time `T` is two-way vertical time from the sea surface, and `V(T)` the RMS velocity from
there. A trace whose ends lie `z1` and `z2` metres down lacks `z1 + z2` metres of water of velocity
`c`. Sums of `dz / v` and of `v dz` over the rest of its path give, at an offset `x`,

    t0 = T - (z1 + z2) / c,    m = V^2 T - c (z1 + z2),    t^2 = t0^2 + x^2 t0 / m

A mirror node has a negative depth. Where depths are unknown they are zero, and `T` counts from the
receivers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from mdd_dask.survey.wavelet import Wavelet

# Moveout stretches a wavelet by `t / t0`. A trace counts in full up to the first of these, which is
# an angle of 35 degrees, and is muted from the second, at 45.
STRETCH = 1.22, 1.42
# Samples are interpolated linearly between so many times finer ones: 2% is lost at half of Nyquist.
_FINER = 4
# In hertz, as a share of the band's top: integration is held back below this, where is no signal.
_LOW_CUT = 0.02
# In periods: the seabed's own reflection is a spike at the node, which no moveout flattens. It is
# muted for so long, and for a period more in part.
_SPIKE = 0.75
# No path is slower than this share of the least velocity, whatever a table says near the seabed.
_SLOWEST = 0.9


@dataclass(frozen=True, eq=False)
class Velocities:
    """RMS `speeds` in m/s at rising `times` in seconds: linear between them, and level beyond."""

    times: np.ndarray
    speeds: np.ndarray

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.times, self.speeds)

    def below_water(self, depth: float, water: float) -> "Velocities":
        """Add the seabed, if the first entry lies below it."""
        if not 0 < (seabed := 2 * depth / water) < self.times[0]:
            return self
        return Velocities(np.append(seabed, self.times), np.append(water, self.speeds))


class Moveout(NamedTuple):
    """The (trace, time) `t`, `t0` and `m` of the equations above."""

    t: np.ndarray
    t0: np.ndarray
    m: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.clip((STRETCH[1] - self.t / self.t0) / (STRETCH[1] - STRETCH[0]), 0, 1)


@dataclass(frozen=True, eq=False)
class Prestack:
    """(trace, sample) `values` from `start` seconds on, every `dt`, at `offsets` in metres.

    `lifts` are `z1 + z2` of each trace, in water of the velocity `water`. Waves spread over so many
    `axes`: 1 on a line, and 2 on an area.
    """

    values: np.ndarray
    start: float
    dt: float
    offsets: np.ndarray
    lifts: np.ndarray
    water: float
    axes: int

    def some(self, traces: np.ndarray) -> "Prestack":
        own = {name: getattr(self, name)[traces] for name in ("values", "offsets", "lifts")}
        return replace(self, **own)

    def prepared(self, wavelet: Wavelet | None, top: float | None) -> "Prestack":
        """Shape the traces, and sample them finely. A response with a band up to `top` hertz is
        also made zero-phase.

        Its source is a dipole. So a bed of coefficient `r` gives, by stationary phase,

            R = r (t0 / t) (i omega / (2 pi V^2 t))^(axes / 2) exp(-i omega t)

        This undoes the factor with `omega`, and `gain` the rest.
        """
        values = wavelet.apply(self.values) if wavelet else self.values
        size = scipy.fft.next_fast_len(5 * (count := values.shape[1]) // 4, real=True)
        spectra = scipy.fft.rfft(values.astype(np.float32), size) * np.float32(_FINER)
        if top:
            omega = 2 * np.pi * scipy.fft.rfftfreq(size, self.dt)
            inverse = -1j * omega**3 / (omega**4 + (2 * np.pi * _LOW_CUT * top) ** 4)
            spectra *= (inverse ** (self.axes / 2)).astype(np.complex64)
        fine = scipy.fft.irfft(spectra, _FINER * size)[:, : _FINER * (count - 1) + 1]
        return replace(self, values=fine, dt=self.dt / _FINER)

    def moveout(self, time: np.ndarray, speeds: np.ndarray) -> Moveout:
        """Return that for RMS `speeds` at each `time` of the stack."""
        lifts, x = (each.astype(np.float32)[:, None] for each in (self.lifts, self.offsets))
        t0 = np.maximum(time.astype(np.float32) - lifts / np.float32(self.water), self.dt / 100)
        least = np.float32((_SLOWEST * min(self.water, speeds.min())) ** 2)
        m = np.maximum((speeds**2 * time).astype("f4") - np.float32(self.water) * lifts, least * t0)
        return Moveout(np.sqrt(t0 * t0 + x * x * (t0 / m)), t0, m)

    def gain(self, moveout: Moveout) -> np.ndarray:
        """Return what undoes the spreading of a wave, and the dipole's cosine."""
        t, t0, m = moveout
        stretch = np.minimum(t / t0, STRETCH[1])
        return stretch * (np.float32(2 * np.pi) * m * stretch) ** np.float32(self.axes / 2)

    def at(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at (trace, time) `t`, and where the traces hold that time."""
        count, values = self.values.shape[1], self.values.ravel()
        places = (t - np.float32(self.start)) / np.float32(self.dt)
        held = (places >= 0) & (places < count - 1)
        places *= held
        whole = places.astype(np.intp)
        places -= whole
        whole += count * np.arange(len(t))[:, None]
        first = values[whole]
        return first + places * (values[whole + 1] - first), held

    def flattened(
        self, time: np.ndarray, speeds: np.ndarray, hertz: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (trace, time) values after moveout and gain, and the weight of each.

        Their wavelet peaks at `hertz`.
        """
        moveout = self.moveout(time, speeds)
        values, held = self.at(moveout.t)
        weights = moveout.weights * held * np.clip(moveout.t0 * np.float32(hertz) - _SPIKE, 0, 1)
        return values * self.gain(moveout), weights * self.values.any(axis=1, keepdims=True)


def summed(values: np.ndarray, weights: np.ndarray, bins: np.ndarray, count: int) -> np.ndarray:
    """Return the (2, bin, time) sums of weighted `values` and of `weights`, over `count` bins.

    `bins` is (trace, time), or (trace, 1) if a trace keeps to one.
    """
    samples = values.shape[1]
    places = (bins * samples + np.arange(samples)).ravel()
    sums = [np.bincount(places, v.ravel(), count * samples) for v in (values * weights, weights)]
    return np.array(sums, np.float32).reshape(2, count, samples)


def mean(sums: np.ndarray) -> np.ndarray:
    """Return the stack of what is `summed`. It fades with its last trace."""
    return np.asarray(sums[0] / np.maximum(sums[1], 1))


def reflection_shares(
    time: np.ndarray, speeds: np.ndarray, height: float, water: float
) -> np.ndarray:
    """Return how far a reflection lies from a shot towards a mirror node, as a share of the offset.

    A ray moves sideways in proportion to the sum of `v dz`, and the node is `height` metres up. At
    the seabed the share is a third, and far below it a half.
    """
    m = speeds**2 * np.maximum(time, 1e-6)
    return np.maximum(m / (2 * (m + water * height)), 1 / 3)
