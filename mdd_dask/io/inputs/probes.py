"""Checks that read only a little of the samples: dead gathers, gaps and swapped fields."""

import math

import numpy as np

from mdd_dask.errors import InputError
from mdd_dask.io.common.selection import BLOCK_BYTES
from mdd_dask.io.traces.samples import MISSING, TraceSamples
from mdd_dask.options.reading import option
from mdd_dask.survey import offset_limit
from mdd_dask.survey.clusters import spread
from mdd_dask.survey.field import Field
from mdd_dask.survey.wavefield import ALL, Index, Samples, Survey, Wavefield

# From this share of missing traces on, the cause may be stations that were split in two.
_MANY = 0.01
_GLIMPSE = 16
_SWAP_RATIO = 1.5
# A glimpse of each trace can cost a pass over a file, which is spared arrays of more samples.
_MOST_SEARCHED = 2**28
# Spectra have few samples, so a glimpse of more traces than this is a pass over them too.
_MOST_TRACES = 2**22


def gap_notes(field: Wavefield, silent: np.ndarray | None) -> list[str]:
    """`silent` marks the (source, receiver) traces without signal, if all were looked at."""
    if silent is None:
        return _estimate(field)
    if not silent.any():
        return []
    samples, notes = field.samples, []
    if limit := _offset_limit(field, silent):
        silent = silent & ~limit[1]
        notes.append(
            f"{field.name} has an offset limit: its {np.count_nonzero(limit[1])} traces beyond "
            f"{limit[0]:.0f} m are missing or zero. Trust the result only at offsets up to about "
            "half of that."
        )
    if isinstance(samples, TraceSamples):
        missing = silent & (samples.index == MISSING)
        silent = silent & ~missing
        if count := np.count_nonzero(missing):
            share = count / silent.size
            advice = f" If jitter has split stations, raise {option('position_tolerance')}."
            notes.append(
                f"Found {count} missing trace(s) of {field.name}, {share:.2%} of all."
                + (advice if share >= _MANY else "")
            )
    if count := np.count_nonzero(silent):
        source, receiver = divmod(int(silent.argmax()), silent.shape[1])
        notes.append(
            f"{count} of the {silent.size} traces of {field.name} are all zero, the first being "
            f"{samples.describe(source, receiver)}."
        )
    return notes


def _estimate(field: Wavefield) -> list[str]:
    if not (share := zero_share(field.samples)):
        return []
    return [f"About {share:.1%} of the traces of {field.name} are all zero."]


def _offset_limit(field: Wavefield, silent: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Return the largest offset with signal and the traces beyond it, if there are several."""
    if field.sources is None or field.receivers is None:
        return None
    limit = offset_limit.find(field.sources, field.receivers, silent.__getitem__)
    if np.isnan(limit):
        return None
    rows = [offset_limit.beyond(shot, field.receivers, limit) for shot in field.sources[:, None]]
    return limit, silent & np.concatenate(rows)


def silent_traces(field: Field) -> np.ndarray | None:
    """Return which (source, receiver) traces are all zero, unless it would cost much to tell."""
    samples, length = field.samples, field.samples.shape[2]
    costly = (
        math.prod(samples.shape) > _MOST_SEARCHED or math.prod(samples.shape[:2]) > _MOST_TRACES
    )
    if field.silent is not None or samples.deferred or costly:
        return field.silent
    silent = np.ones(samples.shape[:2], bool)
    for window in (slice(length // 2, length // 2 + 2), slice(length // 4, length // 4 + 2), ALL):
        shots, part = np.flatnonzero(silent.any(axis=1)), samples.select(samples=window)
        step = max(1, BLOCK_BYTES // (part.shape[1] * part.shape[2]))
        for start in range(0, len(shots), step):
            rows = shots[start : start + step]
            columns = np.flatnonzero(silent[rows].any(axis=0))
            silent[np.ix_(rows, columns)] &= ~(part.select(rows, columns).read() != 0).any(axis=2)
    return silent


def live(field: Field, silent: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return which sources and which receivers have any signal. Deferred input all counts."""
    samples = field.samples
    if samples.deferred:
        return np.ones(samples.shape[0], bool), np.ones(samples.shape[1], bool)
    if silent is None:
        sources = _live_along(samples, 0, np.arange(samples.shape[1]))
    else:
        sources = np.asarray(~silent.all(axis=1))
    if not sources.any():
        raise InputError(
            f"{field.label} is all zero, in single precision. Check that it is the right input."
        )
    if silent is None:
        return sources, _live_along(samples, 1, np.flatnonzero(sources))
    return sources, np.asarray(~silent.all(axis=0))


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
    if any(field.samples.deferred for field in fields):
        return False
    down, up = (
        f.samples.select(spread(f.samples.shape[0], 3), spread(f.samples.shape[1], 9)).read()
        for f in fields
    )
    if not all(np.isfinite(traces).all() and traces.any() for traces in (down, up)):
        return False
    powers = [
        np.square(np.abs(traces), dtype=np.float64).mean(axis=(0, 1)) for traces in (down, up)
    ]
    if powers[1].sum() <= _SWAP_RATIO * powers[0].sum():
        return False
    if (dt := survey.down.dt) is None:
        assert survey.down.frequencies is not None
        return _leads(up, down, survey.down.frequencies)
    times = [
        field.t0 + dt * (power @ np.arange(len(power))) / power.sum()
        for field, power in zip(fields, powers, strict=True)
    ]
    return bool(times[1] < times[0] - dt)


def _leads(up: np.ndarray, down: np.ndarray, frequencies: np.ndarray) -> bool:
    """Compare group delays: the later a field, the faster its phase falls with frequency."""
    steps = np.diff(frequencies)
    if not len(steps):
        return False
    closest = np.flatnonzero(steps < 1.01 * steps.min())
    early, late = (
        np.vdot(spectra[..., closest].astype(complex), spectra[..., closest + 1])
        for spectra in (up, down)
    )
    lead = np.angle(early * late.conj()) / (2 * np.pi * steps.min())
    return bool(lead > 0.5 / frequencies[-1])
