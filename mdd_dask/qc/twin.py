"""A node's twin: a known, layered earth that reflects as the survey's does, under the same water.

With `D` the direct wave and `g = exp(-2 i kz z)` the ghost, a plane wave has

    down = D / (1 + g R),    up = R down

The twin's records are as long as the survey's, and have its band and its signature.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy.fft
import scipy.special

from mdd_dask.calibration.model import direct_wave
from mdd_dask.preprocessing.regularisation.rings import mixed, ramp
from mdd_dask.qc.window import SEDIMENT, Window
from mdd_dask.survey.clusters import runs
from mdd_dask.survey.fourier import Sampling

# A reflector stands for so many periods of the survey's own response.
_PERIODS = 1.5
# The most that the seabed reflects, and that any reflector below it does.
_HARDEST = 0.7, 0.25
# In metres: how far dips may move the middle of the reflections away from the node.
_SHIFTS = np.array([0.0, 10, 20, 40, 80, 160])
# The true response fades out over this much of the sine, towards the horizontal.
_FADE = 0.15
# Evanescent waves count until they lose so many nepers on their way down.
_EVANESCENT = 4.0
# A signature has died away within this share of the FFT, and falls by this much at most.
_RINGS, _FAINTEST = 0.3, 1e-3
# Tables have so many rows to the shortest wavelength, which four taps interpolate to -49 dB.
_ROWS = 10
# The values of plane waves, or of Bessel's function, that are held at a time.
_BLOCK = 2**18


@dataclass(frozen=True, eq=False)
class Earth:
    """A `seabed`, and `reflectors` at two-way `times`. All are coefficients at normal incidence."""

    seabed: float
    reflectors: np.ndarray
    times: np.ndarray

    @classmethod
    def like(cls, steep: np.ndarray, window: Window) -> "Earth":
        """Return one that is as strong at each time as the spectrum `steep` of a vertical wave."""
        whole, spike = (
            window.squares(each[:, None])[0, 0] for each in (steep, np.ones_like(steep))
        )
        if not window.sampling.dt:
            return cls(min(np.sqrt(whole[0] / spike[0]), _HARDEST[0]), *np.zeros((2, 0)))
        time, length = window.sampling.time, _PERIODS / window.peak
        edges = np.arange(window.onsets[0], max(window.time, window.onsets[0]) + length, length)
        sizes = np.sqrt(np.histogram(time, [-np.inf, *edges], weights=whole)[0] / spike.sum())
        rng = np.random.default_rng(0)
        signs, places = rng.choice([-1, 1], len(sizes) - 1), rng.uniform(0.3, 0.7, len(sizes) - 1)
        below = signs * np.minimum(sizes[1:], _HARDEST[1])
        return cls(min(sizes[0], _HARDEST[0]), below, edges[:-1] + length * places)

    def response(self, k: np.ndarray, horizontal: np.ndarray, velocity: float) -> np.ndarray:
        """Return (2, wave, frequency) `R` of the seabed and of all, at complex wavenumbers `k`."""
        squares = np.square(horizontal)[:, None]
        below = (-velocity * np.sqrt(SEDIMENT**2 * squares - k**2)).astype("c8")
        # The seabed differs in density alone. A faster one would guide waves, whose poles lie
        # closer together than the sum over wavenumbers resolves.
        found = np.full((2, *below.shape), self.seabed, complex)
        for size, time in zip(self.reflectors.tolist(), self.times.tolist(), strict=True):
            found[1] += size * np.exp(below * time)
        return found


def radii(k: np.ndarray, radius: float) -> np.ndarray:
    """Return the rows of a twin's tables: even steps, from one before the node."""
    step = 2 * np.pi / (_ROWS * max(k.real[-1], 2 * np.pi / radius))
    return np.asarray(abs(step * (np.arange(int((radius + _SHIFTS[-1]) / step) + 4) - 1)))


def minimum_phase(signature: np.ndarray, sampling: Sampling) -> np.ndarray:
    """Return a short, causal signature with the spectrum of a fitted one, whose errors ring on."""
    if not sampling.dt:
        return signature
    sizes = abs(signature) + _FAINTEST * abs(signature).max() + 1e-300
    logs = np.interp(sampling.axis, sampling.frequencies, np.log(sizes))
    cepstrum, lags = scipy.fft.irfft(logs, sampling.nfft), np.arange(sampling.nfft)
    cepstrum *= (1 + (lags > 0)) * ramp(1 - lags / (_RINGS * sampling.nfft))
    return np.asarray(np.exp(scipy.fft.rfft(cepstrum))[sampling.bins.start : sampling.bins.stop])


@dataclass(frozen=True, eq=False)
class Twin:
    """A node `depth` metres down on the `earth`, out to `radius` metres on a `line` or an area.

    The guns lie `gun_depth` metres under a sea `surface`, if there is one, and have this
    `signature` at the water's complex wavenumbers `k`. The true `R` has gone through the `path` of
    the `window` too.
    """

    earth: Earth
    window: Window
    k: np.ndarray
    signature: np.ndarray
    depth: float
    gun_depth: float
    radius: float
    line: bool
    surface: bool

    def direct(self, kz: np.ndarray) -> np.ndarray:
        """Return the plane waves of the direct wave and its ghost, without the signature."""
        waves = np.exp(-1j * kz * self.depth) * np.sin(kz * self.gun_depth) / kz
        return np.asarray(waves * (4j if self.line else 4 * np.pi))

    @cached_property
    def _tables(self) -> np.ndarray:
        """The (radius, 2, 3, frequency) P, `rho c Vz` and `R`.

        The first are those of the seabed alone, and the second what the reflectors add.
        """
        k, sampling, velocity = self.k, self.window.sampling, self.window.velocity
        rows = radii(k, self.radius)
        # The sum repeats at a distance from which nothing arrives within the records.
        far = velocity * sampling.nfft * sampling.dt if sampling.dt else 4 * self.radius
        step = np.pi / (self.radius + far)
        # A node of unknown depth stands at the surface, where no wave has faded.
        beyond = _EVANESCENT / self.depth if self.depth > self.gun_depth else 0.0
        top = k.real[-1] + min(beyond, 2 * k.real[-1])
        horizontal = np.arange(step / 2, top + step, step)
        found = np.zeros((len(rows), 2, 3, len(k)), np.complex64)
        for run in runs(len(horizontal), max(_BLOCK // max(len(k), len(rows)), 1)):
            kr, phases = horizontal[run], np.outer(rows, horizontal[run])
            kz, r = -1j * np.sqrt(kr[:, None] ** 2 - k**2), self.earth.response(k, kr, velocity)
            # Records must not fade: that mirrors the seabed to negative times, and kriging expects
            # outgoing waves.
            faded = r * ramp((1 - kr[:, None] / (k.real + 1e-9)) / _FADE)
            echo = self.surface * np.exp(-2j * kz * self.depth) * r
            down = self.direct(kz) / (1 + echo)
            true = faded * np.exp(-1j * kz * self.window.path)
            waves = np.array([down * (r - echo), -down * (r + echo) * kz / k, true], "c8")
            waves = waves.swapaxes(0, 2)
            waves[:, 1] -= waves[:, 0]
            kernel = np.cos(phases) if self.line else scipy.special.j0(phases) * kr / 2
            flat = np.ascontiguousarray(waves).reshape(len(kr), -1)
            found += mixed((kernel * step / np.pi).astype("f4"), flat).reshape(found.shape)
        guns, node = np.outer(rows, [1, 0]), np.array([[0, 0, self.depth]])
        for f, each in enumerate(k.tolist()):
            found[:, 0, :2, f] += direct_wave.sensed(
                each, guns, self.gun_depth, -1, node, self.line
            ).T
        for run in runs(len(rows), max(_BLOCK // len(sampling.axis), 1)):
            found[run, :, :2] = self._recorded(found[run, :, :2] * self.signature.astype("c8"))
        return found

    def _recorded(self, spectra: np.ndarray) -> np.ndarray:
        """Cut off what arrives after the end of the records."""
        sampling = self.window.sampling
        if not sampling.dt:
            return spectra
        whole = np.pad(spectra, [(0, 0)] * 3 + [(sampling.bins.start, 0)])
        traces = scipy.fft.irfft(whole, sampling.nfft)
        traces[..., sampling.samples - sampling.lead : sampling.nfft - sampling.lead] = 0
        return np.asarray(scipy.fft.rfft(traces)[..., sampling.bins.start : sampling.bins.stop])

    def at(self, offsets: np.ndarray, shift: float, span: slice = slice(None)) -> np.ndarray:
        """Return the (point, 3, frequency) P, `rho c Vz` and true `R` at (point, 2) `offsets`.

        The reflectors dip, which moves their arrivals by `shift` metres.
        """
        tables = self._tables[..., span]
        found = np.zeros((len(offsets), *tables.shape[2:]), np.complex64)
        moved = offsets - shift * np.array([1.0, 0.0] if self.line else [0.8, 0.6])
        for part, places in enumerate((offsets, moved)):
            away = np.minimum(np.hypot(*places.T), self.radius + _SHIFTS[-1])
            rows, x = np.divmod(away / radii(self.k, self.radius)[0], 1)
            taps = (np.vander(x, 4) @ np.linalg.inv(np.vander(np.arange(4.0) - 1))).astype("f4")
            for run, n in product(runs(len(rows), max(_BLOCK // found[0].size, 1)), range(4)):
                found[run] += tables[rows[run].astype(int) + n, part] * taps[run, n, None, None]
        return found

    def shift_like(self, sides: np.ndarray, offsets: np.ndarray) -> float:
        """Return the shift that makes `R` as lopsided as the (2, point, frequency) `sides`.

        Those lie at `offsets`, and opposite.
        """

        def odd(here: np.ndarray, there: np.ndarray) -> float:
            both = (here - there).T, (here + there).T
            powers = [self.window.powers(each, np.hypot(*offsets.T))[0].sum() for each in both]
            return float(powers[0] / (sum(powers) + 1e-300))

        own = [odd(*(self.at(s * offsets, each)[:, 2] for s in (1, -1))) for each in _SHIFTS]
        return float(np.interp(odd(*sides) ** 0.5, np.maximum.accumulate(own) ** 0.5, _SHIFTS))
