"""Model each node's gather over a basin at once: by reciprocity, the node is the source.

What a node records as downgoing it would send upward, and what it records as upgoing, downward.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from mdd_dask.backend.linalg import phasor
from mdd_dask.calibration.model import direct_wave
from mdd_dask.synthetic.basin import FADE, Basin, rising
from mdd_dask.synthetic.dataset import FIELDS, blocks
from mdd_dask.synthetic.layered import BUBBLE_PERIOD, SOURCE_DEPTH, WATER_DENSITY, WATER_VELOCITY
from mdd_dask.synthetic.record import Record, ricker
from mdd_dask.synthetic.spread import Spread

# In metres: the earth fades out over this rim around the shots, and has no finer detail.
_RIM, _DETAIL = 400.0, 90.0
_NEGLIGIBLE = 1e-3


class _Slice:
    """The plane waves of one complex frequency in the periodic cell, and the earth between them."""

    def __init__(self, model: "NodeGathers", omega: complex) -> None:
        self.k, sides = omega / WATER_VELOCITY, model.sides
        most = (FADE[1] * self.k.real * sides / (2 * np.pi)).astype(int)
        orders = np.indices(2 * most + 1).reshape(2, -1).T - most
        orders = orders[np.hypot(*(2 * np.pi * orders / sides).T) < FADE[1] * self.k.real]
        self.vectors = 2 * np.pi * orders / sides
        squares = np.square(self.vectors).sum(axis=1)
        self.kz = -1j * np.sqrt(squares - self.k**2)
        self.shape = tuple(scipy.fft.next_fast_len(int(n)) for n in 2 * most + 1 + sides / _DETAIL)
        self.slots = np.ravel_multi_index(tuple(orders.T), self.shape, "wrap")
        axes = [scipy.fft.fftfreq(n, 1 / side) for n, side in zip(self.shape, sides, strict=True)]
        rim = np.outer(*(rising((s / 2 - abs(a)) / _RIM) for a, s in zip(axes, sides, strict=True)))
        screens = model.basin.screens(axes[0], axes[1], omega, squares)
        self.screens = [
            (path.astype("c8"), (screen * rim).astype("c8")) for path, screen in screens
        ]

    def reflected(self, waves: np.ndarray) -> np.ndarray:
        """Return the (node, wave) flux that comes back up for that which goes down."""
        box, found = np.zeros((len(waves), math.prod(self.shape)), "c8"), np.zeros_like(waves)
        for path, screen in self.screens:
            box[:, self.slots] = waves * path
            field = scipy.fft.ifft2(box.reshape(-1, *self.shape))
            field *= screen
            found += (
                scipy.fft.fft2(field, overwrite_x=True).reshape(box.shape)[:, self.slots] * path
            )
        return found

    def phases(self, places: np.ndarray) -> np.ndarray:
        """Return (place, wave) `exp(i k x + i kz z)`, for (x, y, z) `places`."""
        vectors = 1j * np.column_stack([self.vectors, self.kz])
        return phasor(places.astype("c8") @ vectors.T.astype("c8"))

    def sampled(self, waves: np.ndarray, places: np.ndarray) -> np.ndarray:
        runs = blocks(len(places), waves.shape[1], 2**19)
        return np.concatenate([self.phases(places[run]) @ waves.T for run in runs])


@dataclass(frozen=True)
class NodeGathers:
    """The `Model` of nodes that lie `depth` metres deep at x = 0, under guns with a `bubble`."""

    basin: Basin
    sources: Spread
    receivers: Spread
    record: Record
    depth: float
    bubble: float
    delay: float

    @cached_property
    def _centre(self) -> np.ndarray:
        return np.array(self.sources.centre)

    @cached_property
    def sides(self) -> np.ndarray:
        """The cell is so wide that what leaves it through the water hardly comes back."""
        both = np.vstack([self.sources.positions, self.receivers.positions])
        return 2 * (abs(both - self._centre).max(axis=0) + _RIM + self.depth)

    @property
    def _datum(self) -> float:
        return self.depth + self.basin.gradient * self._centre[0]

    def _on_seabed(self, positions: np.ndarray) -> np.ndarray:
        """Return (x, y, z) from the middle of the cell and from the datum."""
        places = positions - self._centre
        return np.column_stack([places, self.basin.gradient * places[:, 0]])

    def _recorded(self, name: str, now: _Slice, guns: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        kz, cosines, datum = now.kz, now.kz / now.k, self._datum
        upward, downward = {"down": (1, 0), "up": (0, 1), "p": (1, 1), "vz": (cosines, -cosines)}[
            name
        ]
        ghost = -np.exp(-2j * kz * datum)
        sent = downward * now.phases(nodes * [-1, -1, 1]) + upward * ghost * now.phases(-nodes)
        bounce = flux = now.reflected((sent / (2j * np.sqrt(kz))).astype("c8"))
        while np.linalg.norm(bounce) > _NEGLIGIBLE * np.linalg.norm(flux):
            flux = flux + (bounce := now.reflected(bounce * ghost.astype("c8")))
        heard = 2j * np.sin(kz * SOURCE_DEPTH) * np.exp(-1j * kz * datum) / np.sqrt(kz)
        flux *= (heard / self.sides.prod()).astype("c8")
        values = now.sampled(flux, guns * [1, 1, 0])
        if name != "up":
            both = direct_wave.sensed(
                now.k, guns, SOURCE_DEPTH, -1, nodes + np.array([0, 0, datum]), line=False
            )
            values += np.split(both, 2)[name == "vz"].T / np.float32(4 * np.pi)
        return values / (WATER_DENSITY * WATER_VELOCITY) if name == "vz" else values

    def _response(
        self, name: str, now: _Slice, points: np.ndarray, nodes: np.ndarray
    ) -> np.ndarray:
        flux = now.reflected(now.phases(nodes * [-1, -1, 1]) / np.sqrt(now.kz).astype("c8"))
        # Rayleigh's integral takes the derivative along the seabed's normal.
        normal = now.kz - self.basin.gradient * now.vectors[:, 0]
        if name == "gathers":
            flux *= now.phases(nodes * [0, 0, 1])
            normal, points = now.kz, points * [1, 1, 0]
        flux *= (normal / np.sqrt(now.kz) / self.sides.prod()).astype("c8")
        return now.sampled(flux, points)

    def __call__(
        self, field: int, rows: np.ndarray, columns: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        (name, dims), record = list(FIELDS.items())[field], self.record
        points = self._on_seabed(
            (self.sources if "source" in dims else self.receivers).positions[rows]
        )
        nodes, hertz = self._on_seabed(self.receivers.positions[columns]), record.frequencies
        wavelet = np.ones(len(hertz)) if name == "reflectivity" else ricker(hertz, record.peak)
        if recorded := "virtual_source" not in dims:
            wavelet = wavelet * np.exp(-2j * np.pi * hertz * self.delay)
            wavelet /= 1 - self.bubble * np.exp(-2j * np.pi * hertz * BUBBLE_PERIOD)
        spectra = np.zeros((len(hertz), len(rows), len(columns)), np.complex64)
        for f in range(1, len(hertz)):
            now = _Slice(self, 2 * np.pi * hertz[f])
            spectra[f] = wavelet[f] * (
                self._recorded(name, now, points, nodes)
                if recorded
                else self._response(name, now, points, nodes)
            )
        runs = blocks(len(rows), len(columns) * len(hertz), 2**21)
        traces = (record.traces(spectra[:, run].transpose(1, 2, 0))[..., samples] for run in runs)
        return np.concatenate(list(traces))
