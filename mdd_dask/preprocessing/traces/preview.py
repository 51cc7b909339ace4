"""Decide, from a sample of the traces, what is done to all of them while they are still in time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft

from mdd_dask.options.band import Band
from mdd_dask.preprocessing.acquisition import Acquisition
from mdd_dask.preprocessing.sources import point_to_line, receiver_gathers, source_type, spreading
from mdd_dask.preprocessing.sources.receiver_gathers import Gather, Stretch
from mdd_dask.preprocessing.traces import drift, edits, hum, short_records
from mdd_dask.survey.fourier import Sampling, choose_band

_WIDER = 1.2


class Sources(NamedTuple):
    """Their kind if it is `stated`, the water's `speed`, and whether the fields are `pz`.

    Only fields that are `solved` over their receivers take a correction that cannot be undone.
    """

    stated: str | None
    speed: float
    pz: bool
    solved: bool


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
    samples: list[list[np.ndarray]],
    starts: tuple[float, float],
    sampling: Sampling,
    stretches: list[Stretch],
    sources: Sources,
) -> Sampling:
    """Return `sampling` with the correction for point sources, if they are stated or found.

    `samples` are both fields of each of the `stretches`, which begin at `starts` seconds.
    """
    dt = sampling.dt
    assert dt is not None
    found = []
    for fields, stretch in zip(samples, stretches, strict=True):
        # The transform names a trace that is not finite.
        if all(np.isfinite(each).all() for each in fields):
            down, up = (edits.edited(each, sampling) for each in fields)
            up = _aligned(up, round((starts[1] - starts[0]) / dt), down.shape[2])
            gathers = receiver_gathers.gathers([down, up], stretch, sources.pz)
            found.append([each for each in gathers if each.stations >= source_type.FEWEST])
    found = [each for each in found if each]
    if sources.pz:
        found = [receiver_gathers.without_scholte(each, dt) for each in found]
    kind = sources.stated or source_type.find(found, dt, sources.speed, sources.pz)
    sampling = replace(sampling, source_told=bool(kind and not sources.stated))
    if kind != "point":
        return sampling
    if not found:
        return replace(sampling, shot_time=0.0)
    middle = found[len(found) // 2]
    first = spreading.arrival(middle[len(middle) // 2], dt, sources.speed)
    sampling = replace(sampling, shot_time=round(max(starts[0] + first.fired, 0), 3))
    if not sources.solved:
        return sampling
    whole = Gather.joined([each for gathers in found for each in gathers])
    return point_to_line.fit(whole, first, starts[0], sampling)


def _aligned(traces: np.ndarray, late: int, samples: int) -> np.ndarray:
    """Return so many `samples` of `traces`, from `late` samples before they begin."""
    padding = max(late, 0), max(samples - late - traces.shape[2], 0)
    return np.pad(traces, ((0, 0), (0, 0), padding))[..., max(-late, 0) :][..., :samples]
