"""Checks on the samples that read only a few traces."""

import numpy as np

from mdd_dask.clusters import spread
from mdd_dask.errors import InputError
from mdd_dask.io.readers.field import Field
from mdd_dask.io.readers.selection import BLOCK_BYTES
from mdd_dask.wavefield import ALL, Index, Samples, Survey

_GLIMPSE = 16
_SWAP_RATIO = 1.5


def live(field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Return which sources and which receivers have any signal. Deferred input all counts."""
    samples = field.samples
    if samples.deferred:
        return np.ones(samples.shape[0], bool), np.ones(samples.shape[1], bool)
    sources = _live_along(samples, 0, np.arange(samples.shape[1]))
    if not sources.any():
        raise InputError(
            f"{field.label} is all zero, in single precision. Check that it is the right input."
        )
    return sources, _live_along(samples, 1, np.flatnonzero(sources))


def _live_along(samples: Samples, axis: int, others: np.ndarray) -> np.ndarray:
    """Look ever harder at the gathers that still seem dead: one live sample clears a gather."""
    alive, length = np.zeros(samples.shape[axis], bool), samples.shape[2]
    looks: list[tuple[Index, slice]] = [
        (others[spread(len(others), 1)], slice(length // 2, length // 2 + _GLIMPSE)),
        (others[spread(len(others), 2)], ALL),
        (others, ALL),
    ]
    for partners, window in looks:
        part = (
            samples.select(partners, ALL, window) if axis else samples.select(ALL, partners, window)
        )
        doubtful = np.flatnonzero(~alive)
        step = max(1, BLOCK_BYTES // (part.shape[1 - axis] * part.shape[2]))
        for start in range(0, len(doubtful), step):
            some = doubtful[start : start + step]
            values = (part.select(ALL, some) if axis else part.select(some)).read()
            alive[some] = (values != 0).any(axis=(1 - axis, 2))
    return alive


def zero_share(samples: Samples) -> float:
    """Estimate the share of traces that are all zero, from about a thousand of them."""
    if samples.deferred:
        return 0.0
    sources, receivers, _ = samples.shape
    traces = samples.select(spread(sources, 8), spread(receivers, 128)).read()
    return float(np.mean(~traces.any(axis=2)))


def look_swapped(survey: Survey) -> bool:
    """Return whether `up` is both stronger and earlier than `down`, on a few traces."""
    fields = survey.down, survey.up
    if survey.down.dt is None or any(field.samples.deferred for field in fields):
        return False
    energies, times = [], []
    for field in fields:
        sources, receivers, length = field.samples.shape
        traces = field.samples.select(spread(sources, 3), spread(receivers, 9)).read()
        if not (np.isfinite(traces).all() and traces.any()):
            return False
        power = np.square(traces, dtype=np.float64).mean(axis=(0, 1))
        energies.append(power.sum())
        times.append(field.t0 + survey.down.dt * (power @ np.arange(length)) / power.sum())
    return bool(energies[1] > _SWAP_RATIO * energies[0] and times[1] < times[0] - survey.down.dt)
