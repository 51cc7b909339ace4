"""Nodes that are solved together, with the neighbours that tell how `down` changes around them."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.fft

from mdd_dask.carpet.shots import Shots, ramp
from mdd_dask.conditioning.findings import empty
from mdd_dask.conditioning.model.plain import distances
from mdd_dask.conditioning.spread import plane
from mdd_dask.survey.positions import nearest

# The share of a node's gather that is taken as its own, and is not interpolated.
_OWN = 1e-2
# In steps of the shots: the room that keeps a convolution from wrapping around the box.
_ROOM = 14
_FEW = 0.3


@dataclass(frozen=True, eq=False)
class Patch:
    """The `nodes` at `places` under the `shots`, at `depths` from their mean.

    Those at `own` are solved, and MDD acts within `reach` metres of them. `scale` turns metres
    into steps between nodes.
    """

    shots: Shots
    shape: tuple[int, ...]
    nodes: np.ndarray
    places: np.ndarray
    depths: np.ndarray
    own: np.ndarray = empty(dtype=int)
    scale: np.ndarray = empty()
    reach: float = 0.0

    @classmethod
    def of(cls, shots: Shots, nodes: np.ndarray, places: np.ndarray) -> "Patch":
        """Return level nodes, in the box that holds every offset between them and the shots."""
        cells = shots.shape + np.ptp(places, axis=0) / shots.steps + _ROOM
        shape = tuple(scipy.fft.next_fast_len(round(count)) for count in cells)
        return cls(shots, shape, nodes, places, np.zeros(len(nodes)))

    def only(self, some: np.ndarray) -> "Patch":
        return Patch(self.shots, self.shape, self.nodes[some], self.places[some], self.depths[some])

    @cached_property
    def slots(self) -> np.ndarray:
        """Where each cell of the shots lies in the flattened box."""
        return np.ravel_multi_index(tuple(self.shots.cells.T), self.shape)

    @cached_property
    def unshot(self) -> np.ndarray:
        """The share of each cell of the box that the carpet lacks."""
        unshot = np.ones(self.shape, np.float32)
        unshot[tuple(map(slice, self.shots.shape))] -= self.shots.taper
        return unshot

    @cached_property
    def cover(self) -> np.ndarray:
        """How many nodes have recorded each offset of the box, but never very few.

        The mean gather then fades where few have, since a sharp end would ring.
        """
        turns = [2j * np.pi * np.fft.fftfreq(count) for count in self.shape]
        spikes = sum(
            reduce(np.multiply.outer, [np.exp(u * t) for u, t in zip(cell, turns, strict=True)])
            for cell in self.places / self.shots.steps
        )
        count = scipy.fft.ifftn(scipy.fft.fftn(self.shots.taper, self.shape) * spikes).real
        few = max(_FEW * len(self.places), 1)
        return np.hypot(count, few * np.exp(-count / few)).astype(np.float32)

    def nearness(self, points: np.ndarray) -> np.ndarray:
        """Return 1 at `points` among the own nodes, which falls to 0 at the reach."""
        own, found = self.places[self.own], np.zeros(len(points), np.float32)
        middle, half = own.min(axis=0) + np.ptp(own, axis=0) / 2, np.ptp(own, axis=0) / 2
        if (close := (abs(points - middle) < half + self.reach).all(axis=1)).any():
            found[close] = ramp(2 - 2 * nearest(plane(points[close]), plane(own))[0] / self.reach)
        return found

    def _squares(self, points: np.ndarray) -> np.ndarray:
        return np.square(distances(points @ self.scale, self.places @ self.scale))

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(np.exp(-self._squares(self.places)) + _OWN * np.eye(len(self.places)))

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Return (point, node) weights that sum to 1: kriging, and beyond it the nearest nodes."""
        squares = self._squares(points)
        weights, far = np.exp(-squares.clip(max=40)) @ self._inverse, (1 + squares) ** -2
        rest = 1 - weights.sum(axis=1, keepdims=True)
        return (weights + rest * far / far.sum(axis=1, keepdims=True)).astype(np.float32)

    @cached_property
    def dip(self) -> np.ndarray:
        """The gradient of the seabed."""
        places = self.places - self.places.mean(axis=0)
        return np.linalg.lstsq(places, self.depths, rcond=0.05)[0]
