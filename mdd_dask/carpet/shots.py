"""The even grid under a carpet of shots, and the way from the shots to it and back."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mdd_dask import linalg
from mdd_dask.carpet.sail_lines import along_lines
from mdd_dask.conditioning.model.plain import covariance
from mdd_dask.conditioning.regularisation.grid import Grid
from mdd_dask.conditioning.spread import Spread, halo, plane, tiles
from mdd_dask.linalg import Array
from mdd_dask.survey.positions import nearest

# In steps: a point this near to another is the same, and those within the halo predict it.
_SAME, _HALO = 0.015, 4.0
_TILE = {1: 64, 2: 120}
# Frequencies share their operators: wavenumbers are rounded up to these shares of Nyquist's.
_RUNGS = np.array([0.5, 0.7, 0.85, 1.0, 1.1])
# The power of what lies outside the waves' band, and of what is not smooth at all.
_OUTSIDE, _NOISE = 3e-3, 1e-4
# The outer shots fade over this many steps.
_RIM = 3


def ramp(share: np.ndarray) -> np.ndarray:
    """Rise smoothly from 0 to 1 as `share` does."""
    return np.square(np.sin(np.pi / 2 * np.clip(share, 0, 1))).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Moving:
    """Takes gathers from the `known` points to those `wanted`. Both are counted in steps."""

    known: np.ndarray
    wanted: np.ndarray

    @cached_property
    def _twins(self) -> tuple[np.ndarray, np.ndarray]:
        """The nearest known point to each that is wanted, and those wanted that have no twin."""
        away, twins = nearest(plane(self.wanted), plane(self.known))
        return twins, np.flatnonzero(away > _SAME)

    @cached_property
    def _tiles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        others, axes = self._twins[1], self.known.shape[1]
        size = math.ceil(_TILE[axes] * len(others) / len(self.wanted))
        groups = [others[group] for group in tiles(self.wanted[others], size)]
        return [(halo(self.wanted[g], self.known, np.ones(axes), _HALO), g) for g in groups]

    def __call__(self, gathers: Array, nyquists: np.ndarray) -> Array:
        """Move (gather, point) values whose waves reach these shares of Nyquist's wavenumbers."""
        moved = gathers.take(linalg.beside(gathers, self._twins[0]), axis=1)
        if not self._tiles:
            return moved
        rungs = _RUNGS[np.searchsorted(_RUNGS, nyquists).clip(max=len(_RUNGS) - 1)]
        operators = linalg.together(gathers, _operators(self, tuple(rungs.tolist())))
        columns = gathers.copy("F")
        means = [
            linalg.product(linalg.take(columns, known, axis=1), operator)
            for (known, _), operator in zip(self._tiles, operators, strict=True)
        ]
        places = np.concatenate([wanted for _, wanted in self._tiles])
        moved[:, linalg.beside(gathers, places)] = linalg.join_columns(means)
        return moved


@lru_cache(3)
def _operators(moving: Moving, nyquists: tuple[float, ...]) -> list[np.ndarray]:
    def between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        lags = (first[:, None] - second).astype(np.float32)
        outside = _OUTSIDE * np.sinc(lags).prod(axis=2)
        return covariance(first * nyquists, second * nyquists, np.pi) + outside

    found = []
    for known, wanted in moving._tiles:
        here = moving.known[known]
        own = between(here, here) + _NOISE * np.eye(len(here), dtype=np.float32)
        found.append(np.linalg.solve(own, between(here, moving.wanted[wanted])))
    return found


@dataclass(frozen=True, eq=False)
class Shots:
    """The `spread` of the shots. Places are in metres from the first corner of its grid."""

    spread: Spread

    @classmethod
    def of(cls, spread: Spread) -> "Shots":
        return cls(along_lines(spread))

    @cached_property
    def _grid(self) -> Grid:
        return Grid.over(self.spread)

    @property
    def steps(self) -> np.ndarray:
        return self.spread.steps

    @cached_property
    def cells(self) -> np.ndarray:
        return self._grid.cells - self._grid.cells.min(axis=0)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._grid.shape

    @cached_property
    def places(self) -> np.ndarray:
        return self.spread.points - self._grid.points.min(axis=0)

    def place(self, positions: np.ndarray) -> np.ndarray:
        """Return the places of `positions` on the map."""
        spread = self.spread
        return (positions - spread.map.mean(axis=0)) @ spread.axes.T + self.places.mean(axis=0)

    @cached_property
    def to_grid(self) -> Moving:
        return Moving(self.places / self.steps, self.cells.astype(float))

    @cached_property
    def from_grid(self) -> Moving:
        return Moving(self.cells.astype(float), self.places / self.steps)

    @cached_property
    def taper(self) -> np.ndarray:
        """The weight of each cell of the grid's box: 0 where no shots are, and 1 well within."""
        shot = np.zeros(np.add(self.shape, 2), bool)
        shot[tuple(self.cells.T + 1)] = True
        taper = np.zeros(self.shape, np.float32)
        away = nearest(plane(self.cells + 1.0), plane(np.argwhere(~shot) * 1.0))[0]
        taper[tuple(self.cells.T)] = ramp(away / _RIM)
        return taper
