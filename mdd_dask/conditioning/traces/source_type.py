"""Point sources on a line. A solve along it takes them for lines, whose waves spread less.

Multiplying by the root of the time since the shot turns the one into the other, to first order.
The filter `1 / sqrt(i omega)` that goes with it is the same in both fields, and cancels.
"""

from dataclasses import replace

import numpy as np
import scipy.fft

from mdd_dask.calibration.acceptance import acts
from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.calibration import (
    corrections,
    first_arrivals,
    hypotheses,
    tables,
    water_layer,
)
from mdd_dask.conditioning.calibration.patch import RECEIVERS
from mdd_dask.conditioning.editing import inspection
from mdd_dask.conditioning.examination import Spectrum, candidates
from mdd_dask.conditioning.findings import Findings, Values
from mdd_dask.conditioning.model.fitting import Fitted
from mdd_dask.conditioning.model.plain import distances
from mdd_dask.conditioning.model.water import FLOOR
from mdd_dask.conditioning.spread import evenly
from mdd_dask.conditioning.tile import Source
from mdd_dask.conditioning.traces.timing import Timing
from mdd_dask.survey import fourier
from mdd_dask.survey.fourier import Sampling
from mdd_dask.survey.wavefield import ALL, Geometry, Index

# In seconds.
_FINE = 0.006
# The most shots, and the most receivers, that are examined.
EXCERPT = RECEIVERS // 2


def excerpt(acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray, Acquisition]:
    """Return the central shots and receivers, which show the source, and their acquisition."""
    geometry, spread, water = acquisition.geometry, acquisition.spreads[0], acquisition.water
    columns = spread.central(EXCERPT) if spread else acquisition.everything[0]
    places, sources = geometry.receivers[columns], geometry.sources
    shots = evenly(acquisition.ranks[0], EXCERPT)
    if sources is not None:
        away = distances(sources, np.median(places, axis=0)[None])[:, 0].round(2)
        shots = np.sort(np.lexsort((acquisition.ranks[0], away))[: len(shots)])
        sources = sources[shots]
    log = geometry.log and geometry.log[shots]
    part = Geometry(sources, places, places, geometry.weights[columns], log)
    water = replace(water, depths=None if water.depths is None else water.depths[columns])
    if prior := acquisition.prior:
        prior = replace(prior.of(columns), firing=prior.firing and prior.firing.of(shots))
    few = replace(acquisition, geometry=part, sources=len(shots), water=water, prior=prior)
    return shots, columns, few


def shot_time(traces: np.ndarray, start: float, dt: float, acquisition: Acquisition) -> float:
    """Return when the source peaks: the time that stacks the direct wave best, at any depth."""
    sources, samples = acquisition.geometry.sources, traces.shape[2]
    if sources is None or not traces.any():
        return 0.0
    size, largest = 2 * samples, max(traces.max(), -traces.min())
    # Coarse samples would put the time off by much of a period.
    finer = max(1, min(round(dt / _FINE), 4))
    samples, dt = finer * samples, dt / finer
    envelopes = np.empty((*traces.shape[:2], samples), np.float32)
    for gather, out in zip(traces, envelopes, strict=True):
        out[:] = abs(
            scipy.fft.ifft(scipy.fft.rfft(gather / largest, size), 2 * samples)[:, :samples]
        )
    envelopes = envelopes.reshape(-1, samples)
    # No spike may outweigh the other traces.
    peaks = envelopes.max(axis=1, keepdims=True)
    envelopes /= np.maximum(peaks, np.quantile(peaks[peaks > 0], 0.9))
    step = dt * acquisition.water.speed
    offsets = (
        (distances(sources, acquisition.geometry.receivers).ravel() / step).round().astype(int)
    )
    stacks = np.zeros((offsets.max() + 1, samples + 1))
    for offset in np.unique(offsets):
        stacks[offset, :-1] = envelopes[offsets == offset].sum(axis=0)
    first = int(stacks[offsets.min() : offsets.min() + 3].sum(axis=0).argmax()) + start / dt
    depths, fired = np.arange(1, max(first, 0) + 3, 0.25), []
    for depth in depths:
        times = np.hypot(np.arange(len(stacks)), depth) - np.hypot(offsets.min(), depth) + first
        index = (times - start / dt).round().astype(int).clip(0, samples)
        fired.append(stacks[np.arange(len(stacks)), index].sum())
    return round(dt * max(first - np.hypot(offsets.min(), depths[np.argmax(fired)]), 0), 3)


class _Traces:
    """A `Source` of two (shot, receiver, time) `fields` that begin at `start` seconds."""

    def __init__(self, fields: list[np.ndarray], start: float, sampling: Sampling) -> None:
        self.frequencies = sampling.frequencies
        self.spectra = np.empty((2, len(sampling.bins), *fields[0].shape[1::-1]), np.complex64)
        for field, out in zip(fields, self.spectra, strict=True):
            fourier.to_frequency(field, start, sampling, out)

    def __call__(self, frequencies: np.ndarray, which: int, shots: Index = ALL) -> np.ndarray:
        picks = np.searchsorted(self.frequencies, frequencies)
        return np.ascontiguousarray(self.spectra[which][picks][..., shots])


def are_points(
    fields: list[np.ndarray], start: float, corrected: Sampling, acquisition: Acquisition
) -> bool:
    """Return whether P and Vz fit the water layer of a line better once they are `corrected`."""
    given, tile = replace(corrected, shot_time=None), acquisition.centre
    sources: list[Source] = [_Traces(fields, start, each) for each in (given, corrected)]
    frequencies = given.axis[candidates(given.bins, large=False)]
    found = Findings().plus(Timing.of(given), Spectrum(frequencies))
    found = inspection.band(sources[0], tile, acquisition, found)
    if not len(examined := found[Spectrum].examined):
        return False
    found = tables.imposed(acquisition, found)
    first = corrections.corrected(sources[0], tile.columns[0], acquisition, found)
    timed = first_arrivals.in_tile(first, tile, acquisition, found)
    found = tables.imposed(acquisition, first_arrivals.join([timed], acquisition, found))
    sources = [corrections.corrected(each, tile.columns[0], acquisition, found) for each in sources]
    found = inspection.at_centre(sources[0], tile, acquisition, found)
    found = found.plus(replace(found[Spectrum], examined=examined[::2]))
    seen = inspection.in_tile(sources[0], tile, acquisition, found)
    found = inspection.join([seen], acquisition, found)

    def explained(source: Source) -> Fitted:
        patch = water_layer.centre(source, tile, acquisition, found)
        free = hypotheses.shared()
        # A weak ghost would pass for the faster spreading from a point.
        del free["loss"]
        return hypotheses.explain(patch, acquisition, given.decay, free).loosened()

    if (as_lines := explained(sources[0])).loose < 10 * FLOOR:
        return False
    # The correction changes the data, so their likelihoods compare only roughly. What is left over
    # does: of the ghost alone, and with the noise.
    if as_lines.beats(as_points := explained(sources[1])):
        return False
    before, after = as_lines.estimate.variances, as_points.estimate.variances
    return acts(before[:, 0], after[:, 0]) and acts(before.sum(axis=1), after.sum(axis=1))


def remarks(values: Values) -> dict[str, str]:
    if not values.get("on_line", False):
        return {}
    origin = "as stated" if values["source_stated"] else "by their direct wave"
    if np.isfinite(since := values["shot_time"]):
        return {"sources": f"points, {origin}: corrected by the root of the time since {since:g} s"}
    if values["source_stated"] or values.get("source_tested", False):
        return {"sources": f"lines, {origin}"}
    return {"sources": "taken as lines; for real shots, pass --source-type point"}
