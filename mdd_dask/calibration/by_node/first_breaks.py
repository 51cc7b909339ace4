"""Time the direct wave on some nodes together: their clocks, their positions and their depths."""

from dataclasses import replace

import numpy as np
import scipy.fft

from mdd_dask.calibration import first_arrivals
from mdd_dask.calibration.model.parameters import Nodes
from mdd_dask.calibration.travel_times import DEPTH
from mdd_dask.preprocessing.examination import Spectrum
from mdd_dask.preprocessing.regularisation.rings import ramp
from mdd_dask.survey.fourier import Sampling

# In metres: a node's own dip counts as much as neighbours that lie this far away.
_DIP_SPAN = 60.0


def gated(spectra: np.ndarray, sampling: Sampling, times: np.ndarray, gate: float) -> np.ndarray:
    """Return (shot, frequency) `spectra` that fade out `gate` seconds from their `times`."""
    assert sampling.dt is not None
    bins, lags = sampling.bins, np.arange(-(half := round(gate / sampling.dt) + 1), half + 1)
    traces = scipy.fft.irfft(np.pad(spectra, ((0, 0), (bins.start, 0))), sampling.nfft)
    samples = np.round(times / sampling.dt).astype(int)[:, None] + lags
    window = ramp(1 - abs(samples * sampling.dt - times[:, None]) / gate)
    places, kept = (np.arange(len(traces))[:, None], samples % sampling.nfft), np.zeros_like(traces)
    kept[places] = traces[places] * window
    return np.asarray(scipy.fft.rfft(kept)[:, bins.start : bins.stop])


def timed(
    pressures: list[np.ndarray],
    offsets: list[np.ndarray],
    shares: list[np.ndarray],
    frequencies: np.ndarray,
    places: np.ndarray,
    velocity: float,
    steps: frozenset[str],
) -> Nodes:
    """Return the rows of nodes at (node, axis) `places`, from some shots of each.

    Those have the (shot, frequency) `pressures` at (shot, 2) `offsets` from their node, and these
    (shot, 3) `shares` in the terms of its clock's error.
    """

    def stacked(each: list[np.ndarray]) -> np.ndarray:
        most = max(map(len, each))
        return np.array([np.pad(own, ((0, most - len(own)), (0, 0))) for own in each])

    values, axes = stacked(pressures).transpose(2, 0, 1), places.shape[1]
    spectrum = Spectrum.of(frequencies, np.concatenate(pressures).T)
    if not len(spectrum.frequencies):
        return replace(
            Nodes.perfect(np.full(len(places), np.nan)), live=np.zeros(len(places), bool)
        )
    strong, steps_to_node = first_arrivals.strong(spectrum), -stacked(offsets)[..., :axes]
    gathers = first_arrivals.Gathers(
        first_arrivals.levelled(values[strong]),
        2 * np.pi * frequencies[strong],
        velocity,
        steps_to_node,
        np.zeros(steps_to_node.shape[:2]),
        stacked(shares),
    )
    errors, live, depths = first_arrivals.timed(gathers, places, steps)
    return replace(Nodes.perfect(depths), late=errors[:, :3], shifts=errors[:, 3:DEPTH], live=live)


def seabed_dip(offsets: np.ndarray, drops: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Return the gradient of nodes `drops` metres deeper. Where they show none, it is `own`."""
    offsets, drops = offsets - offsets.mean(axis=0), drops - drops.mean()
    design = np.vstack([offsets, _DIP_SPAN * np.eye(2)])
    return np.linalg.lstsq(design, np.append(drops, _DIP_SPAN * own))[0]
