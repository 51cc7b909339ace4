"""How strong the later arrivals of a result are: the geology, which errors are weighed against."""

import numpy as np

from mdd_dask.qc.beams import STEEP, Aperture
from mdd_dask.survey import fourier
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.positions import from_middle
from mdd_dask.survey.wavefield import Geometry

_PROBES = 3
# Later arrivals come this many periods after the seabed's reflection.
_PERIODS = 2.0


def probes(geometry: Geometry) -> np.ndarray:
    """Return the few central virtual sources that stand for all."""
    return from_middle(geometry.virtual_sources, geometry.receivers)[:_PROBES]


def peak_frequency(frequencies: np.ndarray, energy: np.ndarray) -> float:
    """Return the peak in hertz of a Ricker wavelet whose spectrum is about that of the data."""
    return float(frequencies @ energy / (energy.sum() or 1)) or 1.0


def measure(
    spectra: np.ndarray,
    energy: np.ndarray,
    geometry: Geometry,
    sampling: Sampling,
    aperture: Aperture,
) -> float:
    """Return the RMS reflection coefficient that later arrivals have for steep plane waves.

    `spectra` are (frequency, receiver, probe), and `energy` is that of up at each frequency.
    """
    assert sampling.dt is not None
    hertz, time = sampling.frequencies, sampling.time
    peak, velocity = peak_frequency(hertz, energy), aperture.velocity
    ricker = (hertz / peak) ** 2 * np.exp(-((hertz / peak) ** 2))
    sources = geometry.virtual_sources[probes(geometry)]
    travel = np.linalg.norm(geometry.receivers[:, None] - sources, axis=2)[..., None] / velocity
    power, shaped = np.zeros(len(time)), spectra * ricker.astype(np.float32)[:, None, None]
    for rows, traces in fourier.to_time([shaped], sampling):
        onset = np.maximum(travel[rows] + _PERIODS / peak, travel[rows] / np.sin(np.radians(STEEP)))
        counted = (time > onset) & (time < fourier.RESTORED * time[-1])
        power += geometry.weights[rows] @ np.square(traces * counted, dtype=float).mean(axis=1)
    unit = 2 * ricker**2 @ aperture.cone(hertz) / (sampling.nfft * sampling.dt**2)
    return float(np.sqrt(power.sum() / (unit or 1)))
