"""Decide, from a sample of the traces, what is done to all of them while they are still in time."""

from dataclasses import replace

import numpy as np
import scipy.fft

from mdd_dask.conditioning.acquisition import Acquisition
from mdd_dask.conditioning.traces import drift, edits, hum, short_records, source_type
from mdd_dask.options.band import Band
from mdd_dask.survey.fourier import Sampling, choose_band

_WIDER = 1.2


def _sound(traces: np.ndarray) -> np.ndarray:
    """Return which traces have signal, and no spike or burst of noise that others lack."""
    live = traces.any(axis=1)
    tops = np.square(abs(scipy.fft.rfft(np.diff(traces, axis=1, n=min(2, traces.shape[1] - 1)))))
    top = tops[:, -max(1, tops.shape[1] // 6) :].mean(axis=1)
    white = top > 0.5 * tops.mean(axis=1)
    return live & ~(white & (top > 10 * np.median(top[live])))


def preview(
    down: np.ndarray, up: np.ndarray, sampling: Sampling, band: Band, acquisition: Acquisition
) -> Sampling:
    """Return `sampling` with its drift, hum and decay and, unless `band` names it, its band."""
    assert sampling.dt is not None
    steps, dt = acquisition.steps, sampling.dt
    down, up = (edits.edited(each, sampling) for each in (down, up))
    plain = sampling if band.fmax is not None else choose_band(down, sampling, band)
    sizes = [float(np.abs(each).max()) for each in (down, up)]
    if not (all(sizes) and np.isfinite(sizes).all()):
        return plain
    fields = [f.reshape(-1, f.shape[-1]) / size for f, size in zip((down, up), sizes, strict=True)]
    sound = [_sound(field) for field in fields]
    spoilt = "outliers" in steps and (fields[0].any(axis=1) != sound[0]).any()
    fields = [field[kept] for field, kept in zip(fields, sound, strict=True)]
    terms = max(map(drift.choose, fields)) if "drift" in steps else 0
    if terms:
        fields = [drift.remove(field, terms) for field in fields]
    if "hum" in steps:
        gathers = [drift.remove(each, terms) if terms else each for each in (down, up)]
        if tones := hum.find(gathers, dt):
            fields = [hum.remove(field, tones, dt) for field in fields]
            sampling = plain = replace(sampling, hum=tones)
    if band.fmax is None and (terms or spoilt or sampling.hum):
        cleaned = choose_band(fields[0], sampling, band)
        # Sharp arrivals can pass for spikes, and the band is a little narrower without them.
        if (
            terms
            or sampling.hum
            or not cleaned.bins.stop <= plain.bins.stop <= _WIDER * cleaned.bins.stop
        ):
            plain = cleaned
    decay = short_records.choose(fields[1], dt) if "records" in steps else 0.0
    if acquisition.pz and "records" in steps:
        least = short_records.for_the_ghost(up.shape[-1] * dt)
        if decay <= least:
            return replace(plain, drift=terms, decay=least, restored=1.0)
    return replace(plain, drift=terms, decay=decay)


def with_source(
    fields: list[np.ndarray], start: float, sampling: Sampling, excerpt: Acquisition
) -> Sampling:
    """Return `sampling` with the correction for point sources, if these `fields` need it."""
    assert sampling.dt is not None
    if not all(np.isfinite(each).all() for each in fields):
        return sampling
    fields = [edits.edited(each, sampling) for each in fields]
    corrected = replace(
        sampling, shot_time=source_type.shot_time(fields[0], start, sampling.dt, excerpt)
    )
    needed = excerpt.source_type or source_type.are_points(fields, start, corrected, excerpt)
    return corrected if needed else sampling
