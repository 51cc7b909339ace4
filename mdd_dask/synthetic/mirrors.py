"""Nodes over plane beds that differ in density alone, so that every event is a node's image.

The node is mirrored in a bed, that image in the sea surface, and so on. Each image hears the guns
through plain water. That is exact at any frequency and offset, and costs little for each trace.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdd_dask.backend.linalg import phasor
from mdd_dask.synthetic.dataset import FIELDS, blocks
from mdd_dask.synthetic.layered import BUBBLE_PERIOD, SOURCE_DEPTH, WATER_DENSITY, WATER_VELOCITY
from mdd_dask.synthetic.record import Record, ricker
from mdd_dask.synthetic.spread import Spread

# In metres from the nodes down to the seabed.
HEIGHT = 1.0
_SEABED, _BEDS, _STEEPEST = 0.28, 6, np.radians(2.5)
# Images that are weaker than this are left out.
_FAINT = 3e-4
# Each further array is weaker than the last by this factor, and its bubble is quicker by it.
_SMALLER = 0.87
# The bed, counted from the seabed, whose reflection changes between surveys.
RESERVOIR = 4


@dataclass(frozen=True)
class Weeks:
    """Sail lines `apart` metres apart, each under its own sea, shot by so many `guns` in turn.

    Tides reach `tide` metres either way, and the water's velocity changes by up to `change` m/s.
    """

    apart: float
    tide: float
    change: float
    guns: int
    seed: int

    def of(self, shots: np.ndarray) -> dict[str, np.ndarray]:
        """Return the tide, the change of velocity and the array of each of all `shots`."""
        lines = np.unique(np.round(shots[:, 1] / self.apart), return_inverse=True)[1]
        tides, changes = np.random.default_rng([self.seed, 2]).uniform(-1, 1, (2, len(shots)))
        return {
            "tide": self.tide * tides[lines],
            "water_speed_change": self.change * changes[lines],
            "shot_gun": np.arange(len(shots)) % self.guns + 1,
        }


@dataclass(frozen=True)
class Mirrors:
    """The `Model` of nodes `depth` metres deep at x = 0, with the shots within `reach` metres.

    The seabed deepens with x by `gradient`, and `seed` picks the beds below it, which stay there
    out to `extent` metres. The reservoir's reflection is weaker by the share `change`.
    """

    sources: Spread
    receivers: Spread
    record: Record
    depth: float
    gradient: float
    reach: float
    bubble: float
    seed: int
    weeks: Weeks
    extent: float
    change: float

    @cached_property
    def _firing(self) -> np.ndarray:
        return np.array(list(self.weeks.of(self.sources.positions).values()))

    @cached_property
    def _planes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each one's unit normal, depth at the origin and coefficient. The seabed is first."""
        rng, range_ = (
            np.random.default_rng(self.seed),
            WATER_VELOCITY * self.record.samples * self.record.dt,
        )
        below = 240 + 0.28 * range_ * (np.arange(_BEDS) + rng.uniform(0, 0.6, _BEDS)) / _BEDS
        # No bed may rise through the seabed within the spread.
        widest = np.minimum(_STEEPEST, 0.5 * below / self.extent)
        slopes = np.append(0, widest * rng.random(_BEDS) * np.exp(2j * np.pi * rng.random(_BEDS)))
        normals = np.column_stack(
            [-slopes.real - self.gradient, -slopes.imag, np.ones(len(slopes))]
        )
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        strengths = np.append(_SEABED, rng.uniform(0.05, 0.11, _BEDS) * (-1) ** np.arange(_BEDS))
        strengths[RESERVOIR] *= 1 - self.change
        return normals, self.depth + HEIGHT + np.append(0, below), strengths

    def _mirrored(self, images: np.ndarray) -> np.ndarray:
        """Return the (bed, image, 7) images in each bed: a place, an axis and a strength."""
        normals, depths, strengths = (each[:, None] for each in self._planes)
        above = depths * normals[..., 2] - (images[:, :3] * normals).sum(axis=2)
        tilt = (images[:, 3:6] * normals).sum(axis=2)
        parts = (
            images[:, :3] + 2 * above[..., None] * normals,
            images[:, 3:6] - 2 * tilt[..., None] * normals,
        )
        return np.concatenate([*parts, (strengths * images[:, 6])[..., None]], axis=2)

    def _images(self, start: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the images of all orders of a wave that goes down from `start`."""
        deepest = WATER_VELOCITY * self.record.samples * self.record.dt
        while len(start):
            found = self._mirrored(start).reshape(-1, 7)
            yield (found := found[(abs(found[:, 6]) > _FAINT) & (found[:, 2] < deepest)])
            start = found * [1, 1, -1, 1, 1, -1, -1]

    def _on_seabed(self, positions: np.ndarray) -> np.ndarray:
        return np.column_stack([positions, self.depth + self.gradient * positions[:, 0]])

    def _summed(self, r: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Return (point, frequency) `sum (near + i k far) exp(-i k r)` over all events."""
        k = 2 * np.pi * self.record.frequencies / WATER_VELOCITY
        weights = np.stack([near, far], axis=1).astype("c8")
        wave, turn = (np.exp(-1j * each * r).astype(np.complex64) for each in (k[0], k[1] - k[0]))
        out = np.empty((len(k), len(r), 2), np.complex64)
        for row in out:
            row[:] = (weights @ wave[..., None])[..., 0]
            wave *= turn
        return (out[..., 0] + 1j * k[:, None] * out[..., 1]).T

    def _recorded(self, name: str, node: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own, shots = np.array([[*node, 0, 0, 1, 1]]), self.sources.positions[rows]
        down = [own, *self._images(own * [1, 1, -1, 1, 1, -1, -1])] * (name != "up")
        up = list(self._images(own)) * (name != "down")
        images, (tides, changes, arrays) = np.concatenate(down + up), self._firing[:, rows, None]
        orders = [np.full(len(each), n) for side in (down, up) for n, each in enumerate(side)]
        crossings = np.tile(2 * np.concatenate(orders) + 1, 2)
        guns = [
            np.column_stack([shots, np.full(len(shots), z)]) for z in (SOURCE_DEPTH, -SOURCE_DEPTH)
        ]
        steps = np.concatenate([images[:, :3] - each[:, None] for each in guns], axis=1)
        steps[..., 2] += crossings * tides
        r = np.linalg.norm(steps, axis=2)
        # To first order a ray keeps its course, and only its legs in the water take another time.
        wet = np.minimum(crossings * node[2] / steps[..., 2], 1)
        paths = r * (1 - wet * changes / (WATER_VELOCITY + changes))
        sizes = np.append(images[:, 6], -images[:, 6]) / (4 * np.pi * r)
        hertz, smaller = self.record.frequencies, _SMALLER ** (arrays - 1)
        wavelet = ricker(hertz, self.record.peak) * phasor(-2.4j * np.pi * hertz / self.record.peak)
        bubble = self.bubble * np.exp(-2j * np.pi * hertz * BUBBLE_PERIOD * smaller)
        wavelet = wavelet * smaller / (1 - bubble)
        if name != "vz":
            return self._summed(paths, sizes, 0 * sizes) * wavelet
        sizes *= (steps * np.tile(images[:, 3:6], (2, 1))).sum(axis=2) / r
        return (
            self._summed(paths, sizes / r, sizes) * wavelet / (2j * np.pi * hertz * WATER_DENSITY)
        )

    def _response(self, name: str, node: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A dipole at each point hears the node's image in each bed, but for the seabed's.

        One on the sea surface hears those of the node's `mirror` image, the seabed's too.
        """
        mirror, places = name == "mirror", self._on_seabed(points)
        seen = node * [1, 1, -1 if mirror else 1]
        images = self._mirrored(np.array([[*seen, 0, 0, 1, 1]]))[1 - mirror :, 0]
        normal = self._planes[0][0]
        if name in ("gathers", "mirror"):
            places[:, 2], normal = 0 if mirror else node[2], np.array([0, 0, 1])
        steps = images[:, :3] - places[:, None]
        r = np.linalg.norm(steps, axis=2)
        sizes = images[:, 6] * (steps @ normal) / (2 * np.pi * r**2)
        wavelet = 1 if name == "reflectivity" else ricker(self.record.frequencies, self.record.peak)
        return self._summed(r, sizes / r, sizes) * wavelet

    def __call__(
        self, field: int, rows: np.ndarray, columns: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        name, dims = list(FIELDS.items())[field]
        points = (self.sources if "source" in dims else self.receivers).positions[rows]
        model, given = (
            (self._response, points) if "virtual_source" in dims else (self._recorded, rows)
        )
        out = np.zeros((len(rows), len(columns), len(samples)), np.float32)
        for column, node in enumerate(self._on_seabed(self.receivers.positions[columns])):
            near = np.flatnonzero(np.hypot(*(points - node[:2]).T) <= self.reach)
            for run in blocks(len(near), 1, 128):
                spectra = model(name, node, given[near[run]]).astype(np.complex64)
                out[near[run], column] = self.record.traces(spectra)[:, samples]
        return out
