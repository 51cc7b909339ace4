"""Fill any selection of a layered earth's fields from their tables by offset."""

import threading
from dataclasses import dataclass

import numpy as np

from mdd_dask.synthetic.dataset import blocks
from mdd_dask.synthetic.layered import RESPONSE, Earth
from mdd_dask.synthetic.radial import spectrum_table, trace_table
from mdd_dask.synthetic.record import Record
from mdd_dask.synthetic.spread import Spread

# Rows per row of a table that keep linear interpolation good to -70 dB.
_REFINEMENT = 12
# Threads that start together wait for one table instead of each building it.
_BUILDING = threading.Lock()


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
