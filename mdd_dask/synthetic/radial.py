"""Wavenumber integration: from plane waves to tables of a layered earth's fields by offset.

    line source:   p(x) = 1 / pi    integral P(k) cos(k x) dk
    point source:  p(r) = 1 / 2 pi  integral P(k) J0(k r) k dk

As `J0(k r)` is the mean of `cos(k r cos a)` over the angle `a`, both are cosine transforms, and
the second is then averaged around a ring.
"""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.sparse

from mdd_dask.synthetic.dataset import blocks
from mdd_dask.synthetic.layered import ABSORPTION, RESPONSE, Earth
from mdd_dask.synthetic.record import Record, ricker
from mdd_dask.synthetic.spread import Spread

# Rows per row of a table that keep linear interpolation good to -70 dB.
_REFINEMENT = 12
# Threads that start together wait for one table instead of each building it.
_BUILDING = threading.Lock()
# Radians of the shortest wave per row. Six-point interpolation is then good to -75 dB.
PHASE_STEP = 0.6
_TAPS = np.arange(-2, 4)
_RING_ROWS = 128


def _offsets(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distances (n, m) between the points `first` (n, axis) and `second` (m, axis)."""
    squares = np.zeros((len(first), len(second)), first.dtype)
    for one, other in zip(first.T, np.ascontiguousarray(second.T), strict=True):
        squares += np.square(one[:, None] - other)
    return np.sqrt(squares, out=squares)


@dataclass(frozen=True)
class _Layered:
    earth: Earth
    sources: Spread
    receivers: Spread
    point_sources: bool

    def _extent(self, field: int) -> tuple[int, float]:
        """Return along how many axes a field spreads, and a bound in metres on every offset."""
        receivers = self.receivers.positions.T.copy()
        points = np.hstack([self.sources.positions.T, receivers])
        ahead = points.max(axis=1) - receivers.min(axis=1)
        behind = receivers.max(axis=1) - points.min(axis=1)
        axes = 2 if self.point_sources and field != RESPONSE else len(points)
        return axes, float(np.linalg.norm(np.maximum(ahead, behind))) + 1

    def _points(self, field: int, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        first = self.receivers if field == RESPONSE else self.sources
        return [first.positions[rows], self.receivers.positions[columns]]


@dataclass(frozen=True)
class LayeredTraces(_Layered):
    """The model of a layered survey in time."""

    record: Record

    def __call__(
        self, field: int, rows: np.ndarray, columns: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        with _BUILDING:
            table = trace_table(self.earth, self.record, *self._extent(field))
        first, second = self._points(field, rows, columns)
        out = np.empty((len(rows), len(columns), len(samples)), np.float32)
        whole = np.array_equal(samples, np.arange(self.record.samples))
        for block in blocks(len(rows), len(columns) * self.record.samples, 2**24):
            # Regular spreads repeat a few offsets many times.
            offsets, which = np.unique(_offsets(first[block], second), return_inverse=True)
            traces = table.at(field, offsets)
            traces = traces if whole else traces[:, samples]
            traces.take(which.reshape(-1, len(columns)), axis=0, out=out[block], mode="clip")
        return out


@dataclass(frozen=True)
class LayeredSpectra(_Layered):
    """The model of a layered survey at `frequencies`, for a wavelet of `peak` hertz."""

    frequencies: tuple[float, ...]
    peak: float

    def __call__(
        self, field: int, rows: np.ndarray, columns: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        axes, reach = self._extent(field)
        first, second = self._points(field, rows, columns)
        out = np.empty((len(rows), len(columns), len(samples)), np.complex64)
        for number, sample in enumerate(samples):
            table = spectrum_table(self.earth, self.frequencies[sample], self.peak, axes, reach)
            step = table.step / _REFINEMENT
            values = table.at(field, np.minimum(np.arange(0, reach + 2 * step, step), reach))
            slopes = np.diff(values)
            here, there = (
                ((points - self.receivers.centre) / step).astype(np.float32)
                for points in (first, second)
            )
            for block in blocks(len(rows), len(columns), 2**15):
                offsets = _offsets(here[block], there)
                below = np.floor(offsets)
                index = below.astype(np.intp)
                rise = slopes.take(index, mode="clip") * (offsets - below)
                np.add(values.take(index, mode="clip"), rise, out=out[block, :, number])
        return out


@dataclass(frozen=True)
class Table:
    """The `values` (field, offset, ...) of `plane_waves`, every `step` metres to `reach`."""

    values: np.ndarray
    step: float
    reach: float

    def at(self, field: int, offsets: np.ndarray) -> np.ndarray:
        """Interpolate one field to `offsets` (n,) in metres. It is zero beyond `reach`."""
        rows = np.minimum(offsets, self.reach)[:, None] / self.step
        result = _interpolator(rows, self.values.shape[1]) @ self.values[field]
        result[offsets > self.reach] = 0
        return result


def _interpolator(rows: np.ndarray, length: int) -> scipy.sparse.csr_array:
    """Return the (n, length) matrix that sums an even function over each line of `rows` (n, m)."""
    whole = rows.astype(np.int32)
    fraction = (rows - whole).astype(np.float32)
    gaps = {tap: fraction - tap for tap in _TAPS.tolist()}
    lagrange = [
        math.prod(gap / (tap - other) for other, gap in gaps.items() if other != tap)
        for tap in gaps
    ]
    weights, columns = np.stack(lagrange, axis=-1), abs(whole[..., None] + _TAPS)
    starts = np.arange(len(rows) + 1) * rows.shape[1] * len(_TAPS)
    return scipy.sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(rows), length))


def _ring_mean(values: np.ndarray, count: int) -> np.ndarray:
    """Return the mean of `values(r cos a)` over `a` for `count` radii of (field, offset, n)."""
    means = np.empty((len(values), count, values.shape[2]), np.float32)
    for start in range(0, count, _RING_ROWS):
        stop = min(start + _RING_ROWS, count)
        nodes = math.ceil(PHASE_STEP * stop / 4) + 12
        cosines = np.cos((np.arange(nodes) + 0.5) * np.pi / (2 * nodes))
        length = stop + len(_TAPS)
        ring = _interpolator(np.outer(np.arange(start, stop), cosines), length).toarray()
        means[:, start:stop] = ring @ values[:, :length] / nodes
    return means


def _cosine_transform(
    earth: Earth, frequency: complex, peak: float, axes: int, step: float, period: float, count: int
) -> np.ndarray:
    """Return (field, count) offsets. Sampling in k repeats the source every `period` metres."""
    half = scipy.fft.next_fast_len(max(math.ceil(period / (2 * step)), count), real=True)
    dk = np.pi / (half * step)
    k = np.arange(0, earth.wavenumber_limit(frequency.real), dk)
    waves = earth.plane_waves(frequency, k) * dk / (2 * np.pi)
    waves[np.arange(len(waves)) != RESPONSE] *= ricker(frequency, peak)
    if axes == 2:
        # The weight at k = 0 is the trapezoid rule's end correction.
        waves *= np.maximum(k, dk / 6) / 2
    return scipy.fft.dct(waves.astype(np.complex64), 1, half + 1)[:, :count]


@lru_cache(maxsize=256)
def spectrum_table(earth: Earth, frequency: float, peak: float, axes: int, reach: float) -> Table:
    """Return complex64 (field, offset) at one `frequency`, for a spread with 1 or 2 `axes`."""
    step = PHASE_STEP / earth.wavenumber_limit(frequency)
    count = math.ceil(reach / step) + len(_TAPS)
    period = 2 * reach + 8 * earth.fastest / ABSORPTION
    values = _cosine_transform(earth, frequency, peak, axes, step, period, count + len(_TAPS))
    values = values.copy()
    if axes == 2:
        values = _ring_mean(values[..., None].view(np.float32), count).view(np.complex64)[..., 0]
    return Table(values, step, reach)


@lru_cache(maxsize=2)
def trace_table(earth: Earth, record: Record, axes: int, reach: float) -> Table:
    """Return float32 traces (field, offset, time), as far as a wave travels within the record."""
    horizon = earth.fastest * (record.samples * record.dt + record.precursor)
    reach = min(reach, horizon)
    step = PHASE_STEP / earth.wavenumber_limit(record.fmax)
    count = math.ceil(reach / step) + len(_TAPS)
    # A point source's repeats are rings, which focus on the spread and so must lie farther out.
    sampling = record.peak, axes, step, axes * (reach + horizon), count + len(_TAPS)
    spectra = np.stack([_cosine_transform(earth, f, *sampling) for f in record.frequencies], -1)
    if axes == 2:
        spectra = _ring_mean(spectra.view(np.float32), count).view(np.complex64)
    return Table(np.stack([record.traces(field) for field in spectra]), step, reach)
