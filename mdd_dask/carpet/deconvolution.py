"""Up/down deconvolution, and the steps of MDD that improve on it.

With `d(k, x)` the downgoing plane waves at a point `x` of a level datum, the gather of node `j` is

    up(k, j) = integral d(k, x) exp(-i k x) R(x, j) dx

Up/down deconvolution takes `d` to be everywhere that of node `j`, and divides. MDD interpolates `d`
between the nodes, and takes what the difference adds from `up` before it divides. That depends on
`R`, so it goes in steps, each of the length that leaves the least residual.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from mdd_dask import linalg
from mdd_dask.carpet.patch import Patch
from mdd_dask.carpet.waves import Waves
from mdd_dask.linalg import Array
from mdd_dask.survey import clusters

# Entries of the operator that are made at a time, so that they stay in the cache.
_BLOCK = 2**16
# At low frequencies, the seabed needs a few more cells than the waves do.
_SPARE = 4


class Estimate(NamedTuple):
    """The (node, wave) `response`, and the `up` that it predicts."""

    response: Array
    up: Array


class Slice:
    """One frequency of a patch, from the (node, wave) spectra `down` and `up` of all its nodes."""

    def __init__(self, down: Array, up: Array, patch: Patch, waves: Waves) -> None:
        self.patch, self.waves, own = patch, waves, linalg.beside(down, patch.own)
        # Each gather goes to offsets from its node, and to the datum: their mean depth.
        self._all = down * waves.at(down, patch.places, patch.depths)
        self.down, self.up = self._all.take(own, axis=0), up.take(own, axis=0)
        self.power = abs(self.down) ** 2

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The nearness and the places of the cells that sample the integral."""
        patch, waves = self.patch, self.waves
        counts = 2 * np.abs(waves.orders).max(axis=0) + 1 + _SPARE
        shape = tuple(scipy.fft.next_fast_len(int(count)) for count in counts)
        points = np.indices(shape).reshape(len(shape), -1).T * waves.lengths / shape
        corner = patch.places[patch.own].mean(axis=0) - waves.lengths / 2
        points = (points - corner) % waves.lengths + corner
        return patch.nearness(points).reshape(shape), points

    @cached_property
    def _operator(self) -> Array:
        """The (near cell, wave) values of `d(k, x) exp(-i k x)`."""
        patch, waves, down = self.patch, self.waves, self._all
        points = self._cells[1][np.flatnonzero(self._cells[0])]
        operator = linalg.product(down.T, linalg.beside(down, patch.shares(points).T)).T
        rows = max(_BLOCK // len(waves), 8) if isinstance(down, np.ndarray) else len(points)
        for run in clusters.runs(len(points), rows):
            operator[run[0] : run[-1] + 1] *= waves.at(down, -points[run])
        return operator

    def _difference(self, response: Array) -> Array:
        """Return what `down` around the nodes adds to their `up`, beyond what their own would."""
        waves, nearness = self.waves, self._cells[0]
        if not nearness.any():
            return response * 0
        boxes = waves.boxes(response, nearness.shape)
        boxes *= linalg.beside(boxes, nearness)
        near = linalg.beside(boxes, np.flatnonzero(nearness))
        values = boxes.reshape(len(boxes), -1).take(near, axis=1)
        values *= float(np.prod(waves.lengths / nearness.shape))
        return linalg.product(self._operator.T, values.T).T - self.down * waves.spectra(boxes)

    def estimates(self, damping: float) -> Iterator[Estimate]:
        """Yield up/down deconvolution, and then each step of MDD. `damping` adds to `|d|^2`."""
        fade = linalg.beside(self.up, self.waves.fade)
        inverse = self.down.conj() * (fade / (self.power + max(damping, 1e-20)))
        response = inverse * self.up
        yield Estimate(response, self.down * response)
        added = self._difference(response)
        residual = -inverse * added
        while True:
            more = self._difference(residual)
            change = residual + inverse * more
            weighed = change.conj() * self.power
            seen, whole = (
                (weighed * a).real.sum(axis=1, keepdims=True) for a in (residual, change)
            )
            length = seen / (whole + 1e-30)
            response, added = response + length * residual, added + length * more
            residual -= length * change
            yield Estimate(response, self.down * response + added)
