"""Find the first strong arrival in a few receiver gathers."""

import numpy as np

from mdd_dask.survey.wavefield import Wavefield

# An arrival begins where the envelope reaches this share of its peak. Head waves stay below it.
_ONSET = 0.5
_LEAST_SAMPLES = 32
# In m/s: the usual speed of sound in the sea.
WATER = 1500.0


def can_pick(field: Wavefield) -> bool:
    """Return whether the field has positions, and traces in time that may be read now."""
    known = all(each is not None for each in (field.sources, field.receivers, field.dt))
    return known and not field.samples.deferred and field.samples.shape[2] >= _LEAST_SAMPLES


def distances(field: Wavefield, receiver: int) -> np.ndarray:
    """Return the offset of each shot."""
    assert field.sources is not None and field.receivers is not None
    return np.asarray(np.hypot(*(field.sources - field.receivers[receiver]).T))


def analytic(field: Wavefield, shots: np.ndarray, receiver: int) -> np.ndarray:
    """Return (shot, sample) complex traces, with less of the swell and the hiss."""
    order = np.argsort(shots)
    traces = field.samples.select(shots[order], np.array([receiver])).read()[np.argsort(order), 0]
    traces = np.where(np.isfinite(traces).all(axis=1, keepdims=True), traces, 0).astype(float)
    count = traces.shape[1]
    slopes = np.fft.rfft(np.gradient(traces, axis=1), 2 * count)
    power = np.square(np.abs(slopes)).sum(axis=0)
    middle = power @ np.arange(count + 1) / (power.sum() or 1) or 1
    gentle = 1 / (1 + (np.arange(count + 1) / middle) ** 4)
    return np.asarray(np.fft.ifft(slopes * gentle, 2 * count)[:, :count])


def onsets(envelope: np.ndarray) -> np.ndarray:
    """Return the fractional sample at which each trace's arrival begins, or NaN if it is dead."""
    level, rows = _ONSET * envelope.max(axis=1), np.arange(len(envelope))
    after = (envelope >= level[:, None]).argmax(axis=1)
    high, low = envelope[rows, after], envelope[rows, np.maximum(after - 1, 0)]
    back = np.divide(high - level, high - low, out=np.zeros(len(rows)), where=high > low)
    return np.where(level > 0, after - back, np.nan)
