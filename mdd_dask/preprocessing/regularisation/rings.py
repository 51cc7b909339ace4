"""The basis that all nodes share: rings about a node, and the plane waves that they carry.

A receiver gather varies fast with offset and slowly with azimuth. With `x` the offset from the
node, its plane waves are `F(k) = integral f(x) exp(-i k x) dx`. For each angular order `m`,

    F_m(kr) = 2 pi (-i)^m integral f_m(r) J_m(kr r) r dr

Radii and wavenumbers lie at the zeros of `J_0`, where sums give such integrals exactly. On a line
the two sides of a node are its azimuths, and cosine and sine take the place of `J_0` and `J_1`.
Fields are complex64 (azimuth, ring, column), and waves (azimuth, wavenumber, column).
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.special

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.survey.clusters import runs

# Rings resolve this multiple of the top wavenumber: tapers and MDD's weights widen the band.
_MARGIN = 1.15
# A convolution spreads beyond the gather. It has room up to this multiple of the radius.
_ROOM = 1.3
# Even rings, this many times denser than Nyquist asks, are interpolated with so many taps to
# about -50 dB by a Kaiser window of this shape.
_DENSER, _TAPS, _KAISER = 1.6, 10, 5.5
# The fewest rings and wavenumbers, which the lowest frequencies need for the tapers alone.
_FEWEST = 6
# The values that are summed at a time, so that they stay in the cache.
_BLOCK = 2**16


def ramp(share: np.ndarray) -> np.ndarray:
    """Rise smoothly from 0 to 1 as `share` does."""
    return np.square(np.sin(np.pi / 2 * np.clip(share, 0, 1))).astype(np.float32)


def mixed(matrix: Array, values: Array) -> Array:
    """Return a real `matrix` times complex `values`, as one real product."""
    return (matrix @ values.view(np.float32)).view(np.complex64)


def bessel(orders: int, x: np.ndarray) -> np.ndarray:
    """Return `J_m(x)` for the first `orders`, along a new first axis."""
    flat = np.abs(x).ravel()
    out = np.empty((orders, len(flat)), np.float32)
    # The recurrence is stable upward only while the order is below the argument.
    far, near = np.flatnonzero(flat > orders), np.flatnonzero(flat <= orders)
    last, now, factor = -scipy.special.j1(flat[far]), scipy.special.j0(flat[far]), 2 / flat[far]
    for m in range(orders):
        out[m, far] = now
        last, now = now, m * factor * now - last
    # Below that, Bessel's integral needs few points.
    angles = (np.arange(count := orders + 12) + 0.5) * np.pi / count
    phases, turns = (
        np.outer(np.sin(angles), flat[near]).astype("f4"),
        np.outer(range(orders), angles),
    )
    cos, sin = (each(turns).astype("f4") / count for each in (np.cos, np.sin))
    out[:, near] = cos @ np.cos(phases) + sin @ np.sin(phases)
    out[1::2] *= np.sign(x).ravel().astype("f4")
    return out.reshape(orders, *x.shape)


@dataclass(frozen=True)
class Rings:
    """Rings out to `radius` metres, for wavenumbers up to `top` and so many angular `orders`.

    Near its node, a field also holds wavenumbers that are up to `evanescent` beyond those.
    """

    radius: float
    top: float
    orders: int
    line: bool = False
    evanescent: float = 0.0

    def _quadrature(self, end: float, conjugate: float) -> tuple[np.ndarray, np.ndarray]:
        """Return points below `end` and their lengths or areas, for a `conjugate` extent."""
        count = math.ceil(end * conjugate / np.pi)
        if self.line:
            step = np.pi / conjugate
            return (np.arange(count) + 0.5) * step, np.full(count, 2 * step)
        zeros = _zeros(count)
        return zeros / conjugate, 4 * np.pi / (conjugate * scipy.special.j1(zeros)) ** 2

    @cached_property
    def _space(self) -> tuple[np.ndarray, np.ndarray]:
        return self._quadrature(
            self.radius,
            _MARGIN * self.top + max(self.evanescent / 2, _FEWEST * np.pi / self.radius),
        )

    @cached_property
    def _waves(self) -> tuple[np.ndarray, np.ndarray]:
        points, cells = self._quadrature(self.top, _ROOM * self.radius)
        return points, cells / (2 * np.pi) ** (2 - self.line)

    @property
    def radii(self) -> np.ndarray:
        return self._space[0]

    @property
    def wavenumbers(self) -> np.ndarray:
        return self._waves[0]

    @property
    def cells(self) -> np.ndarray:
        """What weighs each wavenumber, all its azimuths together, in a sum over the waves."""
        return self._waves[1]

    @cached_property
    def azimuths(self) -> np.ndarray:
        count = 2 if self.line else 2 * self.orders
        return 2 * np.pi * np.arange(count) / count

    @cached_property
    def directions(self) -> np.ndarray:
        return np.column_stack([np.cos(self.azimuths), np.sin(self.azimuths)])

    @property
    def points(self) -> np.ndarray:
        """The (azimuth, ring, 2) offsets in metres."""
        return self.directions[:, None] * self.radii[:, None]

    def harmonics(self, azimuths: np.ndarray) -> np.ndarray:
        """Return (azimuth, 2 order + part) cosines and sines, whose mean squares are 1."""
        turns = np.outer(azimuths, np.arange(self.orders)).astype(np.float32)
        both = np.stack([np.cos(turns), np.sin(turns)], axis=2)
        both[:, 1:] *= np.float32(1 if self.line else np.sqrt(2))
        return both.reshape(len(azimuths), -1)

    def kernel(self, radii: np.ndarray) -> np.ndarray:
        """Return (order, 1, radius, wavenumber) `J_m`."""
        phases = np.outer(radii, self.wavenumbers)
        if self.line:
            return np.array([np.cos(phases), np.sin(phases)], np.float32)[:, None]
        return bessel(self.orders, phases)[:, None]

    @cached_property
    def _turning(self) -> np.ndarray:
        return self.harmonics(self.azimuths)

    def to_orders(self, values: Array) -> Array:
        """Turn (azimuth, row, column) into (order, part, row, column)."""
        matrix = linalg.to_device(values, self._turning.T / len(self.azimuths))
        turned = mixed(matrix, values.reshape(len(values), -1))
        return turned.reshape(self.orders, 2, *values.shape[1:])

    def from_orders(self, values: Array) -> Array:
        """Undo `to_orders`."""
        matrix = linalg.to_device(values, self._turning)
        return mixed(matrix, values.reshape(2 * self.orders, -1)).reshape(-1, *values.shape[2:])

    def _turned(self, values: Array, unit: complex, weights: np.ndarray) -> Array:
        """Multiply each order `m` by `unit^m`, and each row by its weight."""
        turns = np.outer(unit ** (np.arange(self.orders) % 4), weights).astype(np.complex64)
        values *= linalg.to_device(values, turns[:, None, :, None])
        return values

    def to_waves(self, field: Array, most: int | None = None) -> Array:
        """Return the plane waves of a field on the innermost rings, or on all: the `most` first."""
        count = field.shape[1]
        table = linalg.kept(field, _table, self)[:, :, :count, :most].swapaxes(2, 3)
        orders = self._turned(self.to_orders(field), -1j, self._space[1][:count])
        return self.from_orders(mixed(table, orders))

    def round_to_waves(self, field: np.ndarray) -> np.ndarray:
        """Do `to_waves` for (..., ring, column) fields that are the same at all azimuths."""
        count = field.shape[-2]
        return mixed((_table(self)[0, 0, :count].T * self._space[1][:count]).astype("f4"), field)

    def _weighed(self, waves: Array) -> Array:
        return self._turned(self.to_orders(waves), 1j, self.cells[: waves.shape[1]])

    def to_rings(self, waves: Array, count: int | None = None) -> Array:
        """Undo `to_waves`, on the innermost `count` rings."""
        table = linalg.kept(waves, _table, self)[:, :, :count, : waves.shape[1]]
        return self.from_orders(mixed(table, self._weighed(waves)))

    @property
    def _step(self) -> float:
        return np.pi / (_DENSER * self.top)

    def sampled(self, waves: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
        """Put the (point, column) field at (point, 2) `offsets` into `out`, within the radius."""
        even = mixed(_even_table(self), self._weighed(waves)).reshape(
            2 * self.orders, -1, out.shape[1]
        )
        even = np.ascontiguousarray(even.swapaxes(0, 1))
        radii = np.hypot(*offsets.T)
        inside = np.flatnonzero(radii < self.radius)
        inside = inside[np.argsort(radii[inside], kind="stable")]
        cells, shares = np.divmod(radii[inside] / self._step, 1)
        lags = shares[:, None] + (_TAPS // 2 - 1) - np.arange(_TAPS)
        window = scipy.special.i0(_KAISER * np.sqrt(1 - (2 * lags / _TAPS) ** 2))
        taps = (np.sinc(lags) * window / scipy.special.i0(_KAISER)).astype(np.float32)
        harmonics = self.harmonics(np.arctan2(offsets[inside, 1], offsets[inside, 0]))
        firsts, starts = np.unique(cells.astype(int), return_index=True)
        for first, run in zip(firsts, map(slice, starts, [*starts[1:], None]), strict=True):
            weights = taps[run, :, None] * harmonics[run, None]
            block = even[first : first + _TAPS].reshape(-1, out.shape[1])
            out[inside[run]] = mixed(weights.reshape(len(weights), -1), block)

    def summed(
        self, waves: np.ndarray, offsets: np.ndarray, drops: np.ndarray, vertical: np.ndarray
    ) -> np.ndarray:
        """Return the (point, column) upgoing field at `offsets`, and `drops` metres further down.

        `vertical` are the (wavenumber, column) values of `kz`.
        """
        orders = self._weighed(waves).reshape(2 * self.orders, *waves.shape[1:]).swapaxes(0, 1)
        harmonics = self.harmonics(np.arctan2(offsets[:, 1], offsets[:, 0]))
        kernel = self.kernel(np.hypot(*offsets.T))[:, 0].repeat(2, axis=0).T
        out = np.zeros((len(offsets), waves.shape[2]), np.complex64)
        drops, vertical = drops.astype("f4")[:, None], vertical.astype("f4")[:, None]
        for run in runs(len(orders), max(_BLOCK // (len(offsets) * waves.shape[2] or 1), 1)):
            terms = mixed(kernel[run] * harmonics, orders[run])
            terms *= linalg.polar(np.float32(1), drops * vertical[run])
            out += terms.sum(axis=0)
        return out


@lru_cache(64)
def _zeros(count: int) -> np.ndarray:
    return np.asarray(scipy.special.jn_zeros(0, count))


@lru_cache(24)
def _table(rings: Rings) -> np.ndarray:
    return rings.kernel(rings.radii)


@lru_cache(12)
def _even_table(rings: Rings) -> np.ndarray:
    count = int(rings.radius / rings._step) + _TAPS
    return rings.kernel((np.arange(count) - (_TAPS // 2 - 1)) * rings._step)
