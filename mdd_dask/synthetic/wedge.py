"""Layers that dip below a level sea surface, for line sources and sensors in the water.

On the line of the receivers, the layers turn down into `up = R down`, and the sea surface turns up
into its ghost `G up`, by Rayleigh's integral to the mirror image of each point. So

    down = (1 - G R)^-1 direct

holds every multiple. The layers fade out beyond the survey, and before they reach the guns' depth.
"""

import math
import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special

from mdd_dask.errors import InputError
from mdd_dask.synthetic import layered
from mdd_dask.synthetic.layered import RESPONSE, SOURCE_DEPTH, Earth
from mdd_dask.synthetic.radial import trace_table
from mdd_dask.synthetic.record import Record, ricker
from mdd_dask.synthetic.spread import Spread

# In metres: the layers fade out over the outer half of this margin, and stay below this depth.
_MARGIN, _SHALLOWEST = 600.0, 25.0
_BUILDING = threading.Lock()


@dataclass(frozen=True)
class Wedge:
    """The model of a survey in time whose seabed deepens by `slope` radians towards larger x."""

    earth: Earth
    sources: Spread
    receivers: Spread
    record: Record
    slope: float

    def __post_init__(self) -> None:
        if (self.depth(self._survey) < 2 * _SHALLOWEST).any():
            raise InputError(
                f"The slope leaves less than {2 * _SHALLOWEST:g} m above the receivers' line "
                "within the survey. Give a larger water_depth or a smaller slope."
            )

    def depth(self, along: np.ndarray) -> np.ndarray:
        return self.earth.water_depth + along * math.sin(self.slope)

    def _along(self, spread: Spread) -> np.ndarray:
        return spread.positions[:, 0] / math.cos(self.slope)

    @property
    def _survey(self) -> np.ndarray:
        both = np.append(self._along(self.sources), self._along(self.receivers))
        return np.array([both.min(), both.max()])

    def __call__(
        self, field: int, rows: np.ndarray, columns: np.ndarray, samples: np.ndarray
    ) -> np.ndarray:
        along = self._along(self.receivers)
        with _BUILDING:
            if field != RESPONSE:
                return _traces(self)[field - (field > RESPONSE)][np.ix_(rows, columns, samples)]
            table = trace_table(self.earth, self.record, 1, float(np.ptp(along)) + 1)
        offsets = abs(along[rows, None] - along[columns])
        return table.at(field, offsets.ravel())[:, samples].reshape(*offsets.shape, -1)

    def _points(self, k: float) -> tuple[np.ndarray, np.ndarray]:
        """Return points along the slope that resolve the wavenumber `k`, and the layers' taper."""
        ends = self._survey
        room = (self.depth(ends) - _SHALLOWEST) / abs(math.sin(self.slope))
        margins = np.where(np.array([1, -1]) * self.slope > 0, room, np.inf).clip(max=_MARGIN)
        step = math.pi / (k + 7 / (self.depth(ends).min() - SOURCE_DEPTH))
        along = np.arange(ends[0] - margins[0], ends[1] + margins[1], step)
        beyond = np.maximum((ends[0] - along) / margins[0], (along - ends[1]) / margins[1])
        return along, np.cos(np.pi / 2 * np.clip(2 * beyond - 1, 0, 1)) ** 2

    def spectra(self, frequency: complex) -> np.ndarray:
        """Return down, up, P and Vz as (field, source, receiver)."""
        omega = 2 * np.pi * frequency - 1j * layered.ABSORPTION
        k, cosine, sine = omega / layered.WATER_VELOCITY, math.cos(self.slope), math.sin(self.slope)
        along, taper = self._points(k.real)
        step, places = along[1] - along[0], along * cosine + 1j * self.depth(along)
        period = np.ptp(along) + self.earth.fastest * self.record.samples * self.record.dt
        ks = 2 * np.pi * scipy.fft.fftfreq(scipy.fft.next_fast_len(int(period / step) + 1), step)
        response = self.earth.plane_waves(frequency, ks)[RESPONSE]
        kernel = scipy.fft.ifft(response)[: len(along)]
        reflection = (scipy.linalg.toeplitz(kernel, kernel) * taper).astype(np.complex64)

        guns = self.sources.positions[:, 0] + 1j * SOURCE_DEPTH
        first, image = (_hankel(0, k, abs(places[:, None] - g)) for g in (guns, guns.conj()))
        source = -0.25j * ricker(frequency, self.record.peak) * self.earth.pulses(frequency)
        away = abs(places.conj()[:, None] - places)
        ghost = 1j * k * step * cosine * places.imag[:, None] * _hankel(1, k, away) / away
        system = np.eye(len(along), dtype="c8") - (ghost * taper).astype("c8") @ reflection
        down = scipy.linalg.solve(system, (source * (first - image)).astype(np.complex64))

        waves = scipy.fft.fft(down * taper[:, None].astype("f4"), len(ks), axis=0).T / len(ks)
        across = layered.vertical_wavenumber(omega, layered.WATER_VELOCITY, ks) * cosine
        motion = across * (1 - response) - ks * sine * (1 + response)
        gains = 1 + 0 * ks, response, 1 + response, motion / (omega * layered.WATER_DENSITY)
        there = np.exp(1j * np.outer(ks, self._along(self.receivers) - along[0])).astype("c8")
        return (waves * np.array(gains, np.complex64)[:, None]) @ there


def _hankel(order: int, k: complex, distances: np.ndarray) -> np.ndarray:
    """Return Hankel's function of the second kind, from a table of its smooth envelope."""
    rows = np.geomspace(distances.min(), distances.max(), 400)
    envelope = np.interp(distances, rows, scipy.special.hankel2e(order, k * rows))
    return envelope * np.exp(-1j * k * distances)


@lru_cache(maxsize=1)
def _traces(model: Wedge) -> np.ndarray:
    return model.record.traces(np.stack([model.spectra(f) for f in model.record.frequencies], -1))
