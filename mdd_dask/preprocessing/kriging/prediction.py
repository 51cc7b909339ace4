"""Predict fields at other points: their mean given the known ones, `Z K^-1 K(known, wanted)`.

One product denoises, puts uneven receivers on an even grid and extends the ends. With the
covariance of the water layer in place of the plain one, it separates too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from mdd_dask.backend import linalg
from mdd_dask.backend.linalg import Array
from mdd_dask.preprocessing.kriging.plain import SpatialCovariance, covariance, modes
from mdd_dask.survey.positions import nearest
from mdd_dask.survey.spread import ON_LATTICE, halo, plane, tiles

# The points that are predicted at a time: their matrix stays in the cache.
_TILE = 200
# The least power of noise over signal where the receivers alias, which no covariance describes.
_ALIASED_NU = 1e-2

Tiles = list[tuple[np.ndarray, np.ndarray]]


class Model(Protocol):
    def matrices(self, frequency: float, known: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
        """Return what predicts some `wanted` points from some `known` ones."""

    def means(self, fields: list[Array], matrices: list[Array]) -> list[Array]:
        """Return the means at those wanted points, given (shot, known point) `fields`."""


@dataclass(frozen=True, eq=False)
class Plain:
    """The model of fields that are only smooth. Host `samples` of them show their noise.

    Neighbouring frequencies often need the same matrix, so they share the `last` of each tile.
    """

    side: SpatialCovariance
    points: np.ndarray
    samples: list[np.ndarray]
    last: dict[bytes, tuple[tuple[float, float], np.ndarray]] = field(default_factory=dict)

    def matrices(self, frequency: float, known: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
        here, there = self.side.points[known], self.points[wanted]
        # Beyond Nyquist's wavenumber, an honest prediction would fade between the receivers.
        limit = (math.pi if here.shape[1] == 1 else 2 * math.sqrt(math.pi)) / self.side.step
        wavenumber = min(self.side.wavenumber(frequency), limit)
        found = modes(here, wavenumber)
        some = (linalg.balance(linalg.take(each, known, axis=1))[0] for each in self.samples)
        powers = (np.square(abs(linalg.product(each, found.vectors))).sum(axis=0) for each in some)
        nu = max(map(found.likeliest_nu, powers))
        if not self.side.resolves(frequency):
            # Nothing lies outside the band of the waves, so noise cannot be told from signal.
            nu = min(nu, _ALIASED_NU)
        if (tile := wanted.tobytes()) not in self.last or self.last[tile][0] != (wavenumber, nu):
            values, vectors = found.values, found.vectors
            # Shrinking the signal too, as the likeliest value does, would dim the response.
            gains = (1 + nu * values.sum() / np.square(values).sum()) / (values + nu)
            rotated = linalg.product(vectors.T, covariance(here, there, wavenumber))
            self.last[tile] = (
                (wavenumber, nu),
                linalg.product(vectors * gains.astype("f4"), rotated),
            )
        return [self.last[tile][1]]

    def means(self, fields: list[Array], matrices: list[Array]) -> list[Array]:
        return [linalg.product(each, matrices[0]) for each in fields]


class Predictor:
    """Predicts the `wanted` points by tiles, each from the `known` ones within `reach` steps."""

    def __init__(
        self, known: np.ndarray, wanted: np.ndarray, steps: np.ndarray, reach: float
    ) -> None:
        self.known, self.wanted, self.steps, self.reach = known, wanted, steps, reach
        away, self.twins = nearest(plane(wanted / steps), plane(known / steps))
        self.shared = away <= ON_LATTICE * math.sqrt(len(steps))
        if len(np.unique(self.twins[self.shared])) < 0.9 * min(len(wanted), len(known)) / 2:
            self.shared[:] = False

    def _tiles(self, among: np.ndarray) -> Tiles:
        groups = tiles(self.wanted[among], _TILE)
        if len(self.steps) == 1:
            # The two ends of a line are far apart, and so are better predicted one by one.
            ordered = [g[np.argsort(self.wanted[among[g], 0])] for g in groups]
            steps = [np.diff(self.wanted[among[g], 0]) / self.steps[0] for g in ordered]
            cuts = [np.flatnonzero(each > 2 * self.reach) + 1 for each in steps]
            groups = [
                np.sort(p) for g, c in zip(ordered, cuts, strict=True) for p in np.split(g, c)
            ]
        around = self.known, self.steps, self.reach
        return [(halo(self.wanted[among[g]], *around), among[g]) for g in groups]

    @cached_property
    def everywhere(self) -> Tiles:
        return self._tiles(np.arange(len(self.wanted)))

    @cached_property
    def elsewhere(self) -> Tiles:
        return self._tiles(np.flatnonzero(~self.shared))

    def matrices(self, model: Model, frequency: float, keep: bool) -> Iterator[list[np.ndarray]]:
        """Yield those of each tile."""
        for known, wanted in self.elsewhere if keep else self.everywhere:
            yield model.matrices(frequency, known, wanted)

    def __call__(
        self,
        model: Model,
        fields: list[Array],
        frequency: float,
        outs: list[Array],
        keep: bool,
        ready: Iterator[list[Array]] | None = None,
    ) -> None:
        """Write into the (source, wanted) `outs`. With `keep`, recorded values stay as they are.

        `ready` yields the `matrices` on the device of the fields, if they were moved with others.
        """
        ready = ready or linalg.in_bulk(fields[0], self.matrices(model, frequency, keep))
        for known, wanted in self.elsewhere if keep else self.everywhere:
            means = model.means([linalg.take(f, known, axis=1) for f in fields], next(ready))
            for out, mean in zip(outs, means, strict=True):
                _put(out, wanted, mean)
        if keep and self.shared.any():
            for each, out in zip(fields, outs, strict=True):
                _copy(each, self.twins[self.shared], out, np.flatnonzero(self.shared))


def _copy(field: Array, these: np.ndarray, out: Array, columns: np.ndarray) -> None:
    """Copy columns: run by run where that spares the CPU a large temporary array."""
    if len(field) < 1024 or not isinstance(field, np.ndarray):
        _put(out, columns, linalg.take(field, these, axis=1))
        return
    breaks = np.flatnonzero((np.diff(these) != 1) | (np.diff(columns) != 1)) + 1
    for source, target in zip(np.split(these, breaks), np.split(columns, breaks), strict=True):
        _put(out, target, linalg.take(field, source, axis=1))


def _put(out: Array, columns: np.ndarray, values: Array) -> None:
    if columns[-1] - columns[0] == len(columns) - 1:
        out[:, int(columns[0]) : int(columns[-1]) + 1] = values
    else:
        out.T[linalg.to_device(out, columns)] = values.T
