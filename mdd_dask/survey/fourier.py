"""Between time and the band of frequencies that is solved.

A spectrum is `dt * rfft`, referred to t = 0, so `B = W X` holds in true amplitude.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.fft

from mdd_dask.errors import InputError
from mdd_dask.options.band import Band, Limits
from mdd_dask.survey.wavefield import Survey

# Traces transformed at a time: few enough that the transpose that follows stays in the cache.
_TILE_SAMPLES = 2**18
# On a GPU, enough to outweigh a transfer's wait.
_DEVICE_SAMPLES = 2**22
# The band ends where the power of down is this far below its peak.
_BAND_EDGE = 1e-5
# The share of the lags that short records can show: up follows the direct wave, which takes time.
RESTORED = 0.75
# In seconds: the correction of point sources is level before, so that it spares the wavelet.
_NEAREST = 0.06
_EDITS: tuple[str, ...] = "drift", "decay", "restored", "shot_time", "hum", "horizontal"
_EDITS += "clipped", "clip_levels", "sediment_speed"
# In seconds after the direct wave: the earliest that waves from the ground take over from it.
_GROUND = 0.15


@dataclass(frozen=True, eq=False)
class PointSource:
    """Points `depth` metres above the receivers in water of `speed`, over ground that is `faster`.

    A point's wave is weaker than a line's by the root of `integral v^2 dt` along its ray. The
    (field, offset, frequency) `filters`, every `step` metres and from 0 Hz, mend the rest.
    """

    depth: float
    speed: float
    faster: float
    step: float = 1.0
    filters: np.ndarray = field(default_factory=lambda: np.ones((2, 2, 0), np.complex64))

    def gain(self, since: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the (..., time) gain beyond the root of the time `since` the shot."""
        direct = (np.hypot(offsets, self.depth) / self.speed + _GROUND).astype("f4")[..., None]
        share = np.maximum(1 - direct / np.maximum(since, _NEAREST).astype("f4"), 0)
        return np.sqrt(1 + np.float32(self.faster**2 - 1) * share)

    def filter(self, spectra: np.ndarray, which: int, offsets: np.ndarray, bins: range) -> None:
        """Filter (frequency, receiver, source) `spectra` in place, by transposed `offsets`."""
        places = np.minimum(offsets.T / self.step, self.filters.shape[1] - 1.001)
        cells, share = places.astype(int), (places % 1).astype("f4")
        for spectrum, own in zip(spectra, self.filters[which].T[bins.start :], strict=False):
            spectrum *= own[cells] + np.diff(own)[cells] * share


@dataclass(frozen=True)
class Sampling:
    """The frequency axis, and for data in time the result's time axis too.

    `bins` index `axis`, the frequencies of an FFT of length `nfft` or those of the input. The
    result has `samples` samples, of which the first `lead` lie at negative lags. Each trace loses
    a polynomial of `drift` terms and is multiplied by `exp(-decay t)`, which the result undoes
    over the share `restored` of its lags. Point sources on a line fired at `shot_time` seconds,
    over ground of `sediment_speed`. With `source_told`, the data showed the kind of source.

    The share `clipped` of some samples lay on `clip_levels`, and `clip_roots` restore them. The
    tones `hum` are removed. The (component, frequency, receiver) `horizontal_filters` take the
    share `horizontal` from the noise of Vz. Only the transform needs them and the
    `point_source`: no store keeps them.
    """

    axis: np.ndarray
    bins: range
    dt: float | None = None
    nfft: int = 0
    lead: int = 0
    samples: int = 0
    drift: int = 0
    decay: float = 0.0
    restored: float = RESTORED
    shot_time: float | None = None
    clipped: float = 0.0
    clip_levels: tuple[float, ...] = ()
    clip_roots: np.ndarray | None = field(default=None, repr=False)
    hum: tuple[float, ...] = ()
    horizontal: float = 0.0
    horizontal_filters: np.ndarray | None = field(default=None, repr=False)
    sediment_speed: float | None = None
    source_told: bool = False
    point_source: PointSource | None = field(default=None, repr=False)

    @classmethod
    def of(cls, survey: Survey, band: Band, padded: bool = False) -> "Sampling":
        """Lay out the axes. `padded` doubles the FFT, which keeps negative lags from wrapping."""
        down, up = survey.down, survey.up
        if down.frequencies is not None:
            if band.nfft is not None:
                raise InputError("nfft does not apply to data in frequency. Leave it out.")
            axis = np.asarray(down.frequencies, float)
            return cls(axis, range(len(axis))).within(band)
        assert down.dt is not None
        delay = round((up.t0 - down.t0) / down.dt)
        lags = up.samples.shape[2] + delay
        if lags < 1:
            raise InputError("up ends before down starts. Check the recording delays.")
        span = max(down.samples.shape[2], lags) - min(delay, 0)
        lead = max(lags // 25, min(8, lags // 4))
        nfft = band.nfft or scipy.fft.next_fast_len(span + (span if padded else lead), real=True)
        if nfft < span:
            raise InputError(f"nfft={nfft} is shorter than the records. Use at least {span}.")
        nyquist = 0.5 / down.dt
        if band.fmax is not None and band.fmax > nyquist * (1 + 1e-6):
            raise InputError(f"fmax={band.fmax} lies above the Nyquist frequency, {nyquist:g} Hz.")
        axis = np.fft.rfftfreq(nfft, down.dt)
        whole = cls(axis, range(len(axis)), down.dt, int(nfft), lead, min(int(nfft), lags + lead))
        return whole.within(band)

    @property
    def frequencies(self) -> np.ndarray:
        return self.axis[self.bins.start : self.bins.stop]

    @property
    def time(self) -> np.ndarray:
        assert self.dt is not None
        return (np.arange(self.samples) - self.lead) * self.dt

    def within(self, band: Limits) -> "Sampling":
        """Keep the frequencies from `fmin` to `fmax`."""
        have = self.frequencies
        inside = np.flatnonzero(
            (have >= (band.fmin or 0) * (1 - 1e-9)) & (have <= (band.fmax or math.inf) * (1 + 1e-9))
        )
        if not len(inside):
            raise InputError(
                f"No frequency lies between fmin and fmax: the data have {len(have)}, from "
                f"{have.min():g} to {have.max():g} Hz. Widen the band."
            )
        return replace(self, bins=self.bins[inside[0] : inside[-1] + 1])

    def delay(self, seconds: float) -> np.ndarray:
        """Return the factor at each frequency that delays a signal."""
        return np.exp(-2j * np.pi * self.frequencies * seconds).astype(np.complex64)

    def to_json(self) -> dict[str, Any]:
        """Return what decides the spectra, and so enters the digests of jobs."""
        sizes = {"dt": self.dt, "nfft": self.nfft, "lead": self.lead, "samples": self.samples}
        given: dict[str, Any] = {} if self.dt else {"axis": self.axis.tolist()}
        given |= {n: getattr(self, n) for n in _EDITS if getattr(self, n) != getattr(Sampling, n)}
        given = {n: list(v) if isinstance(v, tuple) else v for n, v in given.items()}
        return sizes | given | {"bins": [self.bins.start, self.bins.stop]}

    def to_store(self) -> dict[str, Any]:
        """Return what `from_json` needs."""
        return self.to_json() | ({"source_told": True} if self.source_told else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Sampling":
        dt = saved["dt"]
        axis = np.fft.rfftfreq(saved["nfft"], dt) if dt else np.array(saved["axis"])
        sizes = saved["nfft"], saved["lead"], saved["samples"]
        edits = {name: saved[name] for name in (*_EDITS, "source_told") if name in saved}
        edits = {n: tuple(v) if isinstance(v, list) else v for n, v in edits.items()}
        return cls(axis, range(*saved["bins"]), dt, *sizes, **edits)

    def gain(self, time: np.ndarray) -> np.ndarray:
        """Return what multiplies the traces at each `time`."""
        gain = np.exp(-self.decay * time)
        if self.shot_time is not None:
            gain *= np.sqrt(np.maximum(time - self.shot_time, _NEAREST))
        return gain.astype(np.float32)


def choose_band(traces: np.ndarray, sampling: Sampling, band: Band) -> Sampling:
    """Set the ends that `band` leaves open to where some (..., time) traces of down have signal."""
    largest = np.abs(traces).max()
    if not largest or not np.isfinite(largest):
        return sampling
    spectra = scipy.fft.rfft(traces.reshape(-1, traces.shape[-1]) / largest, sampling.nfft)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=0, dtype=float)
    # A flat stretch far below the peak at the top of the spectrum is noise.
    top = power[-max(len(power) // 6, 8) : -1]
    # Among many frequencies, chance alone would set two of them that far apart.
    levels = [part.mean() for part in np.array_split(top, 7)] if len(top) >= 7 else [np.inf]
    flat = max(levels) < min(1.5 * min(levels), 0.1 * power.max())
    edge = max(_BAND_EDGE * power.max(), 1.15 * top.max() if flat else 0)
    bins = sampling.bins
    live = bins.start + np.flatnonzero(power[bins.start : bins.stop] > edge)
    if not len(live):
        return sampling
    first = int(live[0]) if band.fmin is None else bins.start
    return replace(
        sampling, bins=range(first, int(live[-1]) + 1 if band.fmax is None else bins.stop)
    )


def _tile_rows(columns: int, nfft: int, backend: Any) -> int:
    return max(1, (_DEVICE_SAMPLES if backend else _TILE_SAMPLES) // (nfft * columns))


def _calls(backend: Any) -> list[Callable[..., Any]]:
    """Return what uploads, transforms, transforms back and downloads."""
    if backend:
        return [backend.to_device, backend.rfft, backend.irfft, backend.to_host]
    return [np.asarray, scipy.fft.rfft, scipy.fft.irfft, np.asarray]


def to_frequency(
    traces: np.ndarray,
    t0: float,
    sampling: Sampling,
    out: np.ndarray,
    offsets: np.ndarray | None = None,
    backend: Any = None,
) -> None:
    """Transform (source, receiver, time) `traces` into `out`, (frequency, receiver, source).

    With their `offsets`, they get the gain of the `point_source` too. The FFT is that of a GPU's
    `backend`, if one is given.
    """
    assert sampling.dt is not None
    sources, receivers, samples = traces.shape
    band = slice(sampling.bins.start, sampling.bins.stop)
    step = _tile_rows(sources, sampling.nfft, backend)
    padded = np.zeros((min(step, receivers), sources, sampling.nfft), np.float32)
    time, (to_device, rfft, _, to_host) = t0 + sampling.dt * np.arange(samples), _calls(backend)
    gain = np.float32(sampling.dt) * sampling.gain(time)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, receivers, step):
            tile = traces[:, start : start + step].swapaxes(0, 1)
            np.multiply(tile, gain, out=padded[: len(tile), :, :samples])
            if offsets is not None and (points := sampling.point_source):
                since, own = time - sampling.shot_time, offsets[:, start : start + step].T
                padded[: len(tile), :, :samples] *= points.gain(since, own)
            spectra = rfft(to_device(padded[: len(tile)]))[..., band]
            out[:, start : start + step] = to_host(spectra.transpose(2, 0, 1))
        if t0:
            out *= sampling.delay(t0)[:, None, None]


def to_time(
    pieces: Sequence[np.ndarray], sampling: Sampling, backend: Any = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield some receivers at a time and their (receiver, virtual source, time) response.

    `pieces` are consecutive parts of the band, each (frequency, receiver, virtual source).
    """
    assert sampling.dt is not None
    _, receivers, virtuals = pieces[0].shape
    factor = sampling.delay(-sampling.time[0]) / np.float32(sampling.dt)
    step = min(_tile_rows(virtuals, sampling.nfft, backend), receivers)
    to_device, _, irfft, to_host = _calls(backend)
    padded = np.zeros((step, virtuals, len(sampling.axis)), np.complex64)
    for start in range(0, receivers, step):
        rows = slice(start, start + step)
        tile = np.concatenate([piece[:, rows] for piece in pieces]).transpose(1, 2, 0)
        spectra = padded[: len(tile)]
        np.multiply(tile, factor, out=spectra[..., sampling.bins.start : sampling.bins.stop])
        traces = to_host(irfft(to_device(spectra), sampling.nfft)[..., : sampling.samples])
        if sampling.decay:
            traces *= _restoring(sampling)
        yield rows, traces


def _restoring(sampling: Sampling) -> np.ndarray:
    """Return the gain that undoes the decay. It stops rising where the records say nothing."""
    time = sampling.time
    return np.exp(sampling.decay * np.minimum(time, sampling.restored * time[-1]), dtype=np.float32)
